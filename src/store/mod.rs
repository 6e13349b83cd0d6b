//! Metadata blocks, changed only by transactions that survive a crash whole or not at all.
//!
//! A commit appends one record to the journal and publishes new versions of its blocks in the
//! cache. They stay there until a checkpoint writes them home.
//!
//! Locks are taken in this order: `superblock`, `flushing`, `journal`, `header`, `cache`.

mod base;
mod cache;
mod checkpoint;
mod counters;
mod frames;
mod journal;
mod media;
mod open;
mod read_ahead;
mod recovery;
mod tenure;
mod transaction;

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, OnceLock};

use nix::errno::Errno;
use parking_lot::{Mutex, RwLock, RwLockReadGuard};
use zerocopy::{FromZeros, IntoBytes};

pub(crate) use self::base::read_base_name;
use self::cache::Cache;
pub(crate) use self::counters::{Counter, Counters};
use self::frames::Frames;
use self::journal::Journal;
pub(crate) use self::media::{UNREADABLE, read_blocks};
pub(crate) use self::open::{Access, read_superblocks};
use self::read_ahead::ReadAhead;
pub(crate) use self::read_ahead::{is_missing, when_at_hand, with_waiting, without_waiting};
use self::recovery::Replayed;
use self::tenure::Tenure;
pub(crate) use self::transaction::{BlockTransaction, CommitError};
use crate::device::{Barrier, Device};
use crate::error::{Error, Flaw, Result};
use crate::format::{
    Block, BlockNo, Checksummer, Features, Geometry, Identity, JournalPos, Run, SealId, Stamp,
    Superblock, VolumeHeader,
};

pub(crate) const PREMATURE: Flaw =
    Flaw("it is newer than the journal, as in a copy that was made while the image was mounted");

/// One consistent state of the metadata.
pub(crate) trait Reader {
    /// The block at `at`, which must be intact and be what the caller expects.
    fn block(&self, at: BlockNo, identity: Identity) -> Result<Arc<Block>>;
    fn header(&self) -> &VolumeHeader;
    fn geometry(&self) -> Geometry;
    /// See [`Store::geometry_around`].
    fn geometry_around(&self, run: Run) -> Result<Geometry, Flaw>;
    fn features(&self) -> Features;
    /// The blocks of file data in `run` that are newer than their homes, in order.
    fn logged_data(&self, run: Run) -> Vec<(BlockNo, Arc<Block>)>;
}

pub(crate) struct Store {
    device: Arc<dyn Device>,
    read_ahead: Arc<ReadAhead>,
    base: Option<Box<Store>>,
    base_name: Vec<u8>,
    /// See [`Store::contents_id`].
    opening_id: OnceLock<SealId>,
    access: Access,
    checksummer: Checksummer,
    /// As found at opening, for the fields that never change.
    opened: Superblock,
    total_blocks: AtomicU64,
    /// The last one written. Held for the whole of a checkpoint.
    superblock: Mutex<Superblock>,
    /// Held during a flush, so that those who wait can share the next one.
    flushing: Mutex<()>,
    /// Held for the whole of a transaction.
    journal: Mutex<Journal>,
    /// Views hold this shared. A commit holds it alone while it publishes.
    header: RwLock<VolumeHeader>,
    cache: Mutex<Cache>,
    frames: Frames,
    /// All of the journal's fixed place has host storage.
    journal_is_backed: bool,
    progress: Progress,
    /// A crashed image that is open read-only keeps its journal here.
    replayed: Option<Replayed>,
    /// Why writing has stopped for good.
    halted: OnceLock<String>,
    /// See [`Store::watch_attachment`].
    is_attached: OnceLock<Box<dyn Fn() -> bool + Send + Sync>>,
    /// No more may be written: the image is closed, or a commit has found that the mount has gone.
    finished: AtomicBool,
    /// A superblock was written after the mount went. A copy in progress may have read the one
    /// before, and need the records that it names, so no new record may overwrite them.
    ring_is_frozen: AtomicBool,
    /// See [`Store::create`].
    is_draft: AtomicBool,
    tenure: OnceLock<Tenure>,
    /// The newest block met that the journal does not account for. Only damage lets there be one.
    premature: Mutex<Option<(Stamp, BlockNo)>>,
    pub counters: Counters,
}

