//! Defragmenting, packing blocks towards the start, and changing the size of the volume.

use nix::errno::Errno;

use super::block_map::{BlockMap, Seen, User};
use crate::alloc::{Need, Reserve, tables};
use crate::data::Level;
use crate::device::backing;
use crate::error::{Error, Result};
use crate::format::{
    BLOCK_BYTES, BlockNo, Extent, GROUP_BLOCKS, GROUP_HEADER_BLOCKS, Geometry, GroupNo, Run,
};
use crate::store::Reader;
use crate::volume::Volume;
use crate::volume::setup::{blocks_for_size, ensure_fits};

/// An extent of 4 MiB reads as fast as a longer one. Shorter ones are joined, and none is made
/// shorter unless there is no other way.
const GOOD_EXTENT: u64 = 1024;
/// Each pass can use the room that the one before made.
const MOST_PASSES: usize = 8;
const USABLE_PER_GROUP: u64 = GROUP_BLOCKS - GROUP_HEADER_BLOCKS;

/// What a compaction does to the form of the data.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Recoding {
    Keep,
    Compress(Level),
    /// Frees the frames that are mostly dead, and leaves plain data so.
    Repack,
    Decompress,
}

/// How a compaction is going.
#[derive(Clone, Copy)]
pub(crate) enum Step {
    /// A pass starts, which will deal with this many bytes if that is known.
    Begin(&'static str, Option<u64>),
    Done(u64),
}

/// Which blocks a pass moves down.
#[derive(Clone, Copy)]
enum Push {
    /// All that fit lower down without being cut small.
    Gently,
    /// All from this block on, in pieces as small as it takes.
    Below(BlockNo),
}

/// Where a volume would end if its first `blocks` usable blocks were all that it used.
pub(super) fn end_of_packed(geometry: Geometry, blocks: u64) -> BlockNo {
    geometry.group_start(GroupNo(blocks / USABLE_PER_GROUP))
        + GROUP_HEADER_BLOCKS
        + blocks % USABLE_PER_GROUP
}

impl Volume {
    /// Puts files in order, moves everything down and shortens the image. Nothing else may use the
    /// volume meanwhile.
    pub fn compact(&self, recoding: Recoding, progress: &mut dyn FnMut(Step)) -> Result<()> {
        match recoding {
            Recoding::Keep => {}
            Recoding::Compress(level) => self.compress_making_room(level, true, progress)?,
            Recoding::Repack => self.compress_making_room(Level::DEFAULT, false, progress)?,
            Recoding::Decompress => self.decompress(progress)?,
        }
        self.arrange(progress)?;
        self.defragment(progress)?;
        self.push_down(Push::Gently, progress)?;
        let used = {
            let view = self.view();
            view.header().used_blocks.get() + Reserve::of(&view).spares() as u64
        };
        self.push_down(
            Push::Below(end_of_packed(self.store().geometry(), used + used / 50 + 1)),
            progress,
        )?;
        let end = tables::used_end(&self.view())?;
        self.disk.trim_free(Run::between(BlockNo(0), end), 1).map(drop)
    }

    /// A frame needs blocks in a row, and those that compressing frees are scattered until they are gathered.
    fn compress_making_room(
        &self,
        level: Level,
        takes_plain: bool,
        progress: &mut dyn FnMut(Step),
    ) -> Result<()> {
        let mut used_before = u64::MAX;
        loop {
            let outcome = self.compress(level, takes_plain, progress);
            let used = self.view().header().used_blocks.get();
            if !outcome.as_ref().is_err_and(Error::is_full) || used >= used_before {
                return outcome;
            }
            used_before = used;
            let spares = Reserve::of(&self.view()).spares() as u64;
            self.push_down(
                Push::Below(end_of_packed(self.store().geometry(), used + spares + 1)),
                progress,
            )?;
        }
    }

    /// Raises the ceiling. This is safe beside other work.
    pub fn grow(&self, size: u64) -> Result<()> {
        let mut writer = self.disk.writer();
        let (store, old) = (self.store(), self.store().geometry());
        let new = Geometry { total_blocks: blocks_for_size(size)?, ..old };
        if new.total_blocks < old.total_blocks {
            return Err(Error::refused(
                Errno::EBUSY,
                "a mounted volume can only grow; unmount it to shrink it",
            ));
        }
        store.ensure_writable()?;
        ensure_fits(store.device(), new)?;
        if store.opened().preallocated && new != old {
            backing::back(
                store.device(),
                old.end().offset(),
                (new.end() - old.end()) * BLOCK_BYTES,
            )?;
        }
        writer.set_total_blocks(new.total_blocks)
    }

