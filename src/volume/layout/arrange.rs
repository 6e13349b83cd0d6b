//! Laying a volume out for reading: the metadata together, then the data in the order of a listing.
//! Nothing else may use the volume.

use super::block_map::{BlockMap, Seen, User};
use super::compact::end_of_packed;
use crate::alloc::{self, tables};
use crate::error::Result;
use crate::format::{BLOCK_BYTES, BlockNo, Extent, Run};
use crate::store::Reader;
use crate::volume::{Step, Volume};

/// A reader that has to jump once in so many blocks loses little by it,
const BLOCKS_PER_JUMP: u64 = 1024;
/// and these few in any case.
const FREE_JUMPS: u64 = 4;
/// Read-ahead covers a gap of this many blocks.
const SHORT_GAP: u64 = 64;

fn count_jumps(runs: impl Iterator<Item = Run>) -> u64 {
    let mut end = BlockNo(0);
    let mut is_jump = |run: &Run| {
        let previous = std::mem::replace(&mut end, run.end());
        !(previous..previous + SHORT_GAP).contains(&run.start)
    };
    runs.filter(&mut is_jump).count() as u64
}

impl Volume {
    /// Moves everything past the last used block, and then back down. It does nothing if the layout
    /// is good already, or if the volume has no room for that.
    pub(in crate::volume) fn arrange(&self, progress: &mut dyn FnMut(Step)) -> Result<()> {
        let map = self.block_map()?;
        let data = self.data_in_order(&map)?;
        let mut metadata: Vec<_> = map.metadata.iter().map(|(at, _)| Run::new(*at, 1)).collect();
        metadata.sort_unstable();
        let jumps = count_jumps(metadata.into_iter()) + count_jumps(data.iter().map(|it| it.run));
        let (used, end, room) = {
            let view = self.view();
            let (used, end) = (view.header().used_blocks.get(), tables::used_end(&view)?);
            (used, end, alloc::available_blocks(&view).saturating_sub(end.0.saturating_sub(used)))
        };
        // What lies past where the image will end is moved down from the top, which reverses its order.
        let packed_end = end_of_packed(self.store().geometry(), used + used / 50 + SHORT_GAP);
        let jumps = jumps + data.iter().filter(|it| it.run.start >= packed_end).count() as u64;
        if jumps <= FREE_JUMPS + used / BLOCKS_PER_JUMP || room < used + used / 8 {
            return Ok(());
        }
        let moved_up = self.move_all(end, map, data, progress);
        // The host may have no room for a longer image. Moving down helps all the same.
        let moved_down =
            moved_up.or_else(|error| if error.is_full() { Ok(()) } else { Err(error) });
        let moved_down = moved_down.and_then(|()| {
            let map = self.block_map()?;
            let data = self.data_in_order(&map)?;
            self.move_all(BlockNo(0), map, data, progress)
        });
        self.disk.writer().allocate_from(BlockNo(0));
        moved_down.or_else(|error| if error.is_full() { Ok(()) } else { Err(error) })
    }

    /// Each block comes once, with the first file that has it.
    fn data_in_order(&self, map: &BlockMap) -> Result<Vec<Extent>> {
        let (mut seen, mut data) = (Seen::default(), Vec::new());
        for User { extent, .. } in self.in_listing_order(map)? {
            data.extend(seen.add(extent.run).into_iter().filter_map(|run| extent.part_in(run)));
        }
        Ok(data)
    }

    fn move_all(
        &self,
        start: BlockNo,
        map: BlockMap,
        data: Vec<Extent>,
        progress: &mut dyn FnMut(Step),
    ) -> Result<()> {
        let blocks = map.metadata.len() as u64 + data.iter().map(|it| it.run.len).sum::<u64>();
        progress(Step::Begin("Putting in order", Some(blocks * BLOCK_BYTES)));
        self.disk.writer().allocate_from(start);
        for (_, what) in &map.metadata {
            self.move_metadata(*what)?;
            progress(Step::Done(BLOCK_BYTES));
        }
        self.disk.writer().close_windows();
        data.into_iter().try_for_each(|extent| {
            self.move_data(&map, extent, 0).map(|()| progress(Step::Done(extent.run.bytes())))
        })
    }
}