/// How far the journal has got. All fields only rise, except `durable_len` and `ring_bytes`.
#[derive(Default)]
struct Progress {
    /// The end of the last record that changed something.
    committed: AtomicU64,
    flushed: AtomicU64,
    checkpointed: AtomicU64,
    data_blocks_committed: AtomicU64,
    data_blocks_flushed: AtomicU64,
    durable_len: AtomicU64,
    ring_bytes: AtomicU64,
}

/// The committed state. Commits wait while one exists, so keep it briefly and never nest two.
pub(crate) struct View<'s> {
    store: &'s Store,
    header: RwLockReadGuard<'s, VolumeHeader>,
}

impl Reader for View<'_> {
    fn block(&self, at: BlockNo, identity: Identity) -> Result<Arc<Block>> {
        self.store.committed_block(at, identity)
    }

    fn header(&self) -> &VolumeHeader {
        &self.header
    }

    fn geometry(&self) -> Geometry {
        self.store.geometry()
    }

    fn geometry_around(&self, run: Run) -> Result<Geometry, Flaw> {
        self.store.geometry_around(run)
    }

    fn features(&self) -> Features {
        self.store.features()
    }

    fn logged_data(&self, run: Run) -> Vec<(BlockNo, Arc<Block>)> {
        self.store.cache.lock().logged_within(run).collect()
    }
}

