//! POSIX access control lists, stored as xattrs in the form that Linux passes them in.

use nix::errno::Errno;
use zerocopy::little_endian::{U16, U32};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

use crate::alloc::Transaction;
use crate::error::{Flaw, Result};
use crate::format::{FileKind, Inode, NameHash};
use crate::store::Reader;
use crate::volume::xattrs;

pub(crate) const ACCESS_ACL: &[u8] = b"system.posix_acl_access";
pub(crate) const DEFAULT_ACL: &[u8] = b"system.posix_acl_default";

const VERSION: [u8; 4] = 2u32.to_le_bytes();
const OWNER: u16 = 0x01;
const NAMED_USER: u16 = 0x02;
const OWNING_GROUP: u16 = 0x04;
const NAMED_GROUP: u16 = 0x08;
const MASK: u16 = 0x10;
const OTHERS: u16 = 0x20;

#[derive(Clone, Copy, FromBytes, IntoBytes, KnownLayout, Immutable, Unaligned)]
#[repr(C)]
struct Rule {
    tag: U16,
    rights: U16,
    id: U32,
}

struct Acl(Vec<Rule>);

impl Acl {
    fn decode(value: &[u8]) -> Option<Self> {
        let acl = Acl(<[Rule]>::ref_from_bytes(value.strip_prefix(&VERSION)?).ok()?.to_vec());
        let count = |tag: u16| acl.0.iter().filter(|rule| rule.tag == tag).count();
        let named = count(NAMED_USER) + count(NAMED_GROUP);
        let is_valid = acl.0.is_sorted_by_key(|rule| rule.tag.get())
            && acl.0.iter().all(|rule| rule.rights.get() <= 7)
            && [OWNER, OWNING_GROUP, OTHERS].map(count) == [1; 3]
            && (usize::from(named > 0)..=1).contains(&count(MASK))
            && acl.0.len() == 3 + named + count(MASK);
        is_valid.then_some(acl)
    }

    fn load(
        reader: &impl Reader,
        hash: NameHash,
        inode: &Inode,
        name: &[u8],
    ) -> Result<Option<Self>> {
        let decode = |value: Vec<u8>| {
            Self::decode(&value).ok_or_else(|| Flaw("its ACL is malformed").at(inode.number))
        };
        xattrs::get(reader, hash, inode, name)?.map(decode).transpose()
    }

    fn encode(&self) -> Vec<u8> {
        [&VERSION, self.0.as_bytes()].concat()
    }

    /// The rules that the mode's three classes stand for, each with its shift in the mode.
    fn classes(&mut self) -> impl Iterator<Item = (&mut U16, u16)> {
        let group = if self.0.len() > 3 { MASK } else { OWNING_GROUP };
        self.0.iter_mut().filter_map(move |rule| {
            let shift = [(OWNER, 6), (group, 3), (OTHERS, 0)]
                .into_iter()
                .find(|(tag, _)| rule.tag == *tag)?
                .1;
            Some((&mut rule.rights, shift))
        })
    }

    /// Sets the mode from this, and keeps it only if it says more than the mode can.
    fn install(
        mut self,
        txn: &mut Transaction<'_>,
        hash: NameHash,
        inode: &mut Inode,
    ) -> Result<()> {
        inode.permissions = self
            .classes()
            .fold(inode.permissions & !0o777, |mode, (rights, shift)| mode | rights.get() << shift);
        if self.0.len() > 3 {
            xattrs::put(txn, hash, inode, ACCESS_ACL, &self.encode())
        } else {
            xattrs::remove(txn, hash, inode, ACCESS_ACL).map(drop)
        }
    }
}

pub(in crate::volume) fn set(
    txn: &mut Transaction<'_>,
    hash: NameHash,
    inode: &mut Inode,
    name: &[u8],
    value: &[u8],
) -> Result<()> {
    if inode.kind == FileKind::Symlink {
        return Err(Errno::EOPNOTSUPP.into());
    }
    if value.is_empty() || value == VERSION {
        return xattrs::remove(txn, hash, inode, name).map(drop);
    }
    let acl = Acl::decode(value).ok_or(Errno::EINVAL)?;
    match name {
        ACCESS_ACL => acl.install(txn, hash, inode),
        _ if inode.is_dir() => xattrs::put(txn, hash, inode, name, value),
        _ => Err(Errno::EACCES.into()),
    }
}

