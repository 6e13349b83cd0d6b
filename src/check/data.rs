//! File contents against their checksums, and the files that suspect blocks belong to.

use std::ops::Range;

use super::claims::{Use, push_run, runs_in};
use super::fault::Remedy;
use super::survey::Survey;
use crate::error::Result;
use crate::format::{BLOCK_SIZE, Extent, FileKind, Inode, Run, checksum};

/// More ranges of one file than this are not spelled out by a check.
const MOST_RANGES: usize = 8;

/// Blocks whose files must be named. Each list is sorted and disjoint.
#[derive(Default)]
pub(super) struct Suspects {
    /// They do not match their checksums.
    pub rotten: Vec<Run>,
    /// They hold metadata.
    pub overwritten: Vec<Run>,
    /// Allocated to a file that has not written them, and in another use too.
    pub taken: Vec<Run>,
    /// Their checksums are lost.
    pub unverifiable: Vec<Run>,
    /// They have more owners than their reference counts say.
    pub cross_linked: Vec<Run>,
}

/// The parts of an extent that lie in `runs`.
pub(super) fn parts_in(runs: &[Run], extent: Extent) -> impl Iterator<Item = Extent> {
    runs_in(runs, extent.run).map(move |run| Extent {
        first: extent.first + (run.start - extent.run.start),
        run,
        ..extent
    })
}

/// Ranges of a file's bytes, in order, for a person to read.
#[derive(Default)]
pub(super) struct ByteRanges(pub Vec<Range<u64>>);

impl ByteRanges {
    pub fn add(&mut self, file: &Inode, range: Range<u64>) {
        let range = range.start..range.end.min(file.size);
        match self.0.last_mut() {
            _ if range.is_empty() => {}
            Some(last) if last.end >= range.start => last.end = last.end.max(range.end),
            _ => self.0.push(range),
        }
    }

    pub fn describe(&self, most: usize) -> String {
        let ranges: Vec<_> = self
            .0
            .iter()
            .take(most)
            .map(|range| format!("{}-{}", range.start, range.end - 1))
            .collect();
        match self.0.len() {
            0 => "blocks past its end".to_owned(),
            count if count > most => format!("bytes {} and more", ranges.join(", ")),
            _ => format!("bytes {}", ranges.join(", ")),
        }
    }
}

impl Survey<'_> {
    /// Reads all data in the order of the image, and shared blocks only once.
    pub(super) fn find_rotten_blocks(&self) -> Result<Vec<Run>> {
        let data = || self.segments.iter().filter(|segment| segment.users(Use::Data) > 0);
        self.watcher.begin("Checking data", data().map(|segment| segment.run.len).sum());
        let (mut rotten, mut buf) = (Vec::new(), Vec::new());
        for (slot, piece) in
            data().flat_map(|segment| self.source.geometry.split_by_checksum_block(segment.run))
        {
            self.watcher.advance(piece.len);
            let Ok(table) = self.source.fixed(slot.block, slot.identity)? else {
                // Without checksums, all that can be said is that data past the end is not there.
                let end = self.source.device_end;
                if piece.end() > end {
                    push_run(&mut rotten, Run::between(piece.start.max(end), piece.end()));
                }
                continue;
            };
            let bytes = self.read_data(piece, &mut buf)?;
            let blocks = piece.blocks().zip(bytes.chunks(BLOCK_SIZE));
            for ((at, block), expected) in blocks.zip(&table.checksums()[slot.index..]) {
                if *expected != checksum(block) {
                    push_run(&mut rotten, Run::new(at, 1));
                }
            }
        }
        Ok(rotten)
    }

    pub(super) fn read_data<'b>(&self, run: Run, buf: &'b mut Vec<u8>) -> Result<&'b [u8]> {
        let len = run.bytes() as usize;
        if buf.len() < len {
            *buf = vec![0; len];
        }
        self.source.volume.store().device().read(run.start.offset(), &mut buf[..len])?;
        Ok(&buf[..len])
    }

    /// Goes over all files again, if there are suspect blocks, to find their owners.
    pub(super) fn blame_files(&mut self) -> Result<()> {
        let Suspects { rotten, overwritten, taken, unverifiable, cross_linked } = &self.suspects;
        // The blocks, whether they concern unwritten extents, and whether cutting them out loses data.
        let charges = [
            (rotten, false, Some(true), "do not match their checksums"),
            (overwritten, false, Some(true), "lie in blocks that hold metadata"),
            (taken, true, Some(false), "are allocated in blocks that have another use"),
            (unverifiable, false, None, "cannot be verified: their checksums are lost"),
            (cross_linked, false, None, "may be another file's: both claim the same blocks"),
        ];
        if charges.iter().all(|(runs, ..)| runs.is_empty()) {
            return Ok(());
        }
        self.watcher.begin("Finding the damaged files", self.census.inodes);
        for (number, facts) in self.census.iter() {
            self.watcher.advance(1);
            if facts.kind == FileKind::Directory {
                continue;
            }
            let file = self.census.load(&self.source, number)?;
            let mut found = charges.map(|_| None::<ByteRanges>);
            self.source.walk_extents(&file, |_, extent| {
                let Ok(extent) = extent else { return };
                for ((runs, unwritten, ..), found) in charges.iter().zip(&mut found) {
                    for part in
                        parts_in(runs, extent).take_while(|_| extent.unwritten == *unwritten)
                    {
                        let ranges = found.get_or_insert_default();
                        ranges.add(&file, part.first.offset()..part.end().offset());
                        if ranges.0.len() > MOST_RANGES || part.end().offset() >= file.size {
                            break;
                        }
                    }
                }
            })?;
            for ((_, _, loses_data, what), ranges) in charges.into_iter().zip(found) {
                let Some(ranges) = ranges else { continue };
                let remedy = loses_data.map_or(Remedy::Warn, |loses_data| Remedy::Excise {
                    file: number,
                    loses_data: loses_data && !ranges.0.is_empty(),
                });
                self.faults.of_inode(
                    number,
                    format!("{} {what}", ranges.describe(MOST_RANGES)),
                    remedy,
                );
            }
        }
        Ok(())
    }
}
