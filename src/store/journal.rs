//! Appending to the ring of records, and making them durable.

use std::ops::Range;
use std::sync::atomic::Ordering::SeqCst;

use super::Store;
use crate::device::{Barrier, Offset, backing};
use crate::error::Result;
use crate::format::record::{Postmark, RecordBuilder};
use crate::format::{BLOCK_BYTES, Checksummer, Geometry, JournalPos, Run, Superblock};

/// See [`Store::fill_ahead`].
const STRETCH_BYTES: u64 = 16 * BLOCK_BYTES;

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
            if self.device.fetches_before_writing() {
                self.fill_ahead(journal, bytes.len() as u64);
            }
            for (at, part) in ring_pieces(journal.ring, journal.head, bytes.len()) {
                self.device.write(at, &bytes[part])?;
            }
            self.counters.bytes_written.add(bytes.len() as u64);
        }
        journal.head += bytes.len() as u64;
        journal.link = checksum;
        Ok(())
    }

    /// Writes whole blocks of filler ahead of a record of `len` bytes that enters a new stretch of
    /// the ring, so that the host need not fetch them. It only saves time, so it may fail.
    fn fill_ahead(&self, journal: &Journal, len: u64) {
        let (first, needed) = (journal.head.0.next_multiple_of(BLOCK_BYTES), journal.head.0 + len);
        let free_end = (self.checkpointed().0 + journal.ring.bytes()) / BLOCK_BYTES * BLOCK_BYTES;
        let enters_stretch = journal.head.0.next_multiple_of(STRETCH_BYTES) < needed;
        if enters_stretch && !self.ring_is_frozen.load(SeqCst) {
            let len = needed.next_multiple_of(STRETCH_BYTES).min(free_end).saturating_sub(first);
            for (at, part) in ring_pieces(journal.ring, JournalPos(first), len as usize) {
                if backing::fill(&*self.device, at, part.len() as u64).is_ok() {
                    self.counters.bytes_written.add(part.len() as u64);
                }
            }
        }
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
