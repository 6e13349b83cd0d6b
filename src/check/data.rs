//! File contents against their checksums, and the files that suspect blocks belong to.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use super::claims::{push_run, runs_in};
use super::defect::Remedy;
use super::survey::Survey;
use crate::error::Result;
use crate::format::{BLOCK_SIZE, Extent, FileKind, Frame, Inode, InodeNo, Run, Salt};
use crate::store::UNREADABLE;

/// More ranges of one file than this are not spelled out by a check.
const MOST_RANGES: usize = 8;

/// What reading the data has found. Each list is sorted and disjoint.
#[derive(Clone, Default)]
pub(super) struct BadData {
    unreadable: Vec<Run>,
    /// They do not match their checksums with this salt. With another file's, they may.
    rotten: BTreeMap<Salt, Vec<Run>>,
    /// Of those whose blocks are in neither list.
    undecodable: BTreeSet<Frame>,
}

impl BadData {
    pub fn has_inherited(&self) -> bool {
        let frames = self.undecodable.iter().map(|frame| &frame.run);
        self.unreadable
            .iter()
            .chain(self.rotten.values().flatten())
            .chain(frames)
            .any(|run| run.is_inherited())
    }
}

/// Blocks whose files must be named. Each list is sorted and disjoint.
#[derive(Default)]
pub(super) struct Suspects {
    pub bad: BadData,
    /// They hold metadata.
    pub overwritten: Vec<Run>,
    /// Allocated to a file that has not written them, and in another use too.
    pub taken: Vec<Run>,
    /// Their checksums are lost.
    pub unverifiable: Vec<Run>,
    /// They have more owners than their reference counts say.
    pub cross_linked: Vec<Run>,
}

/// What can be held against a part of a file.
#[derive(Clone, Copy)]
enum Charge {
    Unreadable,
    Rotten,
    Undecodable,
    Overwritten,
    Taken,
    Unverifiable,
    CrossLinked,
}

impl Charge {
    const FATAL: [Charge; 5] =
        [Self::Unreadable, Self::Rotten, Self::Undecodable, Self::Overwritten, Self::Taken];
    const ALL: [Charge; 7] = {
        let [a, b, c, d, e] = Self::FATAL;
        [a, b, c, d, e, Self::Unverifiable, Self::CrossLinked]
    };

    fn what(self) -> &'static str {
        match self {
            Charge::Unreadable => "cannot be read from the host",
            Charge::Rotten => "do not match their checksums",
            Charge::Undecodable => "lie in a compressed frame that cannot be decoded",
            Charge::Overwritten => "lie in blocks that hold metadata",
            Charge::Taken => "are allocated in blocks that have another use",
            Charge::Unverifiable => "cannot be verified: their checksums are lost",
            Charge::CrossLinked => "may be another file's: both claim the same blocks",
        }
    }

    fn remedy(self, file: InodeNo, is_within_size: bool) -> Remedy {
        match self {
            Charge::Unverifiable | Charge::CrossLinked => Remedy::Distrust(file),
            Charge::Taken => Remedy::Excise { file, loses_data: false },
            _ => Remedy::Excise { file, loses_data: is_within_size },
        }
    }
}

impl Suspects {
    fn parts(&self, charge: Charge, extent: Extent) -> impl Iterator<Item = Extent> {
        let runs: &[Run] = match charge {
            Charge::Undecodable => {
                let frame = extent.frame().and_then(|it| self.bad.undecodable.get(&it));
                frame.map_or(&[], |frame| std::slice::from_ref(&frame.run))
            }
            Charge::Taken if extent.unwritten => &self.taken,
            _ if extent.unwritten => &[],
            Charge::Unreadable => &self.bad.unreadable,
            Charge::Rotten => self.bad.rotten.get(&extent.salt).map_or(&[], Vec::as_slice),
            Charge::Overwritten => &self.overwritten,
            Charge::Unverifiable => &self.unverifiable,
            // With a salt, the checksums tell whose the data is.
            Charge::CrossLinked if extent.salt == Salt::NONE => &self.cross_linked,
            Charge::CrossLinked | Charge::Taken => &[],
        };
        parts_in(runs, extent)
    }

    /// The parts of an extent that must be cut out, in order.
    pub fn unusable_parts(&self, extent: Extent) -> Vec<Extent> {
        let parts = Charge::FATAL.into_iter().flat_map(|charge| self.parts(charge, extent));
        let (mut all, mut runs) = (parts.map(|part| part.run).collect::<Vec<_>>(), Vec::new());
        all.sort_unstable();
        all.into_iter().for_each(|run| push_run(&mut runs, run));
        parts_in(&runs, extent).collect()
    }

    fn is_empty(&self) -> bool {
        let Suspects { bad, overwritten, taken, unverifiable, cross_linked } = self;
        let lists = [&bad.unreadable, overwritten, taken, unverifiable, cross_linked];
        bad.rotten.is_empty()
            && bad.undecodable.is_empty()
            && lists.iter().all(|runs| runs.is_empty())
    }
}

