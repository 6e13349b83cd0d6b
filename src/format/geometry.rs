//! Where everything with a fixed place lies.
//!
//! ```text
//! | superblock x2 | journal | volume header | group 0                               | group 1 | ...
//!                                           | bitmap | summary | checksums | blocks |
//! ```

use super::group::{CHECKSUMS_PER_BLOCK, SUMMARIES_PER_BLOCK};
use super::{BODY_SIZE, BlockKind, BlockNo, GroupNo, Identity, Run};
use crate::error::Flaw;

/// As many as one bitmap block has bits.
pub(crate) const GROUP_BLOCKS: u64 = BODY_SIZE as u64 * 8;
pub(crate) const GROUP_HEADER_BLOCKS: u64 = 2 + GROUP_BLOCKS / CHECKSUMS_PER_BLOCK;

const SUPERBLOCKS: u64 = 2;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Geometry {
    pub total_blocks: u64,
    /// Of the journal's fixed place.
    pub journal_blocks: u64,
}

/// One element of a table that has a fixed place.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Slot {
    pub block: BlockNo,
    pub identity: Identity,
    pub index: usize,
}

impl Geometry {
    pub const MIN_BLOCKS: u64 = 256;
    pub const MAX_BLOCKS: u64 = 1 << 38;
    pub const MAX_JOURNAL_BLOCKS: u64 = 8192;
    /// This much of the fixed journal always has host storage.
    pub const BACKED_JOURNAL_BLOCKS: u64 = 64;

    /// The smallest journal that this picks holds the largest indivisible change: a 64 KiB xattr.
    pub fn for_volume(total_blocks: u64) -> Self {
        let journal_blocks = (total_blocks / 128).clamp(48, Self::BACKED_JOURNAL_BLOCKS);
        Geometry { total_blocks, journal_blocks }
    }

    /// How large a journal suits a busy volume of this size.
    pub fn ample_journal_blocks(self) -> u64 {
        (self.total_blocks / 128).clamp(32, Self::MAX_JOURNAL_BLOCKS)
    }

    pub fn validate(self) -> Result<Self, Flaw> {
        Flaw::unless(
            (Self::MIN_BLOCKS..=Self::MAX_BLOCKS).contains(&self.total_blocks),
            "impossible volume size",
        )?;
        Flaw::unless(
            (4..=Self::MAX_JOURNAL_BLOCKS).contains(&self.journal_blocks),
            "impossible journal size",
        )?;
        Flaw::unless(self.total_blocks >= self.smallest_total(), "the journal leaves no room")?;
        Ok(self)
    }

    /// The least that a volume with this journal can be.
    pub fn smallest_total(self) -> u64 {
        (self.group_start(GroupNo(0)).0 + GROUP_HEADER_BLOCKS + 64).max(Self::MIN_BLOCKS)
    }

    pub fn end(self) -> BlockNo {
        BlockNo(self.total_blocks)
    }

    pub fn journal(self) -> Run {
        Run::new(BlockNo(SUPERBLOCKS), self.journal_blocks)
    }

    pub fn backed_journal(self) -> Run {
        Run::new(self.journal().start, self.journal_blocks.min(Self::BACKED_JOURNAL_BLOCKS))
    }

    pub fn volume_header(self) -> BlockNo {
        self.journal().end()
    }

    /// Groups with at least one usable block.
    pub fn group_count(self) -> u64 {
        (self.end() - self.group_start(GroupNo(0)) - GROUP_HEADER_BLOCKS).div_ceil(GROUP_BLOCKS)
    }

    pub fn group_start(self, group: GroupNo) -> BlockNo {
        self.volume_header() + 1 + group.0 * GROUP_BLOCKS
    }

    /// The group of a block, and its bit in that group's bitmap. Blocks before group 0 count as its first.
    pub fn locate(self, block: BlockNo) -> (GroupNo, usize) {
        let relative = block.0.saturating_sub(self.group_start(GroupNo(0)).0);
        (GroupNo(relative / GROUP_BLOCKS), (relative % GROUP_BLOCKS) as usize)
    }

    /// The blocks of a group that can be allocated.
    pub fn usable(self, group: GroupNo) -> Run {
        let start = self.group_start(group) + GROUP_HEADER_BLOCKS;
        Run::between(start, self.group_start(group + 1).min(self.end()).max(start))
    }

    pub fn usable_blocks(self) -> u64 {
        let last = self.group_count() - 1;
        last * (GROUP_BLOCKS - GROUP_HEADER_BLOCKS) + self.usable(GroupNo(last)).len
    }

    /// Accepts a run only if it is not empty and lies within one group's usable blocks.
    pub fn validate_run(self, run: Run) -> Result<Run, Flaw> {
        let inside = run.start < self.end()
            && run.len <= GROUP_BLOCKS
            && self.usable(self.locate(run.start).0).intersection(run) == Some(run);
        Flaw::unless(inside, "it points outside the usable blocks").map(|()| run)
    }

    /// Like [`Geometry::validate_run`], and also accepts what could lie in a base, which has the last word.
    pub fn validate_pointer(self, run: Run) -> Result<Run, Flaw> {
        let is_in_base = (1..=BlockNo::MAX_DEPTH).contains(&run.start.depth())
            && run.start.local().0 < Self::MAX_BLOCKS
            && (1..=GROUP_BLOCKS).contains(&run.len);
        if is_in_base { Ok(run) } else { self.validate_run(run) }
    }

    pub fn bitmap(self, group: GroupNo) -> (BlockNo, Identity) {
        (self.group_start(group), Identity::new(BlockKind::Bitmap, group.0))
    }

    /// A summary block serves many groups, and lies in the first of them.
    pub fn summary(self, group: GroupNo) -> Slot {
        let table = group.0 / SUMMARIES_PER_BLOCK;
        Slot {
            block: self.group_start(Self::first_group_of_summary(table)) + 1,
            identity: Identity::new(BlockKind::Summary, table),
            index: (group.0 % SUMMARIES_PER_BLOCK) as usize,
        }
    }

    pub fn first_group_of_summary(table: u64) -> GroupNo {
        GroupNo(table * SUMMARIES_PER_BLOCK)
    }

    /// Where the checksum of a data block is kept.
    pub fn checksum(self, block: BlockNo) -> Slot {
        let (group, bit) = self.locate(block);
        Slot {
            block: self.group_start(group) + 2 + bit as u64 / CHECKSUMS_PER_BLOCK,
            identity: Identity::new(BlockKind::Checksums, group.0),
            index: bit % CHECKSUMS_PER_BLOCK as usize,
        }
    }

    /// The bit of [`super::GroupSummary::checksums_ready`] for the table that covers `block`.
    pub fn checksum_ready_bit(self, block: BlockNo) -> u32 {
        1 << (self.locate(block).1 as u64 / CHECKSUMS_PER_BLOCK)
    }

    /// Cuts a run into pieces whose checksums each lie in one block.
    pub fn split_by_checksum_block(self, mut run: Run) -> impl Iterator<Item = (Slot, Run)> {
        std::iter::from_fn(move || {
            let slot = self.checksum(run.start);
            let piece = Run::new(run.start, run.len.min(CHECKSUMS_PER_BLOCK - slot.index as u64));
            run = Run::between(piece.end(), run.end());
            (piece.len > 0).then_some((slot, piece))
        })
    }
}
