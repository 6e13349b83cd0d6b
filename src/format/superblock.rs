//! The superblock: one sector, kept at the start of blocks 0 and 1.

use zerocopy::little_endian::{U32, U64};
use zerocopy::{
    FromBytes, FromZeros, Immutable, IntoBytes, KnownLayout, Unaligned, transmute, transmute_ref,
};

use super::{BLOCK_BYTES, BlockNo, Checksummer, Geometry, JournalPos, Run, SealId, checksum};
use crate::device::Holder;
use crate::error::{Error, Flaw, Location, Result, advice};

pub(crate) const SUPERBLOCK_BYTES: usize = 512;
pub(crate) const MAX_LABEL_LEN: usize = 64;

const MAGIC: [u8; 8] = *b"SATCHEL\x1a";
const NEWEST_VERSION: u32 = 2;
const IN_USE: u32 = 1;
const PREALLOCATED: u32 = 2;
const LOCAL_LOCK: u32 = 4;
/// Among the read-only-compatible features.
const SEALED: u64 = 1;
const COUNTER_LIMIT: u64 = 1 << 62;

bitflags::bitflags! {
    /// What a program must know in order to read an image. Version 1 has none.
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub(crate) struct Features: u64 {
        /// Extents have salts, and entries have generations.
        const IDENTITIES = 1;
        /// Metadata blocks have stamps.
        const STAMPS = 2;
        /// The journal can lie among the usable blocks.
        const MOVABLE_JOURNAL = 4;
        /// Records can change blocks of file data.
        const LOGGED_DATA = 8;
        /// Extents can be slices of compressed frames.
        const FRAMES = 16;
        /// Pointers can lead into a base.
        const LAYER = 32;
    }
}

impl Features {
    /// Those of a new or an upgraded image.
    pub const CURRENT: Features = Features::all().difference(Features::LAYER);

    /// Fails unless these include the one that `purpose` needs.
    pub fn require(self, needed: Features, purpose: &str) -> Result<()> {
        if self.contains(needed) {
            return Ok(());
        }
        let reason =
            format!("{purpose} needs format version {NEWEST_VERSION}; run `satchel upgrade` first");
        Err(Error::refused(nix::errno::Errno::EOPNOTSUPP, reason))
    }
}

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
    holder_host: [u8; Holder::MAX_HOST_LEN],
    holder_boot: [u8; 16],
    holder_pid: U32,
    moved_journal_blocks: U32,
    moved_journal_start: U64,
    seal_id: SealId,
    base_seal_id: SealId,
    spare: [u8; 180],
    checksum: U32,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Superblock {
    /// Features that a program may ignore. They are written back as found.
    pub compatible: u64,
    /// Those of the features that a program must know to write which this version does not.
    pub read_only_compatible: u64,
    pub features: Features,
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
    /// Who is using it, where that is known.
    pub holder: Option<Holder>,
    /// Free blocks that serve as the journal in place of the fixed ones.
    pub moved_journal: Option<Run>,
    pub is_sealed: bool,
    /// Zeros if the image has been opened for writing since it was last sealed.
    pub seal_id: SealId,
    /// That of a layer's base.
    pub base_seal_id: SealId,
}

impl Superblock {
    pub const NEWEST_VERSION: u32 = NEWEST_VERSION;
    pub const COPIES: [BlockNo; 2] = [BlockNo(0), BlockNo(1)];

    pub fn version(&self) -> u32 {
        if self.features.is_empty() { 1 } else { NEWEST_VERSION }
    }

    /// Where the records lie.
    pub fn journal(&self) -> Run {
        self.moved_journal.unwrap_or(self.geometry.journal())
    }

    /// A moved journal lies over former file data, which must not pass for records.
    pub fn journal_checksummer(&self) -> Checksummer {
        let checksummer = Checksummer::of_volume(&self.uuid);
        self.moved_journal.map_or(checksummer, |_| checksummer.with_secret(&self.hash_key))
    }

    /// Makes an empty journal go on from the first byte of this place.
    pub fn restart_journal(&mut self, moved: Option<Run>) {
        self.moved_journal = moved;
        self.tail = JournalPos(self.tail.0.next_multiple_of(self.journal().bytes()));
    }

