//! Making a store, opening one, and finishing what a crash left undone.
//!
//! Opening has two halves. [`Store::open`] only reads, so an image that is refused at any later
//! check is untouched. [`Store::start_writing`] then makes the recovered state the image's own.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use zerocopy::{FromZeros, IntoBytes};

use super::Store;
use super::cache::Cache;
use super::recovery::Replayed;
use crate::device::{Barrier, Device};
use crate::error::{Flaw, Place, Result};
use crate::format::{
    BLOCK_BYTES, BLOCK_SIZE, Block, Identity, JournalPos, SUPERBLOCK_BYTES, Seal, Superblock,
    VolumeHeader,
};

const LEAST_CACHE_BLOCKS: usize = 16;
const MOST_BLOCKS_PER_WRITE: usize = 256;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Access {
    Read,
    Write,
    /// Like `Read`, but a damaged journal or volume header is left for the caller to find.
    Inspect,
    /// Like `Inspect`, with writing.
    Repair,
}

impl Access {
    pub fn writes(self) -> bool {
        matches!(self, Access::Write | Access::Repair)
    }

    pub fn tolerates_damage(self) -> bool {
        matches!(self, Access::Inspect | Access::Repair)
    }
}

pub(crate) fn read_superblocks(device: &dyn Device) -> Result<[[u8; SUPERBLOCK_BYTES]; 2]> {
    let mut copies = [[0; SUPERBLOCK_BYTES]; 2];
    for (copy, at) in copies.iter_mut().zip(Superblock::COPIES) {
        device.read(at.offset(), copy)?;
    }
    Ok(copies)
}

impl Store {
    /// Starts a store on a device, with an all-zero volume header. Until the first checkpoint
    /// writes a superblock, the device is no image.
    pub fn create(
        device: Arc<dyn Device>,
        superblock: Superblock,
        cache_bytes: u64,
    ) -> Result<Self> {
        let at = superblock.geometry.volume_header();
        let mut header = Block::new(at, Identity::VOLUME_HEADER);
        header.seal(Seal::of_volume(&superblock.uuid));
        device.write(Superblock::COPIES[0].offset(), &[0; 2 * BLOCK_SIZE])?;
        device.write(at.offset(), header.as_bytes())?;
        Ok(Self::new(device, superblock, Access::Write, cache_bytes))
    }

    fn new(
        device: Arc<dyn Device>,
        superblock: Superblock,
        access: Access,
        cache_bytes: u64,
    ) -> Self {
        Store {
            device,
            access,
            seal: Seal::of_volume(&superblock.uuid),
            total_blocks: superblock.geometry.total_blocks.into(),
            journal: super::Journal { epoch: superblock.epoch, ..Default::default() }.into(),
            opened: superblock.clone(),
            superblock: superblock.into(),
            flushing: Default::default(),
            header: VolumeHeader::new_zeroed().into(),
            cache: Cache::new(((cache_bytes / BLOCK_BYTES) as usize).max(LEAST_CACHE_BLOCKS))
                .into(),
            progress: Default::default(),
            replayed: None,
            halted: Default::default(),
            is_attached: Default::default(),
            finished: false.into(),
            ring_is_frozen: false.into(),
            counters: Default::default(),
        }
    }

    /// Reads the superblock and replays the journal into memory.
    pub fn open(device: Arc<dyn Device>, access: Access, cache_bytes: u64) -> Result<Self> {
        let superblock = Superblock::choose(&read_superblocks(&*device)?)?;
        if access.writes() {
            superblock.ensure_writable()?;
        }
        let replayed =
            superblock.in_use.then(|| Replayed::load(&*device, &superblock)).transpose()?;
        let store = Store { replayed, ..Self::new(device, superblock, access, cache_bytes) };
        if store.journal_is_damaged() && !access.tolerates_damage() {
            return Err(Flaw("a record that had been flushed is unreadable").at(Place::Journal));
        }
        Ok(store)
    }

    /// Must precede any view. On failure the header stays all zeros.
    pub fn load_header(&self) -> Result<()> {
        let block =
            self.committed_block(self.geometry().volume_header(), Identity::VOLUME_HEADER)?;
        *self.header.write() = block.volume_header().clone();
        Ok(())
    }

    /// Whether replay had to stop short of work that had been flushed.
    pub fn journal_is_damaged(&self) -> bool {
        self.replayed.as_ref().is_some_and(|replayed| replayed.is_damaged)
    }

    /// How long the image is known to have been, in bytes.
    pub fn recorded_len(&self) -> u64 {
        self.replayed.as_ref().map_or(self.opened.image_len, |replayed| replayed.image_len)
    }

    /// Writes the replayed blocks home and starts an empty journal in a new epoch, which no record
    /// that is still lying in the ring can belong to.
    pub fn start_writing(&mut self) -> Result<()> {
        if let Some(replayed) = &self.replayed {
            // After a kill, the records that were replayed may be in the host's cache only.
            self.barrier(Barrier::BeforeHomes)?;
            let mut buf = Vec::new();
            for row in replayed
                .blocks()
                .chunk_by(|a, b| *a + 1 == *b)
                .flat_map(|row| row.chunks(MOST_BLOCKS_PER_WRITE))
            {
                buf.resize(row.len() * BLOCK_SIZE, 0);
                self.device.read(row[0].offset(), &mut buf)?;
                row.iter()
                    .zip(buf.chunks_mut(BLOCK_SIZE))
                    .for_each(|(at, block)| replayed.apply(*at, block));
                self.device.write(row[0].offset(), &buf)?;
            }
            self.barrier_for_homes()?;
        } else {
            self.progress.durable_len.store(self.opened.image_len.min(self.device.len()), SeqCst);
        }
        self.replayed = None;
        let mut current = self.superblock.lock();
        let next = Superblock {
            epoch: current.epoch + 1,
            tail: JournalPos(0),
            tail_link: 0,
            in_use: true,
            image_len: self.progress.durable_len.load(SeqCst),
            ..current.clone()
        };
        self.journal.lock().epoch = next.epoch;
        self.write_superblock(&mut current, next)
    }
}
