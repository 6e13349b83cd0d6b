//! Blocks: who gets which, when a freed one may be used again, and when it goes back to the host.
//!
//! The one [`Writer`] comes before every lock of the store.

mod free_map;
mod host_space;
mod maintenance;
mod policy;
mod staging;
pub(crate) mod tables;
mod txn;
mod windows;

use std::sync::atomic::AtomicUsize;

use nix::errno::Errno;
use parking_lot::{Mutex, MutexGuard};

use self::free_map::FreeMap;
use self::maintenance::Alarm;
pub(crate) use self::maintenance::Maintenance;
pub(crate) use self::policy::Placement;
pub(crate) use self::staging::Staged;
pub(crate) use self::txn::Txn;
use self::windows::Window;
use crate::error::{Error, Result};
use crate::format::{BlockNo, FileBlock, Geometry, InodeNo, Run};
use crate::store::{CommitError, Reader, Store};

/// A store whose transactions can allocate.
pub(crate) struct Disk {
    pub store: Store,
    free_map: Mutex<FreeMap>,
    /// How many [`Staged`] hold blocks.
    stagers: AtomicUsize,
    alarm: Alarm,
}

/// The sole right to commit. Holding it over several transactions keeps other writers out.
pub(crate) struct Writer<'d> {
    disk: &'d Disk,
    free_map: MutexGuard<'d, FreeMap>,
}

/// Blocks held back from operations that grow the volume.
#[derive(Clone, Copy)]
pub(crate) struct Reserve {
    /// For the tree nodes that overwriting needs. Its worst case, one extent for each block in
    /// half-full nodes, comes to less than a 64th of the volume.
    for_trees: u64,
    /// For new data that has not yet replaced the old.
    for_copies: u64,
}

impl Reserve {
    pub fn of(geometry: Geometry) -> Self {
        let usable = geometry.usable_blocks();
        Reserve { for_trees: usable / 64 + 8, for_copies: (usable / 16).clamp(8, 1024) }
    }

    pub fn total(self) -> u64 {
        self.for_trees + self.for_copies
    }

    /// What is kept even from a truncation that gains data: one that cuts into a shared block, or
    /// moves a tiny file into a block. Enough of those would otherwise take everything.
    pub fn for_overwriting(self) -> u64 {
        self.for_trees + self.for_copies / 2
    }

    /// The most blocks that one transaction may write, so that it fits on a full volume.
    pub fn largest_write(self) -> u64 {
        self.for_copies / 4
    }
}

/// The blocks that an operation that grows the volume may still take.
pub(crate) fn available_blocks(reader: &impl Reader) -> u64 {
    let geometry = reader.geometry();
    geometry
        .usable_blocks()
        .saturating_sub(reader.header().used_blocks.get() + Reserve::of(geometry).total())
}

impl Disk {
    pub fn new(store: Store) -> Self {
        Disk { store, free_map: Default::default(), stagers: 0.into(), alarm: Alarm::default() }
    }

    pub fn writer(&self) -> Writer<'_> {
        Writer { disk: self, free_map: self.free_map.lock() }
    }

    /// Checkpoints beside other work. If the host is full, it first gets back what has been freed.
    pub fn checkpoint(&self) -> Result<()> {
        self.store.checkpoint().or_else(|error| self.writer().checkpoint_after(error))
    }

    /// Runs one transaction. See [`Writer::update`].
    pub fn update<T>(&self, change: impl FnMut(&mut Txn<'_>) -> Result<T>) -> Result<T> {
        self.writer().update(change)
    }
}

