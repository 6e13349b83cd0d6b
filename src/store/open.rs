//! Making a store, opening one, and finishing what a crash left undone.
//!
//! Opening has two halves. [`Store::open`] only reads, so an image that is refused at any later
//! check is untouched. [`Store::start_writing`] then makes the recovered state the image's own.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Instant;

use zerocopy::{FromZeros, IntoBytes};

use super::cache::Cache;
use super::frames::Frames;
use super::recovery::Replayed;
use super::{Journal, ReadAhead, Store, read_base_name, read_blocks};
use crate::device::{Barrier, Device, Hosted, backing};
use crate::error::{Flaw, Location, Result};
use crate::format::{
    BLOCK_BYTES, BLOCK_SIZE, Block, Checksummer, Features, Identity, SUPERBLOCK_BYTES, Superblock,
    VolumeHeader, foreign,
};

const LEAST_CACHE_BLOCKS: usize = 16;
/// Decoded frames get this part of the cache.
const FRAMES_SHARE: u64 = 3;
const MOST_BLOCKS_PER_WRITE: usize = 256;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Access {
    Read,
    Write,
    /// Like `Read`, but a damaged journal or volume header is left for the caller to find.
    Inspect,
    /// Like `Inspect`, with writing.
    Repair,
    /// Like `Read`, but takes what it can of a damaged journal, a cut image or a live copy.
    Salvage,
}

impl Access {
    pub fn writes(self) -> bool {
        matches!(self, Access::Write | Access::Repair)
    }

    pub fn tolerates_damage(self) -> bool {
        matches!(self, Access::Inspect | Access::Repair | Access::Salvage)
    }
}

/// A copy that the host cannot read is all zeros.
pub(crate) fn read_superblocks(device: &dyn Device) -> Result<[[u8; SUPERBLOCK_BYTES]; 2]> {
    let mut both = [0; BLOCK_SIZE + SUPERBLOCK_BYTES];
    read_blocks(device, Superblock::COPIES[0], &mut both)?;
    if !both.as_chunks().0.iter().any(Superblock::has_magic) {
        if device.distrust(Superblock::COPIES[0].offset()) {
            return read_superblocks(device);
        }
        let mut start = vec![0; foreign::TELLING_BYTES];
        read_blocks(device, Superblock::COPIES[0], &mut start)?;
        foreign::refuse(&start, "a satchel image")?;
    }
    let sectors = both.as_chunks().0;
    Ok([sectors[0], sectors[sectors.len() - 1]])
}

/// After a failed flush, the host's cache holds pages as written that its disk never got.
fn read_durable_superblock(device: &dyn Device, access: Access) -> Result<Superblock> {
    let read = || Superblock::choose(&read_superblocks(device)?);
    let Some(host) = device.hosted() else { return read() };
    if access.writes() {
        host.forget_cached(2 * BLOCK_BYTES);
    }
    let superblock = read()?;
    if !superblock.in_use {
        return Ok(superblock);
    }
    host.forget_cached(device.len());
    read()
}

impl Store {
    /// Starts a store on a device, with an all-zero volume header. Until the first checkpoint
    /// writes a superblock, the device is no image.
    ///
    /// A draft stays no image until it is closed. So it needs no journal and no flushes before that.
    pub fn create(
        device: Arc<dyn Device>,
        mut superblock: Superblock,
        base_name: Vec<u8>,
        is_draft: bool,
        cache_bytes: u64,
    ) -> Result<Self> {
        let at = superblock.geometry.volume_header();
        let mut header = Block::new(at, Identity::VOLUME_HEADER);
        header.set_checksum(Checksummer::of_volume(&superblock.uuid));
        device.write(Superblock::COPIES[0].offset(), &[0; 2 * BLOCK_SIZE])?;
        device.write(at.offset(), header.as_bytes())?;
        superblock.holder = device.hosted().map(Hosted::claimant);
        let mut store = Self::new(device, superblock, Access::Write, cache_bytes);
        (store.is_draft, store.base_name) = (is_draft.into(), base_name);
        store.open_base()?;
        store.back_journal()?;
        Ok(store)
    }

    fn back_journal(&mut self) -> Result<()> {
        let run = self.geometry().backed_journal();
        backing::fill_holes(&*self.device, run.start.offset(), run.bytes())?;
        self.journal_is_backed = run == self.geometry().journal();
        Ok(())
    }

    fn new(
        device: Arc<dyn Device>,
        superblock: Superblock,
        access: Access,
        cache_bytes: u64,
    ) -> Self {
        let store = Store {
            read_ahead: ReadAhead::new(device.clone()),
            device,
            base: None,
            base_name: Vec::new(),
            opening_id: Default::default(),
            access,
            checksummer: Checksummer::of_volume(&superblock.uuid),
            total_blocks: superblock.geometry.total_blocks.into(),
            journal: Journal::empty(&superblock).into(),
            journal_is_backed: false,
            opened: superblock.clone(),
            superblock: superblock.into(),
            flushing: Default::default(),
            header: VolumeHeader::new_zeroed().into(),
            cache: Cache::new(((cache_bytes / BLOCK_BYTES) as usize).max(LEAST_CACHE_BLOCKS))
                .into(),
            frames: Frames::new(cache_bytes / FRAMES_SHARE),
            progress: Default::default(),
            replayed: None,
            halted: Default::default(),
            is_attached: Default::default(),
            finished: false.into(),
            ring_is_frozen: false.into(),
            is_draft: false.into(),
            tenure: Default::default(),
            premature: Default::default(),
            counters: Default::default(),
        };
        store.restart_at(&store.opened);
        store
    }

