//! Appending to the ring of records, and making them durable.

use std::borrow::Cow;
use std::ops::Range;
use std::sync::atomic::Ordering::SeqCst;

use super::Store;
use crate::device::backing::FILLER;
use crate::device::{Barrier, Offset};
use crate::error::Result;
use crate::format::record::{Postmark, RecordBuilder};
use crate::format::{BLOCK_BYTES, Checksummer, Geometry, JournalPos, Run, Superblock};

pub(super) struct Journal {
    pub epoch: u64,
    pub head: JournalPos,
    /// The checksum of the last record.
    pub link: u32,
    pub ring: Run,
    checksummer: Checksummer,
}

impl Journal {
    pub fn empty(superblock: &Superblock) -> Self {
        Journal {
            epoch: superblock.epoch,
            head: superblock.tail,
            link: superblock.tail_link,
            ring: superblock.journal(),
            checksummer: superblock.journal_checksummer(),
        }
    }
}

/// Where `len` bytes at `position` lie: in one piece, or in two if they wrap.
fn ring_pieces(
    ring: Run,
    position: JournalPos,
    len: usize,
) -> impl Iterator<Item = (Offset, Range<usize>)> {
    let (start, within) = (ring.start.offset(), position.0 % ring.bytes());
    let first = len.min((ring.bytes() - within) as usize);
    [(start + within, 0..first), (start, first..len)]
        .into_iter()
        .filter(|(_, part)| !part.is_empty())
}

impl Store {
    /// How large the journal is just now. A draft has none to fill.
    pub fn journal_blocks(&self) -> u64 {
        if self.is_draft() {
            Geometry::MAX_JOURNAL_BLOCKS
        } else {
            self.progress.ring_bytes.load(SeqCst) / BLOCK_BYTES
        }
    }

    /// Whether the journal has moved, or has advanced in a fixed place that partly lacks host
    /// storage. The next record may then need new storage; [`Store::settle`] ends that by
    /// restarting the journal.
    pub fn journal_is_sparse(&self) -> bool {
        let journal = self.journal.lock();
        let is_at_start = journal.head.0.is_multiple_of(journal.ring.bytes());
        journal.ring != self.geometry().journal() || !self.journal_is_backed && !is_at_start
    }

    pub(super) fn has_room(&self, journal: &Journal, record: &RecordBuilder) -> bool {
        self.is_draft() || journal.head - self.checkpointed() + record.len() <= journal.ring.bytes()
    }

    /// After a failure the head stays, so the next record overwrites whatever landed.
    pub(super) fn append(&self, journal: &mut Journal, record: &mut RecordBuilder) -> Result<()> {
        let postmark = Postmark {
            link: journal.link,
            epoch: journal.epoch,
            position: journal.head,
            flushed: self.flushed(),
            image_len: self.progress.durable_len.load(SeqCst),
        };
        let (bytes, checksum) = record.finish(postmark, journal.checksummer);
        if !self.is_draft() {
            let written = self.with_rest_of_block(journal, bytes);
            for (at, part) in ring_pieces(journal.ring, journal.head, written.len()) {
                self.device.write(at, &written[part])?;
            }
            self.counters.bytes_written.add(written.len() as u64);
        }
        journal.head += bytes.len() as u64;
        journal.link = checksum;
        Ok(())
    }

    /// A record that is the first to enter a block fills it, where the host would otherwise wait
    /// for the block's old bytes. The filler never reaches a live record.
    fn with_rest_of_block<'r>(&self, journal: &Journal, record: &'r [u8]) -> Cow<'r, [u8]> {
        let end = JournalPos((journal.head.0 + record.len() as u64).next_multiple_of(BLOCK_BYTES));
        let mut bytes = Cow::Borrowed(record);
        if self.device.fetches_before_writing()
            && end - journal.head >= BLOCK_BYTES
            && end - self.checkpointed() <= journal.ring.bytes()
        {
            bytes.to_mut().resize((end - journal.head) as usize, FILLER);
        }
        bytes
    }

    /// Flushes, and then verifies that the image is still this writer's. Use it for `fsync`: a
    /// flush alone also succeeds on an image that has been deleted or taken over.
    pub fn sync(&self) -> Result<()> {
        self.flush().and_then(|()| self.verify_tenure())
    }

    /// Makes everything committed so far durable.
    pub fn flush(&self) -> Result<()> {
        self.flush_through(self.committed(), Barrier::Commit)
    }

    pub(super) fn flush_through(&self, wanted: JournalPos, barrier: Barrier) -> Result<()> {
        if self.flushed() >= wanted {
            return Ok(());
        }
        let _flushing = self.flushing.lock();
        if self.flushed() >= wanted {
            return Ok(());
        }
        // Read before the position, so that it counts no block of a later record.
        let data_blocks = self.progress.data_blocks_committed.load(SeqCst);
        let (committed, len) = (self.committed(), self.device.len());
        self.barrier(barrier)?;
        self.progress.durable_len.store(len, SeqCst);
        self.progress.flushed.store(committed.0, SeqCst);
        self.progress.data_blocks_flushed.store(data_blocks, SeqCst);
        if barrier == Barrier::Commit {
            self.mark_flush();
        }
        Ok(())
    }

    /// Appends an empty record, whose header says how far the journal has been flushed. If replay
    /// then finds a bad record before that point, it reports damage, and does not take it for a write
    /// that a crash tore. Nothing else depends on this record, so writing it may fail.
    fn mark_flush(&self) {
        let (mut journal, mut mark) = (self.journal.lock(), RecordBuilder::new());
        // None may follow the last record of a closing image. `cp` could read the place of that record
        // before it is written and this one afterwards, and the copy would then look damaged.
        if self.has_room(&journal, &mark) && !self.finished.load(SeqCst) {
            let _ = self.append(&mut journal, &mut mark);
        }
    }
}
