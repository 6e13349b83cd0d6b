//! Gathering small new files, to be created together.

use crate::error::Result;
use crate::format::{BLOCK_SIZE, FileBlock, FileKind, INLINE_BYTES, InodeNo};
use crate::transfer::{Contents, FileInfo, Transfer, TransferError};
use crate::volume::{Body, NewFile, NewInode, Volume};

const MOST_FILES: u64 = 64;
const MOST_EXTENTS: usize = 4;
/// Journal blocks for each file of a batch: well above the few tree nodes that one can change.
const JOURNAL_SHARE: u64 = 16;

/// Where the data of a file comes from.
pub(in crate::transfer) enum Data<'a> {
    Read(Contents<'a>),
    Ready(Body),
}

pub(super) struct Batch<'v> {
    volume: &'v Volume,
    files: Vec<NewFile>,
    blocks: Vec<u8>,
    filled: usize,
}

impl<'v> Batch<'v> {
    pub fn new(volume: &'v Volume) -> Self {
        Batch { volume, files: Vec::new(), blocks: vec![0; volume.largest_write_at(0)], filled: 0 }
    }

    pub fn suits(&self, info: &FileInfo, data: &Data<'_>) -> bool {
        let is_small = match data {
            Data::Read(_) => !info.has_holes() && info.size <= self.blocks.len() as u64,
            Data::Ready(Body::Stored { extents, .. }) => extents.len() <= MOST_EXTENTS,
            Data::Ready(_) => true,
        };
        info.kind == FileKind::File && info.xattrs.is_empty() && is_small
    }

    pub fn holds(&self, dir: InodeNo, name: &[u8]) -> bool {
        self.files.iter().any(|file| file.dir == dir && file.name == name)
    }

    /// Takes a file that suits, under a valid name that is free.
    pub fn add(&mut self, dir: InodeNo, name: &[u8], info: &FileInfo, data: Data<'_>) -> Transfer {
        let most = (self.volume.store().journal_blocks() / JOURNAL_SHARE).min(MOST_FILES);
        if self.files.len() as u64 >= most {
            self.commit()?;
        }
        let body = match data {
            Data::Read(contents) => self.read(info.size as usize, contents)?,
            Data::Ready(body) => body,
        };
        let FileInfo { size, atime, mtime, .. } = *info;
        let new =
            NewInode { is_copy: true, ..NewInode::new(info.kind, info.permissions, info.owner) };
        self.files.push(NewFile { dir, name: name.to_vec(), new, size, atime, mtime, body });
        Ok(())
    }

    fn read(&mut self, size: usize, contents: Contents<'_>) -> Transfer<Body> {
        if size <= INLINE_BYTES {
            let mut bytes = vec![0; size];
            if size > 0 {
                contents(0, &mut bytes).map_err(TransferError::of_source)?;
            }
            return Ok(Body::Inline(bytes));
        }
        let padded = size.next_multiple_of(BLOCK_SIZE);
        if self.filled + padded > self.blocks.len() {
            self.commit()?;
        }
        let (data, padding) = self.blocks[self.filled..][..padded].split_at_mut(size);
        contents(0, data).map_err(TransferError::of_source)?;
        padding.fill(0);
        let [first, end] =
            [self.filled, self.filled + padded].map(|at| FileBlock::containing(at as u64));
        self.filled += padded;
        Ok(Body::Blocks(first..end))
    }

    pub fn commit(&mut self) -> Result<()> {
        let (files, filled) = (std::mem::take(&mut self.files), std::mem::take(&mut self.filled));
        if files.is_empty() {
            Ok(())
        } else {
            self.volume.create_files(&files, &self.blocks[..filled])
        }
    }
}
