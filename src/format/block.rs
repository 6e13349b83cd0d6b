//! Metadata blocks: each says what it is, where it belongs and who owns it, under a checksum.

use zerocopy::little_endian::{U16, U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

use super::node::Node;
use super::{BLOCK_SIZE, BlockNo, JournalPos, inode};
use crate::error::Flaw;

pub(crate) const BODY_SIZE: usize = BLOCK_SIZE - size_of::<BlockHeader>();

/// CRC-32C.
pub(crate) fn checksum(bytes: &[u8]) -> u32 {
    crc_fast::crc32_iscsi(bytes)
}

/// Ties checksums to one volume, so that blocks of another image never pass for its own.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Checksummer(u32);

impl Checksummer {
    pub fn of_volume(uuid: &[u8; 16]) -> Self {
        Checksummer(checksum(uuid))
    }

    /// One that those who can only write files cannot work out.
    pub fn with_secret(self, secret: &[u8; 16]) -> Self {
        Checksummer(self.0 ^ checksum(secret))
    }

    /// The checksum of a structure whose first four bytes hold it.
    pub fn over(self, structure: &[u8]) -> u32 {
        checksum(&structure[4..]) ^ self.0
    }
}

/// How far the journal must have got for a block to be as it is. 0 says nothing.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Stamp(u64);

impl Stamp {
    /// No record that changes a block is shorter.
    const UNIT: u64 = 64;

    /// The highest that a record can give if it ends by `position`.
    pub fn reached_at(position: JournalPos) -> Self {
        Stamp((position.0 / Self::UNIT).min((1 << 48) - 1))
    }

    pub fn of_record_at(position: JournalPos) -> Self {
        Self::reached_at(position + Self::UNIT)
    }

    /// The first position at which it is reached.
    pub fn position(self) -> JournalPos {
        JournalPos(self.0 * Self::UNIT)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum BlockKind {
    VolumeHeader = 1,
    Bitmap,
    Summary,
    Checksums,
    Inodes,
    // The rest are B+tree nodes.
    InodeMap,
    FreeInodes,
    Orphans,
    SharedRuns,
    Extents,
    Directory,
    Xattrs,
}

impl BlockKind {
    fn decode(code: u16) -> Option<Self> {
        use BlockKind::*;
        [
            VolumeHeader,
            Bitmap,
            Summary,
            Checksums,
            Inodes,
            InodeMap,
            FreeInodes,
            Orphans,
            SharedRuns,
            Extents,
            Directory,
            Xattrs,
        ]
        .into_iter()
        .find(|kind| *kind as u16 == code)
    }
}

/// What a block is and whose: an inode, a group or an index in a table, according to its kind.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Identity {
    pub kind: BlockKind,
    pub owner: u64,
    /// The owner's generation where that is an inode, else 0.
    pub generation: u32,
}

impl Identity {
    pub const VOLUME_HEADER: Identity = Identity::new(BlockKind::VolumeHeader, 0);

    pub const fn new(kind: BlockKind, owner: u64) -> Self {
        Identity { kind, owner, generation: 0 }
    }
}

#[derive(Clone, FromBytes, IntoBytes, KnownLayout, Immutable, Unaligned)]
#[repr(C)]
struct BlockHeader {
    checksum: U32,
    kind: U16,
    /// Beside the checksum, so that a record has both in one span.
    stamp_low: U16,
    address: U64,
    owner: U64,
    generation: U32,
    stamp_high: U32,
}

#[derive(Clone, FromBytes, IntoBytes, KnownLayout, Immutable, Unaligned)]
#[repr(C)]
pub(crate) struct Block {
    header: BlockHeader,
    body: [u8; BODY_SIZE],
}

const _: () = assert!(size_of::<BlockHeader>() == 32 && size_of::<Block>() == BLOCK_SIZE);

impl Block {
    pub fn new(at: BlockNo, identity: Identity) -> Self {
        let mut block = <Block as zerocopy::FromZeros>::new_zeroed();
        block.header.kind.set(identity.kind as u16);
        block.header.address.set(at.0);
        block.header.owner.set(identity.owner);
        block.header.generation.set(identity.generation);
        block
    }

    pub fn body(&self) -> &[u8; BODY_SIZE] {
        &self.body
    }

    pub fn body_mut(&mut self) -> &mut [u8; BODY_SIZE] {
        &mut self.body
    }

    pub fn is(&self, identity: Identity) -> bool {
        let header = &self.header;
        header.kind == identity.kind as u16
            && header.owner == identity.owner
            && header.generation == identity.generation
    }

    pub fn stamp(&self) -> Stamp {
        Stamp(
            u64::from(self.header.stamp_high.get()) << 16 | u64::from(self.header.stamp_low.get()),
        )
    }

    pub fn set_stamp(&mut self, Stamp(stamp): Stamp) {
        self.header.stamp_low.set(stamp as u16);
        self.header.stamp_high.set((stamp >> 16) as u32);
    }

    pub fn set_checksum(&mut self, checksummer: Checksummer) {
        self.header.checksum = checksummer.over(self.as_bytes()).into();
    }

    /// Verifies a block that was read from `at`. After this, its accessors cannot go out of bounds.
    pub fn validate(&self, at: BlockNo, checksummer: Checksummer) -> Result<Identity, Flaw> {
        Flaw::unless(self.header.checksum == checksummer.over(self.as_bytes()), "wrong checksum")?;
        Flaw::unless(self.header.address == at.0, "it belongs at another address")?;
        let kind =
            BlockKind::decode(self.header.kind.get()).ok_or(Flaw("unknown kind of block"))?;
        match kind {
            BlockKind::Bitmap | BlockKind::Summary | BlockKind::Checksums => {}
            BlockKind::VolumeHeader => self.volume_header().validate()?,
            BlockKind::Inodes => inode::validate_roots(self)?,
            _ => Node(&self.body[..]).validate()?,
        }
        Ok(Identity {
            kind,
            owner: self.header.owner.get(),
            generation: self.header.generation.get(),
        })
    }
}
