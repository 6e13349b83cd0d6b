//! Reading the tables at the start of each group.

use crate::error::Result;
use crate::format::{BlockNo, Extent, Geometry, GroupNo, GroupSummary, Run};
use crate::store::Reader;

pub(crate) fn summary(reader: &impl Reader, group: GroupNo) -> Result<GroupSummary> {
    let slot = reader.geometry().summary(group);
    if slot.identity.owner >= reader.header().summary_blocks.get() {
        return Ok(GroupSummary::default());
    }
    Ok(reader.block(slot.block, slot.identity)?.summaries()[slot.index])
}

/// The groups past this many are empty.
pub(crate) fn summarised_groups(reader: &impl Reader) -> u64 {
    Geometry::first_group_of_summary(reader.header().summary_blocks.get())
        .0
        .min(reader.geometry().group_count())
}

/// Appends the CRC that each block of an extent should have to `crcs`.
pub(crate) fn read_crcs(reader: &impl Reader, extent: Extent, crcs: &mut Vec<u32>) -> Result<()> {
    let Run { start, len } = extent.run;
    let geometry = reader.geometry_around(extent.run).map_err(|flaw| flaw.at(start.local()))?;
    for (slot, piece) in geometry.split_by_checksum_block(Run::new(start.local(), len)) {
        let table = reader.block(slot.block.seen_from_above(start.depth()), slot.identity)?;
        let sums = piece.blocks().zip(&table.checksums()[slot.index..]);
        crcs.extend(sums.map(|(at, sum)| extent.salt.mix(at, sum.get())));
    }
    Ok(())
}

/// The block after the last one that the volume needs.
pub(crate) fn used_end(reader: &impl Reader) -> Result<BlockNo> {
    let geometry = reader.geometry();
    let groups = summarised_groups(reader);
    let tables_end = geometry.summary(GroupNo(groups.saturating_sub(1))).block + 1;
    for group in (0..groups).rev().map(GroupNo) {
        if summary(reader, group)?.used != 0 {
            let (at, identity) = geometry.bitmap(group);
            let last = reader.block(at, identity)?.bitmap().last_one().unwrap_or(0);
            return Ok(tables_end.max(geometry.group_start(group) + last as u64 + 1));
        }
    }
    Ok(tables_end)
}
