//! Changing an inode's mode, owner, times, size and flags.

use nix::errno::Errno;

use crate::alloc::Need;
use crate::error::Result;
use crate::format::{FileKind, Inode, InodeFlags, InodeNo, Timestamp};
use crate::store::with_waiting;
use crate::volume::contents::write::load_with;
use crate::volume::{Volume, acl, inodes, ranges, xattrs};

pub(in crate::volume) const SETGID: u16 = 0o2000;

const SECONDS_PER_DAY: i64 = 24 * 60 * 60;

/// What to change. The rest stays, except that ctime becomes the present unless it is given.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct AttrChange {
    pub permissions: Option<u16>,
    pub uid: Option<u32>,
    pub gid: Option<u32>,
    pub size: Option<u64>,
    pub atime: Option<Timestamp>,
    pub mtime: Option<Timestamp>,
    pub ctime: Option<Timestamp>,
    /// The setuid and setgid bits that this change costs.
    pub clear_permissions: u16,
}

impl AttrChange {
    /// Whether this could be the kernel passing on the times of writes that it had cached. Those
    /// must be stored even for a protected file.
    fn only_follows_writes(&self, inode: &Inode) -> bool {
        let is_appended = self.mtime == self.ctime && !inode.flags.contains(InodeFlags::IMMUTABLE);
        let times_alone = AttrChange { mtime: self.mtime, ctime: self.ctime, ..Default::default() };
        *self == times_alone
            && self.ctime.is_some()
            && (self.mtime == Some(inode.mtime) || is_appended)
    }

    /// `touch`, which an append-only file allows.
    fn only_touches(&self) -> bool {
        let now = self.ctime;
        now.is_some()
            && *self == AttrChange { atime: now, mtime: now, ctime: now, ..Default::default() }
    }
}

/// Fails for what is in a snapshot or immutable.
pub(in crate::volume) fn ensure_changeable(inode: &Inode) -> Result<()> {
    if inode.is_in_snapshots() {
        Err(Errno::EROFS.into())
    } else if inode.flags.contains(InodeFlags::IMMUTABLE) {
        Err(Errno::EPERM.into())
    } else {
        Ok(())
    }
}

/// Fails also for what is append-only.
pub(in crate::volume) fn ensure_unprotected(inode: &Inode) -> Result<()> {
    ensure_changeable(inode)?;
    if inode.is_protected() { Err(Errno::EPERM.into()) } else { Ok(()) }
}

impl Volume {
    /// Fails as opening `inode` for writing should.
    pub fn ensure_openable_for_writing(&self, inode: &Inode, appending: bool) -> Result<()> {
        self.store().ensure_writable()?;
        if appending { ensure_changeable(inode) } else { ensure_unprotected(inode) }
    }

    pub fn set_attributes(&self, number: InodeNo, change: AttrChange) -> Result<Inode> {
        let _data = change.size.map(|_| self.data_lock(number).write());
        let inode = match self.change_attributes(number, change, false) {
            Err(error) if error.is_full() && change.size == Some(0) => {
                self.change_attributes(number, change, true)
            }
            outcome => outcome,
        }?;
        if change.size.is_none() || !inode.flags.contains(InodeFlags::TRUNCATING) {
            return Ok(inode);
        }
        // The size has changed, and what is left can wait for room.
        self.finish_truncation(number)
            .or_else(|error| if error.is_full() { self.inode(number) } else { Err(error) })
    }

    /// With `empties_lazily`, the change is one to a size of 0 that has failed for lack of room.
    fn change_attributes(
        &self,
        number: InodeNo,
        change: AttrChange,
        empties_lazily: bool,
    ) -> Result<Inode> {
        let mut staged = self.disk.stage();
        if let Some(size) = change.size.filter(|_| !empties_lazily) {
            self.stage_resize(&mut staged, &self.prepare_to_change(number)?, size)?;
        }
        let now = self.now();
        staged.commit(|txn, staged| {
            txn.declare(Need::Adjustment);
            let mut inode = load_with(txn, number, staged)?;
            if change.only_touches() {
                ensure_changeable(&inode)?;
            } else if inode.flags.contains(InodeFlags::FROZEN)
                || !change.only_follows_writes(&inode)
            {
                ensure_unprotected(&inode)?;
            }
            match change.size {
                Some(_) if empties_lazily => ranges::empty_lazily(txn, &mut inode),
                Some(size) => ranges::resize(txn, &mut inode, size)?,
                None => {}
            }
            if let Some(permissions) = change.permissions {
                if inode.kind == FileKind::Symlink {
                    return Err(Errno::EOPNOTSUPP.into());
                }
                inode.permissions = permissions & 0o7777;
                acl::follow_chmod(txn, self.hash, &mut inode)?;
            }
            if !inode.is_dir()
                && (change.uid.is_some() || change.gid.is_some() || change.size.is_some())
            {
                xattrs::remove(txn, self.hash, &mut inode, xattrs::CAPABILITIES)?;
            }
            inode.permissions &= !change.clear_permissions;
            inode.uid = change.uid.unwrap_or(inode.uid);
            inode.gid = change.gid.unwrap_or(inode.gid);
            inode.atime = change.atime.unwrap_or(inode.atime);
            inode.mtime = change.mtime.unwrap_or(inode.mtime);
            inode.ctime = change.ctime.unwrap_or(now);
            inodes::store(txn, &inode).map(|()| inode)
        })
    }

    /// Sets the flags that `chattr` knows.
    pub fn set_flags(&self, number: InodeNo, flags: InodeFlags) -> Result<()> {
        let _data = self.data_lock(number).write();
        let now = self.now();
        self.disk.update(|txn| {
            txn.declare(Need::Adjustment);
            let mut inode = inodes::load(txn, number)?;
            let wanted = inode.flags.difference(InodeFlags::USER) | flags & InodeFlags::USER;
            let before = std::mem::replace(&mut inode.flags, wanted);
            // For the check below, the file counts as immutable only if the call keeps that flag
            // and changes another. Setting or clearing the flag itself is allowed.
            inode.flags.set(
                InodeFlags::IMMUTABLE,
                (before & wanted).contains(InodeFlags::IMMUTABLE) && before != wanted,
            );
            ensure_changeable(&inode)?;
            (inode.flags, inode.ctime) = (wanted, now);
            inodes::store(txn, &inode)
        })
    }

    /// Whether a read of `seen` is to be noted: always, or by the rule of `relatime`.
    pub fn is_access_due(&self, seen: &Inode, always: bool) -> bool {
        let is_stale = seen.atime <= seen.mtime.max(seen.ctime)
            || self.now().seconds.saturating_sub(seen.atime.seconds) >= SECONDS_PER_DAY;
        (always || is_stale)
            && !seen.flags.contains(InodeFlags::NO_ATIME)
            && !seen.is_in_snapshots()
            && self.store().ensure_writable().is_ok()
    }

    /// Notes a read of `seen`. A failure must not fail the read.
    pub fn note_access(&self, seen: &Inode) {
        let now = self.now();
        let noted = with_waiting(|| {
            self.disk.update(|txn| {
                let inode = inodes::load(txn, seen.number)?;
                inodes::store(txn, &Inode { atime: now, ..inode })
            })
        });
        if let Err(error) = noted {
            log::debug!("inode {}: atime not stored: {error}", seen.number);
        }
    }
}
