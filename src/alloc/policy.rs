//! Which free blocks to use.
//!
//! In order: the file's window; the blocks that lengthen its last extent; the lowest run that fits;
//! the longest runs there are. Taking the lowest keeps the host file short, and files that are made
//! together side by side.

use super::free_map::FreeMap;
use super::tables;
use super::windows::{MOST_WINDOWS, Window};
use crate::error::Result;
use crate::format::{BlockNo, FileBlock, GROUP_BLOCKS, GROUP_HEADER_BLOCKS, GroupNo, InodeNo, Run};
use crate::store::Reader;

/// One class for each length up to 8 blocks, then one for each power of two up to a group.
pub(super) const SIZE_CLASSES: usize = 20;

const LONGEST_RUN: u64 = GROUP_BLOCKS - GROUP_HEADER_BLOCKS;
const METADATA_WINDOW: u64 = 32;
/// A file that grows past this many blocks gets windows, each as large as the file so far.
const STREAM_START: u64 = 256;
/// How far ahead of a stream a write may be and still count as one that overtook the others.
const OVERTAKING: u64 = 4096;
/// A search passes over this many groups with damaged tables. A crafted image can have millions.
const MOST_DAMAGED_GROUPS: u32 = 2048;

/// What blocks of data are wanted for.
#[derive(Clone, Copy)]
pub(crate) struct Placement {
    pub file: InodeNo,
    pub first: FileBlock,
    /// The block after the one that holds the file block before `first`.
    pub goal: Option<BlockNo>,
    /// The file's blocks so far if this fills a hole, else 0.
    pub grown_to: u64,
}

impl Placement {
    /// For blocks that belong to no stream.
    pub fn anywhere() -> Self {
        Placement { file: InodeNo(0), first: FileBlock(0), goal: None, grown_to: 0 }
    }
}

fn size_class(len: u64) -> usize {
    if len <= 8 { len as usize - 1 } else { len.next_power_of_two().ilog2() as usize + 4 }
}

impl FreeMap {
    /// Holds and returns one run of at most `want` blocks.
    pub fn take_data(
        &mut self,
        reader: &impl Reader,
        placement: Placement,
        want: u64,
    ) -> Result<Option<Run>> {
        let want = want.min(LONGEST_RUN);
        if self.windows.slot(placement.file, placement.first).is_none() {
            self.open_stream_window(reader, placement, want)?;
        }
        let mut found = match self.windows.slot(placement.file, placement.first) {
            Some(slot) => self.free_at(reader, slot.start, want.min(slot.len))?,
            None => None,
        };
        if let (None, Some(goal)) = (found, placement.goal) {
            found = self.unclaimed_at(reader, goal, want)?;
        }
        if found.is_none() {
            found = self.longest_up_to(reader, want)?;
        }
        Ok(found.inspect(|run| self.hold(reader.geometry(), *run)))
    }

    /// Holds and returns one block. With it comes the window that was opened for it, if one was.
    pub fn take_metadata(
        &mut self,
        reader: &impl Reader,
    ) -> Result<Option<(BlockNo, Option<Run>)>> {
        let next = self.windows.metadata().map(|window| window.run).filter(|rest| rest.len > 0);
        let mut opened = None;
        let run = match next {
            Some(rest) if self.free_at(reader, rest.start, 1)?.is_some() => rest,
            _ => {
                self.windows.close(&mut |window| window.owner.is_none());
                let Some(run) = self.lowest_or_close_windows(reader, METADATA_WINDOW)? else {
                    return Ok(None);
                };
                self.windows.0.push(Window { owner: None, first: FileBlock(0), run, active: true });
                *opened.insert(run)
            }
        };
        if let Some(window) = self.windows.metadata() {
            (window.run, window.active) = (Run::between(run.start + 1, run.end()), true);
        }
        self.hold(reader.geometry(), Run::new(run.start, 1));
        Ok(Some((run.start, opened)))
    }

    fn open_stream_window(
        &mut self,
        reader: &impl Reader,
        placement: Placement,
        want: u64,
    ) -> Result<()> {
        let Placement { file, first, goal, grown_to } = placement;
        if grown_to == 0 || grown_to + want < STREAM_START {
            return Ok(());
        }
        let is_close_behind = |window: &&Window| {
            window.owner == Some(file) && (window.end()..window.end() + OVERTAKING).contains(&first)
        };
        let (first, goal) =
            match self.windows.0.iter().filter(is_close_behind).max_by_key(|window| window.end()) {
                Some(previous) if want >= 16 || goal.is_some() => {
                    (previous.end(), previous.run.end())
                }
                _ => match goal {
                    Some(goal) => (first, goal),
                    None => return Ok(()),
                },
            };
        let size = grown_to.max(2 * STREAM_START + (placement.first - first)).min(LONGEST_RUN);
        let size = size.min(super::available_blocks(reader) / 8);
        if size < want {
            return Ok(());
        }
        let mut run = self.unclaimed_at(reader, goal, size)?;
        if run.is_none() {
            run = self.lowest(reader, size / 2 + 1, size)?;
        }
        if let Some(run) = run {
            if self.windows.0.len() >= MOST_WINDOWS {
                let oldest = self.windows.0[0].run;
                self.close_windows(|window| window.run == oldest);
            }
            self.windows.0.push(Window { owner: Some(file), first, run, active: true });
        }
        Ok(())
    }

