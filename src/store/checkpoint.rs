//! Writing blocks home, so that the journal can give up their records.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use zerocopy::IntoBytes;

use super::{Journal, Store};
use crate::device::Barrier;
use crate::error::Result;
use crate::format::{BLOCK_SIZE, BaseName, Block, BlockNo, Run, SUPERBLOCK_BYTES, Superblock};

const MOST_BLOCKS_PER_WRITE: usize = 64;

impl Store {
    /// Whether a checkpoint in the background would spare writers from waiting for one.
    pub fn wants_checkpoint(&self) -> bool {
        let live = self.committed().0.saturating_sub(self.checkpointed().0);
        live * 2 > self.progress.ring_bytes.load(SeqCst) || self.cache.lock().is_half_dirty()
    }

    /// Writes home everything committed so far. Transactions go on meanwhile.
    pub fn checkpoint(&self) -> Result<()> {
        self.checkpoint_with(&mut self.superblock.lock(), |_| {})
    }

    /// Waits for a running checkpoint, and makes another only if that was not enough.
    pub(super) fn relieve_cache(&self) -> Result<()> {
        let mut superblock = self.superblock.lock();
        if self.cache.lock().is_overfull() {
            self.checkpoint_with(&mut superblock, |_| {})
        } else {
            Ok(())
        }
    }

    /// Changes the ceiling. Before lowering it, the caller has emptied the blocks that go.
    pub fn set_total_blocks(&self, total_blocks: u64) -> Result<()> {
        let mut superblock = self.superblock.lock();
        let outcome =
            self.checkpoint_with(&mut superblock, |next| next.geometry.total_blocks = total_blocks);
        match &outcome {
            Ok(()) => self.total_blocks.store(total_blocks, SeqCst),
            Err(error) => self.halt(format!("resizing failed ({error})")),
        }
        outcome
    }

    /// Checkpoints, and starts the journal afresh in `run`, which are free blocks that the image is
    /// long enough for. The caller keeps other writers out.
    pub fn move_journal(&self, run: Run) -> Result<()> {
        self.checkpoint_with(&mut self.superblock.lock(), |next| next.restart_journal(Some(run)))
    }

    /// Where the superblock says that the journal has moved to.
    pub fn moved_journal(&self) -> Option<Run> {
        self.superblock.lock().moved_journal
    }

    /// For a repair: moves the journal's position past the newest stamp that has been read, so that
    /// no such block counts as premature any more. The caller keeps other writers out.
    pub fn accept_premature_blocks(&self) -> Result<()> {
        let Some((stamp, _)) = self.premature.lock().take() else { return Ok(()) };
        self.checkpoint_with(&mut self.superblock.lock(), |next| {
            next.tail = next.tail.max(stamp.position());
            next.restart_journal(next.moved_journal);
        })
    }

    /// Checkpoints, takes the journal back to the start of its fixed place, and records that the
    /// image need not go past `end`. With `closing`, also marks it as closed; then
    /// [`Store::finish`] must follow. The caller keeps other writers out until then.
    pub fn settle(&self, end: Option<BlockNo>, closing: bool) -> Result<()> {
        let mut superblock = self.superblock.lock();
        let is_sparse = self.journal_is_sparse();
        if closing && self.is_draft.swap(false, SeqCst) {
            self.barrier_for_homes()?;
        }
        self.checkpoint_with(&mut superblock, |next| {
            if is_sparse {
                next.restart_journal(None);
            }
            if closing {
                (next.in_use, next.holder) = (false, None);
            }
            next.image_len = end.map_or(next.image_len, |end| next.image_len.min(end.offset().0));
        })
    }

    /// Cuts the image off at `end`, which is no lower than [`Store::settle`] has just been told.
    pub fn shorten(&self, end: BlockNo) -> Result<()> {
        // A checkpoint in between could have recorded the old length again.
        let (superblock, _flushing) = (self.superblock.lock(), self.flushing.lock());
        let len = end.offset().0.max(superblock.image_len);
        if len < self.device.len() {
            self.progress.durable_len.fetch_min(len, SeqCst);
            self.device.shorten(len)?;
        }
        Ok(())
    }

    /// Refuses all further writing.
    pub fn finish(&self) {
        self.finished.store(true, SeqCst);
    }

