//! Giving freed blocks back to the host: by punching holes, and by shortening the image.

use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use bitvec::prelude::BitVec;

use super::free_map::runs_of;
use super::{Disk, Writer, tables};
use crate::error::Result;
use crate::format::{BLOCK_BYTES, BlockNo, GroupNo, Run};
use crate::store::Access;

/// Each punch costs the host a metadata update. Shorter runs wait for a quiet moment.
const WORTHWHILE_BLOCKS: u64 = 64;
/// How many of the shorter runs are punched while someone waits for the image to close.
const SHORT_RUNS_AT_CLOSE: usize = 64;
/// Writers get a chance to go on after this much punching.
const TURN: Duration = Duration::from_millis(2);

impl Writer<'_> {
    /// Makes the blocks released so far due for punching.
    fn age_untrimmed(&mut self) {
        for (_, group) in self.free_map.groups_mut() {
            let [young, old] = &mut group.untrimmed;
            if old.not_any() {
                *old = std::mem::take(young);
            } else if !young.is_empty() {
                *old |= std::mem::take(young);
            }
            if old.not_any() {
                *old = BitVec::new();
            }
        }
    }

    /// Punches the due runs that `wanted` picks. Returns false if it stopped as `turn` was over.
    fn trim(&mut self, turn: Duration, mut wanted: impl FnMut(Run) -> bool) -> Result<bool> {
        let (store, started) = (&self.disk.store, Instant::now());
        store.ensure_ours()?;
        // Refill the spares before punching: a full host may never give that storage back.
        let _ = self.keep_spares();
        self.free_map.close_windows(|window| window.owner.is_none());
        self.free_map.has_searched = false;
        for (number, group) in self.free_map.groups_mut() {
            let (base, due) = (store.geometry().group_start(number), &mut group.untrimmed[1]);
            for run in runs_of(due, true, base).filter(|run| wanted(*run)).collect::<Vec<_>>() {
                due[(run.start - base) as usize..][..run.len as usize].fill(false);
                self.disk.punch(run)?;
                if started.elapsed() > turn {
                    return Ok(false);
                }
            }
        }
        Ok(true)
    }

    /// The free runs of a group that lie within the image, and are not known to be holes.
    pub(super) fn stored_free_runs(&mut self, group: GroupNo) -> Result<Vec<Run>> {
        let store = &self.disk.store;
        let (geometry, device) = (store.geometry(), store.device());
        let image = Run::new(BlockNo(0), device.len() / BLOCK_BYTES);
        let Some(within) = geometry.usable(group).intersection(image) else {
            return Ok(Vec::new());
        };
        let free =
            runs_of(self.free_map.load(&store.view(), group)?, false, geometry.group_start(group));
        let is_stored = |run: &Run| device.skip_holes(run.start.offset()) < run.end().offset();
        Ok(free.filter_map(|run| run.intersection(within)).filter(is_stored).collect())
    }

    /// Queues one more group's free blocks for punching, if they still have host storage because a
    /// writer crashed before it punched them. Returns false if no group is left.
    fn sweep(&mut self) -> bool {
        let geometry = self.disk.store.geometry();
        let next = self.free_map.unswept.take().filter(|group| self.disk.reaches(*group));
        let Some(group) = next else { return false };
        for run in self.stored_free_runs(group).unwrap_or_default() {
            self.free_map.hold(geometry, run);
            self.free_map.release(geometry, run);
        }
        self.free_map.unswept = Some(group + 1);
        true
    }

    pub(super) fn trim_all(&mut self) -> Result<()> {
        while self.sweep() {}
        self.free_map.release_ripe(&self.disk.store);
        self.age_untrimmed();
        self.trim(Duration::MAX, |_| true).map(drop)
    }

    /// Checkpoints, gives up what the journal can spare, and cuts the image off after the last
    /// block that is needed.
    pub(super) fn settle(&mut self, closing: bool) -> Result<()> {
        let store = &self.disk.store;
        store.flush()?;
        store.ensure_ours()?;
        self.close_windows();
        // With damaged tables there is no telling where the volume ends.
        let is_trusted = closing || store.access() == Access::Write;
        let used_end = tables::used_end(&store.view()).ok().filter(|_| is_trusted);
        if let Some(end) = used_end {
            // Otherwise the spares could not move down to where metadata has just been freed.
            if self.free_map.has_waiting_journalled() && self.free_map.spares.last() >= Some(&end) {
                store.checkpoint()?;
            }
            self.free_map.release_ripe(store);
            self.lower_spares(end);
        }
        let end = match used_end {
            _ if store.opened().preallocated => Some(store.geometry().end()),
            end => end.map(|end| end.max(self.held_end())),
        };
        let had_records = store.journal_is_sparse();
        store.settle(end, closing)?;
        self.free_map.release_ripe(store);
        self.release_former_journals();
        if let Some(end) = end {
            store
                .shorten(self.free_map.journals.iter().map(|run| run.end()).fold(end, Ord::max))?;
        }
        let geometry = store.geometry();
        let unbacked = Run::between(geometry.backed_journal().end(), geometry.journal().end());
        if had_records && unbacked.len > 0 && !store.may_be_copied() {
            self.disk.punch(unbacked)?;
        }
        Ok(())
    }

    /// Past the last block that is free in its bitmap, and yet has contents or storage to keep.
    fn held_end(&self) -> BlockNo {
        let spares_end = self.free_map.spares.last().map_or(BlockNo(0), |last| *last + 1);
        if self.disk.leases.load(SeqCst) > 0 {
            spares_end.max(self.free_map.leased_end)
        } else {
            spares_end
        }
    }
}