    fn longest_up_to(&mut self, reader: &impl Reader, want: u64) -> Result<Option<Run>> {
        let mut least = want;
        while least > 1 {
            if let Some(run) = self.lowest(reader, least, want)? {
                return Ok(Some(run));
            }
            least /= 2;
        }
        self.lowest_or_close_windows(reader, want)
    }

    pub fn lowest_or_close_windows(
        &mut self,
        reader: &impl Reader,
        most: u64,
    ) -> Result<Option<Run>> {
        if let Some(run) = self.lowest(reader, 1, most)? {
            return Ok(Some(run));
        }
        self.close_windows(|_| true);
        self.lowest(reader, 1, most)
    }

    /// The lowest run of at least `least` blocks outside all windows, cut to `most`.
    pub fn lowest(&mut self, reader: &impl Reader, least: u64, most: u64) -> Result<Option<Run>> {
        let class = size_class(least);
        let found = self.lowest_from(reader, self.hints[class].max(self.floor), least, most)?;
        self.hints[class] = found.map_or(reader.geometry().end(), |run| run.start);
        Ok(found)
    }

    pub fn lowest_from(
        &mut self,
        reader: &impl Reader,
        from: BlockNo,
        least: u64,
        most: u64,
    ) -> Result<Option<Run>> {
        let (geometry, mut damaged) = (reader.geometry(), 0);
        for group in (geometry.locate(from).0.0..geometry.group_count()).map(GroupNo) {
            match self.search_group(reader, group, from, least, most) {
                Ok(None) => {}
                Err(error) if error.is_corrupt() && damaged < MOST_DAMAGED_GROUPS => {
                    damaged += 1;
                    log::error!("{error}");
                    self.group(group).longest = Some(0);
                }
                outcome => return outcome,
            }
        }
        Ok(None)
    }

    fn search_group(
        &mut self,
        reader: &impl Reader,
        group: GroupNo,
        from: BlockNo,
        least: u64,
        most: u64,
    ) -> Result<Option<Run>> {
        let geometry = reader.geometry();
        let (base, usable) = (geometry.group_start(group), geometry.usable(group));
        if !self.is_loaded(group) && self.group(group).longest.is_none() {
            self.group(group).longest =
                Some(usable.len.saturating_sub(tables::summary(reader, group)?.used.get().into()));
        }
        if self.group(group).longest.is_some_and(|longest| longest < least) {
            return Ok(None);
        }
        let mut saw_all = from <= usable.start;
        let (mut at, mut longest) = (from.max(usable.start), 0);
        while at < usable.end()
            && let Some(skipped) = self.load(reader, group)?[(at - base) as usize..].first_zero()
            && let Some(free) = self.free_at(reader, at + skipped as u64, most)?
        {
            let window = self.windows.first_within(free);
            let run = Run::between(
                free.start,
                window.map_or(free.end(), |window| window.start.max(free.start)),
            );
            if run.len >= least {
                return Ok(Some(run));
            }
            saw_all &= window.is_none();
            (at, longest) = (window.map_or(free.end(), Run::end), longest.max(run.len));
        }
        if saw_all {
            self.group(group).longest = Some(longest);
        }
        Ok(None)
    }

    /// The free blocks that start exactly at `start`, up to `most`.
    fn free_at(&mut self, reader: &impl Reader, start: BlockNo, most: u64) -> Result<Option<Run>> {
        let geometry = reader.geometry();
        let (group, bit) = geometry.locate(start);
        let Some(run) = geometry
            .usable(group)
            .intersection(Run::new(start, most))
            .filter(|run| run.start == start)
        else {
            return Ok(None);
        };
        let len = self.load(reader, group)?[bit..][..run.len as usize].leading_zeros();
        Ok((len > 0).then(|| Run::new(start, len as u64)))
    }

    /// Like `free_at`, but stopping at the first window, and at a group whose tables are damaged.
    fn unclaimed_at(
        &mut self,
        reader: &impl Reader,
        start: BlockNo,
        most: u64,
    ) -> Result<Option<Run>> {
        let free = self
            .free_at(reader, start, most)
            .or_else(|error| if error.is_corrupt() { Ok(None) } else { Err(error) })?;
        Ok(free.and_then(|free| match self.windows.first_within(free) {
            Some(window) => (window.start > start).then(|| Run::between(start, window.start)),
            None => Some(free),
        }))
    }
}
