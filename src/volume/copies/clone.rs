//! Copying a tree without copying its data.
//!
//! The copy grows under an orphan, in many transactions, while other writers wait. One last
//! transaction gives it its name. So it shows one moment, and appears whole or not at all.

use std::ops::ControlFlow;

use nix::errno::Errno;
use rustc_hash::{FxHashMap, FxHashSet};

use crate::alloc::Transaction;
use crate::error::{Error, Result};
use crate::format::{FileBlock, FileKind, Inode, InodeFlags, InodeNo};
use crate::store::Reader;
use crate::volume::contents::copy::share_step;
use crate::volume::names::namespace::{check_name, load_dir_to_change, touch};
use crate::volume::{Credentials, Permission, Pinned, Volume, directory, inodes, xattrs};

const ENTRIES_PER_BATCH: usize = 64;
const SETID: u16 = 0o6000;

/// Who clones. They may read and create only what `cp -a` would let them.
#[derive(Clone, Debug, Default)]
pub(crate) struct Cloner {
    pub credentials: Credentials,
    /// Every file counts as having this owner or group, where a mount shows it so.
    pub shown_uid: Option<u32>,
    pub shown_gid: Option<u32>,
    pub covered: Covered,
}

/// What other mounts hide from the cloner. A tree that holds any of it cannot be cloned.
#[derive(Clone, Debug, Default)]
pub(crate) struct Covered {
    pub inodes: FxHashSet<InodeNo>,
    /// For mount points whose inodes are in doubt.
    pub names: FxHashSet<Vec<u8>>,
}

impl Covered {
    fn ensure_visible(&self, inode: InodeNo, name: &[u8]) -> Result<()> {
        if self.inodes.contains(&inode) || self.names.contains(name) {
            let name = String::from_utf8_lossy(name);
            let reason =
                format!("another mount covers `{name}` in the source; unmount it, or use `cp -a`");
            return Err(Error::refused(Errno::EBUSY, reason));
        }
        Ok(())
    }
}

/// What the copy is for.
#[derive(Clone, Copy)]
pub(in crate::volume) enum Purpose<'a> {
    Clone(&'a Cloner),
    Snapshot,
    Restore,
}

/// How far the copy has got. A transaction works on a copy of this, as it may be run again.
#[derive(Clone, Default)]
struct Progress {
    /// The directories being copied, outermost first, each with the key of its next entry.
    open: Vec<(Pair, u64)>,
    /// An inode that lacks some of its xattrs or extents.
    unfinished: Option<(Pair, Cursor)>,
}

#[derive(Clone, Copy)]
struct Pair {
    source: InodeNo,
    copy: InodeNo,
}

#[derive(Clone, Copy, Default)]
struct Cursor {
    xattr_key: u64,
    block: FileBlock,
}

/// One transaction's part of the copy.
struct Step<'a> {
    volume: &'a Volume,
    purpose: Purpose<'a>,
    progress: Progress,
    /// The copies of files with several links: those made before this transaction, and in it.
    linked: &'a FxHashMap<InodeNo, InodeNo>,
    newly_linked: FxHashMap<InodeNo, InodeNo>,
}

impl Cloner {
    fn owner_of(&self, inode: &Inode) -> (u32, u32) {
        (self.shown_uid.unwrap_or(inode.uid), self.shown_gid.unwrap_or(inode.gid))
    }

    fn require(
        &self,
        volume: &Volume,
        reader: &impl Reader,
        inode: &Inode,
        wanted: Permission,
    ) -> Result<()> {
        if self.credentials.may(reader, volume.hash, inode, self.owner_of(inode), wanted)? {
            Ok(())
        } else {
            Err(Errno::EACCES.into())
        }
    }

    fn adapt(
        &self,
        volume: &Volume,
        reader: &impl Reader,
        source: &Inode,
        copy: &mut Inode,
    ) -> Result<()> {
        let who = &self.credentials;
        match source.kind {
            FileKind::File => self.require(volume, reader, source, Permission::READ)?,
            FileKind::Directory if source.size == 0 => {
                self.require(volume, reader, source, Permission::READ)?
            }
            FileKind::Directory => {
                self.require(volume, reader, source, Permission::READ | Permission::SEARCH)?
            }
            FileKind::CharDevice | FileKind::BlockDevice
                if source.rdev != 0 && !who.can(Credentials::MKNOD) =>
            {
                return Err(Error::refused(Errno::EPERM, "only root can copy a device node"));
            }
            _ => {}
        }
        let (uid, gid) = self.owner_of(source);
        let keeps_all = [Credentials::CHOWN, Credentials::FOWNER, Credentials::FSETID]
            .into_iter()
            .all(|capability| who.can(capability));
        if !keeps_all && (uid != who.uid || !who.is_in_group(gid)) {
            (copy.uid, copy.gid) = (who.uid, if who.is_in_group(gid) { gid } else { who.gid });
            copy.permissions &= !SETID;
        }
        copy.flags.remove(InodeFlags::PROTECTED);
        (copy.ctime, copy.btime) = (volume.now(), volume.now());
        Ok(())
    }