    /// Reads the superblock and replays the journal into memory.
    pub fn open(device: Arc<dyn Device>, access: Access, cache_bytes: u64) -> Result<Self> {
        let started = Instant::now();
        let superblock = read_durable_superblock(&*device, access)?;
        let took = started.elapsed();
        if access.writes() {
            superblock.ensure_writable()?;
            if let Some((host, holder)) = device.hosted().zip(superblock.holder.as_ref()) {
                host.ensure_abandoned_by(holder)?;
            }
        }
        let replayed =
            superblock.in_use.then(|| Replayed::load(&*device, &superblock)).transpose()?;
        let end = replayed.as_ref().map_or(superblock.tail, |replayed| replayed.end);
        let mut store = Store { replayed, ..Self::new(device, superblock, access, cache_bytes) };
        store.read_ahead.note_read(2 * BLOCK_BYTES, took);
        if store.opened.is_layer() {
            store.base_name = read_base_name(store.device())?.unwrap_or_default();
            store.open_base()?;
        }
        store.progress.flushed.store(end.0, SeqCst);
        store.progress.committed.store(end.0, SeqCst);
        if store.journal_is_damaged() && !access.tolerates_damage() {
            return Err(Flaw("a record that had been flushed is unreadable").at(Location::Journal));
        }
        Ok(store)
    }

    /// Must precede any view. On failure the header stays all zeros.
    pub fn load_header(&self) -> Result<()> {
        let header = self.stored_header()?;
        // No mount makes frames, so an image without any can use all of the cache for metadata.
        if header.frame_blocks != 0 || self.opened.is_layer() {
            self.cache.lock().give_up_share(FRAMES_SHARE as usize, LEAST_CACHE_BLOCKS);
        }
        *self.header.write() = header;
        Ok(())
    }

    pub fn stored_header(&self) -> Result<VolumeHeader> {
        let block =
            self.committed_block(self.geometry().volume_header(), Identity::VOLUME_HEADER)?;
        Ok(block.volume_header().clone())
    }

    /// Whether replay had to stop short of work that had been flushed.
    pub fn journal_is_damaged(&self) -> bool {
        self.replayed.as_ref().is_some_and(|replayed| replayed.is_damaged)
    }

    /// How long the image is known to have been, in bytes.
    pub fn recorded_len(&self) -> u64 {
        self.replayed.as_ref().map_or(self.opened.image_len, |replayed| replayed.image_len)
    }

    /// Stops an earlier writer that may still be running, by putting this one's name in the latest
    /// superblock. If there has been one, returns the device, to be opened anew.
    pub fn displace_holder(&self) -> Result<Option<Arc<dyn Device>>> {
        let Some(host) = self.device.hosted() else { return Ok(None) };
        let mut latest = read_durable_superblock(&*self.device, self.access)?;
        if latest.in_use {
            if let Some(holder) =
                latest.holder.as_ref().filter(|_| latest.epoch != self.opened.epoch)
            {
                host.ensure_abandoned_by(holder)?;
            }
            let next = Superblock { holder: Some(host.claimant()), ..latest.clone() };
            self.write_superblock(&mut latest, next, false)?;
        } else if latest == self.opened {
            return Ok(None);
        }
        host.measure_again()?;
        Ok(Some(self.device.clone()))
    }

    /// Writes the replayed blocks home and starts an empty journal in a new epoch, which no record
    /// that is still lying in the ring can belong to. The image gains the `added` features.
    pub fn start_writing(&mut self, added: Features) -> Result<()> {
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
                self.read_replayed(row[0], &mut buf)?;
                self.device.write(row[0].offset(), &buf)?;
            }
            self.barrier_for_homes()?;
        } else {
            self.progress.durable_len.store(self.opened.image_len.min(self.device.len()), SeqCst);
        }
        self.replayed = None;
        let is_upgrade = !self.opened.features.contains(added);
        self.opened.features |= added;
        let mut current = self.superblock.lock();
        let mut next = Superblock {
            features: self.opened.features,
            epoch: current.epoch + 1,
            tail: self.committed(),
            tail_link: 0,
            in_use: true,
            seal_id: Default::default(),
            holder: self.device.hosted().map(Hosted::claimant),
            image_len: self.progress.durable_len.load(SeqCst),
            ..current.clone()
        };
        next.restart_journal(None);
        self.write_superblock(&mut current, next, true)?;
        drop(current);
        if is_upgrade {
            // Flush the second superblock too, before anything uses the new features. An older
            // program could otherwise open the image through that copy.
            self.barrier(Barrier::Superblock)?;
        }
        // A full host must not keep the image from opening. The journal then uses the storage that
        // it has.
        self.back_journal().or_else(|error| if error.is_full() { Ok(()) } else { Err(error) })
    }
}
