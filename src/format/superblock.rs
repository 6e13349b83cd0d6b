//! The superblock: one sector, kept at the start of blocks 0 and 1.

use zerocopy::little_endian::{U32, U64};
use zerocopy::{
    FromBytes, FromZeros, Immutable, IntoBytes, KnownLayout, Unaligned, transmute, transmute_ref,
};

use super::{BLOCK_BYTES, BlockNo, Geometry, JournalPos, checksum};
use crate::error::{Error, Flaw, Result};

pub(crate) const SUPERBLOCK_BYTES: usize = 512;
pub(crate) const MAX_LABEL_LEN: usize = 64;

const MAGIC: [u8; 8] = *b"SATCHEL\x1a";
const VERSION: u32 = 1;
const IN_USE: u32 = 1;
const PREALLOCATED: u32 = 2;

/// The magic, the version and the checksum keep their places in every version.
#[derive(FromBytes, IntoBytes, KnownLayout, Immutable, Unaligned)]
#[repr(C)]
struct Layout {
    magic: [u8; 8],
    version: U32,
    block_size: U32,
    compatible: U64,
    read_only_compatible: U64,
    incompatible: U64,
    uuid: [u8; 16],
    hash_key: [u8; 16],
    label: [u8; MAX_LABEL_LEN],
    total_blocks: U64,
    journal_blocks: U64,
    inode_limit: U64,
    sequence: U64,
    image_len: U64,
    epoch: U64,
    tail: U64,
    tail_link: U32,
    state: U32,
    spare: [u8; 308],
    checksum: U32,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Superblock {
    /// Features that a program may ignore. They are written back as found.
    pub compatible: u64,
    /// Features that a program must know to write. This version knows none.
    pub read_only_compatible: u64,
    pub uuid: [u8; 16],
    pub hash_key: [u8; 16],
    pub label: Vec<u8>,
    pub geometry: Geometry,
    /// 0 for no limit.
    pub inode_limit: u64,
    /// Of the two copies, the one with the higher number counts.
    pub sequence: u64,
    /// How long the image was, in bytes, when this was written.
    pub image_len: u64,
    /// Rises each time the image is opened for writing.
    pub epoch: u64,
    /// The first live record, and the checksum of the one before it.
    pub tail: JournalPos,
    pub tail_link: u32,
    /// Not closed since it was opened for writing: the journal may hold records.
    pub in_use: bool,
    /// The host file keeps its full size and storage.
    pub preallocated: bool,
}

impl Superblock {
    pub const VERSION: u32 = VERSION;
    pub const COPIES: [BlockNo; 2] = [BlockNo(0), BlockNo(1)];

    pub fn encode(&self) -> [u8; SUPERBLOCK_BYTES] {
        let mut layout = Layout {
            magic: MAGIC,
            version: VERSION.into(),
            block_size: (BLOCK_BYTES as u32).into(),
            compatible: self.compatible.into(),
            read_only_compatible: self.read_only_compatible.into(),
            uuid: self.uuid,
            hash_key: self.hash_key,
            total_blocks: self.geometry.total_blocks.into(),
            journal_blocks: self.geometry.journal_blocks.into(),
            inode_limit: self.inode_limit.into(),
            sequence: self.sequence.into(),
            image_len: self.image_len.into(),
            epoch: self.epoch.into(),
            tail: self.tail.0.into(),
            tail_link: self.tail_link.into(),
            state: (u32::from(self.in_use) * IN_USE + u32::from(self.preallocated) * PREALLOCATED)
                .into(),
            ..Layout::new_zeroed()
        };
        layout.label[..self.label.len()].copy_from_slice(&self.label);
        let mut bytes = transmute!(layout);
        Self::reseal(&mut bytes);
        bytes
    }

    pub fn reseal(bytes: &mut [u8; SUPERBLOCK_BYTES]) {
        let (covered, sum) = bytes.split_at_mut(SUPERBLOCK_BYTES - 4);
        sum.copy_from_slice(&checksum(covered).to_le_bytes());
    }

    pub fn has_magic(bytes: &[u8; SUPERBLOCK_BYTES]) -> bool {
        bytes.starts_with(&MAGIC)
    }

    /// Decodes the copy that was read from block `at`.
    pub fn decode(bytes: &[u8; SUPERBLOCK_BYTES], at: BlockNo) -> Result<Self> {
        let layout: &Layout = transmute_ref!(bytes);
        let sealed =
            layout.magic == MAGIC && layout.checksum == checksum(&bytes[..SUPERBLOCK_BYTES - 4]);
        Flaw::unless(sealed, "the superblock has a wrong checksum").map_err(|flaw| flaw.at(at))?;
        if layout.version != VERSION {
            return Err(newer(format_args!(
                "has format version {}, and this satchel reads {VERSION}",
                layout.version
            )));
        }
        if layout.incompatible != 0 || layout.block_size != BLOCK_BYTES as u32 {
            return Err(newer(format_args!(
                "uses features unknown to this satchel ({:#x})",
                layout.incompatible.get()
            )));
        }
        let geometry = Geometry {
            total_blocks: layout.total_blocks.get(),
            journal_blocks: layout.journal_blocks.get(),
        };
        let counters = [layout.sequence, layout.image_len, layout.epoch, layout.tail];
        Flaw::unless(counters.iter().all(|counter| counter.get() < 1 << 62), "impossible counter")
            .map_err(|flaw| flaw.at(at))?;
        Ok(Superblock {
            compatible: layout.compatible.get(),
            read_only_compatible: layout.read_only_compatible.get(),
            uuid: layout.uuid,
            hash_key: layout.hash_key,
            label: layout.label.iter().copied().take_while(|byte| *byte != 0).collect(),
            geometry: geometry.validate().map_err(|flaw| flaw.at(at))?,
            inode_limit: layout.inode_limit.get(),
            sequence: layout.sequence.get(),
            image_len: layout.image_len.get(),
            epoch: layout.epoch.get(),
            tail: JournalPos(layout.tail.get()),
            tail_link: layout.tail_link.get(),
            in_use: layout.state.get() & IN_USE != 0,
            preallocated: layout.state.get() & PREALLOCATED != 0,
        })
    }

    /// Picks the copy that counts.
    pub fn choose(copies: &[[u8; SUPERBLOCK_BYTES]; 2]) -> Result<Self> {
        if !copies.iter().any(Self::has_magic) {
            return Err(Error::Unsupported(
                "not a satchel image; check the path, or make one with `satchel mkfs`".into(),
            ));
        }
        match [0, 1].map(|copy| Self::decode(&copies[copy], Self::COPIES[copy])) {
            [Err(error @ Error::Unsupported(_)), _] | [_, Err(error @ Error::Unsupported(_))] => {
                Err(error)
            }
            [Ok(first), Ok(second)] => {
                Ok(if second.sequence > first.sequence { second } else { first })
            }
            [Ok(only), Err(_)] | [Err(_), Ok(only)] => Ok(only),
            [Err(_), Err(_)] => Err(Error::Unsupported(
                "both superblocks are damaged; restore the image from a copy".into(),
            )),
        }
    }

    pub fn ensure_writable(&self) -> Result<()> {
        match self.read_only_compatible {
            0 => Ok(()),
            unknown => {
                Err(newer(format_args!("can only be read by this satchel (features {unknown:#x})")))
            }
        }
    }
}

fn newer(what: std::fmt::Arguments<'_>) -> Error {
    Error::Unsupported(format!("the image {what}; use a newer satchel"))
}
