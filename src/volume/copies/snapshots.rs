//! Snapshots: frozen copies of the root, in a directory that is in no listing.

use nix::errno::Errno;

use super::clone::Purpose;
use crate::alloc::{Need, Transaction};
use crate::error::{Error, Result};
use crate::format::{FileKind, Inode, InodeFlags, InodeNo, MAX_NAME_LEN, Timestamp};
use crate::store::Reader;
use crate::volume::names::namespace::{check_name, load_snapshots, touch};
use crate::volume::{SNAPSHOTS_NAME, Volume, directory, inodes};

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Snapshot {
    pub created: Timestamp,
    pub name: Vec<u8>,
}

fn check_snapshot_name(name: &[u8]) -> Result<()> {
    check_name(name, Errno::EINVAL).map_err(|_| {
        Error::refused(Errno::EINVAL, format!("not a valid snapshot name; use 1 to {MAX_NAME_LEN} bytes without `/`, and not `.` or `..`"))
    })
}

pub(in crate::volume) fn snapshots_dir(reader: &impl Reader) -> Result<Option<Inode>> {
    reader.header().snapshots_inode().map(|number| load_snapshots(reader, number)).transpose()
}

impl Volume {
    /// Oldest first.
    pub fn snapshots(&self) -> Result<Vec<Snapshot>> {
        let view = self.view();
        let mut found = Vec::new();
        if let Some(dir) = snapshots_dir(&view)? {
            directory::scan(&view, &dir, 0, u64::MAX, |entry| {
                found.push(Snapshot {
                    created: directory::child(&view, &dir, entry)?.btime,
                    name: entry.name.to_vec(),
                });
                Ok(std::ops::ControlFlow::<()>::Continue(()))
            })?;
        }
        found.sort();
        Ok(found)
    }

    /// The directory of snapshots, the key of `name` in it, and the top of that snapshot.
    fn find_snapshot(
        &self,
        reader: &impl Reader,
        name: &[u8],
    ) -> Result<Option<(Inode, u64, Inode)>> {
        let Some(dir) = snapshots_dir(reader)? else { return Ok(None) };
        let Some(entry) = directory::find(reader, self.hash, &dir, name)? else { return Ok(None) };
        let top = directory::child(reader, &dir, entry)?;
        Ok(Some((dir, entry.key, top)))
    }

    fn existing_snapshot(&self, reader: &impl Reader, name: &[u8]) -> Result<(Inode, u64, Inode)> {
        check_snapshot_name(name)?;
        self.find_snapshot(reader, name)?.ok_or_else(|| {
            Error::refused(Errno::ENOENT, "there is no such snapshot; see `satchel snapshot list`")
        })
    }

    pub fn create_snapshot(&self, name: &[u8]) -> Result<()> {
        check_snapshot_name(name)?;
        let choose = |txn: &Transaction<'_>| {
            let root = inodes::load(txn, txn.header().root_inode())?;
            if directory::find(txn, self.hash, &root, SNAPSHOTS_NAME)?.is_some() {
                return Err(Error::refused(
                    Errno::EEXIST,
                    "the root has an ordinary entry named .snapshots; rename that first",
                ));
            }
            match self.find_snapshot(txn, name)? {
                Some(_) => Err(Error::refused(
                    Errno::EEXIST,
                    "a snapshot of that name exists; delete it or choose another name",
                )),
                None => Ok(root.number),
            }
        };
        self.copy_tree(Purpose::Snapshot, choose, |txn, top| {
            let now = self.now();
            let mut dir = match snapshots_dir(txn)? {
                Some(dir) => dir,
                None => {
                    let mut dir = Inode::new(FileKind::Directory, 0o555, top.uid, top.gid, now);
                    inodes::allocate(txn, &mut dir, self.numbering())?;
                    (dir.flags, dir.links, dir.parent) =
                        (InodeFlags::SNAPSHOTS, 2, txn.header().root_inode());
                    txn.header_mut().snapshots = dir.number.0.into();
                    dir
                }
            };
            // The clock is coarse, and the listing is in the order of these times.
            top.btime = if now > dir.mtime || dir.size == 0 { now } else { dir.mtime.next() };
            top.ctime = top.btime;
            directory::attach(txn, self.hash, &mut dir, name, top)?;
            touch(&mut dir, top.btime);
            inodes::store(txn, &dir)
        })
        .map(drop)
    }

    /// The snapshot is gone at once. Files in it that are still pinned keep their space until then.
    pub fn delete_snapshot(&self, name: &[u8]) -> Result<()> {
        let removed = self.disk.update(|txn| {
            txn.declare(Need::Deletion);
            let (mut dir, key, mut top) = self.existing_snapshot(txn, name)?;
            directory::unlink(txn, &mut dir, key, &mut top)?;
            let changed = self.now().max(dir.mtime);
            touch(&mut dir, changed);
            if directory::is_empty(txn, &dir) {
                (dir.links, dir.parent) = (0, InodeNo(0));
                txn.header_mut().snapshots = 0.into();
            }
            inodes::store(txn, &top)?;
            inodes::store(txn, &dir).map(|()| [top, dir])
        })?;
        removed.iter().for_each(|inode| self.after_unlink(inode));
        Ok(())
    }

    /// Replaces everything outside the snapshots with a copy of one. The root becomes another
    /// inode, so the volume must not be mounted.
    pub fn restore_snapshot(&self, name: &[u8]) -> Result<()> {
        let choose = |txn: &Transaction<'_>| {
            let (_, _, top) = self.existing_snapshot(txn, name)?;
            if top.is_dir() { Ok(top.number) } else { Err(Errno::ENOTDIR.into()) }
        };
        let (old_root, _) = self.copy_tree(Purpose::Restore, choose, |txn, root| {
            txn.declare(Need::Deletion);
            let (mut old_root, (mut dir, ..)) =
                (inodes::load(txn, txn.header().root_inode())?, self.existing_snapshot(txn, name)?);
            (root.parent, root.btime, dir.parent) = (root.number, old_root.btime, root.number);
            (old_root.links, old_root.parent) = (0, InodeNo(0));
            txn.header_mut().root = root.number.0.into();
            inodes::store(txn, &dir)?;
            inodes::store(txn, &old_root).map(|()| old_root)
        })?;
        self.after_unlink(&old_root);
        Ok(())
    }
}
