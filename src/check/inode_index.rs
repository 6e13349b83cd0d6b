//! The inodes that exist, with the few bytes of each that cross-checking needs.

use std::collections::BTreeSet;

use super::walk::Source;
use crate::error::{Flaw, Result};
use crate::format::{
    BlockKind, BlockNo, FileKind, Frame, INODES_PER_BLOCK, Identity, Inode, InodeNo,
};

#[derive(Default)]
pub(super) struct InodeIndex {
    /// Sorted by index.
    pub tables: Vec<Table>,
    /// Sorted by number.
    pub directories: Vec<Directory>,
    pub orphans: Vec<InodeNo>,
    /// An unfinished clone or deletion may hold such symlinks.
    pub links_without_target: Vec<InodeNo>,
    pub frames: BTreeSet<Frame>,
    pub count: u64,
    pub protected: u64,
    pub highest_generation: u32,
}

/// An intact block of the inode table.
pub(super) struct Table {
    pub index: u64,
    pub at: BlockNo,
    pub slots: [Option<Facts>; INODES_PER_BLOCK as usize],
}

#[derive(Clone, Copy)]
pub(super) struct Facts {
    pub kind: FileKind,
    pub generation: u32,
    pub is_tagged: bool,
    pub is_frozen: bool,
    /// Where its names are.
    pub zone: Zone,
    pub links: u32,
    /// The entries that name it.
    pub names: u32,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Zone {
    /// Below an orphan, or cut off by damage.
    Elsewhere,
    Root,
    Snapshots,
}

pub(super) struct Directory {
    pub number: InodeNo,
    pub parent: InodeNo,
    pub parent_key: u64,
    pub has_snapshots_flag: bool,
    pub subdirectories: u32,
}

impl Table {
    pub fn identity(index: u64) -> Identity {
        Identity::new(BlockKind::Inodes, index)
    }

    pub fn numbers(index: u64) -> impl Iterator<Item = InodeNo> {
        (0..INODES_PER_BLOCK).map(move |slot| InodeNo(index * INODES_PER_BLOCK + slot))
    }

    pub fn inodes(&self) -> impl Iterator<Item = (InodeNo, &Facts)> {
        Self::numbers(self.index)
            .zip(&self.slots)
            .filter_map(|(number, facts)| Some((number, facts.as_ref()?)))
    }
}

impl InodeIndex {
    fn position(&self, number: InodeNo) -> Option<usize> {
        let index = number.table_index();
        match self.tables.get(index as usize) {
            Some(table) if table.index == index => Some(index as usize),
            _ => self.tables.binary_search_by_key(&index, |table| table.index).ok(),
        }
    }

    pub fn table(&self, number: InodeNo) -> Option<&Table> {
        self.position(number).map(|position| &self.tables[position])
    }

    pub fn facts(&self, number: InodeNo) -> Option<Facts> {
        self.table(number)?.slots[(number.0 % INODES_PER_BLOCK) as usize]
    }

    pub fn facts_mut(&mut self, number: InodeNo) -> Option<&mut Facts> {
        let position = self.position(number)?;
        self.tables[position].slots[(number.0 % INODES_PER_BLOCK) as usize].as_mut()
    }

    pub fn directory_position(&self, number: InodeNo) -> Option<usize> {
        self.directories.binary_search_by_key(&number, |dir| dir.number).ok()
    }

    pub fn directory(&self, number: InodeNo) -> Option<&Directory> {
        self.directory_position(number).map(|position| &self.directories[position])
    }

    pub fn iter(&self) -> impl Iterator<Item = (InodeNo, &Facts)> {
        self.tables.iter().flat_map(Table::inodes)
    }

    /// The blocks of the image's own frames, and the bytes that they decode to.
    pub fn frame_totals(&self) -> [u64; 2] {
        let total = |part: fn(&Frame) -> u64| {
            self.frames.iter().filter(|it| !it.run.is_inherited()).map(part).sum()
        };
        [total(|frame| frame.run.len), total(|frame| frame.len.into())]
    }

    /// The first of each range of unused numbers, and its length.
    pub fn free_ranges(&self) -> Vec<(InodeNo, u64)> {
        let (mut ranges, mut next) = (Vec::new(), InodeNo::FIRST);
        for used in self.iter().map(|(number, _)| number).chain([InodeNo::END]) {
            if used > next {
                ranges.push((next, used - next));
            }
            next = used + 1;
        }
        ranges
    }

    /// Reads again an inode that has been counted.
    pub fn load(&self, source: &Source<'_>, number: InodeNo) -> Result<Inode> {
        let block = self.table(number).map(|table| source.fixed(table.at, number.table_identity()));
        block
            .transpose()?
            .and_then(|block| block.ok()?.inode(number).ok()?)
            .ok_or_else(|| Flaw("it changed while it was checked").at(number))
    }
}
