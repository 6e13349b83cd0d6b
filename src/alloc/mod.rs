//! Blocks: who gets which, when a freed one may be used again, and when it goes back to the host.
//!
//! The one [`Writer`] comes before every lock of the store.

mod free_map;
mod host_space;
mod journal_room;
mod lease;
mod maintenance;
mod policy;
mod reserve;
mod spares;
pub(crate) mod tables;
mod transaction;
mod windows;

use std::sync::atomic::AtomicUsize;

use parking_lot::{Mutex, MutexGuard};

use self::free_map::FreeMap;
pub(crate) use self::lease::Lease;
use self::maintenance::Alarms;
pub(crate) use self::maintenance::Maintenance;
pub(crate) use self::policy::Placement;
pub(crate) use self::reserve::{Need, Reserve, available_blocks};
pub(crate) use self::transaction::Transaction;
use self::windows::Window;
use crate::error::{Error, Result};
use crate::format::{BlockNo, FileBlock, InodeNo, Run};
use crate::store::{Access, CommitError, Store, when_at_hand, without_waiting};

/// How often a transaction is run again after making room: once for the volume, and once for the host.
const MOST_RECLAIMS: u32 = 2;

/// A store whose transactions can allocate.
pub(crate) struct Disk {
    pub store: Store,
    free_map: Mutex<FreeMap>,
    /// How many [`Lease`]s hold blocks.
    leases: AtomicUsize,
    alarms: Alarms,
}

/// The sole right to commit. Holding it over several transactions keeps other writers out.
pub(crate) struct Writer<'d> {
    disk: &'d Disk,
    free_map: MutexGuard<'d, FreeMap>,
}

impl Disk {
    pub fn new(store: Store) -> Self {
        let after_crash = store.opened().in_use && store.opened().sequence > 0;
        let free_map = FreeMap::new(after_crash && store.access() == Access::Write).into();
        Disk { store, free_map, leases: 0.into(), alarms: Alarms::default() }
    }

    pub fn writer(&self) -> Writer<'_> {
        Writer { disk: self, free_map: self.free_map.lock() }
    }

    /// Checkpoints beside other work. If the host is full, it first gets back what has been freed.
    pub fn checkpoint(&self) -> Result<()> {
        self.store.checkpoint().or_else(|error| self.writer().checkpoint_after(error))
    }

    /// Runs one transaction. See [`Writer::update`].
    pub fn update<T>(&self, change: impl FnMut(&mut Transaction<'_>) -> Result<T>) -> Result<T> {
        self.update_and_hold(change).map(|(value, _)| value)
    }

    /// Like [`Disk::update`], and returns the writer still locked. If `change` needs a block that
    /// slow storage has yet to deliver, this unlocks the writer, loads the block and starts again.
    pub fn update_and_hold<T>(
        &self,
        mut change: impl FnMut(&mut Transaction<'_>) -> Result<T>,
    ) -> Result<(T, Writer<'_>)> {
        when_at_hand(|| {
            let mut writer = self.writer();
            writer.update(|txn| without_waiting(|| change(txn))).map(|value| (value, writer))
        })
    }
}

impl Writer<'_> {
    /// Runs `change` as one transaction, which takes effect whole or not at all.
    ///
    /// It is run again after making room in the journal, the volume or the host, so it must have
    /// no effect outside the transaction.
    pub fn update<T>(
        &mut self,
        mut change: impl FnMut(&mut Transaction<'_>) -> Result<T>,
    ) -> Result<T> {
        let store = &self.disk.store;
        let (mut emptied_journal, mut reclaims) = (false, 0);
        loop {
            match self.attempt(&mut change) {
                Ok(value) => {
                    self.disk.alarms.after_commit(store);
                    return Ok(value);
                }
                Err(CommitError::JournalFull) if !emptied_journal => {
                    if reclaims > 0 || !self.grow_journal()? {
                        store.checkpoint().or_else(|error| self.checkpoint_after(error))?;
                    }
                    emptied_journal = true;
                }
                Err(CommitError::JournalFull) => return Err(Error::too_large_for_journal()),
                Err(CommitError::Failed(error)) if reclaims < MOST_RECLAIMS => {
                    self.reclaim_after(error)?;
                    reclaims += 1;
                }
                Err(CommitError::Failed(error)) => return Err(error),
            }
        }
    }

    fn attempt<T>(
        &mut self,
        change: &mut impl FnMut(&mut Transaction<'_>) -> Result<T>,
    ) -> Result<T, CommitError> {
        let store = &self.disk.store;
        self.free_map.release_ripe(store);
        let shortage = self.keep_spares().err();
        let mut txn = Transaction::begin(store, &mut self.free_map).map_err(CommitError::Failed)?;
        let value = change(&mut txn).map_err(CommitError::Failed)?;
        txn.commit(shortage).map(|()| value)
    }

    fn checkpoint_after(&mut self, failure: Error) -> Result<()> {
        self.reclaim_after(failure).and_then(|()| self.disk.store.checkpoint())
    }

    /// Returns `error`, unless it is a lack of room and some could be made.
    pub fn reclaim_after(&mut self, error: Error) -> Result<()> {
        if !error.is_full() {
            return Err(error);
        }
        let store = &self.disk.store;
        let (host_is_full, lends) =
            (matches!(error, Error::Io(_)), !self.free_map.journals.is_empty());
        let can_spare_storage = || self.free_map.has_untrimmed() || store.journal_is_sparse();
        if !(self.free_map.has_waiting() || lends || host_is_full && can_spare_storage()) {
            return Err(error);
        }
        store.flush()?;
        if host_is_full {
            self.trim_all()?;
        }
        if host_is_full || lends {
            self.settle(false)?;
        } else if self.free_map.has_waiting_journalled() {
            store.checkpoint()?;
        }
        self.free_map.release_ripe(store);
        if host_is_full { self.trim_all() } else { Ok(()) }
    }

    /// Makes every freed block usable at once, at the price of a checkpoint.
    pub fn reclaim(&mut self) -> Result<()> {
        self.disk.store.checkpoint()?;
        self.settle(false)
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

    /// Makes all new blocks come from `floor` on. It first moves the spares to the lowest free
    /// blocks, so that they do not lie among the new ones.
    pub fn allocate_from(&mut self, floor: BlockNo) {
        self.close_windows();
        self.free_map.floor = BlockNo(0);
        self.free_map.forget_hints();
        self.lower_spares(BlockNo(0));
        self.free_map.floor = floor;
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
        if total_blocks < self.disk.store.geometry().total_blocks {
            self.settle(false)?;
            self.release_spares_from(BlockNo(total_blocks));
        }
        self.disk.store.set_total_blocks(total_blocks)?;
        self.free_map.release_ripe(&self.disk.store);
        self.free_map.forget_hints();
        Ok(())
    }

    /// Drops all that is known about free space, after bitmaps were rewritten behind its back.
    /// Only for a repair, which holds no block.
    pub fn reload(&mut self) -> Result<()> {
        self.disk.store.checkpoint()?;
        *self.free_map = FreeMap::default();
        Ok(())
    }
}