    fn may_set(&self, xattr: &[u8]) -> bool {
        match xattr {
            xattrs::CAPABILITIES => self.credentials.can(Credentials::SETFCAP),
            _ if xattr.starts_with(b"trusted.") || xattr.starts_with(b"security.") => {
                self.credentials.can(Credentials::SYS_ADMIN)
            }
            _ => true,
        }
    }
}

impl Step<'_> {
    /// Allocates the copy of `source` and starts on its contents. The caller stores it.
    fn begin_inode(&mut self, txn: &mut Transaction<'_>, source: &Inode) -> Result<Inode> {
        let mut copy = source.blank_copy();
        match self.purpose {
            Purpose::Clone(cloner) => cloner.adapt(self.volume, txn, source, &mut copy)?,
            Purpose::Snapshot => copy.flags.insert(InodeFlags::FROZEN),
            Purpose::Restore => {}
        }
        inodes::allocate(txn, &mut copy, self.volume.numbering())?;
        if source.is_dir() {
            self.progress.open.push((Pair { source: source.number, copy: copy.number }, 0));
        } else if source.links > 1 {
            self.newly_linked.insert(source.number, copy.number);
        }
        self.fill(txn, source, &mut copy, Cursor::default())?;
        Ok(copy)
    }

    /// Copies xattrs and shares extents from `cursor` on, noting where it stopped if it had to.
    fn fill(
        &mut self,
        txn: &mut Transaction<'_>,
        source: &Inode,
        copy: &mut Inode,
        mut cursor: Cursor,
    ) -> Result<()> {
        let end = if source.is_dir() || source.is_inline() {
            FileBlock(0)
        } else {
            FileBlock::at_or_after(source.size)
        };
        loop {
            if let Some((key, name)) = xattrs::next_name(txn, source, cursor.xattr_key)? {
                let is_allowed =
                    !matches!(self.purpose, Purpose::Clone(cloner) if !cloner.may_set(&name));
                if let Some(value) =
                    xattrs::get(txn, self.volume.hash, source, &name)?.filter(|_| is_allowed)
                {
                    xattrs::put(txn, self.volume.hash, copy, &name, &value)?;
                }
                cursor.xattr_key = key + 1;
            } else if cursor.block < end {
                cursor.block += share_step(txn, source, cursor.block, end, copy, cursor.block)?;
            } else {
                return Ok(());
            }
            if txn.is_large() {
                self.progress.unfinished =
                    Some((Pair { source: source.number, copy: copy.number }, cursor));
                return Ok(());
            }
        }
    }

    fn carry_on(&mut self, txn: &mut Transaction<'_>) -> Result<()> {
        if let Some((pair, cursor)) = self.progress.unfinished.take() {
            let (source, mut copy) =
                (inodes::load(txn, pair.source)?, inodes::load(txn, pair.copy)?);
            self.fill(txn, &source, &mut copy, cursor)?;
            inodes::store(txn, &copy)?;
        }
        while !self.progress.open.is_empty()
            && self.progress.unfinished.is_none()
            && !txn.is_large()
        {
            self.copy_entries(txn)?;
        }
        Ok(())
    }

    /// Copies some entries of the innermost directory, up to and including the next directory.
    fn copy_entries(&mut self, txn: &mut Transaction<'_>) -> Result<()> {
        let depth = self.progress.open.len() - 1;
        let (pair, from) = self.progress.open[depth];
        let (source, mut dir) = (inodes::load(txn, pair.source)?, inodes::load(txn, pair.copy)?);
        let mut batch = Vec::new();
        directory::scan(txn, &source, from, u64::MAX, |entry| {
            batch.push((entry.with_name(b""), entry.name.to_vec()));
            let is_last = batch.len() == ENTRIES_PER_BATCH || entry.kind == FileKind::Directory;
            Ok(if is_last { ControlFlow::Break(()) } else { ControlFlow::Continue(()) })
        })?;
        if batch.is_empty() {
            self.progress.open.pop();
            return Ok(());
        }
        for (entry, name) in batch {
            if let Purpose::Clone(cloner) = self.purpose {
                cloner.covered.ensure_visible(entry.inode, &name)?;
            }
            let child = directory::child(txn, &source, entry)?;
            let mut copy =
                match self.linked.get(&entry.inode).or(self.newly_linked.get(&entry.inode)) {
                    Some(copy) => inodes::load(txn, *copy)?,
                    None => self.begin_inode(txn, &child)?,
                };
            directory::attach_at(txn, &mut dir, entry.key, &name, &mut copy)?;
            inodes::store(txn, &copy)?;
            self.progress.open[depth].1 = entry.key + 1;
            if self.progress.unfinished.is_some() || txn.is_large() {
                break;
            }
        }
        inodes::store(txn, &dir)
    }
}

