//! Blocks that are taken outside any transaction, so that data can be written to them without
//! keeping other writers waiting.

use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use nix::errno::Errno;

use super::{Disk, Placement, Transaction, Writer};
use crate::error::Result;
use crate::format::Run;
use crate::store::Reader;

/// Leases leave this many blocks for the tree nodes of the transactions that adopt them.
const TREE_MARGIN: u64 = 4;
const WAIT_FOR_OTHERS: Duration = Duration::from_millis(1);
const MOST_WAITS: u32 = 10_000;

/// Dropping it before [`Lease::commit`] frees its blocks, so no [`Writer`] may be held then.
pub(crate) struct Lease<'d> {
    pub disk: &'d Disk,
    held: Vec<Run>,
}

impl Writer<'_> {
    fn take_for_lease(&mut self, placement: Placement, least: u64, want: u64) -> Result<Run> {
        let store = &self.disk.store;
        store.ensure_writable()?;
        self.free_map.release_ripe(store);
        let view = store.view();
        let taken = view.header().used_blocks.get() + self.free_map.held;
        if taken + want + TREE_MARGIN > view.geometry().usable_blocks() {
            return Err(Errno::ENOSPC.into());
        }
        let run = self.free_map.take_data(&view, placement, want)?.ok_or(Errno::ENOSPC)?;
        if run.len < least {
            self.free_map.release(view.geometry(), run);
            return Err(Errno::ENOSPC.into());
        }
        let is_alone = self.disk.leases.load(SeqCst) == 0;
        let end = &mut self.free_map.leased_end;
        *end = if is_alone { run.end() } else { run.end().max(*end) };
        Ok(run)
    }
}

impl<'d> Lease<'d> {
    pub fn new(disk: &'d Disk) -> Self {
        Lease { disk, held: Vec::new() }
    }

    /// Takes one run of at most `want` blocks.
    pub fn take(&mut self, placement: Placement, want: u64) -> Result<Run> {
        self.take_between(placement, 1, want)
    }

    /// Takes one run of exactly `want` blocks.
    pub fn take_all(&mut self, placement: Placement, want: u64) -> Result<Run> {
        self.take_between(placement, want, want)
    }

    fn take_between(&mut self, placement: Placement, least: u64, want: u64) -> Result<Run> {
        let mut waits = 0;
        loop {
            let mut writer = self.disk.writer();
            let taken = writer.take_for_lease(placement, least, want).or_else(|error| {
                writer
                    .reclaim_after(error)
                    .and_then(|()| writer.take_for_lease(placement, least, want))
            });
            let others = self.disk.leases.load(SeqCst) - usize::from(!self.held.is_empty());
            match taken {
                Ok(run) => {
                    self.disk.leases.fetch_add(usize::from(self.held.is_empty()), SeqCst);
                    self.held.push(run);
                    return Ok(run);
                }
                // Other leases may be for overwrites, which free the old blocks when they commit.
                // Wait for that.
                Err(error) if error.is_full() && others > 0 && waits < MOST_WAITS => waits += 1,
                Err(error) => return Err(error),
            }
            drop(writer);
            std::thread::sleep(WAIT_FOR_OTHERS);
        }
    }

    /// Runs a transaction in which the blocks are used, and then `then`, before any other can start.
    pub fn commit<T, U>(
        mut self,
        mut change: impl FnMut(&mut Transaction<'_>) -> Result<T>,
        then: impl FnOnce(T) -> U,
    ) -> Result<U> {
        let (value, mut writer) = self.disk.update_and_hold(|txn| {
            self.held.iter().try_for_each(|run| txn.adopt(*run))?;
            change(txn)
        })?;
        self.disk.leases.fetch_sub(usize::from(!self.held.is_empty()), SeqCst);
        self.held.clear();
        if self.disk.leases.load(SeqCst) == 0 {
            writer.free_map.unload_surplus(self.disk.store.geometry());
        }
        Ok(then(value))
    }
}

impl Drop for Lease<'_> {
    fn drop(&mut self) {
        if !self.held.is_empty() {
            let mut writer = self.disk.writer();
            self.held
                .iter()
                .for_each(|run| writer.free_map.release(self.disk.store.geometry(), *run));
            self.disk.leases.fetch_sub(1, SeqCst);
        }
    }
}
