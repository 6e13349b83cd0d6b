//! The counts and tree roots that change with ordinary work. Unlike the superblock, it is journalled.

use zerocopy::little_endian::{U32, U64};
use zerocopy::{
    FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned, transmute_mut, transmute_ref,
};

use super::node::Node;
use super::{BODY_SIZE, Block, BlockKind, Frame, Geometry, Identity, InodeNo};
use crate::error::Flaw;

const ROOT_BYTES: usize = 256;

/// The trees that belong to no inode.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum VolumeTree {
    /// Index in the inode table → the block that holds those inodes.
    InodeMap,
    /// First of a range of unused inode numbers → its length.
    FreeInodes,
    /// Inode number → nothing.
    Orphans,
    /// First block → [`super::SharedRun`].
    SharedRuns,
}

impl VolumeTree {
    pub const ALL: [VolumeTree; 4] =
        [Self::InodeMap, Self::FreeInodes, Self::Orphans, Self::SharedRuns];

    pub fn identity(self) -> Identity {
        let kind = match self {
            Self::InodeMap => BlockKind::InodeMap,
            Self::FreeInodes => BlockKind::FreeInodes,
            Self::Orphans => BlockKind::Orphans,
            Self::SharedRuns => BlockKind::SharedRuns,
        };
        Identity::new(kind, 0)
    }
}

#[derive(Clone, PartialEq, Eq, FromBytes, IntoBytes, KnownLayout, Immutable, Unaligned)]
#[repr(C)]
pub(crate) struct VolumeHeader {
    /// Set bits in all bitmaps.
    pub used_blocks: U64,
    pub used_inodes: U64,
    /// Blocks that more than one extent points to.
    pub shared_blocks: U64,
    /// Inodes that are immutable or append-only.
    pub protected_inodes: U64,
    /// How many summary blocks have been written. The groups of later ones are empty.
    pub summary_blocks: U64,
    pub root: U64,
    /// The directory of snapshots, or 0 while there is none.
    pub snapshots: U64,
    pub next_generation: U32,
    /// Goes into salts. It changes when blocks get another owner, so that what their writer writes
    /// afterwards has another salt than what it shared.
    pub era: U32,
    /// The blocks of all frames, and the bytes that they decode to.
    pub frame_blocks: U64,
    pub frame_bytes: U64,
    spare: [u8; 48],
    pub roots: [[u8; ROOT_BYTES]; 4],
}

#[derive(FromBytes, IntoBytes, KnownLayout, Immutable, Unaligned)]
#[repr(C)]
struct Body {
    header: VolumeHeader,
    spare: [u8; BODY_SIZE - size_of::<VolumeHeader>()],
}

const _: () = assert!(std::mem::offset_of!(VolumeHeader, roots) == 128);

impl VolumeHeader {
    pub fn root_inode(&self) -> InodeNo {
        InodeNo(self.root.get())
    }

    pub fn snapshots_inode(&self) -> Option<InodeNo> {
        (self.snapshots != 0).then(|| InodeNo(self.snapshots.get()))
    }

    pub fn start_era(&mut self) {
        self.era.set(self.era.get().wrapping_add(1));
    }

    /// Counts a frame that has been made, or with a `change` of -1, freed.
    pub fn count_frame(&mut self, frame: Frame, change: i64) {
        for (total, part) in
            [(&mut self.frame_blocks, frame.run.len), (&mut self.frame_bytes, frame.len.into())]
        {
            total.set(total.get().saturating_add_signed(change * part as i64));
        }
    }

    pub(super) fn validate(&self) -> Result<(), Flaw> {
        let block_counts =
            [self.used_blocks, self.shared_blocks, self.summary_blocks, self.frame_blocks];
        let inode_counts = [self.used_inodes, self.protected_inodes, self.root, self.snapshots];
        Flaw::unless(
            block_counts.iter().all(|count| count.get() <= Geometry::MAX_BLOCKS),
            "impossible block count",
        )?;
        Flaw::unless(
            inode_counts.iter().all(|count| count.get() < InodeNo::END.0),
            "impossible inode count",
        )?;
        self.roots.iter().try_for_each(|root| Node(&root[..]).validate())
    }
}

impl Block {
    pub fn volume_header(&self) -> &VolumeHeader {
        let body: &Body = transmute_ref!(self.body());
        &body.header
    }

    pub fn volume_header_mut(&mut self) -> &mut VolumeHeader {
        let body: &mut Body = transmute_mut!(self.body_mut());
        &mut body.header
    }
}
