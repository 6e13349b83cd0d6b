//! Writing file data. A crash leaves the old or the new.
//!
//! In a file's last block and in an inline file, the bytes past the end are always zero.

use std::ops::Range;

use nix::errno::Errno;

use super::read::ensure_file;
use crate::alloc::{Need, Reserve, Transaction};
use crate::data::{ReadPlan, Staged, extents};
use crate::error::Result;
use crate::format::{
    BLOCK_BYTES, BLOCK_SIZE, Extent, FileBlock, INLINE_BYTES, Inode, InodeFlags, InodeNo,
    MAX_FILE_SIZE, Timestamp,
};
use crate::volume::metadata::attributes::ensure_changeable;
use crate::volume::{Volume, inodes};

/// What a change to a file's data does to its attributes.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Stamping {
    /// False where the kernel keeps the times, and sends them later.
    pub times: bool,
    /// The setuid and setgid bits that the writer may not leave in place.
    pub clear_permissions: u16,
    /// The kernel caches writes, so appends may arrive in any order.
    pub is_unordered: bool,
}

impl Stamping {
    pub const TIMES: Stamping = Stamping { times: true, ..Self::NONE };
    pub const NONE: Stamping = Stamping { times: false, clear_permissions: 0, is_unordered: false };
    pub const CACHED: Stamping = Stamping { is_unordered: true, ..Self::NONE };

    pub(in crate::volume) fn apply(self, file: &mut Inode, now: Timestamp) {
        file.permissions &= !self.clear_permissions;
        if self.times {
            (file.mtime, file.ctime) = (now, now);
        }
    }
}

pub(in crate::volume) fn checked_end(offset: u64, len: u64) -> Result<u64> {
    Ok(offset.checked_add(len).filter(|end| *end <= MAX_FILE_SIZE).ok_or(Errno::EFBIG)?)
}

/// Runs `step` on the first `len` bytes of some work, or on fewer if the journal demands it.
pub(in crate::volume) fn within_journal<T>(
    mut len: u64,
    mut step: impl FnMut(u64) -> Result<T>,
) -> Result<T> {
    loop {
        match step(len) {
            Err(error) if error.is_too_large_for_journal() && len > BLOCK_BYTES => {
                len = (len / 2).next_multiple_of(BLOCK_BYTES)
            }
            outcome => return outcome,
        }
    }
}

/// Loads a file within a transaction and makes it point to the data that was staged for it.
pub(in crate::volume) fn load_with(
    txn: &mut Transaction<'_>,
    file: InodeNo,
    staged: &[Extent],
) -> Result<Inode> {
    let mut file = inodes::load(txn, file)?;
    if file.is_inline() && !staged.is_empty() {
        file.flags.remove(InodeFlags::INLINE);
        file.content.fill(0);
    }
    staged.iter().try_for_each(|extent| extents::adopt(txn, &mut file, *extent))?;
    Ok(file)
}

impl Volume {
    /// The most bytes that a write at `offset` changes in one transaction.
    pub fn largest_write_at(&self, offset: u64) -> usize {
        (Reserve::largest_write(self.store().geometry()) * BLOCK_BYTES - offset % BLOCK_BYTES)
            as usize
    }

    /// Writes all of `data`. Each [`Volume::largest_write_at`] of it takes effect whole or not at
    /// all, unless that is too much for the journal.
    pub fn write(&self, file: InodeNo, offset: u64, data: &[u8], stamping: Stamping) -> Result<()> {
        self.write_counted(file, offset, data, stamping).1
    }

    /// Like [`Volume::write`], and also says how many bytes were written before any failure.
    pub fn write_counted(
        &self,
        file: InodeNo,
        offset: u64,
        data: &[u8],
        stamping: Stamping,
    ) -> (usize, Result<()>) {
        if let Err(error) = checked_end(offset, data.len() as u64) {
            return (0, Err(error));
        }
        let (_data, mut done) = (self.data_lock(file).write(), 0);
        loop {
            let at = offset + done as u64;
            let len = self.largest_write_at(at).min(data.len() - done);
            let write = |len| {
                self.write_locked(file, at, &data[done..][..len as usize], stamping).map(|()| len)
            };
            match within_journal(len as u64, write) {
                Ok(len) if done + (len as usize) < data.len() => done += len as usize,
                Ok(_) => return (data.len(), Ok(())),
                Err(error) => return (done, Err(error)),
            }
        }
    }

    /// Like [`Volume::write_counted`], but goes on in ever smaller steps until the last block is taken.
    pub fn write_what_fits(
        &self,
        file: InodeNo,
        offset: u64,
        data: &[u8],
        stamping: Stamping,
    ) -> (usize, Result<()>) {
        let (mut done, mut blocks) = (0, data.len().div_ceil(BLOCK_SIZE) + 1);
        while done < data.len() {
            let at = offset + done as u64;
            let len = (blocks * BLOCK_SIZE - (at % BLOCK_BYTES) as usize).min(data.len() - done);
            let (more, outcome) = self.write_counted(file, at, &data[done..][..len], stamping);
            done += more;
            match outcome {
                Ok(()) => {}
                Err(error) if error.is_full() && blocks > 1 => blocks /= 2,
                failed => return (done, failed),
            }
        }
        (done, Ok(()))
    }

