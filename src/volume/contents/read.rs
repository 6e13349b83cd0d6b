//! Reading file data, and finding its holes.

use std::ops::ControlFlow;

use nix::errno::Errno;

use crate::data::{ReadPlan, extents};
use crate::error::Result;
use crate::format::{BLOCK_SIZE, FileBlock, FileKind, Inode, InodeNo};
use crate::volume::{Volume, inodes};

pub(in crate::volume) fn ensure_file(inode: &Inode) -> Result<()> {
    match inode.kind {
        FileKind::File => Ok(()),
        FileKind::Directory => Err(Errno::EISDIR.into()),
        _ => Err(Errno::EINVAL.into()),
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

    pub(in crate::volume) fn read_any<'s>(
        &self,
        file: InodeNo,
        offset: u64,
        len: usize,
        scratch: &'s mut Vec<u8>,
    ) -> Result<(Inode, &'s [u8])> {
        let _data = self.data_lock(file).read();
        self.read_locked(file, offset, len, scratch)
    }

    pub(in crate::volume) fn read_locked<'s>(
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
        plan.read(self.store(), &mut scratch[..size])?;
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
