//! Looking names up, listing them, making them and removing them.

use std::ops::ControlFlow;

use nix::errno::Errno;

use crate::alloc::{Need, Placement, Transaction};
use crate::data::extents;
use crate::error::{Flaw, Result};
use crate::format::{
    BLOCK_SIZE, Entry, FileKind, INLINE_BYTES, Inode, InodeFlags, InodeNo, MAX_NAME_LEN, Timestamp,
};
use crate::store::{Reader, View};
use crate::volume::metadata::attributes::{SETGID, ensure_changeable, ensure_unprotected};
use crate::volume::{Pinned, SNAPSHOTS_NAME, Volume, acl, directory, inodes};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub(crate) struct Owner {
    pub uid: u32,
    pub gid: u32,
}

impl Owner {
    pub fn of_process() -> Self {
        Owner { uid: nix::unistd::geteuid().as_raw(), gid: nix::unistd::getegid().as_raw() }
    }
}

/// What to create. The directory adds some of its flags.
#[derive(Clone, Copy, Debug)]
pub(crate) struct NewInode<'a> {
    /// A copy of an existing file keeps its own group and ACL. Any other inode gets the directory's
    /// default ACL, and its group if the directory is setgid.
    pub is_copy: bool,
    pub kind: FileKind,
    pub permissions: u16,
    /// Ignored under a default ACL.
    pub umask: u16,
    pub owner: Owner,
    pub rdev: u32,
    /// For a symlink.
    pub target: &'a [u8],
}

impl<'a> NewInode<'a> {
    pub fn new(kind: FileKind, permissions: u16, owner: Owner) -> Self {
        NewInode { is_copy: false, kind, permissions, umask: 0, owner, rdev: 0, target: &[] }
    }

    pub fn symlink(target: &'a [u8], owner: Owner) -> Self {
        NewInode { target, ..Self::new(FileKind::Symlink, 0o777, owner) }
    }
}

/// An entry during a listing.
pub(crate) struct Listed<'a> {
    pub entry: Entry<'a>,
    volume: &'a Volume,
    view: &'a View<'a>,
    dir: &'a Inode,
}

impl Listed<'_> {
    pub fn load(&self) -> Result<Inode> {
        directory::child(self.view, self.dir, self.entry)
    }

    /// See [`Pinned::lend`].
    pub fn lend(&self) {
        if self.dir.is_in_snapshots() {
            self.volume.pins.hold_number(self.entry.inode);
        } else {
            self.volume.pins.add(self.entry.inode);
        }
    }
}

/// Accepts a name that an entry could have. `.` and `..` give `if_dots`.
pub(in crate::volume) fn check_name(name: &[u8], if_dots: Errno) -> Result<()> {
    Err(match name {
        b"" => Errno::ENOENT,
        b"." | b".." => if_dots,
        _ if name.len() > MAX_NAME_LEN => Errno::ENAMETOOLONG,
        _ if name.contains(&b'/') || name.contains(&0) => Errno::EINVAL,
        _ => return Ok(()),
    }
    .into())
}

/// The directory of snapshots, if that is what `name` means in `dir`.
pub(in crate::volume) fn snapshots_named(
    reader: &impl Reader,
    dir: InodeNo,
    name: &[u8],
) -> Option<InodeNo> {
    reader
        .header()
        .snapshots_inode()
        .filter(|_| dir == reader.header().root_inode() && name == SNAPSHOTS_NAME)
}

pub(in crate::volume) fn load_snapshots(reader: &impl Reader, number: InodeNo) -> Result<Inode> {
    let is_right = |dir: &Inode| {
        dir.is_dir()
            && dir.flags.contains(InodeFlags::SNAPSHOTS)
            && (dir.parent, dir.parent_key) == (reader.header().root_inode(), 0)
            && dir.parent != number
    };
    inodes::find(reader, number)?
        .filter(is_right)
        .ok_or_else(|| Flaw("it is not the directory of snapshots").at(number))
}

/// Loads a directory whose entries are about to change.
pub(in crate::volume) fn load_dir_to_change(
    reader: &impl Reader,
    number: InodeNo,
) -> Result<Inode> {
    let dir = inodes::load(reader, number)?;
    if !dir.is_dir() {
        return Err(Errno::ENOTDIR.into());
    }
    if dir.links == 0 {
        return Err(Errno::ENOENT.into());
    }
    ensure_changeable(&dir)?;
    Ok(dir)
}

pub(in crate::volume) fn touch(dir: &mut Inode, now: Timestamp) {
    (dir.mtime, dir.ctime) = (now, now);
}