    pub fn encode(&self) -> [u8; SUPERBLOCK_BYTES] {
        let mut layout = Layout {
            magic: MAGIC,
            version: self.version().into(),
            block_size: (BLOCK_BYTES as u32).into(),
            compatible: self.compatible.into(),
            read_only_compatible: (self.read_only_compatible
                | (u64::from(self.is_sealed) * SEALED))
                .into(),
            seal_id: self.seal_id,
            base_seal_id: self.base_seal_id,
            incompatible: self.features.bits().into(),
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
        if let Some(holder) = &self.holder {
            layout.holder_host[..holder.host.len()].copy_from_slice(&holder.host);
            (layout.holder_boot, layout.holder_pid) = (holder.boot, holder.pid.into());
            layout.state |= u32::from(holder.has_local_lock) * LOCAL_LOCK;
        }
        if let Some(run) = self.moved_journal {
            layout.moved_journal_start.set(run.start.0);
            layout.moved_journal_blocks.set(run.len as u32);
        }
        let mut bytes = transmute!(layout);
        Self::renew_checksum(&mut bytes);
        bytes
    }

    pub fn renew_checksum(bytes: &mut [u8; SUPERBLOCK_BYTES]) {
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
        if !(1..=NEWEST_VERSION).contains(&layout.version.get()) {
            return Err(newer(format_args!(
                "has format version {}, and this satchel reads up to {NEWEST_VERSION}",
                layout.version
            )));
        }
        let known = if layout.version == 1 { Features::empty() } else { Features::all() };
        let features = Features::from_bits_retain(layout.incompatible.get());
        if !known.contains(features) || layout.block_size != BLOCK_BYTES as u32 {
            return Err(newer(format_args!(
                "uses features unknown to this satchel ({:#x})",
                features.difference(known).bits()
            )));
        }
        Self::decode_fields(layout, features).map_err(|flaw| flaw.at(at))
    }

    fn decode_fields(layout: &Layout, features: Features) -> Result<Self, Flaw> {
        let geometry = Geometry {
            total_blocks: layout.total_blocks.get(),
            journal_blocks: layout.journal_blocks.get(),
        }
        .validate()?;
        let counters = [layout.sequence, layout.image_len, layout.epoch, layout.tail];
        Flaw::unless(counters.iter().all(|it| it.get() < COUNTER_LIMIT), "impossible counter")?;
        let moved_journal = match layout.moved_journal_blocks.get().into() {
            len if len == 0 || !features.contains(Features::MOVABLE_JOURNAL) => None,
            len => {
                Geometry { journal_blocks: len, total_blocks: Geometry::MAX_BLOCKS }.validate()?;
                let start = BlockNo(layout.moved_journal_start.get());
                Some(geometry.validate_run(Run::new(start, len))?)
            }
        };
        let text = |padded: &[u8]| padded.iter().copied().take_while(|byte| *byte != 0).collect();
        let holder = (layout.holder_pid != 0).then(|| Holder {
            host: text(&layout.holder_host),
            boot: layout.holder_boot,
            pid: layout.holder_pid.get(),
            has_local_lock: layout.state.get() & LOCAL_LOCK != 0,
        });
        Ok(Superblock {
            compatible: layout.compatible.get(),
            read_only_compatible: layout.read_only_compatible.get() & !SEALED,
            is_sealed: layout.read_only_compatible.get() & SEALED != 0,
            seal_id: layout.seal_id,
            base_seal_id: layout.base_seal_id,
            features,
            uuid: layout.uuid,
            hash_key: layout.hash_key,
            label: text(&layout.label),
            geometry,
            inode_limit: layout.inode_limit.get(),
            sequence: layout.sequence.get(),
            image_len: layout.image_len.get(),
            epoch: layout.epoch.get(),
            tail: JournalPos(layout.tail.get()),
            tail_link: layout.tail_link.get(),
            in_use: layout.state.get() & IN_USE != 0,
            preallocated: layout.state.get() & PREALLOCATED != 0,
            holder,
            moved_journal,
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
            [Err(_), Err(_)] => Err(Flaw("damaged").at(Location::Superblocks)),
        }
    }

    pub fn is_layer(&self) -> bool {
        self.features.contains(Features::LAYER)
    }

    pub fn ensure_unsealed(&self) -> Result<()> {
        let reason = advice(
            "the image is sealed; open it read-only, write to a `satchel fork` of it, or run `satchel seal --undo`",
            "the image is sealed; open it read-only, fork it, or unseal it",
        );
        if self.is_sealed { Err(Error::refused(nix::errno::Errno::EROFS, reason)) } else { Ok(()) }
    }

    pub fn ensure_writable(&self) -> Result<()> {
        self.ensure_unsealed()?;
        if self.sequence.max(self.epoch).max(self.tail.0) >= COUNTER_LIMIT / 2 {
            let reason = "the superblock's counters have run out; the image can only be read";
            return Err(Error::Unsupported(reason.into()));
        }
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
