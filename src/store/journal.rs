//! Appending to the ring of records, and making them durable.

use std::ops::Range;
use std::sync::atomic::Ordering::SeqCst;

use super::Store;
use crate::device::{Barrier, Offset};
use crate::error::Result;
use crate::format::record::{RecordBuilder, Stamp};
use crate::format::{Geometry, JournalPos};

/// Host storage is set aside this far ahead, so that files can still be deleted on a full host.
const HOST_HEADROOM: u64 = 512 << 10;

#[derive(Default)]
pub(super) struct Journal {
    pub epoch: u64,
    pub head: JournalPos,
    /// The checksum of the last record.
    pub link: u32,
    /// How much of the ring's start is known to have host storage.
    pub backed: u64,
}

/// Where `len` bytes at `position` lie: in one piece, or in two if they wrap.
pub(super) fn ring_pieces(
    geometry: Geometry,
    position: JournalPos,
    len: usize,
) -> impl Iterator<Item = (Offset, Range<usize>)> {
    let (start, within) =
        (geometry.journal().start.offset(), position.0 % geometry.journal_bytes());
    let first = len.min((geometry.journal_bytes() - within) as usize);
    [(start + within, 0..first), (start, first..len)]
        .into_iter()
        .filter(|(_, part)| !part.is_empty())
}

impl Store {
    pub(super) fn has_room(&self, journal: &Journal, record: &RecordBuilder) -> bool {
        journal.head - self.checkpointed() + record.len() <= self.geometry().journal_bytes()
    }

    pub(super) fn back_journal(&self, journal: &mut Journal, record: &RecordBuilder) -> Result<()> {
        let geometry = self.geometry();
        let needed = (journal.head.0 + record.len() + HOST_HEADROOM).min(geometry.journal_bytes());
        if journal.backed < needed {
            let end = (needed + HOST_HEADROOM).min(geometry.journal_bytes());
            self.device.reserve(
                geometry.journal().start.offset() + journal.backed,
                end - journal.backed,
            )?;
            journal.backed = end;
        }
        Ok(())
    }

    /// After a failure the head stays, so the next record overwrites whatever landed.
    pub(super) fn append(&self, journal: &mut Journal, record: &mut RecordBuilder) -> Result<()> {
        let stamp = Stamp {
            link: journal.link,
            epoch: journal.epoch,
            position: journal.head,
            flushed: self.flushed(),
            image_len: self.progress.durable_len.load(SeqCst),
        };
        let (bytes, checksum) = record.finish(stamp, self.seal);
        for (at, part) in ring_pieces(self.geometry(), journal.head, bytes.len()) {
            self.device.write(at, &bytes[part])?;
        }
        self.counters.bytes_written.add(bytes.len() as u64);
        journal.head += bytes.len() as u64;
        journal.link = checksum;
        Ok(())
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

    /// Tells replay of the flush, so that later rot in what it covered is reported as damage and not
    /// taken for a torn write. Nothing else depends on the mark, so it may fail.
    fn mark_flush(&self) {
        let (mut journal, mut mark) = (self.journal.lock(), RecordBuilder::new());
        // A copy that missed the record which finished the store would take the mark for rot.
        if self.has_room(&journal, &mark) && !self.finished.load(SeqCst) {
            let _ = self.append(&mut journal, &mut mark);
        }
    }
}
