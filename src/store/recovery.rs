//! Finding the last state that a crash left whole.
//!
//! Records and their data reach the disk in any order. Replay follows the chain of records, checks
//! the data of those past the last known flush, and keeps the longest prefix at whose end every
//! data block still in use is right. Blocks that the prefix has freed may hold anything, which is
//! why a freed data block can be reused as soon as its release has been flushed.

use std::collections::BTreeSet;
use std::ops::Range;

use zerocopy::little_endian::U32;

use super::media::{ROTTEN, read_blocks, verify};
use crate::device::Device;
use crate::error::Result;
use crate::format::record::{
    ALIGNMENT, Change, HEADER_BYTES, MAX_UNFLUSHED_BLOCKS, RecordHeader, for_each_span,
};
use crate::format::{BLOCK_BYTES, BLOCK_SIZE, BlockNo, Checksummer, JournalPos, Superblock};

const READ_AHEAD: usize = 1 << 20;

/// The accepted records, kept as they are and applied to each block when it is read.
pub(super) struct Replayed {
    bytes: Vec<u8>,
    /// Sorted by block, and for each block in the order of the journal.
    patches: Vec<Patch>,
    /// Where the last accepted record ends.
    pub end: JournalPos,
    /// How long the image is known to have been.
    pub image_len: u64,
    /// The chain breaks within records that had been flushed: fsynced work is lost.
    pub is_damaged: bool,
}

struct Patch {
    block: BlockNo,
    fresh: bool,
    spans: Range<u32>,
}

impl Replayed {
    pub fn load(device: &dyn Device, superblock: &Superblock) -> Result<Self> {
        let mut ring = Ring::read(device, superblock)?;
        let (records, flushed) = ring.follow_chain();
        let end = records.last().map_or(0, |record| record.end as usize);
        let mut replayed = Replayed {
            is_damaged: ring.is_unreadable_at(end) || ring.has_witness_of_flush_past(end),
            end: superblock.tail,
            bytes: Vec::new(),
            patches: Vec::new(),
            image_len: superblock.image_len,
        };
        ring.bytes.truncate(end);
        ring.bytes.shrink_to_fit();
        let mut data = DataCheck { device, wrong: BTreeSet::new(), checked: 0, buf: Vec::new() };
        let mut accepted = 0;
        for record in &records {
            let record = record.start as usize..record.end as usize;
            let mut body = &ring.bytes[record.start + HEADER_BYTES..record.end];
            loop {
                let change = match Change::take(&mut body, superblock.geometry) {
                    Ok(Some(change)) => change,
                    Ok(None) => break,
                    Err(_) => {
                        replayed.is_damaged = true;
                        return Ok(replayed.keep(accepted, ring.bytes));
                    }
                };
                match change {
                    Change::Block { at, fresh, spans } => {
                        if fresh {
                            data.wrong.remove(&at);
                        }
                        let spans_end = record.end - body.len();
                        replayed.patches.push(Patch {
                            block: at,
                            fresh,
                            spans: (spans_end - spans.len()) as u32..spans_end as u32,
                        });
                    }
                    Change::Written { start, checksums } if record.end > flushed => {
                        data.checked += checksums.len() as u64;
                        // No writer leaves this much unflushed.
                        if data.checked > MAX_UNFLUSHED_BLOCKS {
                            replayed.is_damaged = true;
                            return Ok(replayed.keep(accepted, ring.bytes));
                        }
                        data.verify(start, checksums)?
                    }
                    Change::Written { .. } => {}
                    Change::Freed(run) => {
                        data.wrong.extract_if(run.start..run.end(), |_| true).for_each(drop)
                    }
                }
            }
            if data.wrong.is_empty() {
                accepted = replayed.patches.len();
                replayed.end = superblock.tail + record.end as u64;
                replayed.image_len =
                    ring.header_at(record.start).map_or(0, |header| header.image_len.get());
            }
        }
        Ok(replayed.keep(accepted, ring.bytes))
    }

    fn keep(mut self, patches: usize, bytes: Vec<u8>) -> Self {
        self.patches.truncate(patches);
        self.patches.sort_unstable_by_key(|patch| (patch.block, patch.spans.start));
        Replayed { bytes, ..self }
    }

    /// Brings a block up to date from any mixture of the versions that it has had since the tail.
    /// Returns whether a record rebuilt it from zeros, so that its old bytes do not matter.
    pub fn apply(&self, at: BlockNo, block: &mut [u8]) -> bool {
        let mut is_rebuilt = false;
        let first = self.patches.partition_point(|patch| patch.block < at);
        for patch in self.patches[first..].iter().take_while(|patch| patch.block == at) {
            if patch.fresh {
                block.fill(0);
                is_rebuilt = true;
            }
            let spans = &self.bytes[patch.spans.start as usize..patch.spans.end as usize];
            // Spans were validated when they were loaded.
            let _ = for_each_span(spans, |offset, bytes| {
                block[offset..][..bytes.len()].copy_from_slice(bytes)
            });
        }
        is_rebuilt
    }

