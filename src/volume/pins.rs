//! References to inodes from outside the image: the kernel's lookups, and the library's open files.
//!
//! An inode with no links lives on as an orphan until its last pin goes. Pins are taken under a
//! view or under the writer's lock, so the inode cannot be freed between finding and pinning it.
//!
//! The kernel cannot be made to give back what it knows of a snapshot. Those lookups therefore hold
//! only the inode's number: the inode goes with its snapshot, and the number is not used again
//! while the kernel may still ask about it.

use std::ops::Deref;

use nix::errno::Errno;
use parking_lot::Mutex;
use rustc_hash::FxHashMap;

use super::{Volume, inodes};
use crate::error::Result;
use crate::format::{Inode, InodeNo};

/// Set in a count if whoever drops the last pin must try to delete the inode.
const DOOMED: u64 = 1 << 63;

#[derive(Default)]
pub(super) struct Pins {
    inodes: Mutex<FxHashMap<InodeNo, u64>>,
    numbers: Mutex<HeldNumbers>,
}

#[derive(Default)]
struct HeldNumbers {
    counts: FxHashMap<InodeNo, u64>,
    /// Past the highest that is held although its inode has gone.
    first_safe: InodeNo,
}

impl Pins {
    pub fn add(&self, inode: InodeNo) {
        *self.inodes.lock().entry(inode).or_default() += 1;
    }

    fn add_if_pinned(&self, inode: InodeNo) -> bool {
        self.inodes.lock().get_mut(&inode).map(|count| *count += 1).is_some()
    }

    pub fn contains(&self, inode: InodeNo) -> bool {
        self.inodes.lock().contains_key(&inode)
    }

    pub fn hold_number(&self, number: InodeNo) {
        *self.numbers.lock().counts.entry(number).or_default() += 1;
    }

    /// Returns false if it was not held.
    fn release_number(&self, number: InodeNo, dropped: u64) -> bool {
        let mut held = self.numbers.lock();
        let Some(count) = held.counts.get_mut(&number) else { return false };
        *count = count.saturating_sub(dropped);
        if *count == 0 {
            held.counts.remove(&number);
        }
        if held.counts.is_empty() {
            *held = HeldNumbers::default();
        }
        true
    }

    pub fn note_freed(&self, number: InodeNo) {
        let mut held = self.numbers.lock();
        if held.counts.contains_key(&number) {
            held.first_safe = held.first_safe.max(number + 1);
        }
    }

    /// The lowest number that a new inode may have.
    pub fn first_safe_number(&self) -> InodeNo {
        self.numbers.lock().first_safe
    }

    /// Returns whether the caller must now delete the inode.
    fn remove(&self, inode: InodeNo, dropped: u64) -> bool {
        let mut pins = self.inodes.lock();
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
        self.inodes.lock().get_mut(&inode).map(|count| *count |= DOOMED).is_none()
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

    /// Lends the inode to the kernel, until [`Volume::take_back`].
    pub fn lend(self) -> Inode {
        match self.volume {
            Some(volume) if self.is_in_snapshots() => {
                volume.pins.hold_number(self.number);
                self.inode.clone()
            }
            _ => self.keep(),
        }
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

    /// Like [`Volume::unpin`], but puts the deletion off, so that several can share a transaction.
    /// If there is one, it returns how many now wait for [`Volume::reap_put_off`].
    pub fn unpin_lazily(&self, number: InodeNo, count: u64) -> Option<usize> {
        self.pins.remove(number, count).then(|| {
            let mut unreaped = self.unreaped.lock();
            unreaped.push(number);
            unreaped.len()
        })
    }

    /// Undoes `count` calls of [`Pinned::lend`], as [`Volume::unpin_lazily`] would.
    pub fn take_back(&self, number: InodeNo, count: u64) -> Option<usize> {
        if self.pins.release_number(number, count) {
            None
        } else {
            self.unpin_lazily(number, count)
        }
    }

    #[cfg(test)]
    pub fn pinned_inodes(&self) -> Vec<InodeNo> {
        self.pins.inodes.lock().keys().copied().collect()
    }
}
