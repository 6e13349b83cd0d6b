//! ACLs between the text that tars carry (`user:1000:rw-`) and the kernel's form.

use nix::unistd::{Group, User};

use super::pax::Record;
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

fn rules_in(text: &str) -> impl Iterator<Item = &str> {
    let rules = text.lines().flat_map(|line| line.split('#').next().unwrap_or_default().split(','));
    rules.map(str::trim).filter(|rule| !rule.is_empty())
}

/// Solaris has both kinds in one text.
pub(super) fn records_of_solaris(text: &[u8]) -> [Record; 2] {
    let (text, mut both) =
        (String::from_utf8_lossy(text), KEYS.map(|(key, _)| (key.to_vec(), Vec::new())));
    for rule in rules_in(&text) {
        let default = rule.strip_prefix("default").map(|rest| rest.trim_start_matches(':'));
        both[usize::from(default.is_some())].1.extend(default.unwrap_or(rule).bytes().chain(*b","));
    }
    both
}

/// Leaves out the rules for people who are unknown here, and tells `warn`. The mask stays, so the
/// owning group gains no rights. `None` if the text is no POSIX ACL.
pub(super) fn from_text(text: &[u8], warn: &dyn Fn(String)) -> Option<Vec<u8>> {
    let mut rules = Vec::new();
    for rule in rules_in(&String::from_utf8_lossy(text)) {
        let Some((tag, id, rights)) = parse_rule(rule) else {
            warn(format!("`{rule}` is no POSIX rule, so all are left out"));
            return None;
        };
        match id {
            Some(id) => rules.push((tag, id, rights)),
            None => warn(format!(
                "`{rule}` names someone who is unknown here; `tar --xattrs --xattrs-include='*'` keeps the numbers"
            )),
        }
    }
    rules.sort_unstable();
    let mut value = VERSION.to_vec();
    for (tag, id, rights) in rules {
        value.extend([tag, rights].into_iter().flat_map(u16::to_le_bytes).chain(id.to_le_bytes()));
    }
    Some(value)
}

/// The tag, id and rights. Some archivers add the number of a name as a fourth field.
fn parse_rule(rule: &str) -> Option<(u16, Option<u32>, u16)> {
    let (class, who, rights, number) = match rule.split(':').collect::<Vec<_>>()[..] {
        [class, rights] => (class, "", rights, ""),
        [class, who, rights] => (class, who, rights, who),
        [class, who, rights, number] => (class, who, rights, number),
        _ => return None,
    };
    let is_it = |(_, name, is_named): &(u16, &str, bool)| {
        (class == *name || class == &name[..1]) && *is_named != who.is_empty()
    };
    let (tag, class, is_named) =
        TAGS.into_iter().find(is_it).filter(|_| rights.chars().all(|it| "rwx-".contains(it)))?;
    let id =
        if is_named { number.parse().ok().or_else(|| look_up(class, who)) } else { Some(NO_ID) };
    let granted = RIGHTS.iter().filter(|(letter, _)| rights.contains(*letter));
    Some((tag, id, granted.map(|(_, bit)| bit).sum()))
}

fn look_up(class: &str, name: &str) -> Option<u32> {
    match class {
        "user" => User::from_name(name).ok().flatten().map(|user| user.uid.as_raw()),
        _ => Group::from_name(name).ok().flatten().map(|group| group.gid.as_raw()),
    }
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
