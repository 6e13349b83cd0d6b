//! Giving freed blocks back to the host: by punching holes, and by shortening the image.

use std::sync::atomic::Ordering::SeqCst;

use bitvec::prelude::{BitSlice, BitVec};
use nix::errno::Errno;

use super::{Disk, Writer, tables};
use crate::error::{Error, Result};
use crate::format::{BlockNo, GroupNo, Run};

/// Each punch costs the host a metadata update. Shorter runs wait for a quiet moment.
const WORTHWHILE_BLOCKS: u64 = 64;
/// How many of the shorter runs are punched while someone waits for the image to close.
const SHORT_RUNS_AT_CLOSE: usize = 64;
/// Punches between two chances for writers to go on.
const RUNS_PER_TURN: usize = 32;

/// The stretches of `wanted` bits, as runs of blocks.
fn runs_of(bits: &BitSlice, wanted: bool, base: BlockNo) -> impl Iterator<Item = Run> {
    let find = move |from: usize, bit: bool| {
        if bit { bits[from..].first_one() } else { bits[from..].first_zero() }
    };
    let mut at = 0;
    std::iter::from_fn(move || {
        let start = at + find(at, wanted)?;
        at = find(start, !wanted).map_or(bits.len(), |len| start + len);
        Some(Run::new(base + start as u64, (at - start) as u64))
    })
}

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

    /// Punches up to `most` of the due runs that `wanted` picks, and returns how many.
    fn trim(&mut self, most: usize, mut wanted: impl FnMut(Run) -> bool) -> Result<usize> {
        let store = &self.disk.store;
        store.ensure_writable()?;
        self.free_map.close_windows(|window| window.owner.is_none());
        let mut punched = 0;
        for (number, group) in self.free_map.groups_mut() {
            let (base, due) = (store.geometry().group_start(number), &mut group.untrimmed[1]);
            for run in runs_of(due, true, base)
                .filter(|run| wanted(*run))
                .take(most - punched)
                .collect::<Vec<_>>()
            {
                due[(run.start - base) as usize..][..run.len as usize].fill(false);
                punched += 1;
                if !store.opened().preallocated && run.start.offset().0 < store.device().len() {
                    store.device().punch(run.start.offset(), run.bytes())?;
                }
            }
        }
        Ok(punched)
    }

    pub(super) fn trim_all(&mut self) -> Result<()> {
        self.free_map.release_ripe(&self.disk.store);
        self.age_untrimmed();
        self.trim(usize::MAX, |_| true).map(drop)
    }

    /// Checkpoints, and cuts the image off after its last used block.
    fn settle(&mut self, closing: bool) -> Result<()> {
        let store = &self.disk.store;
        self.free_map.close_windows(|_| true);
        let end = match self.disk.stagers.load(SeqCst) {
            _ if store.opened().preallocated => Some(store.geometry().end()),
            // With damaged tables there is no telling where the volume ends.
            0 => tables::used_end(&store.view()).ok(),
            _ => None,
        };
        store.settle(end, closing)?;
        self.free_map.release_ripe(store);
        Ok(())
    }
}

impl Disk {
    /// One round of trimming beside other work. A block is punched in the round after its release,
    /// so one that is reused at once costs nothing.
    pub fn trim_round(&self) -> Result<()> {
        while self.writer().trim(RUNS_PER_TURN, |run| run.len >= WORTHWHILE_BLOCKS)?
            == RUNS_PER_TURN
        {}
        let mut writer = self.writer();
        writer.free_map.release_ripe(&self.store);
        writer.age_untrimmed();
        writer.free_map.close_windows(|window| !window.active);
        writer.free_map.windows.0.iter_mut().for_each(|window| window.active = false);
        Ok(())
    }

    /// Leaves nothing undone: checkpoints, shortens the image and punches every freed block.
    /// Returns false if it stopped early because `carry_on` said so.
    pub fn tidy(&self, carry_on: impl Fn() -> bool) -> Result<bool> {
        self.checkpoint()?;
        {
            let mut writer = self.writer();
            while writer.update(|txn| {
                txn.use_reserve();
                txn.retire_summary_block()
            })? {}
            writer.settle(false)?;
            writer.age_untrimmed();
        }
        while self.writer().trim(RUNS_PER_TURN, |_| true)? == RUNS_PER_TURN {
            if !carry_on() {
                return Ok(false);
            }
        }
        let mut writer = self.writer();
        if self.stagers.load(SeqCst) == 0 {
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
            self.store.ensure_writable()?;
            writer.free_map.close_windows(|window| window.owner.is_none());
            let taken = writer.free_map.load(&self.store.view(), group)?;
            let free = runs_of(taken, false, geometry.group_start(group))
                .filter_map(|run| run.intersection(within));
            for run in free.filter(|run| run.len >= least) {
                if !self.store.opened().preallocated {
                    device.punch(run.start.offset(), run.bytes())?;
                }
                trimmed += run.len;
            }
        }
        Ok(trimmed)
    }

    /// Makes everything durable and marks the image as closed. Commits nothing itself, so it is
    /// harmless to a copy that has already begun.
    pub fn close(&self) -> Result<()> {
        let mut writer = self.writer();
        if let Some(why) = self.store.halted() {
            return Err(Error::refused(Errno::EIO, why));
        }
        if self.store.ensure_writable().is_err() {
            return self.store.flush();
        }
        let settled = writer
            .settle(true)
            .or_else(|error| writer.reclaim_after(error).and_then(|()| writer.settle(true)));
        settled.inspect_err(|_| self.store.finish())?;
        writer.age_untrimmed();
        let mut short_runs = 0;
        let trimmed = writer.trim(usize::MAX, |run| {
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
