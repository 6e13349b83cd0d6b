//! The tables of the groups and the reference counts, against the blocks that are in fact used.

use std::collections::BTreeSet;

use super::claims::{Segment, Use, push_run, segments_in};
use super::defect::{HEADER, Remedy, miscount, tree_name};
use super::survey::Survey;
use super::walk::Gap;
use crate::error::Result;
use crate::format::{
    Block, BlockNo, GROUP_BLOCKS, Geometry, GroupNo, GroupSummary, Run, SharedRun, VolumeTree,
};

const REBUILD_SHARING: Remedy = Remedy::Rebuild(VolumeTree::SharedRuns);

/// The blocks of a group that each of its checksum tables covers.
fn checksum_spans(geometry: Geometry, group: GroupNo) -> impl Iterator<Item = Run> {
    let whole = Run::new(geometry.group_start(group), GROUP_BLOCKS);
    geometry.split_by_checksum_block(whole).map(|(_, span)| span)
}

/// The groups that one block of summaries serves, some of which may lie past the end.
pub(super) fn groups_of_summary(table: u64) -> impl Iterator<Item = GroupNo> {
    let first = |table| Geometry::first_group_of_summary(table).0;
    (first(table)..first(table + 1)).map(GroupNo)
}

impl Survey<'_> {
    pub(super) fn group_segments(&self, group: GroupNo) -> impl Iterator<Item = Segment> {
        segments_in(&self.segments, self.source.geometry.usable(group))
    }

    pub(super) fn used_blocks(&self) -> u64 {
        self.segments.iter().map(|segment| segment.run.len).sum()
    }

    pub(super) fn right_bitmap(&self, group: GroupNo) -> Block {
        let (at, identity) = self.source.geometry.bitmap(group);
        let mut block = Block::new(at, identity);
        for Segment { run, .. } in self.group_segments(group) {
            block.bitmap_mut()[(run.start - at) as usize..][..run.len as usize].fill(true);
        }
        block
    }

    /// With only those checksum tables marked as written that cover data.
    pub(super) fn least_summary(&self, group: GroupNo) -> GroupSummary {
        let (geometry, mut summary) = (self.source.geometry, GroupSummary::default());
        for segment in self.group_segments(group) {
            summary.used += segment.run.len as u32;
            if segment.users(Use::Data) > 0 {
                for (_, piece) in geometry.split_by_checksum_block(segment.run) {
                    summary.checksums_ready |= geometry.checksum_ready_bit(piece.start);
                }
            }
        }
        summary
    }

    /// The header's count, unless that is too low for the used groups, or runs past the image.
    fn right_summary_blocks(&self) -> Result<u64> {
        let (geometry, recorded) = (self.source.geometry, self.source.header.summary_blocks.get());
        let last_used = self.segments.last().map_or(BlockNo(0), |segment| segment.run.start);
        let least = geometry.summary(geometry.locate(last_used).0).identity.owner + 1;
        let last = Geometry::first_group_of_summary(recorded.saturating_sub(1));
        let is_plausible = last.0 < geometry.group_count()
            && (geometry.summary(last).block < self.source.device_end
                || self.source.summary(last)?.is_some());
        Ok(if is_plausible { recorded.max(least) } else { least })
    }

    pub(super) fn check_groups(&mut self) -> Result<()> {
        let geometry = self.source.geometry;
        let (recorded, tables) =
            (self.source.header.summary_blocks.get(), self.right_summary_blocks()?);
        self.summary_blocks = tables;
        let used = self.used_blocks();
        self.defects.of_header("summary blocks", recorded, tables, Remedy::WriteHeader);
        self.defects.of_header(
            "used blocks",
            self.source.header.used_blocks.get(),
            used,
            Remedy::WriteHeader,
        );
        let used_groups: BTreeSet<GroupNo> =
            self.segments.iter().map(|segment| geometry.locate(segment.run.start).0).collect();
        let mut used_groups = used_groups.into_iter().peekable();
        for table in 0..tables {
            let slot = geometry.summary(Geometry::first_group_of_summary(table));
            let (name, remedy) =
                (|| format!("summary block {}", slot.block), Remedy::WriteSummaries(table));
            let block = match self.source.fixed(slot.block, slot.identity)? {
                Ok(block) if table < recorded => Some(block),
                Ok(_) => {
                    self.defects.of_structure(name(), format_args!("{HEADER} omits it"), remedy);
                    None
                }
                Err(flaw) => {
                    self.defects.of_structure(name(), flaw.0, remedy);
                    None
                }
            };
            for (index, group) in groups_of_summary(table).enumerate() {
                let summary = block.as_ref().map(|block| block.summaries()[index]);
                if used_groups.next_if_eq(&group).is_some() {
                    self.check_group(group, summary, remedy)?;
                } else if summary.is_some_and(|summary| summary != GroupSummary::default()) {
                    let what = format!("it counts blocks in group {group}, which is empty");
                    self.defects.of_structure(name(), what, remedy);
                }
            }
        }
        Ok(())
    }

    fn check_group(
        &mut self,
        group: GroupNo,
        summary: Option<GroupSummary>,
        rewrite_summary: Remedy,
    ) -> Result<()> {
        let (geometry, least) = (self.source.geometry, self.least_summary(group));
        let ((at, identity), right) = (geometry.bitmap(group), self.right_bitmap(group));
        let complaint = match self.source.fixed(at, identity)? {
            Ok(block) if block.body() == right.body() => None,
            Ok(block) => {
                let only_in = |these: &Block, those: &Block| -> u32 {
                    these.body().iter().zip(those.body()).map(|(a, b)| (a & !b).count_ones()).sum()
                };
                let (leaked, unmarked) = (only_in(&block, &right), only_in(&right, &block));
                Some(format!("it marks {leaked} blocks that nothing uses, and omits {unmarked}"))
            }
            Err(flaw) => Some(format!("block {at} is damaged: {}", flaw.0)),
        };
        if let Some(what) = complaint {
            self.defects.of_structure(bitmap_name(group), what, Remedy::WriteBitmap(group));
        }

        let name = || format!("the summary of group {group}");
        let GroupSummary { used, checksums_ready } = summary.unwrap_or(least);
        if used != least.used {
            let what = miscount("used blocks", used.get().into(), least.used.get().into());
            self.defects.of_structure(name(), what, rewrite_summary);
        }
        let (ready, needed) = (checksums_ready.get(), least.checksums_ready.get());
        if needed & !ready != 0 {
            self.defects.of_structure(name(), "it omits a table of checksums", rewrite_summary);
        }
        let mut unread = ready | needed;
        for span in checksum_spans(geometry, group) {
            let (slot, bit) =
                (geometry.checksum(span.start), geometry.checksum_ready_bit(span.start));
            if unread & bit != 0
                && let Err(flaw) = self.source.fixed(slot.block, slot.identity)?
            {
                let remedy = if needed & bit == 0 {
                    rewrite_summary
                } else {
                    push_run(&mut self.suspects.unverifiable, span);
                    Remedy::WriteChecksums(span.start)
                };
                self.defects.of_structure(
                    format_args!("checksum block {}", slot.block),
                    flaw.0,
                    remedy,
                );
            }
            unread &= !bit;
            if unread == 0 {
                break;
            }
        }
        Ok(())
    }

    pub(super) fn right_shared_runs(&self) -> Vec<SharedRun> {
        joined(
            (self.segments.iter())
                .map(|segment| SharedRun { run: segment.run, owners: segment.users(Use::Data) })
                .filter(|shared| shared.owners > 1),
        )
    }

    /// `recorded` is what could be read of the reference counts, and `gaps` is where the rest was.
    pub(super) fn check_sharing(&mut self, recorded: Vec<SharedRun>, gaps: &[Gap]) {
        let (right, recorded) = (self.right_shared_runs(), joined(recorded));
        let blocks = right.iter().map(|shared| shared.run.len).sum();
        let header = &self.source.header;
        self.defects.of_header(
            "shared blocks",
            header.shared_blocks.get(),
            blocks,
            Remedy::WriteTotals,
        );
        if right != recorded && gaps.is_empty() {
            let what = "they disagree with the extents of the files";
            self.defects.of_structure(tree_name(VolumeTree::SharedRuns), what, REBUILD_SHARING);
            // A header that names no root is lost, and the counts with it.
            if header.root != 0 {
                self.suspects.cross_linked = unrecorded(&right, &recorded);
            }
        }
        for segment in self.segments.iter().filter(|segment| segment.owners() > 1) {
            if segment.users(Use::Unwritten) > 0 {
                push_run(&mut self.suspects.taken, segment.run);
            }
            if segment.users(Use::Metadata) > 0 {
                push_run(&mut self.suspects.overwritten, segment.run);
            }
        }
    }
}

fn bitmap_name(group: GroupNo) -> String {
    format!("the bitmap of group {group}")
}

fn joined(runs: impl IntoIterator<Item = SharedRun>) -> Vec<SharedRun> {
    let mut all = Vec::<SharedRun>::new();
    for next in runs {
        match all.last_mut() {
            Some(last) if last.run.end() == next.run.start && last.owners == next.owners => {
                last.run.len += next.run.len
            }
            _ => all.push(next),
        }
    }
    all
}

/// The blocks that have more owners than is recorded.
fn unrecorded(right: &[SharedRun], recorded: &[SharedRun]) -> Vec<Run> {
    let (mut runs, mut recorded) = (Vec::new(), recorded.iter().peekable());
    for SharedRun { run, owners } in right {
        let mut at = run.start;
        while at < run.end() {
            while recorded.next_if(|known| known.run.end() <= at).is_some() {}
            let (end, known_owners) = match recorded.peek() {
                Some(known) if known.run.start <= at => (known.run.end(), known.owners),
                next => (next.map_or(run.end(), |known| known.run.start), 1),
            };
            let piece = Run::between(at, end.min(run.end()));
            if known_owners < *owners {
                push_run(&mut runs, piece);
            }
            at = piece.end();
        }
    }
    runs
}