    /// The blocks that the journal changes, in order.
    pub fn blocks(&self) -> Vec<BlockNo> {
        self.patches.chunk_by(|a, b| a.block == b.block).map(|patches| patches[0].block).collect()
    }
}

/// One turn of the journal from its tail on. Indices count from the tail.
struct Ring<'a> {
    superblock: &'a Superblock,
    checksummer: Checksummer,
    bytes: Vec<u8>,
    unreadable: Vec<BlockNo>,
}

impl<'a> Ring<'a> {
    fn read(device: &dyn Device, superblock: &'a Superblock) -> Result<Self> {
        let run = superblock.journal();
        let mut bytes = vec![0; run.bytes() as usize];
        let unreadable = read_blocks(device, run.start, &mut bytes)?;
        bytes.rotate_left((superblock.tail.0 % run.bytes()) as usize);
        Ok(Ring { superblock, checksummer: superblock.journal_checksummer(), bytes, unreadable })
    }

    /// Whether a bad sector may hide a record at `index`.
    fn is_unreadable_at(&self, index: usize) -> bool {
        let len = self.header_at(index).map_or(HEADER_BYTES, |header| header.len());
        let (run, start) = (self.superblock.journal(), self.superblock.tail.0 + index as u64);
        (start / BLOCK_BYTES..(start + len as u64).div_ceil(BLOCK_BYTES))
            .take(run.len as usize)
            .any(|block| self.unreadable.binary_search(&(run.start + block % run.len)).is_ok())
    }

    fn header_at(&self, index: usize) -> Option<RecordHeader> {
        RecordHeader::peek(
            self.bytes.get(index..)?,
            self.superblock.epoch,
            self.superblock.tail + index as u64,
        )
    }

    fn is_intact(&self, index: usize, header: RecordHeader) -> bool {
        let record = self.bytes.get(index..index + header.len());
        record.is_some_and(|record| header.checksum == self.checksummer.over(record))
    }

    fn flushed_index(&self, header: RecordHeader) -> usize {
        header.flushed.get().saturating_sub(self.superblock.tail.0) as usize
    }

    /// The records that follow on from the tail, and how far they are known to have been flushed.
    fn follow_chain(&self) -> (Vec<Range<u32>>, usize) {
        let (mut records, mut index, mut link, mut flushed) =
            (Vec::new(), 0, self.superblock.tail_link, 0);
        while let Some(header) = self.header_at(index).filter(|header| header.link == link)
            && self.is_intact(index, header)
        {
            records.push(index as u32..(index + header.len()) as u32);
            (index, link, flushed) =
                (index + header.len(), header.checksum.get(), self.flushed_index(header));
        }
        (records, flushed)
    }

    /// Whether a record beyond the break at `end` says that the broken one had been flushed.
    fn has_witness_of_flush_past(&self, end: usize) -> bool {
        // Crafted headers could otherwise make each step checksum the whole ring.
        let mut tries_left = 16;
        let mut index = end;
        while index < self.bytes.len() && tries_left > 0 {
            match self.header_at(index) {
                Some(header) if self.is_intact(index, header) => {
                    if self.flushed_index(header) > end {
                        return true;
                    }
                    index += header.len();
                }
                found => {
                    tries_left -= usize::from(found.is_some());
                    index += ALIGNMENT;
                }
            }
        }
        false
    }
}

/// The data blocks that do not hold what the records so far say they should.
struct DataCheck<'a> {
    device: &'a dyn Device,
    wrong: BTreeSet<BlockNo>,
    checked: u64,
    buf: Vec<u8>,
}

impl DataCheck<'_> {
    fn verify(&mut self, mut at: BlockNo, checksums: &[U32]) -> Result<()> {
        for expected in checksums.chunks(READ_AHEAD / BLOCK_SIZE) {
            self.buf.resize(expected.len() * BLOCK_SIZE, 0);
            let sums = expected.iter().map(|sum| sum.get());
            let unreadable = read_blocks(self.device, at, &mut self.buf)?;
            let flaws = verify(at, &self.buf, &unreadable, sums);
            // A bad sector says nothing of a crash, and must not cost the records after it.
            self.wrong.extend(flaws.into_iter().filter(|it| it.1 == ROTTEN).map(|(at, _)| at));
            at += expected.len() as u64;
        }
        Ok(())
    }
}