    /// Loads a file whose data is about to change. The caller holds its data lock.
    pub(in crate::volume) fn prepare_to_change(&self, file: InodeNo) -> Result<Inode> {
        let inode = self.inode(file)?;
        ensure_file(&inode)?;
        self.store().ensure_writable()?;
        ensure_changeable(&inode)?;
        if inode.flags.contains(InodeFlags::TRUNCATING) {
            self.finish_truncation(file)
        } else {
            Ok(inode)
        }
    }

    pub(in crate::volume) fn write_locked(
        &self,
        file: InodeNo,
        offset: u64,
        data: &[u8],
        stamping: Stamping,
    ) -> Result<()> {
        let file = self.prepare_to_change(file)?;
        if data.is_empty() {
            return Ok(());
        }
        if file.flags.contains(InodeFlags::APPEND_ONLY) {
            // The kernel sends cached writes as whole pages, so an append can arrive with old bytes
            // before it. Allow the write if it leaves those as they are.
            let mut scratch = Vec::new();
            let (_, old) = self.read_locked(file.number, offset, data.len(), &mut scratch)?;
            // A later append that overtook this one has left zeros in its place.
            if !old
                .iter()
                .zip(data)
                .all(|(old, new)| old == new || *old == 0 && stamping.is_unordered)
            {
                return Err(Errno::EPERM.into());
            }
        }
        self.disk.with_logging(|staged| self.write_to(staged, &file, offset, data, stamping))
    }

    fn write_to(
        &self,
        mut staged: Staged<'_>,
        file: &Inode,
        offset: u64,
        data: &[u8],
        stamping: Stamping,
    ) -> Result<()> {
        let end = offset + data.len() as u64;
        let stays_inline = end <= INLINE_BYTES as u64
            && (file.is_inline()
                || file.size == 0
                    && extents::first_in(&self.view(), file, FileBlock(0), FileBlock::END)?
                        .is_none());
        if !stays_inline {
            if offset >= BLOCK_BYTES {
                self.stage_inline_data(&mut staged, file)?;
            }
            self.stage_bytes(&mut staged, file, offset, data)?;
        }
        let now = self.now();
        staged.commit(|txn, staged| {
            let mut file = load_with(txn, file.number, staged)?;
            if stays_inline {
                txn.declare(Need::Adjustment);
                if !file.is_inline() {
                    file.flags.insert(InodeFlags::INLINE);
                    file.content.fill(0);
                }
                file.content[offset as usize..end as usize].copy_from_slice(data);
            }
            file.size = file.size.max(end);
            stamping.apply(&mut file, now);
            inodes::store(txn, &file)
        })
    }

    /// Stages the blocks that `data` touches, filled up with what they hold now.
    fn stage_bytes(
        &self,
        staged: &mut Staged<'_>,
        file: &Inode,
        offset: u64,
        data: &[u8],
    ) -> Result<()> {
        let end = offset + data.len() as u64;
        let (first, end_block) = (FileBlock::containing(offset), FileBlock::at_or_after(end));
        if first.offset() == offset && end_block.offset() == end {
            return staged.overlay(file, first, data);
        }
        let mut blocks = vec![0; (end_block - first) as usize * BLOCK_SIZE];
        let keeps_head = first.offset() < offset && first.offset() < file.size;
        if keeps_head {
            self.read_block(file, first, &mut blocks[..BLOCK_SIZE])?;
        }
        let last = FileBlock(end_block.0 - 1);
        if end < end_block.offset() && end < file.size && !(keeps_head && last == first) {
            self.read_block(file, last, &mut blocks[(last - first) as usize * BLOCK_SIZE..])?;
        }
        blocks[(offset - first.offset()) as usize..][..data.len()].copy_from_slice(data);
        staged.overlay(file, first, &blocks)
    }

    fn read_block(&self, file: &Inode, block: FileBlock, into: &mut [u8]) -> Result<()> {
        let plan = self.store().look(|view| ReadPlan::new(view, file, block, block + 1))?;
        plan.read(self.store(), into)
    }

    /// Stages a block for the data of an inline file, which then stops being one.
    pub(in crate::volume) fn stage_inline_data(
        &self,
        staged: &mut Staged<'_>,
        file: &Inode,
    ) -> Result<()> {
        if file.is_inline() {
            self.stage_bytes(staged, file, 0, &file.content[..file.size as usize])
        } else {
            Ok(())
        }
    }

    /// Stages zeros over a range within one block, unless it reads as zeros anyway.
    pub(in crate::volume) fn stage_zeros(
        &self,
        staged: &mut Staged<'_>,
        file: &Inode,
        range: Range<u64>,
    ) -> Result<()> {
        if range.is_empty() || range.start >= file.size {
            return Ok(());
        }
        let block = FileBlock::containing(range.start);
        if extents::first_in(&self.view(), file, block, block + 1)?
            .is_none_or(|extent| extent.unwritten)
        {
            return Ok(());
        }
        self.stage_bytes(
            staged,
            file,
            range.start,
            &[0; BLOCK_SIZE][..(range.end - range.start) as usize],
        )
    }
}