/// The parts of an extent that depend on `runs`.
fn parts_in(runs: &[Run], extent: Extent) -> impl Iterator<Item = Extent> {
    let most = if extent.slice.is_some() { 1 } else { usize::MAX };
    runs_in(runs, extent.run).filter_map(move |run| extent.part_in(run)).take(most)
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
    /// All written data, in the order of the image. Blocks that files share come only once.
    pub(super) fn written_runs(&self) -> Result<Vec<(Run, Salt)>> {
        let mut all = Vec::new();
        for (number, _) in self.inodes.iter().filter(|(_, it)| it.kind != FileKind::Directory) {
            self.source.walk_extents(&self.inodes.load(&self.source, number)?, |_, extent| {
                all.extend(extent.ok().filter(|it| !it.unwritten).map(|it| (it.run, it.salt)));
            })?;
        }
        all.sort_unstable_by_key(|(run, salt)| (*salt, *run));
        all.dedup_by(|(next, next_salt), (last, salt)| {
            let is_joined = next_salt == salt && next.start <= last.end();
            if is_joined {
                *last = Run::between(last.start, last.end().max(next.end()));
            }
            is_joined
        });
        all.sort_unstable();
        Ok(all)
    }

    pub(super) fn find_bad_data(&self) -> Result<BadData> {
        let (written, store) = (self.written_runs()?, self.source.volume.store());
        self.watcher.begin("Checking data", written.iter().map(|(run, _)| run.len).sum());
        let (mut bad, mut unreadable, mut buf) = (BadData::default(), Vec::new(), Vec::new());
        for (run, salt) in written {
            let geometry = store.geometry_around(run).map_err(|flaw| flaw.at(run.start))?;
            let (depth, local) = (run.start.depth(), Run::new(run.start.local(), run.len));
            for (slot, piece) in geometry.split_by_checksum_block(local) {
                self.watcher.advance(piece.len);
                let piece = Run::new(piece.start.seen_from_above(depth), piece.len);
                let table =
                    self.source.fixed(slot.block.seen_from_above(depth), slot.identity)?.ok();
                let sum = |index: usize| table.as_ref().map_or(0, |it| it.checksums()[index].get());
                let crcs = piece.blocks().zip(slot.index..).map(|(at, it)| salt.mix(at, sum(it)));
                let blocks = room_for(piece, &mut buf);
                for (at, flaw) in store.read_data(piece.start, blocks, &crcs.collect::<Vec<_>>())? {
                    if flaw == UNREADABLE {
                        unreadable.push(at);
                    } else if table.is_some() || at >= self.source.device_end {
                        // Without checksums, all that can be said is that what is past the end is not there.
                        push_run(bad.rotten.entry(salt).or_default(), Run::new(at, 1));
                    }
                }
            }
        }
        unreadable.sort_unstable();
        unreadable.into_iter().for_each(|at| push_run(&mut bad.unreadable, Run::new(at, 1)));
        self.decode_frames(&mut bad).map(|()| bad)
    }

    fn decode_frames(&self, bad: &mut BadData) -> Result<()> {
        let (frames, mut buf) = (&self.inodes.frames, Vec::new());
        self.watcher.begin("Decoding frames", frames.len() as u64);
        for frame in frames {
            self.watcher.advance(1);
            let rotten = bad.rotten.get(&frame.salt).map_or(&[][..], Vec::as_slice);
            let is_hit = |runs: &[Run]| runs_in(runs, frame.run).next().is_some();
            if !is_hit(rotten)
                && !is_hit(&bad.unreadable)
                && frame.decode(self.read_unverified(frame.run, &mut buf)?).is_err()
            {
                bad.undecodable.insert(*frame);
            }
        }
        Ok(())
    }

    /// What the host cannot read comes as zeros.
    pub(super) fn read_unverified<'b>(&self, run: Run, buf: &'b mut Vec<u8>) -> Result<&'b [u8]> {
        let blocks = room_for(run, buf);
        self.source.volume.store().read_data(run.start, blocks, &[])?;
        Ok(blocks)
    }

    /// Goes over all files again, if there are suspect blocks, to find their owners.
    pub(super) fn blame_files(&mut self) -> Result<()> {
        if self.suspects.is_empty() {
            return Ok(());
        }
        self.watcher.begin("Finding the damaged files", self.inodes.count);
        for (number, facts) in self.inodes.iter() {
            self.watcher.advance(1);
            if facts.kind == FileKind::Directory {
                continue;
            }
            let file = self.inodes.load(&self.source, number)?;
            let mut found = Charge::ALL.map(|_| None::<ByteRanges>);
            self.source.walk_extents(&file, |_, extent| {
                let Ok(extent) = extent else { return };
                for (charge, found) in Charge::ALL.into_iter().zip(&mut found) {
                    for part in self.suspects.parts(charge, extent) {
                        let ranges = found.get_or_insert_default();
                        ranges.add(&file, part.first.offset()..part.end().offset());
                        if ranges.0.len() > MOST_RANGES || part.end().offset() >= file.size {
                            break;
                        }
                    }
                }
            })?;
            for (charge, ranges) in Charge::ALL.into_iter().zip(found) {
                let Some(ranges) = ranges else { continue };
                let what = format!("{} {}", ranges.describe(MOST_RANGES), charge.what());
                self.defects.of_inode(number, what, charge.remedy(number, !ranges.0.is_empty()));
            }
        }
        Ok(())
    }
}

fn room_for(run: Run, buf: &mut Vec<u8>) -> &mut [u8] {
    let len = run.len as usize * BLOCK_SIZE;
    if buf.len() < len {
        *buf = vec![0; len];
    }
    &mut buf[..len]
}
