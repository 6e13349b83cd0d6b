//! Many small new files as one write and one transaction, which is what makes packing fast.

use crate::alloc::{Placement, Txn};
use crate::data::extents;
use crate::error::Result;
use crate::format::{
    BLOCK_SIZE, Extent, FileBlock, FileKind, INLINE_BYTES, Inode, InodeFlags, InodeNo,
};
use crate::transfer::{Contents, Fault, Node, Transfer};
use crate::volume::{Volume, directory, inodes};

const MOST_FILES: u64 = 64;
/// Journal blocks for each file of a batch: well above the few tree nodes that one can change.
const JOURNAL_SHARE: u64 = 16;

struct NewFile {
    dir: InodeNo,
    name: Vec<u8>,
    inode: Inode,
    /// Its blocks among those of the batch.
    first: FileBlock,
    end: FileBlock,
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

    pub fn suits(&self, node: &Node) -> bool {
        node.kind == FileKind::File
            && node.xattrs.is_empty()
            && !node.has_holes()
            && node.size <= self.blocks.len() as u64
    }

    pub fn holds(&self, dir: InodeNo, name: &[u8]) -> bool {
        self.files.iter().any(|file| file.dir == dir && file.name == name)
    }

    /// Takes a file that suits, under a valid name that is free.
    pub fn add(&mut self, dir: InodeNo, name: &[u8], node: &Node, read: Contents<'_>) -> Transfer {
        let size = node.size as usize;
        let padded = if size > INLINE_BYTES { size.next_multiple_of(BLOCK_SIZE) } else { 0 };
        let most = (self.volume.store().journal_blocks() / JOURNAL_SHARE).min(MOST_FILES);
        if self.filled + padded > self.blocks.len() || self.files.len() as u64 >= most {
            self.commit()?;
        }
        let (owner, now) = (node.owner, self.volume.now());
        let mut inode = Inode::new(FileKind::File, node.permissions, owner.uid, owner.gid, now);
        (inode.size, inode.atime, inode.mtime) = (node.size, node.atime, node.mtime);
        if padded > 0 {
            let (data, padding) = self.blocks[self.filled..][..padded].split_at_mut(size);
            read(0, data).map_err(Fault::of_source)?;
            padding.fill(0);
        } else if size > 0 {
            read(0, &mut inode.content[..size]).map_err(Fault::of_source)?;
            inode.flags = InodeFlags::INLINE;
        }
        let [first, end] =
            [self.filled, self.filled + padded].map(|at| FileBlock::containing(at as u64));
        self.files.push(NewFile { dir, name: name.to_vec(), inode, first, end });
        self.filled += padded;
        Ok(())
    }

    pub fn commit(&mut self) -> Result<()> {
        let (files, filled) = (std::mem::take(&mut self.files), std::mem::take(&mut self.filled));
        if files.is_empty() {
            return Ok(());
        }
        let mut staged = self.volume.disk().stage();
        staged.write(Placement::anywhere(), &self.blocks[..filled])?;
        staged.commit(|txn, staged| {
            let mut by_dir = files.chunk_by(|a, b| a.dir == b.dir);
            by_dir.try_for_each(|siblings| self.create(txn, siblings, staged))
        })
    }

    fn create(&self, txn: &mut Txn<'_>, siblings: &[NewFile], staged: &[Extent]) -> Result<()> {
        let volume = self.volume;

        let mut dir = inodes::load(txn, siblings[0].dir)?;
        volume.ensure_openable_for_writing(&dir, true)?;
        for file in siblings {
            let mut inode = file.inode.clone();
            inodes::allocate(txn, &mut inode, volume.numbering())?;
            for part in staged.iter().filter_map(|extent| extent.clip(file.first, file.end)) {
                let first = FileBlock(part.first - file.first);
                extents::adopt(txn, &mut inode, Extent { first, ..part })?;
            }
            directory::attach(txn, volume.name_hash(), &mut dir, &file.name, &mut inode)?;
            inodes::store(txn, &inode)?;
        }
        (dir.mtime, dir.ctime) = (volume.now(), volume.now());
        inodes::store(txn, &dir)
    }
}
