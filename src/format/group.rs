//! The tables at the start of a block group.

use bitvec::prelude::{BitSlice, Lsb0};
use bitvec::view::BitView;
use zerocopy::little_endian::U32;
use zerocopy::{
    FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned, transmute_mut, transmute_ref,
};

use super::{BODY_SIZE, Block};

pub(super) const CHECKSUMS_PER_BLOCK: u64 = BODY_SIZE as u64 / 4;
pub(super) const SUMMARIES_PER_BLOCK: u64 = (BODY_SIZE / size_of::<GroupSummary>()) as u64;

/// One bit for each block of a group. The bits of the group's own tables stay clear.
pub(crate) type Bitmap = BitSlice<u8, Lsb0>;

/// A group with no used block has no valid bitmap and no valid checksum blocks.
#[derive(
    Clone,
    Copy,
    Debug,
    Default,
    PartialEq,
    Eq,
    FromBytes,
    IntoBytes,
    KnownLayout,
    Immutable,
    Unaligned,
)]
#[repr(C)]
pub(crate) struct GroupSummary {
    pub used: U32,
    /// One bit for each checksum block that has been written.
    pub checksums_ready: U32,
}

impl Block {
    pub fn bitmap(&self) -> &Bitmap {
        self.body().view_bits()
    }

    pub fn bitmap_mut(&mut self) -> &mut Bitmap {
        self.body_mut().view_bits_mut()
    }

    pub fn summaries(&self) -> &[GroupSummary; SUMMARIES_PER_BLOCK as usize] {
        transmute_ref!(self.body())
    }

    pub fn summaries_mut(&mut self) -> &mut [GroupSummary; SUMMARIES_PER_BLOCK as usize] {
        transmute_mut!(self.body_mut())
    }

    pub fn checksums(&self) -> &[U32; CHECKSUMS_PER_BLOCK as usize] {
        transmute_ref!(self.body())
    }

    pub fn checksums_mut(&mut self) -> &mut [U32; CHECKSUMS_PER_BLOCK as usize] {
        transmute_mut!(self.body_mut())
    }
}
