//! File data on its way into the image.
//!
//! Most is copied and checksummed outside the writer's lock, into blocks that nothing points to yet,
//! which a transaction then adopts. Small changes to blocks that have one owner are *logged*
//! instead: the record holds them, and a checkpoint writes the block where it was.

use std::sync::Arc;

use nix::errno::Errno;
use zerocopy::FromBytes;
use zerocopy::little_endian::U32;

use super::{extents, sharing};
use crate::alloc::{Disk, Lease, Need, Placement, Transaction, tables};
use crate::device::{Offset, backing};
use crate::error::Result;
use crate::format::{
    BLOCK_BYTES, BLOCK_SIZE, Block, BlockNo, Extent, Features, FileBlock, Inode, Run, checksum,
};
use crate::store::{Reader, View};

/// A database page of 16 KiB, however it is aligned. More is not worth writing twice.
const MOST_LOGGED_BLOCKS: u64 = 5;
static ZEROS: [u8; BLOCK_SIZE] = [0; BLOCK_SIZE];
/// The host is asked to start writing each time a long write completes this much of the image.
const WRITEBACK_BYTES: u64 = 4 << 20;

/// Dropping it before [`Staged::commit`] frees its blocks, so the disk's writer may not be held then.
pub(crate) struct Staged<'d> {
    lease: Lease<'d>,
    extents: Vec<Extent>,
    /// Of the blocks of all the extents.
    crcs: Vec<U32>,
    logged: Vec<(Extent, Arc<Block>, U32)>,
    /// `None` if this may not log. Otherwise the era when staging began: if the commit finds
    /// another, a block that was to be logged may have been shared meanwhile.
    era: Option<U32>,
}

/// How some blocks of a write reach the image, other than as new ones.
enum Route {
    /// To unwritten space, which needs no room.
    Fill(Extent),
    Log {
        block: Extent,
        may_be_zeros: bool,
    },
    /// The next block of a stream of small appends.
    LogNew(FileBlock),
}

impl Disk {
    pub fn stage(&self) -> Staged<'_> {
        let (extents, crcs, logged) = Default::default();
        Staged { lease: Lease::new(self), extents, crcs, logged, era: None }
    }

    /// Runs `write` with a stage that may log, and if that proves impossible, with one that may not.
    /// The caller holds the file's data lock.
    pub fn with_logging<T>(&self, mut write: impl FnMut(Staged<'_>) -> Result<T>) -> Result<T> {
        if self.store.features().contains(Features::LOGGED_DATA) && !self.store.is_draft() {
            let era = Some(self.store.view().header().era);
            match write(Staged { era, ..self.stage() }) {
                Err(error) if error.is(Errno::EAGAIN) || error.is_too_large_for_journal() => {}
                outcome => return outcome,
            }
        }
        write(self.stage())
    }
}