    fn checkpoint_with(
        &self,
        current: &mut Superblock,
        edit: impl FnOnce(&mut Superblock),
    ) -> Result<()> {
        let mut next = current.clone();
        let (committed, blocks) = {
            let journal = self.journal.lock();
            self.ensure_writable()?;
            (next.tail, next.tail_link) = (journal.head, journal.link);
            (self.committed(), self.cache.lock().begin_checkpoint())
        };
        let head = next.tail;
        let written = self
            .flush_through(committed, Barrier::BeforeHomes)
            .and_then(|()| self.verify_tenure())
            .and_then(|()| self.write_homes(blocks));
        self.cache.lock().end_checkpoint(written.is_ok());
        written?;

        next.image_len = self.progress.durable_len.load(SeqCst);
        edit(&mut next);
        if next.moved_journal.is_some_and(|run| run.end().offset().0 > next.image_len) {
            // The superblock must record a length that covers the moved journal, so that length is made
            // durable first. Otherwise a copy that ends before the journal could pass for whole.
            self.barrier_for_homes()?;
            next.image_len = self.progress.durable_len.load(SeqCst);
        }
        if next != *current {
            self.verify_tenure()?;
            self.counters.checkpoints.add(1);
            let restarts = next.tail != head || next.journal() != current.journal();
            self.write_superblock(current, next, restarts)?;
        }
        Ok(())
    }

    fn write_homes(&self, mut blocks: Vec<(BlockNo, Arc<Block>)>) -> Result<()> {
        if blocks.is_empty() {
            return Ok(());
        }
        blocks.sort_unstable_by_key(|(at, _)| *at);
        let mut buf = Vec::with_capacity(blocks.len().min(MOST_BLOCKS_PER_WRITE) * BLOCK_SIZE);
        for row in
            blocks.chunk_by(|a, b| a.0 + 1 == b.0).flat_map(|row| row.chunks(MOST_BLOCKS_PER_WRITE))
        {
            buf.clear();
            row.iter().for_each(|(_, block)| buf.extend_from_slice(block.as_bytes()));
            self.device.write(row[0].0.offset(), &buf)?;
            self.counters.bytes_written.add(buf.len() as u64);
        }
        self.barrier_for_homes()
    }

    pub(super) fn barrier_for_homes(&self) -> Result<()> {
        let _flushing = self.flushing.lock();
        let len = self.device.len();
        self.barrier(Barrier::AfterHomes)?;
        self.progress.durable_len.store(len, SeqCst);
        Ok(())
    }

    /// Writes the copies in turn, so that one is always whole. The second needs no flush of its own.
    /// If the journal `restarts`, no record may be made meanwhile.
    pub(super) fn write_superblock(
        &self,
        current: &mut Superblock,
        mut next: Superblock,
        restarts: bool,
    ) -> Result<()> {
        current.sequence += 1;
        next.sequence = current.sequence;
        // A whole block, so that the host need not read the rest, which it may be unable to.
        let mut block = [0; BLOCK_SIZE];
        block[..SUPERBLOCK_BYTES].copy_from_slice(&next.encode());
        if !self.base_name.is_empty() {
            let name = BaseName::encode(&self.base_name);
            block[SUPERBLOCK_BYTES..][..name.len()].copy_from_slice(&name);
        }
        let write = |at: BlockNo| match self.is_draft() {
            true => Ok(()),
            false => self.device.write(at.offset(), &block),
        };
        let [first, second] = Superblock::COPIES;
        write(first).inspect_err(|error| {
            // The failed write may have landed or not. Replay could then start from either
            // superblock, so there is no safe place for the next record.
            if restarts {
                self.halt(format!("the superblock could not be written ({error})"));
            }
        })?;
        {
            // The host reports a lost write to one flush only, so flushes must not overlap.
            let _flushing = self.flushing.lock();
            self.barrier(Barrier::Superblock)?;
            if restarts {
                self.restart_at(&next);
            }
        }
        self.ring_is_frozen.store(self.is_detached(), SeqCst);
        self.progress.checkpointed.store(next.tail.0, SeqCst);
        self.cache.lock().retire_logged(next.tail);
        *current = next;
        let written = write(second);
        if !self.is_draft() {
            self.note_superblock(current);
        }
        Ok(written?)
    }

    /// Takes up the empty journal that `superblock` describes.
    pub(super) fn restart_at(&self, superblock: &Superblock) {
        *self.journal.lock() = Journal::empty(superblock);
        let progress = &self.progress;
        progress.ring_bytes.store(superblock.journal().bytes(), SeqCst);
        for position in [&progress.checkpointed, &progress.flushed, &progress.committed] {
            position.store(superblock.tail.0, SeqCst);
        }
    }
}
