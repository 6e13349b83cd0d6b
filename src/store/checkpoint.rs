//! Writing blocks home, so that the journal can give up their records.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use zerocopy::IntoBytes;

use super::Store;
use crate::device::Barrier;
use crate::error::Result;
use crate::format::{BLOCK_SIZE, Block, BlockNo, Superblock};

const MOST_BLOCKS_PER_WRITE: usize = 64;

impl Store {
    /// Whether a checkpoint in the background would spare writers from waiting for one.
    pub fn wants_checkpoint(&self) -> bool {
        let live = self.committed().0.saturating_sub(self.checkpointed().0);
        live * 2 > self.geometry().journal_bytes() || self.cache.lock().is_half_dirty()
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

    /// Checkpoints and cuts the image off at `end`. With `closing`, also marks it as closed; then
    /// [`Store::finish`] must follow. The caller keeps other writers out until then.
    pub fn settle(&self, end: Option<BlockNo>, closing: bool) -> Result<()> {
        let mut superblock = self.superblock.lock();
        let len = end.map(|end| end.offset().0).filter(|len| *len < self.device.len());
        self.checkpoint_with(&mut superblock, |next| {
            next.in_use = !closing;
            next.image_len = len.unwrap_or(next.image_len);
        })?;
        if let Some(len) = len {
            let _flushing = self.flushing.lock();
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
        let written = self
            .flush_through(committed, Barrier::BeforeHomes)
            .and_then(|()| self.write_homes(blocks));
        self.cache.lock().end_checkpoint(written.is_ok());
        written?;

        next.image_len = self.progress.durable_len.load(SeqCst);
        edit(&mut next);
        if next != *current {
            self.counters.checkpoints.add(1);
            self.write_superblock(current, next)?;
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
    pub(super) fn write_superblock(
        &self,
        current: &mut Superblock,
        mut next: Superblock,
    ) -> Result<()> {
        current.sequence += 1;
        next.sequence = current.sequence;
        let bytes = next.encode();
        let [first, second] = Superblock::COPIES;
        self.device.write(first.offset(), &bytes)?;
        {
            // The host reports a lost write to one flush only, so flushes must not overlap.
            let _flushing = self.flushing.lock();
            self.barrier(Barrier::Superblock)?;
        }
        self.ring_is_frozen.store(self.is_detached(), SeqCst);
        self.progress.checkpointed.store(next.tail.0, SeqCst);
        *current = next;
        Ok(self.device.write(second.offset(), &bytes)?)
    }
}
