//! Renaming, in all the forms of `renameat2`.

use nix::errno::Errno;

use super::namespace::{
    check_name, ensure_replaceable, load_dir_to_change, snapshots_named, touch,
};
use crate::alloc::{Need, Transaction};
use crate::error::Result;
use crate::format::{FileKind, Inode, InodeNo};
use crate::volume::{NewInode, Owner, Volume, directory, inodes};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum RenameMode {
    Replace,
    NoReplace,
    Exchange,
}

/// One end of a rename.
type Name<'a> = (InodeNo, &'a [u8]);

impl Volume {
    /// With a `whiteout` owner, a 0:0 character device takes the old name, as overlayfs wants.
    pub fn rename(
        &self,
        from: Name<'_>,
        to: Name<'_>,
        mode: RenameMode,
        whiteout: Option<Owner>,
    ) -> Result<()> {
        check_name(from.1, Errno::EBUSY)?;
        check_name(to.1, if mode == RenameMode::NoReplace { Errno::EEXIST } else { Errno::EBUSY })?;
        if whiteout.is_some() && mode == RenameMode::Exchange {
            return Err(Errno::EINVAL.into());
        }
        if let Some(replaced) =
            self.disk.update(|txn| self.rename_in(txn, from, to, mode, whiteout))?
        {
            self.after_unlink(&replaced);
        }
        Ok(())
    }

    /// Returns the inode that lost the new name.
    fn rename_in(
        &self,
        txn: &mut Transaction<'_>,
        from: Name<'_>,
        to: Name<'_>,
        mode: RenameMode,
        whiteout: Option<Owner>,
    ) -> Result<Option<Inode>> {
        // One inode if both names are in the same directory.
        let mut dirs = vec![load_dir_to_change(txn, from.0)?];
        if to.0 != from.0 {
            dirs.push(load_dir_to_change(txn, to.0)?);
        }
        let (old, new) = (0, dirs.len() - 1);
        let (entry, mut moved) =
            self.find_to_remove(txn, &dirs[old], from.1)?.ok_or(Errno::ENOENT)?;
        if mode == RenameMode::NoReplace || snapshots_named(txn, to.0, to.1).is_some() {
            self.ensure_vacant(txn, &dirs[new], to.1)?;
        }
        let mut target = self.find_to_remove(txn, &dirs[new], to.1)?;
        if mode == RenameMode::Exchange && target.is_none() {
            return Err(Errno::ENOENT.into());
        }
        if moved.is_dir() && old != new && directory::is_within(txn, &dirs[new], moved.number)? {
            return Err(Errno::EINVAL.into());
        }
        if let Some((_, target)) = &target {
            if target.is_dir()
                && old != new
                && directory::is_within(txn, &dirs[old], target.number)?
            {
                return Err(if mode == RenameMode::Exchange {
                    Errno::EINVAL
                } else {
                    Errno::ENOTEMPTY
                }
                .into());
            }
            if target.number == moved.number {
                return Ok(None);
            }
            if mode != RenameMode::Exchange {
                ensure_replaceable(txn, target, moved.is_dir())?;
            }
        }

        if target.is_some() && whiteout.is_none() {
            txn.declare(if mode == RenameMode::Exchange {
                Need::Adjustment
            } else {
                Need::Deletion
            });
        }
        let now = self.now();
        directory::detach(txn, &mut dirs[old], entry.key, &mut moved)?;
        match &mut target {
            Some((target_entry, target)) => {
                if mode == RenameMode::Exchange {
                    directory::detach(txn, &mut dirs[new], target_entry.key, target)?;
                    directory::attach_at(txn, &mut dirs[old], entry.key, from.1, target)?;
                } else {
                    directory::unlink(txn, &mut dirs[new], target_entry.key, target)?;
                }
                directory::attach_at(txn, &mut dirs[new], target_entry.key, to.1, &mut moved)?;
                target.ctime = now;
                inodes::store(txn, target)?;
            }
            None => directory::attach(txn, self.hash, &mut dirs[new], to.1, &mut moved)?,
        }
        if let Some(owner) = whiteout {
            let mut device = self.new_child(
                txn,
                &dirs[old],
                NewInode::new(FileKind::CharDevice, 0, owner),
                now,
            )?;
            directory::attach(txn, self.hash, &mut dirs[old], from.1, &mut device)?;
            inodes::store(txn, &device)?;
        }
        moved.ctime = now;
        inodes::store(txn, &moved)?;
        for dir in &mut dirs {
            touch(dir, now);
            inodes::store(txn, dir)?;
        }
        Ok(target.map(|(_, target)| target))
    }
}
