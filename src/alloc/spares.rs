//! Free blocks that have host storage, kept for the tree nodes that deleting needs on a full host.
//!
//! The image does not list them. They are the lowest free blocks when it is closed, and they are not
//! zeros, so they can be found again.

use std::io;

use nix::errno::Errno;

use super::{Reserve, Writer};
use crate::device::backing::{fill_holes, fill_if_hole, is_stored};
use crate::error::{Error, Result};
use crate::format::{BLOCK_BYTES, BLOCK_SIZE, BlockNo, GroupNo, Run};
use crate::store::{Access, read_blocks};

const SEARCH_BLOCKS: u64 = 256;

impl Writer<'_> {
    fn wanted_spares(&self) -> usize {
        Reserve::of(&self.disk.store.view()).spares()
    }

    fn missing_spares(&self) -> u64 {
        self.wanted_spares().saturating_sub(self.free_map.spares.len()) as u64
    }

    /// Refills the spares, or returns the error that prevents it. It skips a draft, and a volume under
    /// repair, whose bitmaps cannot be believed yet: both get their spares when they are closed.
    pub(super) fn keep_spares(&mut self) -> Result<()> {
        let store = &self.disk.store;
        if store.access() != Access::Write || store.is_draft() || self.missing_spares() == 0 {
            return Ok(());
        }
        store.ensure_ours().and_then(|()| self.refill_spares())
    }

    /// Releases the spares from `end` on, and any surplus, and refills with the lowest free blocks.
    pub(super) fn lower_spares(&mut self, end: BlockNo) {
        let surplus = self.free_map.spares.iter().nth(self.wanted_spares());
        self.release_spares_from(surplus.map_or(end, |first| end.min(*first)));
        if let Err(error) = self.refill_spares() {
            log::debug!("too few blocks are kept for deleting: {error}");
        }
    }

    pub(super) fn release_spares_from(&mut self, first: BlockNo) {
        for spare in self.free_map.spares.split_off(&first) {
            self.free_map.release(self.disk.store.geometry(), Run::new(spare, 1));
        }
    }

    fn refill_spares(&mut self) -> Result<()> {
        match self.take_lowest_as_spares() {
            Err(error @ Error::Io(_)) if error.is_full() => {
                self.take_freed_as_spares()?;
                let is_low = self.free_map.spares.len() < self.wanted_spares() / 2;
                if is_low && !std::mem::replace(&mut self.free_map.has_searched, true) {
                    self.search_for_spares()?;
                }
                if self.missing_spares() > 0 { Err(error) } else { Ok(()) }
            }
            outcome => outcome,
        }
    }

    fn take_lowest_as_spares(&mut self) -> Result<()> {
        while let missing @ 1.. = self.missing_spares() {
            let lowest = self.free_map.lowest_or_close_windows(&self.disk.store.view(), missing)?;
            let run = lowest.ok_or(Errno::ENOSPC)?;
            self.add_spares(run)
                .or_else(|_| run.blocks().try_for_each(|at| self.add_spares(Run::new(at, 1))))?;
        }
        Ok(())
    }

    /// Blocks that have been freed keep their storage until they are punched.
    fn take_freed_as_spares(&mut self) -> Result<()> {
        let geometry = self.disk.store.geometry();
        while self.missing_spares() > 0
            && let Some(at) = self.free_map.pop_untrimmed(geometry)
        {
            self.add_spares_if_stored(at)?;
        }
        Ok(())
    }

    /// After a crash, or where holes cannot be punched, only reading tells which free blocks have storage.
    fn search_for_spares(&mut self) -> Result<()> {
        let (disk, device) = (self.disk, self.disk.store.device());
        let mut buf = vec![0; SEARCH_BLOCKS as usize * BLOCK_SIZE];
        for group in (0..).map(GroupNo).take_while(|group| disk.reaches(*group)) {
            for run in self.stored_free_runs(group)? {
                let mut at = run.start;
                while let start = BlockNo(device.skip_holes(at.offset()).0 / BLOCK_BYTES)
                    && let Some(part) = run.intersection(Run::new(start, SEARCH_BLOCKS))
                {
                    let blocks = &mut buf[..part.bytes() as usize];
                    read_blocks(device, part.start, blocks)?;
                    let all = part.blocks().zip(blocks.chunks(BLOCK_SIZE));
                    for (at, _) in all.filter(|(_, block)| is_stored(block)) {
                        self.add_spares_if_stored(at)?;
                        if self.missing_spares() == 0 {
                            return Ok(());
                        }
                    }
                    at = part.end();
                }
            }
        }
        Ok(())
    }

    fn add_spares_if_stored(&mut self, at: BlockNo) -> Result<()> {
        let added = self.add_spares(Run::new(at, 1)).map_err(Error::from);
        added.or_else(|error| if error.is_full() { Ok(()) } else { Err(error) })
    }

    /// Using a block may be what starts its group's tables, so those need storage too.
    fn add_spares(&mut self, free: Run) -> io::Result<()> {
        let (geometry, device) = (self.disk.store.geometry(), self.disk.store.device());
        let group = geometry.locate(free.start).0;
        for table in [geometry.summary(group).block, geometry.bitmap(group).0] {
            fill_if_hole(device, table.offset())?;
        }
        fill_holes(device, free.start.offset(), free.bytes())?;
        self.free_map.hold(geometry, free);
        self.free_map.spares.extend(free.blocks());
        Ok(())
    }
}
