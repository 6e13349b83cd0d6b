//! ACLs between the text that tars carry (`user:1000:rw-`) and the kernel's form.

use nix::errno::Errno;
use nix::unistd::{Group, User};

use super::malformed;
use crate::error::{Error, Result};
use crate::volume::{ACCESS_ACL, DEFAULT_ACL};

/// The pax key for each of the two xattrs.
pub(super) const KEYS: [(&[u8], &[u8]); 2] =
    [(b"SCHILY.acl.access", ACCESS_ACL), (b"SCHILY.acl.default", DEFAULT_ACL)];

const VERSION: [u8; 4] = 2u32.to_le_bytes();
const NO_ID: u32 = u32::MAX;
const RIGHTS: [(char, u16); 3] = [('r', 4), ('w', 2), ('x', 1)];
/// The kernel's tag, its class, and whether it names someone.
const TAGS: [(u16, &str, bool); 6] = [
    (0x01, "user", false),
    (0x02, "user", true),
    (0x04, "group", false),
    (0x08, "group", true),
    (0x10, "mask", false),
    (0x20, "other", false),
];

pub(super) fn from_text(text: &[u8]) -> Result<Vec<u8>> {
    let mut rules = String::from_utf8_lossy(text)
        .lines()
        .flat_map(|line| line.split('#').next().unwrap_or_default().split(','))
        .map(str::trim)
        .filter(|rule| !rule.is_empty())
        .map(parse_rule)
        .collect::<Result<Vec<_>>>()?;
    rules.sort_unstable();
    let mut value = VERSION.to_vec();
    for (tag, id, rights) in rules {
        value.extend([tag, rights].into_iter().flat_map(u16::to_le_bytes).chain(id.to_le_bytes()));
    }
    Ok(value)
}

/// The tag, id and rights. Some archivers add the number of a name as a fourth field.
fn parse_rule(rule: &str) -> Result<(u16, u32, u16)> {
    let invalid = || malformed(format_args!("`{rule}` is not an ACL entry"));
    let (class, who, rights, number) = match rule.split(':').collect::<Vec<_>>()[..] {
        [class, rights] => (class, "", rights, ""),
        [class, who, rights] => (class, who, rights, who),
        [class, who, rights, number] => (class, who, rights, number),
        _ => return Err(invalid()),
    };
    let is_it = |(_, name, is_named): &(u16, &str, bool)| {
        (class == *name || class == &name[..1]) && *is_named != who.is_empty()
    };
    let (tag, class, is_named) = TAGS.into_iter().find(is_it).ok_or_else(invalid)?;
    let id = if is_named { number.parse().or_else(|_| look_up(class, who))? } else { NO_ID };
    let granted = RIGHTS.iter().filter(|(letter, _)| rights.contains(*letter));
    Ok((tag, id, granted.map(|(_, bit)| bit).sum()))
}

fn look_up(class: &str, name: &str) -> Result<u32> {
    let id = match class {
        "user" => User::from_name(name).ok().flatten().map(|user| user.uid.as_raw()),
        _ => Group::from_name(name).ok().flatten().map(|group| group.gid.as_raw()),
    };
    id.ok_or_else(|| {
        let remedy = "make the tar with --xattrs --xattrs-include='*', which keeps the numbers";
        let why = format!("its ACL names the {class} {name}, who is unknown here; {remedy}");
        Error::refused(Errno::EINVAL, why)
    })
}

pub(super) fn to_text(value: &[u8]) -> String {
    let rules = value.get(VERSION.len()..).unwrap_or_default().as_chunks::<8>().0;
    let show = |&[tag, _, rights, _, a, b, c, d]: &[u8; 8]| {
        let (_, class, is_named) = TAGS.into_iter().find(|known| known.0 == u16::from(tag))?;
        let who =
            if is_named { u32::from_le_bytes([a, b, c, d]).to_string() } else { String::new() };
        let rights =
            RIGHTS.map(|(letter, bit)| if u16::from(rights) & bit != 0 { letter } else { '-' });
        Some(format!("{class}:{who}:{}\n", String::from_iter(rights)))
    };
    rules.iter().filter_map(show).collect()
}
