//! One type for each kind of number, so that they cannot be mixed up.

use std::fmt;
use std::ops::{Add, AddAssign, Sub};

use crate::device::Offset;

pub(crate) const BLOCK_SIZE: usize = 4096;
pub(crate) const BLOCK_BYTES: u64 = BLOCK_SIZE as u64;

macro_rules! number {
    ($(#[$doc:meta])* $name:ident) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
        pub(crate) struct $name(pub u64);

        impl Add<u64> for $name {
            type Output = $name;

            fn add(self, count: u64) -> $name {
                $name(self.0 + count)
            }
        }

        impl AddAssign<u64> for $name {
            fn add_assign(&mut self, count: u64) {
                self.0 += count;
            }
        }

        impl Sub for $name {
            type Output = u64;

            fn sub(self, earlier: $name) -> u64 {
                self.0 - earlier.0
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                self.0.fmt(f)
            }
        }
    };
}

number! {
    /// A block of the image, or of one of its bases.
    BlockNo
}
number! {
    /// A block of a file.
    FileBlock
}
number! {
    /// A block group.
    GroupNo
}
number! {
    /// An inode.
    InodeNo
}
number! {
    /// A place in the journal, in bytes. It only ever rises, also from one opening to the next.
    JournalPos
}

impl BlockNo {
    /// The bits from this one on say how many layers further down a block lies.
    const DEPTH_SHIFT: u32 = 40;
    /// The most bases that can lie below a layer.
    pub const MAX_DEPTH: u64 = 32;

    /// 0 for the image's own blocks, 1 for those of its base, and so on.
    pub fn depth(self) -> u64 {
        self.0 >> Self::DEPTH_SHIFT
    }

    /// Whether it belongs to a base. Such a block is never changed, counted or freed.
    pub fn is_inherited(self) -> bool {
        self.depth() > 0
    }

    /// Its number in the image that holds it.
    pub fn local(self) -> BlockNo {
        BlockNo(self.0 % (1 << Self::DEPTH_SHIFT))
    }

    /// The same block, as seen from so many layers further up.
    pub fn seen_from_above(self, layers: u64) -> BlockNo {
        BlockNo(self.0.saturating_add(layers << Self::DEPTH_SHIFT))
    }

    /// An inherited block, as the base sees it.
    pub fn in_base(self) -> BlockNo {
        BlockNo(self.0 - (1 << Self::DEPTH_SHIFT))
    }

    pub fn offset(self) -> Offset {
        Offset(self.0 * BLOCK_BYTES)
    }
}

impl FileBlock {
    /// Past the last block of the longest file.
    pub const END: FileBlock = FileBlock(1 << 51);

    /// The block that holds the byte at `offset`.
    pub fn containing(offset: u64) -> Self {
        FileBlock(offset / BLOCK_BYTES)
    }

    /// The first block that starts at or after `offset`.
    pub fn at_or_after(offset: u64) -> Self {
        FileBlock(offset.div_ceil(BLOCK_BYTES))
    }

    pub fn offset(self) -> u64 {
        self.0 * BLOCK_BYTES
    }
}

impl InodeNo {
    /// 0 means no inode, and 1 is how FUSE names the root, whichever inode that is.
    pub const FIRST: InodeNo = InodeNo(2);
    pub const END: InodeNo = InodeNo(1 << 56);
}

/// Consecutive blocks of the image.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Run {
    pub start: BlockNo,
    pub len: u64,
}

impl Run {
    pub fn new(start: BlockNo, len: u64) -> Self {
        Run { start, len }
    }

    pub fn between(start: BlockNo, end: BlockNo) -> Self {
        Run { start, len: end - start }
    }

    pub fn end(self) -> BlockNo {
        self.start + self.len
    }

    pub fn is_inherited(self) -> bool {
        self.start.is_inherited()
    }

    pub fn bytes(self) -> u64 {
        self.len * BLOCK_BYTES
    }

    pub fn blocks(self) -> impl Iterator<Item = BlockNo> {
        (self.start.0..self.end().0).map(BlockNo)
    }

    pub fn intersection(self, other: Run) -> Option<Run> {
        let (start, end) = (self.start.max(other.start), self.end().min(other.end()));
        (start < end).then(|| Run::between(start, end))
    }
}