impl Writer<'_> {
    /// Runs `change` as one transaction, which takes effect whole or not at all.
    ///
    /// It is run again after making room in the journal, the volume or the host, so it must have
    /// no effect outside the transaction.
    pub fn update<T>(&mut self, mut change: impl FnMut(&mut Txn<'_>) -> Result<T>) -> Result<T> {
        let store = &self.disk.store;
        let (mut checkpointed, mut reclaimed) = (false, false);
        loop {
            match self.attempt(&mut change) {
                Ok(value) => {
                    self.disk.alarm.after_commit(store);
                    return Ok(value);
                }
                Err(CommitError::JournalFull) if !checkpointed => {
                    store.checkpoint().or_else(|error| self.checkpoint_after(error))?;
                    checkpointed = true;
                }
                Err(CommitError::JournalFull) => {
                    return Err(Error::refused(
                        Errno::ENOSPC,
                        "the operation is too large for the journal",
                    ));
                }
                Err(CommitError::Failed(error)) if !reclaimed => {
                    self.reclaim_after(error)?;
                    reclaimed = true;
                }
                Err(CommitError::Failed(error)) => return Err(error),
            }
        }
    }

    fn attempt<T>(
        &mut self,
        change: &mut impl FnMut(&mut Txn<'_>) -> Result<T>,
    ) -> Result<T, CommitError> {
        let store = &self.disk.store;
        self.free_map.release_ripe(store);
        let mut txn = Txn::begin(store, &mut self.free_map).map_err(CommitError::Failed)?;
        let value = change(&mut txn).map_err(CommitError::Failed)?;
        txn.commit().map(|()| value)
    }

    fn checkpoint_after(&mut self, failure: Error) -> Result<()> {
        self.reclaim_after(failure).and_then(|()| self.disk.store.checkpoint())
    }

    /// Returns `error`, unless it is a lack of room and some could be made.
    fn reclaim_after(&mut self, error: Error) -> Result<()> {
        let host_is_full = matches!(error, Error::Io(_));
        if !error.is_full()
            || !(self.free_map.has_waiting() || host_is_full && self.free_map.has_untrimmed())
        {
            return Err(error);
        }
        let store = &self.disk.store;
        store.flush()?;
        if host_is_full {
            self.trim_all()?;
        }
        if self.free_map.has_waiting_metadata() {
            store.checkpoint()?;
        }
        self.free_map.release_ripe(store);
        if host_is_full { self.trim_all() } else { Ok(()) }
    }

    /// Makes every freed block usable at once, at the price of a checkpoint.
    pub fn reclaim(&mut self) -> Result<()> {
        self.disk.store.checkpoint()?;
        self.free_map.release_ripe(&self.disk.store);
        self.close_windows();
        Ok(())
    }

    /// Replaces `file`'s windows with one for its first blocks: the lowest free run of
    /// `least..=most` blocks, if that lies before `limit`.
    pub fn open_window(
        &mut self,
        file: InodeNo,
        least: u64,
        most: u64,
        limit: BlockNo,
    ) -> Result<Option<Run>> {
        self.free_map.close_windows(|window| window.owner.is_none_or(|owner| owner == file));
        let lowest = self.free_map.lowest(&self.disk.store.view(), least, most)?;
        let run = lowest
            .and_then(|run| run.intersection(Run::between(BlockNo(0), limit)))
            .filter(|run| run.len >= least);
        self.free_map.windows.0.extend(run.map(|run| Window {
            owner: Some(file),
            first: FileBlock(0),
            run,
            active: true,
        }));
        Ok(run)
    }

    pub fn has_free_block_before(&mut self, limit: BlockNo) -> Result<bool> {
        self.close_windows();
        Ok(self
            .free_map
            .lowest(&self.disk.store.view(), 1, 1)?
            .is_some_and(|run| run.start < limit))
    }

    pub fn close_windows(&mut self) {
        self.free_map.close_windows(|_| true);
    }

    /// Gives up the room that was kept for a file to grow into.
    pub fn stop_streaming(&mut self, file: InodeNo) {
        self.free_map.close_windows(|window| window.owner == Some(file));
    }

    /// Changes the size of the volume. Before shrinking it, the caller has emptied what goes.
    pub fn set_total_blocks(&mut self, total_blocks: u64) -> Result<()> {
        // A failure here can be recovered from, unlike one while the size changes.
        self.disk.store.checkpoint().or_else(|error| self.checkpoint_after(error))?;
        self.disk.store.set_total_blocks(total_blocks)?;
        self.free_map.release_ripe(&self.disk.store);
        self.free_map.forget_hints();
        Ok(())
    }

    /// Drops all that is known about free space, after bitmaps were rewritten behind its back.
    /// No block may be staged.
    pub fn reload(&mut self) -> Result<()> {
        self.disk.store.checkpoint()?;
        *self.free_map = FreeMap::default();
        Ok(())
    }
}
