//! Reading file data, and finding its holes.

use std::ops::ControlFlow;

use nix::errno::Errno;
use zerocopy::little_endian::U32;

use super::{Volume, extents, inodes};
use crate::alloc::tables;
use crate::error::{Flaw, Result};
use crate::format::{
    BLOCK_SIZE, Extent, FileBlock, FileKind, INLINE_BYTES, Inode, InodeNo, checksum,
};
use crate::store::Reader;

pub(super) fn ensure_file(inode: &Inode) -> Result<()> {
    match inode.kind {
        FileKind::File => Ok(()),
        FileKind::Directory => Err(Errno::EISDIR.into()),
        _ => Err(Errno::EINVAL.into()),
    }
}

/// What to read for some blocks of a file. It stays right for as long as the file's data lock is held.
pub(super) struct ReadPlan {
    first: FileBlock,
    inline: Option<[u8; INLINE_BYTES]>,
    written: Vec<Extent>,
    checksums: Vec<U32>,
}

impl ReadPlan {
    pub fn new(
        reader: &impl Reader,
        file: &Inode,
        first: FileBlock,
        end: FileBlock,
    ) -> Result<Self> {
        let mut written = extents::within(reader, file, first, end, usize::MAX)?;
        written.retain(|extent| !extent.unwritten);
        let mut checksums = Vec::new();
        written
            .iter()
            .try_for_each(|extent| tables::read_checksums(reader, extent.run, &mut checksums))?;
        let inline =
            (file.is_inline() && first == FileBlock(0) && end > first).then_some(file.content);
        Ok(ReadPlan { first, inline, written, checksums })
    }

    /// Fills `blocks`, which is as long as the range that was planned.
    pub fn read(self, volume: &Volume, blocks: &mut [u8]) -> Result<()> {
        let (mut filled, mut checksums) = (0, self.checksums.into_iter());
        if let Some(inline) = self.inline {
            blocks[..INLINE_BYTES].copy_from_slice(&inline);
            filled = INLINE_BYTES;
        }
        for extent in self.written {
            let start = (extent.first - self.first) as usize * BLOCK_SIZE;
            blocks[filled..start].fill(0);
            filled = start + extent.run.bytes() as usize;
            volume.store().device().read(extent.run.start.offset(), &mut blocks[start..filled])?;
            volume.store().counters.bytes_read.add(extent.run.bytes());
            for ((at, block), expected) in extent
                .run
                .blocks()
                .zip(blocks[start..filled].chunks(BLOCK_SIZE))
                .zip(&mut checksums)
            {
                Flaw::unless(
                    expected == checksum(block),
                    "the file data in it has a wrong checksum",
                )
                .map_err(|flaw| flaw.at(at))?;
            }
        }
        blocks[filled..].fill(0);
        Ok(())
    }
}

impl Volume {
    /// Reads `len` bytes, or fewer at the end of the file, into `scratch`, which is best reused.
    /// Returns the file as it was, and the bytes.
    pub fn read<'s>(
        &self,
        file: InodeNo,
        offset: u64,
        len: usize,
        scratch: &'s mut Vec<u8>,
    ) -> Result<(Inode, &'s [u8])> {
        self.read_any(file, offset, len, scratch)
            .and_then(|(file, bytes)| ensure_file(&file).map(|()| (file, bytes)))
    }

    pub(super) fn read_any<'s>(
        &self,
        file: InodeNo,
        offset: u64,
        len: usize,
        scratch: &'s mut Vec<u8>,
    ) -> Result<(Inode, &'s [u8])> {
        let _data = self.data_lock(file).read();
        self.read_locked(file, offset, len, scratch)
    }

    pub(super) fn read_locked<'s>(
        &self,
        file: InodeNo,
        offset: u64,
        len: usize,
        scratch: &'s mut Vec<u8>,
    ) -> Result<(Inode, &'s [u8])> {
        let view = self.view();
        let file = inodes::load(&view, file)?;
        let len = file.size.saturating_sub(offset).min(len as u64) as usize;
        if len == 0 || file.is_dir() {
            return Ok((file, &[]));
        }
        let (first, end) =
            (FileBlock::containing(offset), FileBlock::at_or_after(offset + len as u64));
        let plan = ReadPlan::new(&view, &file, first, end)?;
        drop(view);
        let size = (end - first) as usize * BLOCK_SIZE;
        if scratch.len() < size {
            scratch.resize(size, 0);
        }
        plan.read(self, &mut scratch[..size])?;
        Ok((file, &scratch[(offset - first.offset()) as usize..][..len]))
    }

    /// The first offset from `offset` on that is not in a hole. Unwritten space counts as a hole.
    pub fn next_data(&self, file: InodeNo, offset: u64) -> Result<Option<u64>> {
        let view = self.view();
        let file = inodes::load(&view, file)?;
        ensure_file(&file)?;
        let found = if file.is_inline() {
            Some(offset)
        } else {
            extents::scan(
                &view,
                &file,
                FileBlock::containing(offset),
                FileBlock::at_or_after(file.size),
                |extent| {
                    if extent.unwritten {
                        ControlFlow::Continue(())
                    } else {
                        ControlFlow::Break(offset.max(extent.first.offset()))
                    }
                },
            )?
        };
        Ok(found.filter(|found| *found < file.size))
    }

    /// The first offset from `offset` on that is in a hole or at the end of the file.
    pub fn next_hole(&self, file: InodeNo, offset: u64) -> Result<u64> {
        let view = self.view();
        let file = inodes::load(&view, file)?;
        ensure_file(&file)?;
        let mut hole = FileBlock::containing(offset).max(FileBlock(file.is_inline().into()));
        extents::scan(&view, &file, hole, FileBlock::at_or_after(file.size), |extent| {
            if extent.unwritten || extent.first > hole {
                return ControlFlow::Break(());
            }
            hole = extent.end();
            ControlFlow::Continue(())
        })?;
        Ok(hole.offset().min(file.size).max(offset))
    }
}