impl Volume {
    /// `.` and `..` work too, and `.` on any kind of inode.
    pub fn lookup(&self, dir: InodeNo, name: &[u8]) -> Result<Option<Pinned<'_>>> {
        if name == b"." {
            return self.pin(dir).map(Some);
        }
        let view = self.view();
        let dir = inodes::load(&view, dir)?;
        let found = if !dir.is_dir() {
            return Err(Errno::ENOTDIR.into());
        } else if name == b".." {
            inodes::find(&view, dir.parent)?.filter(|parent| parent.links > 0 && parent.is_dir())
        } else if let Some(snapshots) = snapshots_named(&view, dir.number, name) {
            Some(load_snapshots(&view, snapshots)?)
        } else {
            check_name(name, Errno::EINVAL)?;
            directory::find(&view, self.hash, &dir, name)?
                .map(|entry| directory::child(&view, &dir, entry))
                .transpose()?
        };
        Ok(found.map(|inode| self.pinned(inode)))
    }

    /// Lists the entries from key `from` on, until `visit` returns false. `visit` must not call the
    /// volume. A key stays with its name for as long as that exists, so a listing can be resumed.
    pub fn read_dir(
        &self,
        dir: InodeNo,
        from: u64,
        mut visit: impl FnMut(Listed<'_>) -> bool,
    ) -> Result<()> {
        let view = self.view();
        let dir = inodes::load(&view, dir)?;
        directory::scan(&view, &dir, from, u64::MAX, |entry| {
            let carry_on = visit(Listed { entry, volume: self, view: &view, dir: &dir });
            Ok(if carry_on { ControlFlow::Continue(()) } else { ControlFlow::Break(()) })
        })
        .map(drop)
    }

    /// Every name in a directory, in no useful order.
    pub fn names(&self, dir: InodeNo) -> Result<Vec<(Vec<u8>, FileKind)>> {
        let mut names = Vec::new();
        self.read_dir(dir, 0, |listed| {
            names.push((listed.entry.name.to_vec(), listed.entry.kind));
            true
        })?;
        Ok(names)
    }

    pub fn create(&self, dir: InodeNo, name: &[u8], new: NewInode<'_>) -> Result<Pinned<'_>> {
        check_name(name, Errno::EEXIST)?;
        self.create_as(dir, Some(name), new)
    }

    /// Makes a file with no name, which goes with its last pin unless it is linked first.
    pub fn create_unnamed(&self, dir: InodeNo, new: NewInode<'_>) -> Result<Pinned<'_>> {
        let file = self.create_as(dir, None, new)?;
        self.pins.doom(file.number);
        Ok(file)
    }

    fn create_as(
        &self,
        dir: InodeNo,
        name: Option<&[u8]>,
        new: NewInode<'_>,
    ) -> Result<Pinned<'_>> {
        let mut staged = self.disk.stage();
        if new.kind == FileKind::Symlink {
            check_target(new.target)?;
            if new.target.len() > INLINE_BYTES {
                let mut block = [0; BLOCK_SIZE];
                block[..new.target.len()].copy_from_slice(new.target);
                staged.write(Placement::anywhere(), &block)?;
            }
        }
        let now = self.now();
        staged.commit_then(
            |txn, data| {
                let mut dir = load_dir_to_change(txn, dir)?;
                if let Some(name) = name {
                    self.ensure_vacant(txn, &dir, name)?;
                }
                let mut inode = self.new_child(txn, &dir, new, now)?;
                data.iter().try_for_each(|extent| extents::adopt(txn, &mut inode, *extent))?;
                if let Some(name) = name {
                    directory::attach(txn, self.hash, &mut dir, name, &mut inode)?;
                    touch(&mut dir, now);
                    inodes::store(txn, &dir)?;
                }
                inodes::store(txn, &inode)?;
                Ok(inode)
            },
            |inode| self.pinned(inode),
        )
    }

    pub(in crate::volume) fn ensure_vacant(
        &self,
        reader: &impl Reader,
        dir: &Inode,
        name: &[u8],
    ) -> Result<()> {
        if snapshots_named(reader, dir.number, name).is_some()
            || directory::find(reader, self.hash, dir, name)?.is_some()
        {
            return Err(Errno::EEXIST.into());
        }
        Ok(())
    }

    /// Allocates an inode with what it inherits from `dir`. It has no links and is not yet stored.
    pub(in crate::volume) fn new_child(
        &self,
        txn: &mut Transaction<'_>,
        dir: &Inode,
        new: NewInode<'_>,
        now: Timestamp,
    ) -> Result<Inode> {
        let mut inode =
            Inode::new(new.kind, new.permissions & 0o7777, new.owner.uid, new.owner.gid, now);
        inodes::allocate(txn, &mut inode, self.numbering())?;
        if dir.permissions & SETGID != 0 && !new.is_copy {
            inode.gid = dir.gid;
            inode.permissions |= if inode.is_dir() { SETGID } else { 0 };
        }
        match new.kind {
            FileKind::File | FileKind::Directory => {
                inode.flags = dir.flags & (InodeFlags::NO_DUMP | InodeFlags::NO_ATIME)
            }
            FileKind::CharDevice | FileKind::BlockDevice => inode.rdev = new.rdev,
            FileKind::Symlink => {
                inode.size = new.target.len() as u64;
                if let Some(inline) = inode.content.get_mut(..new.target.len()) {
                    inline.copy_from_slice(new.target);
                    inode.flags = InodeFlags::INLINE;
                }
                return Ok(inode);
            }
            FileKind::Fifo | FileKind::Socket => {}
        }
        if !new.is_copy {
            acl::inherit(txn, self.hash, dir, &mut inode, new.umask)?;
        }
        Ok(inode)
    }

    pub fn link(&self, file: InodeNo, dir: InodeNo, name: &[u8]) -> Result<Pinned<'_>> {
        check_name(name, Errno::EEXIST)?;
        let now = self.now();
        let (linked, _writer) = self.disk.update_and_hold(|txn| {
            let (mut dir, mut file) = (load_dir_to_change(txn, dir)?, inodes::load(txn, file)?);
            self.ensure_vacant(txn, &dir, name)?;
            if file.is_dir() {
                return Err(Errno::EPERM.into());
            }
            ensure_unprotected(&file)?;
            directory::attach(txn, self.hash, &mut dir, name, &mut file)?;
            touch(&mut dir, now);
            file.ctime = now;
            inodes::store(txn, &dir)?;
            inodes::store(txn, &file)?;
            Ok(file)
        })?;
        Ok(self.pinned(linked))
    }

    pub fn unlink(&self, dir: InodeNo, name: &[u8]) -> Result<()> {
        check_name(name, Errno::EISDIR)?;
        self.remove(dir, name, false)
    }

    pub fn remove_dir(&self, dir: InodeNo, name: &[u8]) -> Result<()> {
        check_name(name, if name == b".." { Errno::ENOTEMPTY } else { Errno::EINVAL })?;
        self.remove(dir, name, true)
    }

    fn remove(&self, dir: InodeNo, name: &[u8], expect_dir: bool) -> Result<()> {
        let now = self.now();
        let removed = self.disk.update(|txn| {
            txn.declare(Need::Deletion);
            let mut dir = load_dir_to_change(txn, dir)?;
            let (entry, mut child) = self.find_to_remove(txn, &dir, name)?.ok_or(Errno::ENOENT)?;
            ensure_replaceable(txn, &child, expect_dir)?;
            directory::unlink(txn, &mut dir, entry.key, &mut child)?;
            touch(&mut dir, now);
            child.ctime = now;
            inodes::store(txn, &dir)?;
            inodes::store(txn, &child)?;
            Ok(child)
        })?;
        self.after_unlink(&removed);
        Ok(())
    }

    /// Finds an entry, and fails if it may not be taken out of its directory.
    pub(in crate::volume) fn find_to_remove<'n>(
        &self,
        reader: &impl Reader,
        dir: &Inode,
        name: &'n [u8],
    ) -> Result<Option<(Entry<'n>, Inode)>> {
        if snapshots_named(reader, dir.number, name).is_some() {
            return Err(Errno::EROFS.into());
        }
        let Some(entry) = directory::find(reader, self.hash, dir, name)? else { return Ok(None) };
        let child = directory::child(reader, dir, entry)?;
        ensure_unprotected(dir)?;
        ensure_unprotected(&child)?;
        Ok(Some((entry, child)))
    }

    pub fn read_link(&self, link: InodeNo) -> Result<Vec<u8>> {
        if self.inode(link)?.kind != FileKind::Symlink {
            return Err(Errno::EINVAL.into());
        }
        let target = self.read_any(link, 0, BLOCK_SIZE, &mut Vec::new())?.1.to_vec();
        Flaw::unless(!target.contains(&0), "its target holds a NUL")
            .map_err(|flaw| flaw.at(link))?;
        Ok(target)
    }
}

/// Whether `rmdir` (if `by_dir`) or `unlink`, or a rename of that kind over it, may remove `victim`.
pub(in crate::volume) fn ensure_replaceable(
    reader: &impl Reader,
    victim: &Inode,
    by_dir: bool,
) -> Result<()> {
    match (by_dir, victim.is_dir()) {
        (false, true) => Err(Errno::EISDIR.into()),
        (true, false) => Err(Errno::ENOTDIR.into()),
        (true, true) if !directory::is_empty(reader, victim) => Err(Errno::ENOTEMPTY.into()),
        _ => Ok(()),
    }
}

fn check_target(target: &[u8]) -> Result<()> {
    match target.len() {
        0 => Err(Errno::ENOENT.into()),
        BLOCK_SIZE.. => Err(Errno::ENAMETOOLONG.into()),
        _ if target.contains(&0) => Err(Errno::EINVAL.into()),
        _ => Ok(()),
    }
}
