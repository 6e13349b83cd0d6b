//! What ties a block of data to the file that wrote it, so that a stale extent cannot pass off
//! another file's bytes as its own.

use super::{BlockNo, Extent, FileBlock, Inode, Run, checksum};

const MASK: u32 = (1 << Salt::BITS) - 1;

/// It is stored less the address, so that it is the same for all blocks of an extent, and for two
/// extents that can be joined.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Salt(Option<u32>);

impl Salt {
    pub const NONE: Salt = Salt(None);
    pub(super) const BITS: u32 = 30;

    /// For data that `file` has just written. `era` is the volume header's.
    pub fn of_write(file: &Inode, era: u32, extent: Extent) -> Salt {
        Self::of_writer([file.number.0, file.generation.into(), era.into()], extent)
    }

    /// For data that is packed, on behalf of no one file. `extent.first` counts what has been so far.
    pub fn of_packing(is_frame: bool, era: u32, extent: Extent) -> Salt {
        Self::of_writer([0, is_frame.into(), era.into()], extent)
    }

    /// For shared data that is moved. No block may be written twice like this in one era.
    pub fn of_move(era: u32) -> Salt {
        Self::of_writer([0, 2, era.into()], Extent::written(FileBlock(0), Run::new(BlockNo(0), 1)))
    }

    fn of_writer(writer: [u64; 3], extent: Extent) -> Salt {
        let shift = extent.first.0.wrapping_sub(extent.run.start.0) as u32;
        Salt(Some(checksum(writer.map(u64::to_le_bytes).as_flattened()).wrapping_add(shift) & MASK))
    }

    /// For the same data with the same checksums, in another place.
    pub fn moved(self, from: BlockNo, to: BlockNo) -> Salt {
        Salt(self.0.map(|salt| salt.wrapping_add(from.0.wrapping_sub(to.0) as u32) & MASK))
    }

    /// Turns the CRC of block `at` into the checksum that its table holds, or back.
    pub fn mix(self, at: BlockNo, checksum: u32) -> u32 {
        self.0.map_or(checksum, |salt| checksum ^ (salt.wrapping_add(at.0 as u32) | !MASK))
    }

    /// The salt above one bit that says whether there is one.
    pub(super) fn encode(self) -> u32 {
        self.0.map_or(0, |salt| salt << 1 | 1)
    }

    pub(super) fn decode(bits: u32) -> Option<Salt> {
        match bits {
            0 => Some(Salt::NONE),
            _ => (bits & 1 == 1).then_some(Salt(Some(bits >> 1))),
        }
    }
}
