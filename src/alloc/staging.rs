//! File data on its way into the image.
//!
//! It is copied and checksummed outside the writer's lock, into blocks that nothing points to yet.
//! A transaction then adopts it. So a block is written once between its allocation and its release.

use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use nix::errno::Errno;
use zerocopy::little_endian::U32;

use super::{Disk, Placement, Txn, Writer};
use crate::error::Result;
use crate::format::{BLOCK_BYTES, BLOCK_SIZE, Extent, FileBlock, Run, checksum};
use crate::store::Reader;

/// Staging leaves this many blocks for the tree nodes of the transactions that adopt it.
const TREE_MARGIN: u64 = 4;
const WAIT_FOR_OTHERS: Duration = Duration::from_millis(1);
const MOST_WAITS: u32 = 10_000;
/// The host is asked to start writing each time a long write completes this much of the image.
const WRITEBACK_BYTES: u64 = 4 << 20;

/// Dropping it before [`Staged::commit`] frees its blocks, so no [`Writer`] may be held then.
pub(crate) struct Staged<'d> {
    disk: &'d Disk,
    pieces: Vec<Piece>,
    /// Blocks that were allocated for it.
    held: Vec<Run>,
}

struct Piece {
    extent: Extent,
    checksums: Vec<U32>,
}

impl Disk {
    pub fn stage(&self) -> Staged<'_> {
        Staged { disk: self, pieces: Vec::new(), held: Vec::new() }
    }
}

impl Writer<'_> {
    fn take_for_staging(&mut self, placement: Placement, want: u64) -> Result<Run> {
        let store = &self.disk.store;
        store.ensure_writable()?;
        self.free_map.release_ripe(store);
        let view = store.view();
        let taken = view.header().used_blocks.get() + self.free_map.held;
        if taken + want + TREE_MARGIN > view.geometry().usable_blocks() {
            return Err(Errno::ENOSPC.into());
        }
        Ok(self.free_map.take_data(&view, placement, want)?.ok_or(Errno::ENOSPC)?)
    }
}

impl Staged<'_> {
    /// Writes whole blocks to newly allocated ones.
    pub fn write(&mut self, mut placement: Placement, mut data: &[u8]) -> Result<()> {
        while !data.is_empty() {
            let run = self.allocate(placement, (data.len() / BLOCK_SIZE) as u64)?;
            let part;
            (part, data) = data.split_at(run.bytes() as usize);
            self.write_to(placement.first, run, part)?;
            (placement.first, placement.goal) = (placement.first + run.len, Some(run.end()));
        }
        Ok(())
    }

    /// Writes whole blocks to a run that is the caller's already, and has never been written.
    pub fn write_to(&mut self, first: FileBlock, run: Run, data: &[u8]) -> Result<()> {
        let (device, at) = (self.disk.store.device(), run.start.offset());
        let checksums = data.chunks(BLOCK_SIZE).map(|block| checksum(block).into()).collect();
        if let Err(error) = device.write(at, data) {
            self.disk.writer().reclaim_after(error.into())?;
            device.write(at, data)?;
        }
        self.disk.store.counters.bytes_written.add(run.bytes());
        let completed = (at.0 + run.bytes()) / WRITEBACK_BYTES * WRITEBACK_BYTES;
        if completed > at.0 && run.bytes() >= 16 * BLOCK_BYTES {
            device.start_writeback(
                crate::device::Offset(completed - WRITEBACK_BYTES),
                WRITEBACK_BYTES,
            );
        }
        self.pieces.push(Piece { extent: Extent { first, run, unwritten: false }, checksums });
        Ok(())
    }

    fn allocate(&mut self, placement: Placement, want: u64) -> Result<Run> {
        let mut waits = 0;
        loop {
            let mut writer = self.disk.writer();
            let taken = writer.take_for_staging(placement, want).or_else(|error| {
                writer.reclaim_after(error).and_then(|()| writer.take_for_staging(placement, want))
            });
            let others = self.disk.stagers.load(SeqCst) - usize::from(!self.held.is_empty());
            match taken {
                Ok(run) => {
                    self.disk.stagers.fetch_add(usize::from(self.held.is_empty()), SeqCst);
                    self.held.push(run);
                    return Ok(run);
                }
                // Other overwriters are about to free as much as they hold.
                Err(error) if error.is_full() && others > 0 && waits < MOST_WAITS => waits += 1,
                Err(error) => return Err(error),
            }
            drop(writer);
            std::thread::sleep(WAIT_FOR_OTHERS);
        }
    }

    /// Runs a transaction that owns the staged blocks, and must make a file point to them all.
    pub fn commit<T>(self, change: impl FnMut(&mut Txn<'_>, &[Extent]) -> Result<T>) -> Result<T> {
        self.commit_then(change, |value| value)
    }

    /// Like [`Staged::commit`], and runs `then` before any other transaction can start.
    pub fn commit_then<T, U>(
        mut self,
        mut change: impl FnMut(&mut Txn<'_>, &[Extent]) -> Result<T>,
        then: impl FnOnce(T) -> U,
    ) -> Result<U> {
        let extents: Vec<Extent> = self.pieces.iter().map(|piece| piece.extent).collect();
        let mut writer = self.disk.writer();
        let value = writer.update(|txn| {
            self.held.iter().try_for_each(|run| txn.adopt(*run))?;
            self.pieces
                .iter()
                .try_for_each(|piece| txn.record_data(piece.extent.run.start, &piece.checksums))?;
            let value = change(txn, &extents)?;
            if !extents.is_empty() && txn.only_replaces_data() {
                txn.use_reserve();
            }
            Ok(value)
        })?;
        self.disk.stagers.fetch_sub(usize::from(!self.held.is_empty()), SeqCst);
        self.held.clear();
        if self.disk.stagers.load(SeqCst) == 0 {
            writer.free_map.unload_surplus(self.disk.store.geometry());
        }
        Ok(then(value))
    }
}

impl Drop for Staged<'_> {
    fn drop(&mut self) {
        if !self.held.is_empty() {
            let mut writer = self.disk.writer();
            self.held
                .iter()
                .for_each(|run| writer.free_map.release(self.disk.store.geometry(), *run));
            self.disk.stagers.fetch_sub(1, SeqCst);
        }
    }
}
