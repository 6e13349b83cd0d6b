//! User and group ids, between the image and the user namespace that mounts it.
//!
//! An id that the namespace has means the same on both sides, so all that comes from the kernel is
//! stored as it is. But the kernel refuses to change a file whose owner the namespace lacks, and to
//! read an ACL or a file capability that names such an id. So on the way to the kernel, a *stand-in*
//! takes that id's place, or the ACL's rule is left out. The image keeps the real ones.

use std::borrow::Cow;
use std::ops::Range;

use nix::unistd::{getegid, geteuid};

use crate::error::Result;
use crate::volume::xattrs::CAPABILITIES;
use crate::volume::{ACCESS_ACL, DEFAULT_ACL};

const NOBODY: u32 = 65534;

/// An ACL is a version and then rules: a tag and rights of two bytes each, and an id.
const ACL_HEADER: usize = 4;
type Rule = [u8; 8];
const NAMED_USER: u16 = 0x02;
const NAMED_GROUP: u16 = 0x08;
const MASK: u16 = 0x10;

/// The fourth byte of a file capability is its revision. The third revision appends to the second
/// the id of the root user for whom it counts, which is otherwise 0.
const REVISION_AT: usize = 3;
const ROOT_ID_AT: usize = 20;

/// The user ids, or the group ids, of a namespace.
pub(super) struct IdSet {
    ranges: Vec<Range<u64>>,
    stand_in: u32,
}

impl IdSet {
    fn all() -> Self {
        Self::parse("0 0 4294967295", 0)
    }

    /// Reads a map as user_namespaces(7) gives it.
    fn parse(map: &str, own: u32) -> Self {
        let range = |line: &str| {
            let mut numbers = line.split_whitespace().map(str::parse::<u64>);
            let (first, count) = (numbers.next()?.ok()?, numbers.nth(1)?.ok()?);
            Some(first..first + count)
        };
        let set = IdSet { ranges: map.lines().filter_map(range).collect(), stand_in: own };
        if set.has(NOBODY) { IdSet { stand_in: NOBODY, ..set } } else { set }
    }

    fn has(&self, id: u32) -> bool {
        self.ranges.iter().any(|range| range.contains(&id.into()))
    }

    pub fn show(&self, id: u32) -> u32 {
        if self.has(id) { id } else { self.stand_in }
    }

    /// The id that every file shows, if the namespace has no other.
    pub fn sole(&self) -> Option<u32> {
        matches!(&self.ranges[..], [only] if only.end - only.start == 1).then_some(self.stand_in)
    }
}

pub(super) struct Ids {
    pub users: IdSet,
    pub groups: IdSet,
}

impl Ids {
    /// For a mount that someone else made, in a namespace that we cannot know.
    pub fn unchanged() -> Self {
        Ids { users: IdSet::all(), groups: IdSet::all() }
    }

    pub fn of_own_namespace() -> Self {
        let read = |path, own| {
            std::fs::read_to_string(path)
                .map_or_else(|_| IdSet::all(), |map| IdSet::parse(&map, own))
        };
        Ids {
            users: read("/proc/self/uid_map", geteuid().as_raw()),
            groups: read("/proc/self/gid_map", getegid().as_raw()),
        }
    }

    /// A stored xattr, as the kernel can take it.
    pub fn show_xattr(&self, name: &[u8], stored: Vec<u8>) -> Vec<u8> {
        match name {
            ACCESS_ACL | DEFAULT_ACL => match split_acl(&stored) {
                Some((header, rules)) => {
                    join_acl(header, rules.iter().filter(|rule| !self.hides(rule)))
                }
                None => stored,
            },
            CAPABILITIES => self.show_capability(stored),
            _ => stored,
        }
    }

    /// An xattr from the kernel, as it is to be stored. An edited ACL keeps the rules that its editor
    /// could not see, unless it is cut down to a plain mode.
    pub fn store_xattr<'a>(
        &self,
        name: &[u8],
        new: &'a [u8],
        stored: impl FnOnce() -> Result<Option<Vec<u8>>>,
    ) -> Result<Cow<'a, [u8]>> {
        let acl = split_acl(new).filter(|(_, rules)| {
            matches!(name, ACCESS_ACL | DEFAULT_ACL) && rules.iter().any(|rule| tag(rule) == MASK)
        });
        let Some((header, rules)) = acl else { return Ok(new.into()) };
        let stored = stored()?.unwrap_or_default();
        let (_, old_rules) = split_acl(&stored).unwrap_or_default();
        let mut all: Vec<_> = old_rules.iter().filter(|rule| self.hides(rule)).collect();
        if all.is_empty() {
            return Ok(new.into());
        }
        all.extend(rules);
        all.sort_by_key(|rule| (tag(rule), id(rule)));
        Ok(join_acl(header, all.into_iter()).into())
    }

    fn hides(&self, rule: &Rule) -> bool {
        match tag(rule) {
            NAMED_USER => !self.users.has(id(rule)),
            NAMED_GROUP => !self.groups.has(id(rule)),
            _ => false,
        }
    }

    fn show_capability(&self, mut value: Vec<u8>) -> Vec<u8> {
        let root = match (value.get(REVISION_AT), value.get(ROOT_ID_AT..)) {
            (Some(2), Some([])) => 0,
            (Some(3), Some(&[a, b, c, d])) => u32::from_le_bytes([a, b, c, d]),
            _ => return value,
        };
        if !self.users.has(root) {
            value[REVISION_AT] = 3;
            value.truncate(ROOT_ID_AT);
            value.extend(self.users.stand_in.to_le_bytes());
        }
        value
    }
}

fn split_acl(acl: &[u8]) -> Option<(&[u8], &[Rule])> {
    let (header, rules) = acl.split_at_checked(ACL_HEADER)?;
    let (rules, rest) = rules.as_chunks();
    rest.is_empty().then_some((header, rules))
}

fn join_acl<'a>(header: &'a [u8], rules: impl Iterator<Item = &'a Rule>) -> Vec<u8> {
    header.iter().chain(rules.flatten()).copied().collect()
}

fn tag(rule: &Rule) -> u16 {
    u16::from_le_bytes([rule[0], rule[1]])
}

fn id(rule: &Rule) -> u32 {
    u32::from_le_bytes([rule[4], rule[5], rule[6], rule[7]])
}
