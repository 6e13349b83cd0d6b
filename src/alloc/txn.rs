//! A transaction that can allocate and free blocks.

use std::io;
use std::sync::Arc;

use nix::errno::Errno;
use zerocopy::little_endian::U32;

use super::free_map::FreeMap;
use super::{Placement, Reserve, tables};
use crate::error::{Flaw, Result};
use crate::format::{Block, BlockNo, Geometry, GroupNo, GroupSummary, Identity, Run, VolumeHeader};
use crate::store::{CommitError, Reader, Store, Transaction};

pub(crate) struct Txn<'w> {
    store: &'w Store,
    inner: Transaction<'w>,
    blocks: Accounts<'w>,
    used_before: u64,
    /// May dip into the reserve, and goes ahead on a full host.
    privileged: bool,
    /// Blocks that a checkpoint or a promised write will need host storage for.
    unbacked: Vec<Run>,
    opened_windows: Vec<Run>,
}

/// Gives back what an abandoned transaction took, also when it is abandoned by a panic.
struct Accounts<'w> {
    free_map: &'w mut FreeMap,
    geometry: Geometry,
    taken: Vec<Run>,
    /// Staged blocks that become used. If the transaction fails they stay with their stager.
    adopted: u64,
    freed_data: Vec<Run>,
    freed_metadata: Vec<Run>,
}

impl Drop for Accounts<'_> {
    fn drop(&mut self) {
        if !self.taken.is_empty() {
            self.taken.iter().for_each(|run| self.free_map.release(self.geometry, *run));
            // It may have been opened by this transaction, and so lack host storage.
            self.free_map.close_windows(|window| window.owner.is_none());
        }
    }
}

impl Reader for Txn<'_> {
    fn block(&self, at: BlockNo, identity: Identity) -> Result<Arc<Block>> {
        self.inner.block(at, identity)
    }

    fn header(&self) -> &VolumeHeader {
        self.inner.header()
    }

    fn geometry(&self) -> Geometry {
        self.blocks.geometry
    }
}

impl<'w> Txn<'w> {
    pub(super) fn begin(store: &'w Store, free_map: &'w mut FreeMap) -> Result<Self> {
        let inner = store.begin()?;
        let (taken, freed_data, freed_metadata, unbacked) = Default::default();
        let blocks = Accounts {
            free_map,
            geometry: inner.geometry(),
            taken,
            adopted: 0,
            freed_data,
            freed_metadata,
        };
        Ok(Txn {
            store,
            used_before: inner.header().used_blocks.get(),
            inner,
            blocks,
            privileged: false,
            unbacked,
            opened_windows: Vec::new(),
        })
    }

    pub(super) fn commit(mut self) -> Result<(), CommitError> {
        let used = self.header().used_blocks.get();
        let reserve = Reserve::of(self.geometry());
        let kept = match self.privileged {
            false => reserve.total(),
            true if self.only_replaces_data() => 0,
            true => reserve.for_overwriting(),
        };
        if used > self.used_before && used + kept > self.geometry().usable_blocks() {
            return Err(CommitError::Failed(Errno::ENOSPC.into()));
        }
        // A block without host storage can hold up every checkpoint, and so in the end all work.
        // Only a transaction that frees more than it takes is worth that risk.
        if let Err(error) = self.back_new_blocks()
            && !(self.privileged && used < self.used_before)
        {
            return Err(CommitError::Failed(error.into()));
        }
        let position = self.inner.commit(self.privileged)?;
        let blocks = &mut self.blocks;
        blocks.free_map.held -=
            blocks.adopted + blocks.taken.drain(..).map(|run| run.len).sum::<u64>();
        blocks.free_map.defer(position, &blocks.freed_data, &blocks.freed_metadata);
        Ok(())
    }

    /// Sets host storage aside. If there is too little for a window, its blocks in use will do.
    fn back_new_blocks(&mut self) -> io::Result<()> {
        let device = self.store.device();
        let reserve = |run: Run| device.reserve(run.start.offset(), run.bytes());
        if self.opened_windows.iter().copied().try_for_each(reserve).is_err() {
            self.blocks.free_map.close_windows(|window| window.owner.is_none());
            self.blocks.taken.iter().copied().try_for_each(reserve)?;
        }
        self.unbacked.iter().copied().try_for_each(reserve)
    }

    /// For work that must succeed on a full volume: deleting, truncating and overwriting.
    pub fn use_reserve(&mut self) {
        self.privileged = true;
    }

    /// Whether it has freed as many data blocks as it has adopted.
    pub(super) fn only_replaces_data(&self) -> bool {
        self.blocks.adopted <= self.blocks.freed_data.iter().map(|run| run.len).sum()
    }

    /// See [`Transaction::is_large`].
    pub fn is_large(&self) -> bool {
        self.inner.is_large()
    }

    pub fn header_mut(&mut self) -> &mut VolumeHeader {
        self.inner.header_mut()
    }

    pub fn modify(&mut self, at: BlockNo, identity: Identity) -> Result<&mut Block> {
        self.inner.modify(at, identity)
    }

    /// Starts an empty block at a place that is fixed, or is already marked as used.
    pub fn create_at(&mut self, at: BlockNo, identity: Identity) -> &mut Block {
        self.unbacked.push(Run::new(at, 1));
        self.inner.create(at, identity)
    }

