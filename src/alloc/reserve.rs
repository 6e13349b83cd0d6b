//! The blocks that are kept from ordinary work, so that a full volume can be changed and emptied.

use crate::format::{Features, Geometry, INODES_PER_BLOCK, VolumeHeader};
use crate::store::Reader;

/// How badly a transaction needs room. Each may take what is kept from those before it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Need {
    Growth,
    /// Changes that users expect to work on a full volume, but that can take blocks without end:
    /// punching holes in shared copies, say, or cutting into a shared block.
    Adjustment,
    /// Replacing data, or writing to allocated space.
    Overwrite,
    /// Freeing what has been deleted. It can be put off.
    Reaping,
    /// Taking a name or a file's contents away.
    Deletion,
}

#[derive(Clone, Copy)]
pub(crate) struct Reserve {
    /// For the tree nodes that overwriting or deleting needs. The worst case, one extent or one
    /// reference count for each block in half-full nodes, comes to less than a 64th of the volume.
    for_trees: u64,
    /// The part of that which is for reference counts.
    for_sharing: u64,
    /// For new data that has not yet replaced the old.
    for_copies: u64,
    /// For the lists of orphans and of free inodes.
    for_lists: u64,
    /// In a layer, for the copies of inherited blocks that deleting makes.
    for_inheriting: u64,
}

impl Reserve {
    /// Enough to put one more inode among the orphans.
    pub(super) const FOR_ONE_DELETION: u64 = 3;
    const MOST_SPARES: u64 = 1024;

    pub fn of(reader: &impl Reader) -> Self {
        Self::new(reader.geometry(), reader.features(), reader.header())
    }

    pub fn new(geometry: Geometry, features: Features, header: &VolumeHeader) -> Self {
        let usable = geometry.usable_blocks();
        // A layer's count includes its base's inodes, which join no list before they are copied.
        let own_inodes =
            header.used_inodes.get().min(header.used_blocks.get().saturating_mul(INODES_PER_BLOCK));
        Reserve {
            for_trees: usable / 64 + 8,
            for_sharing: header.shared_blocks.get().min(usable) / 64,
            for_copies: Self::largest_write(geometry) * 4,
            for_lists: (usable / 64).clamp(6, 16) + (own_inodes / 128).next_multiple_of(4),
            for_inheriting: if features.contains(Features::LAYER) {
                (usable / 16).min(64)
            } else {
                0
            },
        }
    }

    /// The most blocks that one transaction may write, so that it fits on a full volume.
    pub fn largest_write(geometry: Geometry) -> u64 {
        (geometry.usable_blocks() / 64).clamp(2, 256)
    }

    /// How many blocks a transaction must leave free if it takes any.
    pub fn kept_from(self, need: Need) -> u64 {
        let for_deleting = self.for_lists + self.for_inheriting;
        match need {
            Need::Growth => for_deleting + self.for_trees + self.for_copies,
            Need::Adjustment => for_deleting + self.for_trees + self.for_copies / 2,
            Need::Overwrite => for_deleting + self.for_sharing,
            Need::Reaping => Self::FOR_ONE_DELETION,
            Need::Deletion => 0,
        }
    }

    /// The fewest blocks that a transaction must leave free if it copies inherited blocks. Deleting
    /// what a base holds frees nothing, so it must not use up what deleting the layer's own files
    /// needs.
    pub fn kept_from_inheriting(self) -> u64 {
        self.for_lists.min(Self::MOST_SPARES)
    }

    /// How many free blocks are kept as spares, which have host storage in advance.
    pub fn spares(self) -> usize {
        (self.for_lists.min(Self::MOST_SPARES) + self.for_inheriting) as usize
    }
}

/// The blocks that an operation that grows the volume may still take.
pub(crate) fn available_blocks(reader: &impl Reader) -> u64 {
    let taken = reader.header().used_blocks.get() + Reserve::of(reader).kept_from(Need::Growth);
    reader.geometry().usable_blocks().saturating_sub(taken)
}
