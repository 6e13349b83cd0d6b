//! A transaction that can allocate and free blocks.

use std::io;
use std::sync::Arc;

use nix::errno::Errno;
use zerocopy::little_endian::U32;

use super::free_map::FreeMap;
use super::{Need, Placement, Reserve, tables};
use crate::device::backing;
use crate::error::{Error, Flaw, Result};
use crate::format::{
    Block, BlockNo, Features, Geometry, GroupNo, GroupSummary, Identity, Run, Salt, VolumeHeader,
};
use crate::store::{BlockTransaction, CommitError, Reader, Store};

pub(crate) struct Transaction<'w> {
    store: &'w Store,
    inner: BlockTransaction<'w>,
    blocks: Accounts<'w>,
    used_before: u64,
    need: Need,
    has_inherited: bool,
    /// What needs host storage: for a checkpoint, or for a write that has been promised.
    new_tables: Vec<BlockNo>,
    opened_windows: Vec<Run>,
    new_metadata: Vec<Run>,
    unwritten: Vec<Run>,
}

/// Gives back what an abandoned transaction took, also when it is abandoned by a panic.
struct Accounts<'w> {
    free_map: &'w mut FreeMap,
    geometry: Geometry,
    taken: Vec<Run>,
    spares: Vec<BlockNo>,
    /// Leased blocks that become used. If the transaction fails they stay with their lease.
    adopted: u64,
    /// Blocks of data.
    freed: u64,
    freed_data: Vec<Run>,
    /// Metadata, and data that live records change.
    freed_journalled: Vec<Run>,
}

impl Drop for Accounts<'_> {
    fn drop(&mut self) {
        self.free_map.spares.extend(&self.spares);
        if !self.taken.is_empty() {
            self.taken.iter().for_each(|run| self.free_map.release(self.geometry, *run));
            // Close the metadata window. If this transaction opened it, it may have no host storage
            // yet.
            self.free_map.close_windows(|window| window.owner.is_none());
        }
    }
}

impl Reader for Transaction<'_> {
    fn block(&self, at: BlockNo, identity: Identity) -> Result<Arc<Block>> {
        self.inner.block(at, identity)
    }

    fn header(&self) -> &VolumeHeader {
        self.inner.header()
    }

    fn geometry(&self) -> Geometry {
        self.blocks.geometry
    }

    fn geometry_around(&self, run: Run) -> Result<Geometry, Flaw> {
        self.store.geometry_around(run)
    }

    fn features(&self) -> Features {
        self.store.features()
    }

    fn logged_data(&self, run: Run) -> Vec<(BlockNo, Arc<Block>)> {
        self.inner.logged_data(run)
    }
}

impl<'w> Transaction<'w> {
    pub(super) fn begin(store: &'w Store, free_map: &'w mut FreeMap) -> Result<Self> {
        let inner = store.begin()?;
        let (taken, spares, freed_data, freed_journalled) = Default::default();
        let (new_tables, opened_windows, new_metadata, unwritten) = Default::default();
        let blocks = Accounts {
            free_map,
            geometry: inner.geometry(),
            taken,
            spares,
            adopted: 0,
            freed: 0,
            freed_data,
            freed_journalled,
        };
        Ok(Transaction {
            store,
            used_before: inner.header().used_blocks.get(),
            inner,
            blocks,
            need: Need::Growth,
            has_inherited: false,
            new_tables,
            opened_windows,
            new_metadata,
            unwritten,
        })
    }

    /// `shortage` is why there are too few spares, if there are.
    pub(super) fn commit(mut self, shortage: Option<Error>) -> Result<(), CommitError> {
        if self.header().used_blocks.get() > self.used_before {
            self.ensure_may_grow(shortage).map_err(CommitError::Failed)?;
        }
        // A block without host storage could hold up every checkpoint, and so in the end all work.
        if !self.store.is_draft() {
            self.back_new_blocks().map_err(|error| CommitError::Failed(error.into()))?;
        }
        let position = self.inner.commit()?;
        let blocks = &mut self.blocks;
        blocks.free_map.held -= blocks.adopted
            + blocks.spares.drain(..).count() as u64
            + blocks.taken.drain(..).map(|run| run.len).sum::<u64>();
        blocks.free_map.defer(position, &blocks.freed_data, &blocks.freed_journalled);
        Ok(())
    }

    fn ensure_may_grow(&self, shortage: Option<Error>) -> Result<()> {
        let reserve = Reserve::of(self);
        let least = if self.has_inherited { reserve.kept_from_inheriting() } else { 0 };
        let kept = reserve.kept_from(self.need).max(least);
        if self.header().used_blocks.get() + kept > self.geometry().usable_blocks() {
            return Err(Errno::ENOSPC.into());
        }
        let leaves_enough =
            self.need >= Need::Reaping && self.blocks.free_map.spares.len() as u64 >= kept;
        shortage.filter(|_| !leaves_enough).map_or(Ok(()), Err)
    }

