//! A private set of changes to metadata blocks. Dropping it undoes them.

use std::collections::hash_map::Entry;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use nix::errno::Errno;
use parking_lot::MutexGuard;
use rustc_hash::FxHashMap;
use zerocopy::little_endian::U32;

use super::journal::Journal;
use super::{Reader, Store};
use crate::error::{Error, Flaw, Result};
use crate::format::record::{MAX_UNFLUSHED_BLOCKS, RecordBuilder};
use crate::format::{
    BLOCK_BYTES, Block, BlockNo, Features, Geometry, Identity, JournalPos, Run, Stamp, VolumeHeader,
};

/// Larger transactions would keep other writers waiting for no gain.
const MOST_BLOCKS_PER_STEP: u64 = 128;

pub(crate) struct BlockTransaction<'s> {
    store: &'s Store,
    journal: MutexGuard<'s, Journal>,
    header: VolumeHeader,
    changed: FxHashMap<BlockNo, Changed>,
    discarded: Vec<BlockNo>,
    logged: Vec<(BlockNo, Arc<Block>)>,
    record: RecordBuilder,
    data_blocks: u64,
}

struct Changed {
    /// `None` for a block that is made afresh.
    before: Option<Arc<Block>>,
    after: Arc<Block>,
}

pub(crate) enum CommitError {
    /// Nothing happened. Run the transaction again after a checkpoint.
    JournalFull,
    Failed(Error),
}

impl Store {
    /// Starts the only transaction, first catching up on flushes or checkpoints that are overdue.
    pub fn begin(&self) -> Result<BlockTransaction<'_>> {
        if self.cache.lock().is_overfull() {
            self.relieve_cache()?;
        }
        if self.unflushed_data_blocks() > MAX_UNFLUSHED_BLOCKS / 2 {
            self.flush()?;
        }
        let journal = self.journal.lock();
        self.ensure_ours()?;
        let header = self.header.read().clone();
        let (changed, discarded, logged) = Default::default();
        Ok(BlockTransaction {
            store: self,
            journal,
            header,
            changed,
            discarded,
            logged,
            record: RecordBuilder::new(),
            data_blocks: 0,
        })
    }
}

impl Reader for BlockTransaction<'_> {
    fn block(&self, at: BlockNo, identity: Identity) -> Result<Arc<Block>> {
        match self.changed.get(&at) {
            Some(changed) => expect(&changed.after, at, identity).map(|()| changed.after.clone()),
            None => self.store.committed_block(at, identity),
        }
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

    /// As they were before this transaction.
    fn logged_data(&self, run: Run) -> Vec<(BlockNo, Arc<Block>)> {
        self.store.cache.lock().logged_within(run).collect()
    }
}

fn expect(block: &Block, at: BlockNo, identity: Identity) -> Result<()> {
    Flaw::unless(block.is(identity), "it has two uses").map_err(|flaw| flaw.at(at))
}