impl Volume {
    /// Copies `source`, with all below it, to the new `name` in `dir`. Attributes are kept, and so
    /// are hard links within the tree.
    pub fn clone_tree(
        &self,
        source: InodeNo,
        dir: InodeNo,
        name: &[u8],
        cloner: &Cloner,
    ) -> Result<()> {
        check_name(name, Errno::EEXIST)?;
        self.copy_tree(
            Purpose::Clone(cloner),
            |txn| {
                let dir = load_dir_to_change(txn, dir)?;
                cloner.require(self, txn, &dir, Permission::WRITE | Permission::SEARCH)?;
                self.ensure_vacant(txn, &dir, name)?;
                if directory::is_within(txn, &dir, source)? {
                    return Err(Error::refused(
                        Errno::EINVAL,
                        "a directory cannot be cloned into itself; choose a place outside it",
                    ));
                }
                Ok(source)
            },
            |txn, copy| {
                let mut dir = inodes::load(txn, dir)?;
                directory::attach(txn, self.hash, &mut dir, name, copy)?;
                touch(&mut dir, self.now());
                inodes::store(txn, &dir)
            },
        )
        .map(drop)
    }

    /// Copies the tree that `choose` names, and lets `place` give the copy its place, which is
    /// then stored. No other transaction comes between the two. A copy that `place` leaves
    /// without links lasts as long as the pin that is returned.
    pub(in crate::volume) fn copy_tree<T>(
        &self,
        purpose: Purpose<'_>,
        choose: impl Fn(&Transaction<'_>) -> Result<InodeNo>,
        place: impl Fn(&mut Transaction<'_>, &mut Inode) -> Result<T>,
    ) -> Result<(T, Pinned<'_>)> {
        let mut linked = FxHashMap::default();
        // Dropping this pin may delete the copy, which takes the writer's lock. It is declared
        // before `writer` so that the lock is released first, also on an error or a panic.
        let top;
        let mut writer = self.disk.writer();
        let (source, first, mut progress) = writer.update(|txn| {
            let source = Some(inodes::load(txn, choose(txn)?)?)
                .filter(|source| source.links > 0)
                .ok_or(Errno::ENOENT)?;
            let mut step = Step {
                volume: self,
                purpose,
                progress: Progress::default(),
                linked: &linked,
                newly_linked: Default::default(),
            };
            let top = step.begin_inode(txn, &source)?;
            inodes::store(txn, &top).map(|()| (source, top, step.progress))
        })?;
        // If the copy is never placed, it goes with this pin.
        top = self.pinned(first);
        self.pins.doom(top.number);
        while !progress.open.is_empty() || progress.unfinished.is_some() {
            let newly_linked;
            (progress, newly_linked) = writer.update(|txn| {
                let mut step = Step {
                    volume: self,
                    purpose,
                    progress: progress.clone(),
                    linked: &linked,
                    newly_linked: Default::default(),
                };
                step.carry_on(txn).map(|()| (step.progress, step.newly_linked))
            })?;
            linked.extend(newly_linked);
        }
        let placed = writer.update(|txn| {
            let mut copy = inodes::load(txn, top.number)?;
            if copy.is_dir() {
                copy.links = source.links;
            }
            let placed = place(txn, &mut copy)?;
            inodes::store(txn, &copy).map(|()| placed)
        })?;
        Ok((placed, top))
    }
}