impl Staged<'_> {
    /// Stages whole blocks that are to be those of `file` from `first` on.
    pub fn overlay(&mut self, file: &Inode, first: FileBlock, blocks: &[u8]) -> Result<()> {
        let end = first + (blocks.len() / BLOCK_SIZE) as u64;
        let part = |from: FileBlock, to: FileBlock| {
            &blocks[(from - first) as usize * BLOCK_SIZE..(to - first) as usize * BLOCK_SIZE]
        };
        let (mut place, routes) =
            self.lease.disk.store.look(|view| self.plan(view, file, first, end))?;
        for route in routes {
            let from = match route {
                Route::Fill(extent) | Route::Log { block: extent, .. } => extent.first,
                Route::LogNew(block) => block,
            };
            self.write(place, part(place.first, from))?;
            let device = self.lease.disk.store.device();
            let done = match route {
                Route::Fill(extent) => {
                    self.write_to(from, extent.run, part(from, extent.end())).map(|()| extent)?
                }
                Route::Log { block, may_be_zeros } => {
                    // If the image is a sparse copy, a block of zeros may be a hole in the host
                    // file. Give it storage now, so that the checkpoint that writes it cannot fail
                    // for lack of room.
                    if may_be_zeros {
                        self.on_host(|| backing::store_if_hole(device, block.run.start.offset()))?;
                    }
                    self.log(from, block.run.start, part(from, from + 1))
                }
                Route::LogNew(_) => {
                    let at = self.lease.take(place, 1)?.start;
                    self.on_host(|| backing::fill(device, at.offset(), BLOCK_BYTES))?;
                    self.log(from, at, part(from, from + 1))
                }
            };
            (place.first, place.goal) = (done.end(), Some(done.run.end()));
        }
        self.write(place, part(place.first, end))
    }

    fn plan(
        &self,
        view: &View<'_>,
        file: &Inode,
        first: FileBlock,
        end: FileBlock,
    ) -> Result<(Placement, Vec<Route>)> {
        let present = extents::within(view, file, first, end, usize::MAX)?;
        let (mut place, mut routes) = (extents::placement(view, file, first)?, Vec::new());
        let file_end = FileBlock::at_or_after(file.size);
        let logged_end = match self.era {
            Some(_) if end - first <= MOST_LOGGED_BLOCKS => end,
            // A long append leaves the block that it starts in where it is.
            Some(_) if first + 1 == file_end => file_end,
            _ => first,
        };
        for extent in &present {
            if extent.unwritten && !extent.run.is_inherited() {
                routes.push(Route::Fill(*extent));
            }
            if extent.unwritten || extent.slice.is_some() {
                continue;
            }
            for block in (extent.first.0..extent.end().min(logged_end).0).map(FileBlock) {
                let Some(block) = extent.clip(block, block + 1) else { continue };
                let mut crc = Vec::new();
                if sharing::owners(view, block.run)?.owners == 1 {
                    let is_logged = !view.logged_data(block.run).is_empty();
                    if !is_logged {
                        tables::read_crcs(view, block, &mut crc)?;
                    }
                    routes.push(Route::Log {
                        block,
                        may_be_zeros: !is_logged && crc == [checksum(&ZEROS)],
                    });
                }
            }
        }
        let last_at =
            present.last().map(|it| it.run.end()).or(place.goal).map(|it| BlockNo(it.0 - 1));
        if present.last().is_some_and(|extent| extent.end() == end) {
            place.grown_to = 0;
        } else if logged_end == end
            && end == file_end + 1
            && last_at.is_some_and(|at| !view.logged_data(Run::new(at, 1)).is_empty())
        {
            routes.push(Route::LogNew(file_end));
        }
        Ok((place, routes))
    }

    fn log(&mut self, block: FileBlock, at: BlockNo, contents: &[u8]) -> Extent {
        let extent = Extent::written(block, Run::new(at, 1));
        let copy = Block::read_from_bytes(contents).expect("it is one block long");
        self.logged.push((extent, Arc::new(copy), checksum(contents).into()));
        extent
    }

    /// Runs a call that needs host storage, and again if some could be freed.
    fn on_host(&self, call: impl Fn() -> std::io::Result<()>) -> Result<()> {
        let disk = self.lease.disk;
        disk.store.ensure_ours()?;
        call().or_else(|error| disk.writer().reclaim_after(error.into()).and_then(|()| Ok(call()?)))
    }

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

    /// Like [`Staged::write`], for a frame, which must lie in one piece.
    pub fn write_in_a_row(&mut self, placement: Placement, data: &[u8]) -> Result<()> {
        let run = self.lease.take_all(placement, (data.len() / BLOCK_SIZE) as u64)?;
        self.write_to(placement.first, run, data)
    }

    /// Writes whole blocks to a run that is the caller's already, and has never been written.
    fn write_to(&mut self, first: FileBlock, run: Run, data: &[u8]) -> Result<()> {
        let disk = self.lease.disk;
        let (device, at) = (disk.store.device(), run.start.offset());
        self.on_host(|| device.write(at, data))?;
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
    pub fn commit<T>(
        self,
        change: impl FnMut(&mut Transaction<'_>, &[Extent]) -> Result<T>,
    ) -> Result<T> {
        self.commit_then(change, |value| value)
    }

    /// Like [`Staged::commit`], and runs `then` before any other transaction can start.
    pub fn commit_then<T, U>(
        self,
        mut change: impl FnMut(&mut Transaction<'_>, &[Extent]) -> Result<T>,
        then: impl FnOnce(T) -> U,
    ) -> Result<U> {
        let Staged { lease, mut extents, crcs, logged, era } = self;
        let written = extents.len();
        extents.extend(logged.iter().map(|(extent, ..)| *extent));
        let change = |txn: &mut Transaction<'_>| {
            // A clone takes no data lock, and may since have given a block another owner.
            if !logged.is_empty() && era != Some(txn.header().era) {
                return Err(Errno::EAGAIN.into());
            }
            for (extent, contents, crc) in &logged {
                txn.log_data(extent.run.start, contents.clone(), *crc)?;
            }
            let mut rest = &crcs[..];
            for extent in &extents[..written] {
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