impl BlockTransaction<'_> {
    pub fn header_mut(&mut self) -> &mut VolumeHeader {
        &mut self.header
    }

    pub fn modify(&mut self, at: BlockNo, identity: Identity) -> Result<&mut Block> {
        let changed = match self.changed.entry(at) {
            Entry::Occupied(entry) => entry.into_mut(),
            Entry::Vacant(entry) => {
                Flaw::unless(!at.is_inherited(), "it cannot be mended from a layer")
                    .map_err(|flaw| flaw.at(at))?;
                let before = self.store.committed_block(at, identity)?;
                entry.insert(Changed { after: before.clone(), before: Some(before) })
            }
        };
        expect(&changed.after, at, identity)?;
        Ok(Arc::make_mut(&mut changed.after))
    }

    /// Starts an empty block at `at`, whatever was there.
    pub fn create(&mut self, at: BlockNo, identity: Identity) -> &mut Block {
        let fresh = Changed { before: None, after: Arc::new(Block::new(at, identity)) };
        Arc::make_mut(&mut self.changed.entry(at).insert_entry(fresh).into_mut().after)
    }

    /// Forgets a metadata block that has been freed.
    pub fn discard(&mut self, at: BlockNo) {
        self.changed.remove(&at);
        self.discarded.push(at);
    }

    /// Lets replay verify data that was written for this transaction.
    pub fn note_written(&mut self, start: BlockNo, checksums: &[U32]) {
        self.record.written(start, checksums);
        self.data_blocks += checksums.len() as u64;
    }

    /// Gives a block of file data new contents, which reach its home at a checkpoint.
    ///
    /// The first record to do so has all of it. Replay then needs nothing of the home, which may
    /// hold neither this nor what an earlier record says was written there.
    pub fn log_data(&mut self, at: BlockNo, contents: Arc<Block>) {
        let before = self.logged_data(Run::new(at, 1)).pop();
        self.record.block(at, before.as_ref().map(|(_, block)| &**block), &contents);
        self.logged.push((at, contents));
    }

    /// Tells replay that it need not verify these data blocks if it gets this far. Returns whether
    /// live records change any of them, which must then not be reused before a checkpoint.
    pub fn note_freed(&mut self, run: Run) -> bool {
        self.record.freed(run);
        let logged = self.logged_data(run);
        self.discarded.extend(logged.iter().map(|(at, _)| *at));
        !logged.is_empty()
    }

    /// Whether work that proceeds in steps should commit now, to stay well within the journal.
    pub fn is_large(&self) -> bool {
        let size = (self.changed.len() + self.discarded.len() / 16) as u64
            + self.record.len() / BLOCK_BYTES;
        let room = match self.journal.ring == self.geometry().journal() && !self.store.is_draft() {
            // On a full host, the rest of a large fixed journal is of no use.
            true => self.geometry().backed_journal().len,
            false => self.store.journal_blocks(),
        };
        size >= (room / 4).clamp(8, MOST_BLOCKS_PER_STEP)
    }

    /// Returns the position that a flush must reach to make this durable.
    pub fn commit(mut self) -> Result<JournalPos, CommitError> {
        let store = self.store;
        self.describe_blocks().map_err(CommitError::Failed)?;
        if self.record.is_empty() {
            return Ok(store.committed());
        }
        if !store.has_room(&self.journal, &self.record) {
            return Err(CommitError::JournalFull);
        }
        if store.ring_is_frozen.load(SeqCst) {
            store.finish();
            return Err(CommitError::Failed(Errno::EROFS.into()));
        }

        // The commit point: from here on, killing the process loses nothing.
        store.append(&mut self.journal, &mut self.record).map_err(CommitError::Failed)?;

        if store.is_detached() {
            store.finished.store(true, SeqCst);
        }
        Ok(self.publish())
    }

    fn describe_blocks(&mut self) -> Result<()> {
        if self.header != *self.store.header.read() {
            let header = self.header.clone();
            *self
                .modify(self.geometry().volume_header(), Identity::VOLUME_HEADER)?
                .volume_header_mut() = header;
        }
        self.changed.retain(|_, Changed { before, after }| {
            before.as_ref().is_none_or(|before| before.body() != after.body())
        });
        let has_stamps = self.features().contains(Features::STAMPS);
        for (at, changed) in &mut self.changed {
            let after = Arc::make_mut(&mut changed.after);
            if has_stamps {
                after.set_stamp(Stamp::of_record_at(self.journal.head));
            }
            after.set_checksum(self.store.checksummer);
            self.record.block(*at, changed.before.as_deref(), after);
        }
        Ok(())
    }

    fn publish(self) -> JournalPos {
        let store = self.store;
        // Before anyone can see the change, so that an fsync that follows it covers it.
        store.progress.committed.store(self.journal.head.0, SeqCst);
        store.progress.data_blocks_committed.fetch_add(self.data_blocks, SeqCst);
        store.counters.transactions.add(1);
        let mut header = store.header.write();
        let mut cache = store.cache.lock();
        *header = self.header;
        for (at, block) in self.logged {
            cache.insert_logged(at, block, self.journal.head);
        }
        for at in self.discarded {
            cache.remove(at);
        }
        for (at, changed) in self.changed {
            cache.insert_dirty(at, changed.after);
        }
        self.journal.head
    }
}