impl Disk {
    /// Whether the image is long enough to hold any of a group.
    pub(super) fn reaches(&self, group: GroupNo) -> bool {
        let geometry = self.store.geometry();
        group.0 < geometry.group_count()
            && geometry.group_start(group).offset().0 < self.store.device().len()
    }

    fn punch(&self, run: Run) -> Result<()> {
        let (at, device) = (run.start.offset(), self.store.device());
        if !self.store.opened().preallocated && at.0 < device.len() {
            device.punch(at, run.bytes())?;
        }
        Ok(())
    }

    /// Trims for a moment, beside other work. Returns whether that has ended a round. A block is
    /// punched in the round after its release, so one that is reused at once costs nothing.
    pub fn trim_turn(&self) -> Result<bool> {
        let mut writer = self.writer();
        if !writer.trim(TURN, |run| run.len >= WORTHWHILE_BLOCKS)? {
            return Ok(false);
        }
        writer.free_map.release_ripe(&self.store);
        writer.age_untrimmed();
        writer.free_map.close_windows(|window| !window.active);
        writer.free_map.windows.0.iter_mut().for_each(|window| window.active = false);
        Ok(true)
    }

    /// Gives the host back all that it can, a moved journal included. Call this before the unmount:
    /// afterwards a copy may be reading that journal, which then has to stay.
    pub fn prepare_to_close(&self) -> Result<()> {
        if self.store.ensure_writable().is_err() {
            return Ok(());
        }
        let mut writer = self.writer();
        writer.settle(false).and_then(|()| writer.trim_all())
    }

    /// Leaves nothing undone: checkpoints, shortens the image and punches every freed block.
    /// Returns false if it stopped early because `carry_on` said so.
    pub fn tidy(&self, carry_on: impl Fn() -> bool) -> Result<bool> {
        self.checkpoint()?;
        {
            let mut writer = self.writer();
            while writer.update(|txn| txn.retire_summary_block())? {}
            writer.settle(false)?;
        }
        while self.writer().sweep() {
            if !carry_on() {
                return Ok(false);
            }
        }
        self.writer().age_untrimmed();
        while !self.writer().trim(TURN, |_| true)? {
            if !carry_on() {
                return Ok(false);
            }
        }
        let mut writer = self.writer();
        if self.leases.load(SeqCst) == 0 {
            writer.free_map.unload_surplus(self.store.geometry());
        }
        Ok(true)
    }

    /// Punches every free run of at least `least` blocks within `range`, also those that a crash
    /// kept from the host. Returns how many blocks such runs hold.
    pub fn trim_free(&self, range: Run, least: u64) -> Result<u64> {
        self.tidy(|| true)?;
        let (geometry, device) = (self.store.geometry(), self.store.device());
        let mut trimmed = 0;
        for group in (geometry.locate(range.start).0.0..geometry.group_count()).map(GroupNo) {
            let Some(within) = geometry.usable(group).intersection(range) else { continue };
            if within.start.offset().0 >= device.len() {
                trimmed += if within.len >= least { within.len } else { 0 };
                continue;
            }
            let mut writer = self.writer();
            self.store.ensure_ours()?;
            writer.free_map.close_windows(|window| window.owner.is_none());
            let taken = writer.free_map.load(&self.store.view(), group)?;
            let free = runs_of(taken, false, geometry.group_start(group))
                .filter_map(|run| run.intersection(within));
            for run in free.filter(|run| run.len >= least) {
                self.punch(run)?;
                trimmed += run.len;
            }
        }
        Ok(trimmed)
    }

    /// Makes everything durable and marks the image as closed. Commits nothing itself, so it is
    /// harmless to a copy that has already begun.
    pub fn close(&self) -> Result<()> {
        let mut writer = self.writer();
        self.store.ensure_not_halted()?;
        if self.store.ensure_writable().is_err() {
            return self.store.sync();
        }
        let settled = writer
            .settle(true)
            .or_else(|error| writer.reclaim_after(error).and_then(|()| writer.settle(true)));
        settled.inspect_err(|_| self.store.finish())?;
        while writer.sweep() {}
        writer.age_untrimmed();
        let mut short_runs = 0;
        let trimmed = writer.trim(Duration::MAX, |run| {
            short_runs += usize::from(run.len < WORTHWHILE_BLOCKS);
            run.len >= WORTHWHILE_BLOCKS || short_runs <= SHORT_RUNS_AT_CLOSE
        });
        self.store.finish();
        if let Err(error) = trimmed {
            log::warn!("could not give freed space back to the host: {error}");
        }
        Ok(())
    }
}