    /// Allocates an empty metadata block.
    pub fn create_block(&mut self, identity: Identity) -> Result<(BlockNo, &mut Block)> {
        let (at, window) = self.blocks.free_map.take_metadata(&self.inner)?.ok_or(Errno::ENOSPC)?;
        self.blocks.taken.push(Run::new(at, 1));
        self.opened_windows.extend(window);
        self.mark(Run::new(at, 1), true)?;
        Ok((at, self.inner.create(at, identity)))
    }

    pub fn free_block(&mut self, at: BlockNo) -> Result<()> {
        self.mark(Run::new(at, 1), false)?;
        self.inner.discard(at);
        self.blocks.freed_metadata.push(Run::new(at, 1));
        Ok(())
    }

    /// Allocates one run of at most `want` blocks for data that will be written later.
    pub fn allocate_unwritten(&mut self, placement: Placement, want: u64) -> Result<Run> {
        let run =
            self.blocks.free_map.take_data(&self.inner, placement, want)?.ok_or(Errno::ENOSPC)?;
        self.blocks.taken.push(run);
        self.unbacked.push(run);
        self.mark(run, true)?;
        Ok(run)
    }

    /// Marks staged blocks as used.
    pub(super) fn adopt(&mut self, run: Run) -> Result<()> {
        self.blocks.adopted += run.len;
        self.mark(run, true)
    }

    /// Frees data blocks that have no other owner.
    pub fn free_data(&mut self, run: Run) -> Result<()> {
        self.mark(run, false)?;
        self.inner.note_freed(run);
        self.blocks.freed_data.push(run);
        Ok(())
    }

    /// Keeps the checksums of used blocks whose data has just been written.
    pub fn record_data(&mut self, start: BlockNo, mut checksums: &[U32]) -> Result<()> {
        let geometry = self.geometry();
        let group = geometry.locate(start).0;
        self.inner.note_written(start, checksums);
        for (slot, piece) in
            geometry.split_by_checksum_block(Run::new(start, checksums.len() as u64))
        {
            let ready = geometry.checksum_ready_bit(piece.start);
            if tables::summary(self, group)?.checksums_ready.get() & ready == 0 {
                self.summary_mut(group)?.checksums_ready |= ready;
                self.create_at(slot.block, slot.identity);
            }
            let these;
            (these, checksums) = checksums.split_at(piece.len as usize);
            self.modify(slot.block, slot.identity)?.checksums_mut()[slot.index..][..these.len()]
                .copy_from_slice(these);
        }
        Ok(())
    }

    /// Gives up the last summary block if all its groups are empty, so the image can end before it.
    pub fn retire_summary_block(&mut self) -> Result<bool> {
        let Some(last) = self.header().summary_blocks.get().checked_sub(1).filter(|last| *last > 0)
        else {
            return Ok(false);
        };
        let slot = self.geometry().summary(Geometry::first_group_of_summary(last));
        let is_idle = self
            .block(slot.block, slot.identity)?
            .summaries()
            .iter()
            .all(|summary| summary.used == 0);
        if is_idle {
            self.header_mut().summary_blocks = last.into();
        }
        Ok(is_idle)
    }

    fn summary_mut(&mut self, group: GroupNo) -> Result<&mut GroupSummary> {
        let geometry = self.geometry();
        let slot = geometry.summary(group);
        while self.header().summary_blocks.get() <= slot.identity.owner {
            let next = geometry
                .summary(Geometry::first_group_of_summary(self.header().summary_blocks.get()));
            self.create_at(next.block, next.identity);
            self.header_mut().summary_blocks += 1;
        }
        Ok(&mut self.modify(slot.block, slot.identity)?.summaries_mut()[slot.index])
    }

    /// Sets or clears a run in its bitmap, and keeps the counts in step.
    fn mark(&mut self, run: Run, used: bool) -> Result<()> {
        let geometry = self.geometry();
        geometry.validate_run(run).map_err(|flaw| flaw.at(run.start))?;
        let (group, first) = geometry.locate(run.start);
        let (at, identity) = geometry.bitmap(group);
        let disagreement = || Flaw("the bitmap or its counts disagree with the files").at(at);
        let adjust =
            |count: u64| if used { count.checked_add(run.len) } else { count.checked_sub(run.len) };
        self.blocks.free_map.load(&self.inner, group)?;

        let summary = self.summary_mut(group)?;
        let was_empty = summary.used == 0;
        summary.used.set(
            adjust(summary.used.get().into())
                .and_then(|count| count.try_into().ok())
                .ok_or_else(disagreement)?,
        );
        if summary.used == 0 {
            summary.checksums_ready = 0.into();
        }
        let total = &mut self.header_mut().used_blocks;
        total.set(adjust(total.get()).ok_or_else(disagreement)?);

        let block =
            if was_empty { self.create_at(at, identity) } else { self.modify(at, identity)? };
        let bits = &mut block.bitmap_mut()[first..][..run.len as usize];
        if if used { bits.any() } else { bits.not_all() } {
            return Err(disagreement());
        }
        bits.fill(used);
        Ok(())
    }
}