/// Brings the access ACL, if there is one, in line with a new mode.
pub(in crate::volume) fn follow_chmod(
    txn: &mut Transaction<'_>,
    hash: NameHash,
    inode: &mut Inode,
) -> Result<()> {
    let Some(mut acl) = Acl::load(txn, hash, inode, ACCESS_ACL)? else { return Ok(()) };
    acl.classes().for_each(|(rights, shift)| rights.set(inode.permissions >> shift & 7));
    acl.install(txn, hash, inode)
}

/// Limits a new inode's mode by its directory's default ACL, or else by the umask.
pub(in crate::volume) fn inherit(
    txn: &mut Transaction<'_>,
    hash: NameHash,
    dir: &Inode,
    inode: &mut Inode,
    umask: u16,
) -> Result<()> {
    let Some(mut acl) = Acl::load(txn, hash, dir, DEFAULT_ACL)? else {
        inode.permissions &= !(umask & 0o777);
        return Ok(());
    };
    if inode.is_dir() {
        xattrs::put(txn, hash, inode, DEFAULT_ACL, &acl.encode())?;
    }
    acl.classes().for_each(|(rights, shift)| *rights &= inode.permissions >> shift & 7);
    acl.install(txn, hash, inode)
}

bitflags::bitflags! {
    #[derive(Clone, Copy)]
    pub(crate) struct Permission: u16 {
        const READ = 4;
        const WRITE = 2;
        const SEARCH = 1;
    }
}

/// Who asks, for the few checks that the kernel cannot make for us.
#[derive(Clone, Debug, Default)]
pub(crate) struct Credentials {
    pub uid: u32,
    pub gid: u32,
    pub groups: Vec<u32>,
    /// The effective capabilities, one bit each.
    pub capabilities: u64,
}

impl Credentials {
    pub const CHOWN: u32 = 0;
    pub const DAC_OVERRIDE: u32 = 1;
    pub const FOWNER: u32 = 3;
    pub const FSETID: u32 = 4;
    pub const LINUX_IMMUTABLE: u32 = 9;
    pub const SYS_ADMIN: u32 = 21;
    pub const MKNOD: u32 = 27;
    pub const SETFCAP: u32 = 31;

    pub fn can(&self, capability: u32) -> bool {
        self.capabilities >> capability & 1 != 0
    }

    pub fn is_in_group(&self, gid: u32) -> bool {
        self.gid == gid || self.groups.contains(&gid)
    }

    /// Checks as the kernel does, taking the inode to belong to `uid` and `gid`.
    pub(in crate::volume) fn may(
        &self,
        reader: &impl Reader,
        hash: NameHash,
        inode: &Inode,
        (uid, gid): (u32, u32),
        wanted: Permission,
    ) -> Result<bool> {
        let grants = |rights: u16| Permission::from_bits_truncate(rights).contains(wanted);
        if self.can(Self::DAC_OVERRIDE) {
            return Ok(true);
        }
        if self.uid == uid {
            return Ok(grants(inode.permissions >> 6));
        }
        let mask = inode.permissions >> 3 & 7;
        let Some(acl) = Acl::load(reader, hash, inode, ACCESS_ACL)?.filter(|_| mask != 0) else {
            return Ok(grants(if self.is_in_group(gid) { mask } else { inode.permissions }));
        };
        if let Some(rule) = acl.0.iter().find(|rule| rule.tag == NAMED_USER && rule.id == self.uid)
        {
            return Ok(grants(rule.rights.get() & mask));
        }
        let is_mine = |rule: &&Rule| {
            rule.tag == OWNING_GROUP && self.is_in_group(gid)
                || rule.tag == NAMED_GROUP && self.is_in_group(rule.id.get())
        };
        let mut groups = acl.0.iter().filter(is_mine).peekable();
        Ok(if groups.peek().is_some() {
            groups.any(|rule| grants(rule.rights.get() & mask))
        } else {
            grants(inode.permissions)
        })
    }
}