    /// Sets host storage aside. If there is too little for a window, its blocks in use will do.
    fn back_new_blocks(&mut self) -> io::Result<()> {
        let device = self.store.device();
        let back = |run: &Run| backing::fill(device, run.start.offset(), run.bytes());
        if self.opened_windows.iter().try_for_each(back).is_err() {
            self.blocks.free_map.close_windows(|window| window.owner.is_none());
            self.new_metadata.iter().try_for_each(back)?;
        }
        // A checkpoint may be writing an earlier version of a table just now, so fill only holes.
        // The earlier version got its storage here too, so its block does not read as zeros and is
        // left alone.
        let fill = |at: &BlockNo| backing::fill_if_hole(device, at.offset());
        self.new_tables.iter().try_for_each(fill)?;
        let reserve = |run: &Run| device.reserve(run.start.offset(), run.bytes()).map(drop);
        self.unwritten.iter().try_for_each(reserve)
    }

    /// Opens the part of the reserve that is kept for this, before any block is allocated for it.
    pub fn declare(&mut self, need: Need) {
        self.need = self.need.max(need);
    }

    /// Whether it brings blocks of data.
    pub fn has_adopted(&self) -> bool {
        self.blocks.adopted > 0
    }

    /// Whether it has freed as many data blocks as it has adopted.
    pub fn only_replaces_data(&self) -> bool {
        self.blocks.adopted <= self.blocks.freed
    }

    /// See [`BlockTransaction::is_large`]. A transaction that has used a spare counts as large too,
    /// because the spares are refilled only between transactions.
    pub fn is_large(&self) -> bool {
        self.inner.is_large() || !self.blocks.spares.is_empty()
    }

    pub fn header_mut(&mut self) -> &mut VolumeHeader {
        self.inner.header_mut()
    }

    pub fn modify(&mut self, at: BlockNo, identity: Identity) -> Result<&mut Block> {
        self.inner.modify(at, identity)
    }

    /// Starts an empty block at a place that is fixed.
    pub fn create_at(&mut self, at: BlockNo, identity: Identity) -> &mut Block {
        self.new_tables.push(at);
        self.inner.create(at, identity)
    }

    /// Allocates an empty metadata block.
    pub fn create_block(&mut self, identity: Identity) -> Result<(BlockNo, &mut Block)> {
        let blocks = &mut self.blocks;
        let at = if self.need >= Need::Reaping
            && let Some(spare) = blocks.free_map.spares.pop_first()
        {
            blocks.spares.push(spare);
            spare
        } else {
            let (at, window) = blocks.free_map.take_metadata(&self.inner)?.ok_or(Errno::ENOSPC)?;
            blocks.taken.push(Run::new(at, 1));
            self.new_metadata.push(Run::new(at, 1));
            self.opened_windows.extend(window);
            at
        };
        self.mark(Run::new(at, 1), true)?;
        Ok((at, self.inner.create(at, identity)))
    }

    /// Moves a metadata block to a newly allocated one. That is how an inherited one comes to change.
    pub fn move_block(&mut self, old: BlockNo, identity: Identity) -> Result<BlockNo> {
        let contents = self.block(old, identity)?;
        let (new, block) = self.create_block(identity)?;
        *block.body_mut() = *contents.body();
        self.has_inherited |= old.is_inherited();
        self.free_block(old).map(|()| new)
    }

    pub fn free_block(&mut self, at: BlockNo) -> Result<()> {
        if at.is_inherited() {
            return Ok(());
        }
        self.mark(Run::new(at, 1), false)?;
        self.inner.discard(at);
        self.blocks.freed_journalled.push(Run::new(at, 1));
        Ok(())
    }

    /// Allocates one run of at most `want` blocks for data that will be written later.
    pub fn allocate_unwritten(&mut self, placement: Placement, want: u64) -> Result<Run> {
        let run =
            self.blocks.free_map.take_data(&self.inner, placement, want)?.ok_or(Errno::ENOSPC)?;
        self.blocks.taken.push(run);
        self.unwritten.push(run);
        self.mark(run, true)?;
        Ok(run)
    }

    /// Marks leased blocks as used.
    pub(super) fn adopt(&mut self, run: Run) -> Result<()> {
        self.blocks.adopted += run.len;
        self.mark(run, true)
    }

    /// Frees data blocks that have no other owner.
    pub fn free_data(&mut self, run: Run) -> Result<()> {
        self.mark(run, false)?;
        self.blocks.freed += run.len;
        match self.inner.note_freed(run) {
            true => self.blocks.freed_journalled.push(run),
            false => self.blocks.freed_data.push(run),
        }
        Ok(())
    }

    /// Keeps the CRCs of used blocks whose data has just been written.
    pub fn record_data(&mut self, start: BlockNo, checksums: &[U32]) -> Result<()> {
        self.inner.note_written(start, checksums);
        self.store_crcs(start, checksums)
    }

    /// Gives a used block that has host storage new contents, by way of the journal.
    pub fn log_data(&mut self, at: BlockNo, contents: Arc<Block>, crc: U32) -> Result<()> {
        self.inner.log_data(at, contents);
        self.store_crcs(at, &[crc])
    }

    fn store_crcs(&mut self, start: BlockNo, mut checksums: &[U32]) -> Result<()> {
        let geometry = self.geometry();
        let group = geometry.locate(start).0;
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

    /// Mixes a salt into the CRCs that this transaction has recorded for `run`.
    pub fn salt_data(&mut self, run: Run, salt: Salt) -> Result<()> {
        for (slot, piece) in self.geometry().split_by_checksum_block(run) {
            let sums = &mut self.modify(slot.block, slot.identity)?.checksums_mut()[slot.index..];
            piece.blocks().zip(sums).for_each(|(at, sum)| sum.set(salt.mix(at, sum.get())));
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