    /// Grows or shrinks the volume. While it shrinks, nothing else may use it.
    pub fn resize(&self, size: u64, progress: &mut dyn FnMut(Step)) -> Result<()> {
        let old = self.store().geometry();
        let new = Geometry { total_blocks: blocks_for_size(size)?, ..old };
        if new.total_blocks >= old.total_blocks {
            return self.grow(size);
        }
        let header = self.view().header().clone();
        let holds_all = |geometry: Geometry| {
            geometry.validate().is_ok()
                && header.used_blocks.get()
                    + Reserve::new(geometry, self.store().features(), &header)
                        .kept_from(Need::Growth)
                    <= geometry.usable_blocks()
        };
        if !holds_all(new) {
            let mebibytes = (size >> 20..).find(|count| {
                holds_all(Geometry { total_blocks: count << 8, ..old })
                    || count << 8 >= old.total_blocks
            });
            let reason = format!(
                "the contents do not fit in {size} bytes; give at least {}M, or delete some",
                mebibytes.unwrap_or_default()
            );
            return Err(Error::refused(Errno::ENOSPC, reason));
        }
        // A last group that is all tables has no usable block, and is not there.
        let end = new.usable(GroupNo(new.group_count() - 1)).end();
        self.push_down(Push::Below(end), progress)?;
        self.disk.tidy(|| true)?;
        if tables::used_end(&self.view())? > end {
            return Err(Error::refused(
                Errno::ENOSPC,
                "the contents could not all be moved; give a larger size",
            ));
        }
        self.disk.writer().set_total_blocks(new.total_blocks)?;
        self.disk.tidy(|| true).map(drop)
    }

    /// Rewrites each stretch of short extents as one, wherever there is room for that.
    fn defragment(&self, progress: &mut dyn FnMut(Step)) -> Result<()> {
        let map = self.block_map()?;
        let mut short: Vec<&User> = map.users.iter().collect();
        short.retain(|User { extent, .. }| {
            !extent.unwritten && extent.slice.is_none() && extent.run.len < GOOD_EXTENT
        });
        short.sort_unstable_by_key(|user| (user.file, user.extent.first));
        progress(Step::Begin("Joining extents", None));
        // Shared blocks move with the first file that has them.
        let mut moved = Seen::default();
        for mut stretch in
            short.chunk_by(|a, b| a.file == b.file && a.extent.end() == b.extent.first)
        {
            while stretch.len() > 1 {
                let first = stretch[0].extent.first;
                let batch;
                (batch, stretch) = stretch.split_at(
                    stretch.partition_point(|user| user.extent.first - first < 4 * GOOD_EXTENT),
                );
                let len = batch.iter().map(|user| user.extent.run.len).sum();
                if batch.iter().any(|user| moved.has_any_of(user.extent.run))
                    || self.find_destination(len, len, self.store().geometry().end())?.is_none()
                {
                    continue;
                }
                for User { extent, .. } in batch {
                    if !moved.has_any_of(extent.run) {
                        match self.move_data(&map, *extent, extent.first - first) {
                            // The host has no room for a second copy, but moving down still helps.
                            Err(error) if error.is_full() => return Ok(()),
                            outcome => outcome?,
                        }
                        moved.add(extent.run);
                        progress(Step::Done(extent.run.bytes()));
                    }
                }
            }
        }
        Ok(())
    }

    fn push_down(&self, push: Push, progress: &mut dyn FnMut(Step)) -> Result<()> {
        progress(Step::Begin("Moving down", None));
        for _ in 0..MOST_PASSES {
            let mut map = self.block_map()?;
            map.metadata.sort_unstable_by_key(|(at, _)| *at);
            let (mut data, mut metadata) = (map.data_runs(), map.metadata.iter().rev().peekable());
            let mut moved = 0;
            // From the top, so that nothing moves twice in a pass.
            loop {
                let count = match metadata
                    .next_if(|(at, _)| data.last().is_none_or(|last| last.run.start < *at))
                {
                    Some((at, what)) => match push.limit_for(*at) {
                        Some(limit) if self.disk.writer().has_free_block_before(limit)? => {
                            self.move_metadata(*what)?;
                            self.disk.writer().close_windows();
                            1
                        }
                        _ => 0,
                    },
                    None => match data.pop() {
                        Some(whole) => self.push_run(&map, whole, push)?,
                        None => break,
                    },
                };
                moved += count;
                progress(Step::Done(count * BLOCK_BYTES));
            }
            self.disk.writer().close_windows();
            if moved == 0 {
                break;
            }
        }
        Ok(())
    }

    /// Moves as much as it can off the top of a run, or all of a frame. Returns how many blocks.
    fn push_run(&self, map: &BlockMap, whole: Extent, push: Push) -> Result<u64> {
        let (start, end) = (whole.run.start, whole.run.end());
        let (mut run, limit) = match push {
            Push::Gently => (whole.run, start),
            Push::Below(limit) => (Run::between(limit.clamp(start, end), end), limit),
        };
        let mut shortest = push.shortest_piece();
        if whole.slice.is_some() && run.len > 0 {
            (run, shortest) = (whole.run, whole.run.len);
        }
        let (wanted, mut least) = (run.len, run.len);
        while run.len > 0 {
            match self.find_destination(least.min(run.len), run.len, limit)? {
                Some(destination) => {
                    run.len -= destination.len;
                    self.move_data(
                        map,
                        Extent { run: Run::new(run.end(), destination.len), ..whole },
                        0,
                    )?;
                }
                None if least.min(run.len) > shortest => {
                    least = (least.min(run.len) / 2).max(shortest)
                }
                None => break,
            }
        }
        Ok(wanted - run.len)
    }
}

impl Push {
    /// The block before which something at `at` must land, if it is to move.
    fn limit_for(self, at: BlockNo) -> Option<BlockNo> {
        match self {
            Push::Gently => Some(at),
            Push::Below(limit) => (at >= limit).then_some(limit),
        }
    }

    fn shortest_piece(self) -> u64 {
        match self {
            Push::Gently => GOOD_EXTENT,
            Push::Below(_) => 1,
        }
    }
}
