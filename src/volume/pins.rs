//! References to inodes from outside the image: the kernel's lookups, and the library's open files.
//!
//! An inode with no links lives on as an orphan until its last pin goes. Pins are taken under a
//! view or under the writer's lock, so the inode cannot be freed between finding and pinning it.

use std::ops::Deref;

use nix::errno::Errno;
use parking_lot::Mutex;
use rustc_hash::FxHashMap;

use super::{Volume, inodes};
use crate::error::Result;
use crate::format::{Inode, InodeNo};

/// Set in a count if whoever drops the last pin must try to delete the inode.
const DOOMED: u64 = 1 << 63;
const SMALL_FILE_BLOCKS: u64 = 64;
const MOST_UNREAPED: usize = 32;

#[derive(Default)]
pub(super) struct Pins(Mutex<FxHashMap<InodeNo, u64>>);

impl Pins {
    pub fn add(&self, inode: InodeNo) {
        *self.0.lock().entry(inode).or_default() += 1;
    }

    fn add_if_pinned(&self, inode: InodeNo) -> bool {
        self.0.lock().get_mut(&inode).map(|count| *count += 1).is_some()
    }

    pub fn contains(&self, inode: InodeNo) -> bool {
        self.0.lock().contains_key(&inode)
    }

    /// Returns whether the caller must now delete the inode.
    fn remove(&self, inode: InodeNo, dropped: u64) -> bool {
        let mut pins = self.0.lock();
        let Some(count) = pins.get_mut(&inode) else { return false };
        if *count & !DOOMED > dropped {
            *count -= dropped;
            return false;
        }
        pins.remove(&inode).is_some_and(|count| count & DOOMED != 0)
    }

    /// Call this once the loss of an inode's last link is committed. Returns whether the caller must
    /// delete it, as nobody has it pinned.
    pub fn doom(&self, inode: InodeNo) -> bool {
        self.0.lock().get_mut(&inode).map(|count| *count |= DOOMED).is_none()
    }
}

/// An inode as it was when it was pinned.
pub(crate) struct Pinned<'v> {
    volume: Option<&'v Volume>,
    inode: Inode,
}

impl Pinned<'_> {
    /// Keeps the pin until [`Volume::unpin`].
    pub fn keep(mut self) -> Inode {
        self.volume = None;
        self.inode.clone()
    }
}

impl Deref for Pinned<'_> {
    type Target = Inode;

    fn deref(&self) -> &Inode {
        &self.inode
    }
}

impl Drop for Pinned<'_> {
    fn drop(&mut self) {
        if let Some(volume) = self.volume {
            volume.unpin(self.inode.number, 1);
        }
    }
}

impl Volume {
    /// The caller holds the view or the writer through which it got `inode`.
    pub(super) fn pinned(&self, inode: Inode) -> Pinned<'_> {
        self.pins.add(inode.number);
        Pinned { volume: Some(self), inode }
    }

    /// Pins an inode by its number. An orphan that nobody holds is already as good as gone.
    pub fn pin(&self, number: InodeNo) -> Result<Pinned<'_>> {
        let view = self.view();
        let inode = inodes::load(&view, number)?;
        if inode.links > 0 {
            Ok(self.pinned(inode))
        } else if self.pins.add_if_pinned(number) {
            Ok(Pinned { volume: Some(self), inode })
        } else {
            Err(Errno::ESTALE.into())
        }
    }

    /// Drops pins, and deletes the inode if they were all that kept it.
    pub fn unpin(&self, number: InodeNo, count: u64) {
        if self.pins.remove(number, count) {
            self.reap(vec![number]);
        }
    }

    /// Like [`Volume::unpin`], but may put off the deletion of a small file, to take several in one
    /// transaction. Returns whether it did: then [`Volume::await_reaping`] must follow soon.
    pub fn unpin_lazily(&self, number: InodeNo, count: u64) -> bool {
        if !self.pins.remove(number, count) {
            return false;
        }
        // A directory ends a batch, so that nothing is left waiting when a whole tree has gone.
        let is_small = |inode: Inode| !inode.is_dir() && inode.blocks <= SMALL_FILE_BLOCKS;
        let may_wait = self.inode(number).is_ok_and(is_small);
        let mut unreaped = self.unreaped.lock();
        unreaped.push(number);
        let is_put_off = may_wait && unreaped.len() < MOST_UNREAPED;
        drop(unreaped);
        if !is_put_off {
            self.reap_put_off();
        }
        is_put_off
    }

    pub fn pinned_inodes(&self) -> Vec<InodeNo> {
        self.pins.0.lock().keys().copied().collect()
    }
}
