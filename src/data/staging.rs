//! File data on its way into the image.
//!
//! It is copied and checksummed outside the writer's lock, into blocks that nothing points to yet.
//! A transaction then adopts it. So a block is written once between its allocation and its release.

use zerocopy::little_endian::U32;

use crate::alloc::{Disk, Lease, Need, Placement, Txn};
use crate::device::Offset;
use crate::error::Result;
use crate::format::{BLOCK_BYTES, BLOCK_SIZE, Extent, FileBlock, Run, checksum};

/// The host is asked to start writing each time a long write completes this much of the image.
const WRITEBACK_BYTES: u64 = 4 << 20;

/// Dropping it before [`Staged::commit`] frees its blocks, so the disk's writer may not be held then.
pub(crate) struct Staged<'d> {
    lease: Lease<'d>,
    extents: Vec<Extent>,
    /// Of the blocks of all the extents.
    crcs: Vec<U32>,
}

impl Disk {
    pub fn stage(&self) -> Staged<'_> {
        Staged { lease: Lease::new(self), extents: Vec::new(), crcs: Vec::new() }
    }
}

impl Staged<'_> {
    /// Writes whole blocks to newly allocated ones.
    pub fn write(&mut self, mut placement: Placement, mut data: &[u8]) -> Result<()> {
        while !data.is_empty() {
            let run = self.lease.take(placement, (data.len() / BLOCK_SIZE) as u64)?;
            let part;
            (part, data) = data.split_at(run.bytes() as usize);
            self.write_to(placement.first, run, part)?;
            (placement.first, placement.goal) = (placement.first + run.len, Some(run.end()));
        }
        Ok(())
    }

    /// Writes whole blocks to a run that is the caller's already, and has never been written.
    pub fn write_to(&mut self, first: FileBlock, run: Run, data: &[u8]) -> Result<()> {
        let disk = self.lease.disk;
        let (device, at) = (disk.store.device(), run.start.offset());
        disk.store.ensure_ours()?;
        if let Err(error) = device.write(at, data) {
            disk.writer().reclaim_after(error.into())?;
            device.write(at, data)?;
        }
        disk.store.counters.bytes_written.add(run.bytes());
        let completed = (at.0 + run.bytes()) / WRITEBACK_BYTES * WRITEBACK_BYTES;
        if completed > at.0 && run.bytes() >= 16 * BLOCK_BYTES {
            device.start_writeback(Offset(completed - WRITEBACK_BYTES), WRITEBACK_BYTES);
        }
        self.crcs.extend(data.chunks(BLOCK_SIZE).map(|block| U32::new(checksum(block))));
        self.extents.push(Extent::written(first, run));
        Ok(())
    }

    /// Runs a transaction that owns the staged blocks, and must [`super::extents::adopt`] them all.
    pub fn commit<T>(self, change: impl FnMut(&mut Txn<'_>, &[Extent]) -> Result<T>) -> Result<T> {
        self.commit_then(change, |value| value)
    }

    /// Like [`Staged::commit`], and runs `then` before any other transaction can start.
    pub fn commit_then<T, U>(
        self,
        mut change: impl FnMut(&mut Txn<'_>, &[Extent]) -> Result<T>,
        then: impl FnOnce(T) -> U,
    ) -> Result<U> {
        let Staged { lease, extents, crcs } = self;
        let change = |txn: &mut Txn<'_>| {
            let mut rest = &crcs[..];
            for extent in &extents {
                let these;
                (these, rest) = rest.split_at(extent.run.len as usize);
                txn.record_data(extent.run.start, these)?;
            }
            let value = change(txn, &extents)?;
            if !extents.is_empty() && txn.only_replaces_data() {
                txn.declare(Need::Overwrite);
            }
            Ok(value)
        };
        lease.commit(change, then)
    }
}