impl Store {
    pub fn view(&self) -> View<'_> {
        View { store: self, header: self.header.read() }
    }

    /// Runs `read` on a view, which it lets go of while slow storage delivers what is missing.
    pub fn look<T>(&self, mut read: impl FnMut(&View<'_>) -> Result<T>) -> Result<T> {
        when_at_hand(|| without_waiting(|| read(&self.view())))
    }

    pub fn geometry(&self) -> Geometry {
        Geometry { total_blocks: self.total_blocks.load(SeqCst), ..self.opened.geometry }
    }

    /// The superblock as it was found at opening.
    pub fn opened(&self) -> &Superblock {
        &self.opened
    }

    pub fn features(&self) -> Features {
        self.opened.features
    }

    pub fn is_draft(&self) -> bool {
        self.is_draft.load(SeqCst)
    }

    pub fn access(&self) -> Access {
        self.access
    }

    pub fn device(&self) -> &dyn Device {
        &*self.device
    }

    pub fn committed(&self) -> JournalPos {
        JournalPos(self.progress.committed.load(SeqCst))
    }

    pub fn flushed(&self) -> JournalPos {
        JournalPos(self.progress.flushed.load(SeqCst))
    }

    pub fn checkpointed(&self) -> JournalPos {
        JournalPos(self.progress.checkpointed.load(SeqCst))
    }

    pub fn unflushed_data_blocks(&self) -> u64 {
        let flushed = self.progress.data_blocks_flushed.load(SeqCst);
        self.progress.data_blocks_committed.load(SeqCst) - flushed
    }

    /// Gives the store a way to ask whether its mount is still there.
    ///
    /// A user may start copying the image as soon as the unmount returns, while the daemon still runs.
    /// If the daemon then commits, the copy may already be past the journal, so that record's blocks
    /// must never go home: the store stops writing after it. If the daemon writes a superblock, the
    /// copy may already have the older one, so no further record may overwrite the journal.
    pub fn watch_attachment(&self, is_attached: impl Fn() -> bool + Send + Sync + 'static) {
        let _ = self.is_attached.set(Box::new(is_attached));
    }

    fn is_detached(&self) -> bool {
        self.is_attached.get().is_some_and(|is_attached| !is_attached())
    }

    /// Whether a copy that is under way may still need the records that checkpoints have given up.
    pub fn may_be_copied(&self) -> bool {
        self.ring_is_frozen.load(SeqCst)
            && self.device.hosted().is_none_or(|host| host.may_be_open_elsewhere())
    }

    pub fn ensure_writable(&self) -> Result<()> {
        match self.halted.get() {
            Some(why) => {
                Err(Error::refused(Errno::EROFS, format!("the volume has turned read-only: {why}")))
            }
            None if !self.access.writes() || self.finished.load(SeqCst) => Err(Errno::EROFS.into()),
            None => Ok(()),
        }
    }

    /// Why the volume turned read-only, if it did.
    pub fn halted(&self) -> Option<&str> {
        self.halted.get().map(String::as_str)
    }

    pub fn halt(&self, why: String) {
        log::error!("{why}; the volume is now read-only");
        let _ = self.halted.set(why);
    }

    pub fn ensure_not_halted(&self) -> Result<()> {
        self.halted().map_or(Ok(()), |why| Err(Error::refused(Errno::EIO, why)))
    }

    /// The host may drop the pages that it failed to write, so no later flush could be believed.
    fn barrier(&self, barrier: Barrier) -> Result<()> {
        self.ensure_not_halted()?;
        if self.is_draft() {
            return Ok(());
        }
        self.counters.flushes.add(1);
        self.device
            .flush(barrier)
            .map_err(Error::from)
            .inspect_err(|error| self.halt(format!("a flush failed ({error})")))
    }

    /// The caller must keep commits out, by a view or by being the only writer.
    pub fn committed_block(&self, at: BlockNo, identity: Identity) -> Result<Arc<Block>> {
        let cached = self.cache.lock().get(at);
        let block = match cached {
            Some(block) => block,
            None => {
                let (block, _) = self.read_accounted_for(at)?;
                self.cache.lock().insert_clean(at, block.clone());
                block
            }
        };
        if block.is(identity) {
            Ok(block)
        } else {
            Err(Flaw("it is not the block that belongs here").at(at))
        }
    }

    /// Reads a block, and treats it as damaged if its stamp is past the end of the journal. That
    /// happens in a copy of a mounted image, whose journal was copied before the block changed.
    fn read_accounted_for(&self, at: BlockNo) -> Result<(Arc<Block>, Identity)> {
        if at.is_inherited() {
            return self.read_inherited(at);
        }
        let (block, identity) = self.read_home(at)?;
        if self.features().contains(Features::STAMPS)
            && block.stamp() > Stamp::reached_at(self.committed())
        {
            if !self.access.tolerates_damage() {
                return Err(PREMATURE.at(at));
            }
            let mut newest = self.premature.lock();
            *newest = Some((block.stamp(), at)).max(*newest);
        }
        Ok((block, identity))
    }

    /// One of the blocks read so far that are newer than the journal.
    pub fn premature_block(&self) -> Option<BlockNo> {
        self.premature.lock().map(|(_, at)| at)
    }

    /// Reads and verifies whatever metadata block is at `at`, as of the last checkpoint or replay.
    pub fn read_home(&self, at: BlockNo) -> Result<(Arc<Block>, Identity)> {
        Flaw::unless(at < self.geometry().end(), "it lies past the end of the volume")
            .map_err(|flaw| flaw.at(at))?;
        let mut block = Arc::new(Block::new_zeroed());
        let bytes = Arc::make_mut(&mut block).as_mut_bytes();
        let is_readable = self.read_replayed(at, bytes)?.is_empty();
        match block.validate(at, self.checksummer) {
            Ok(identity) => Ok((block, identity)),
            Err(_) if self.device.distrust(at.offset()) => self.read_home(at),
            Err(flaw) => Err(if is_readable { flaw } else { UNREADABLE }.at(at)),
        }
    }

    /// Hits and misses of the block cache.
    pub fn cache_use(&self) -> (u64, u64) {
        self.cache.lock().hits_and_misses()
    }
}
