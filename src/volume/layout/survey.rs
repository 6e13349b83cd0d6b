//! What each block of a volume is used for. The walk visits only what is in use.

use std::collections::BTreeMap;
use std::ops::ControlFlow;

use crate::alloc::tables;
use crate::data::{extents, sharing};
use crate::error::Result;
use crate::format::{
    BlockNo, Extent, FileBlock, GROUP_HEADER_BLOCKS, Geometry, GroupNo, INODES_PER_BLOCK, Inode,
    InodeNo, InodeTree, Run, VolumeTree, decode_number,
};
use crate::store::Reader;
use crate::tree::Tree;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, serde::Serialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Use {
    /// Both copies, and the volume header.
    Superblock,
    Journal,
    /// The tables at the start of each group: bitmap, summary and data checksums.
    Bitmaps,
    InodeTable,
    Directories,
    /// The nodes of all other trees: extents, xattrs, reference counts.
    Indexes,
    Data,
    /// Data that several files or snapshots point to.
    Shared,
    /// Frames, whoever points to them.
    Compressed,
    Free,
    /// The blocks of the file that was asked about.
    Chosen,
}

#[derive(Clone, Copy, Debug, Default, serde::Serialize)]
pub(crate) struct Fragmentation {
    /// Those with at least one block of data.
    pub files: u64,
    pub fragmented_files: u64,
    pub fragments: u64,
    /// Gaps before the last used block.
    pub free_runs: u64,
    pub longest_free_run: u64,
}

pub(crate) struct Layout {
    /// In order, from block 0 to the last that is used, without gaps.
    pub runs: Vec<(Run, Use)>,
    pub fragmentation: Fragmentation,
    pub geometry: Geometry,
    /// What the frames decode to.
    pub uncompressed_bytes: u64,
}

/// A file's extents, each with its number of owners, and cut where that changes.
pub(crate) fn extents_of(reader: &impl Reader, file: &Inode) -> Result<Vec<(Extent, u64)>> {
    let mut pieces = Vec::new();
    if !file.is_dir() {
        for whole in extents::within(reader, file, FileBlock(0), FileBlock::END, usize::MAX)? {
            let mut rest = Some(whole);
            while let Some(extent) = rest {
                let shared = sharing::owners(reader, extent.run)?;
                let piece = extent.part_in(shared.run).unwrap_or(extent);
                pieces.push((piece, shared.owners));
                rest = extent.clip(piece.end(), extent.end());
            }
        }
    }
    Ok(pieces)
}

/// Neither a hole nor the tables between two groups start a new fragment.
pub(crate) fn count_fragments(geometry: Geometry, extents: &[(Extent, u64)]) -> u64 {
    let follows = |a: &(Extent, u64), b: &(Extent, u64)| {
        let end = a.0.run.end();
        let tables = if geometry.locate(end).1 == 0 { GROUP_HEADER_BLOCKS } else { 0 };
        end + tables == b.0.run.start || a.0.run == b.0.run && a.0.slice.is_some()
    };
    extents.chunk_by(follows).count() as u64
}

impl Layout {
    pub fn survey(reader: &impl Reader, chosen: Option<InodeNo>) -> Result<Layout> {
        let geometry = reader.geometry();
        let uncompressed_bytes = reader.header().frame_bytes.get();
        let mut layout = Layout {
            runs: Vec::new(),
            fragmentation: Default::default(),
            geometry,
            uncompressed_bytes,
        };
        layout.add(Run::between(BlockNo(0), geometry.journal().start), Use::Superblock);
        layout.add(geometry.journal(), Use::Journal);
        layout.add(Run::new(geometry.volume_header(), 1), Use::Superblock);
        for group in (0..=geometry.locate(tables::used_end(reader)?).0.0).map(GroupNo) {
            if tables::summary(reader, group)?.used != 0 {
                layout
                    .add(Run::new(geometry.group_start(group), GROUP_HEADER_BLOCKS), Use::Bitmaps);
            }
        }
        for which in VolumeTree::ALL {
            layout.add_tree(Tree::of_volume(reader, which), Use::Indexes)?;
        }
        let map = Tree::of_volume(reader, VolumeTree::InodeMap);
        map.scan(0, InodeNo::END.table_index(), |index, value| {
            let at = BlockNo(decode_number(value).map_err(|flaw| map.blame(flaw))?);
            let first = InodeNo(index * INODES_PER_BLOCK);
            let block = reader.block(at, first.table_identity())?;
            layout.add(Run::new(at, 1), Use::InodeTable);
            for number in (0..INODES_PER_BLOCK).map(|slot| first + slot) {
                if let Some(inode) = block.inode(number).map_err(|flaw| flaw.at(number))? {
                    layout.add_inode(reader, &inode, chosen == Some(number))?;
                }
            }
            Ok(ControlFlow::<()>::Continue(()))
        })?;
        layout.put_in_order();
        Ok(layout)
    }

    pub fn end(&self) -> BlockNo {
        self.runs.last().map_or(BlockNo(0), |(run, _)| run.end())
    }

    /// The uses that occur, each with its blocks.
    pub fn totals(&self) -> BTreeMap<Use, u64> {
        let mut totals = BTreeMap::new();
        self.runs.iter().for_each(|(run, usage)| *totals.entry(*usage).or_default() += run.len);
        totals
    }

    fn add(&mut self, run: Run, usage: Use) {
        match self.runs.last_mut() {
            _ if run.is_inherited() => {}
            Some((last, same)) if *same == usage && last.end() == run.start => last.len += run.len,
            Some(last) if *last == (run, usage) => {}
            _ => self.runs.push((run, usage)),
        }
    }

    fn add_tree<R: Reader>(&mut self, tree: Tree<'_, R>, usage: Use) -> Result<()> {
        let mut blocks = Vec::new();
        tree.for_each_block(&mut |at, _, _| blocks.push(Run::new(at, 1)))?;
        for run in blocks {
            self.add(self.geometry.validate_pointer(run).map_err(|flaw| tree.blame(flaw))?, usage);
        }
        Ok(())
    }

    fn add_inode(&mut self, reader: &impl Reader, inode: &Inode, is_chosen: bool) -> Result<()> {
        let unless_chosen = |usage| if is_chosen { Use::Chosen } else { usage };
        let nodes = if inode.is_dir() { unless_chosen(Use::Directories) } else { Use::Indexes };
        self.add_tree(Tree::of_inode(reader, inode, InodeTree::Content), nodes)?;
        self.add_tree(Tree::of_inode(reader, inode, InodeTree::Xattrs), Use::Indexes)?;
        let extents = extents_of(reader, inode)?;
        for (extent, owners) in &extents {
            let plain = if *owners > 1 { Use::Shared } else { Use::Data };
            self.add(extent.run, unless_chosen(extent.slice.map_or(plain, |_| Use::Compressed)));
        }
        let fragments = count_fragments(self.geometry, &extents);
        self.fragmentation.files += u64::from(fragments > 0);
        self.fragmentation.fragmented_files += u64::from(fragments > 1);
        self.fragmentation.fragments += fragments;
        Ok(())
    }

    /// Sorts the runs, keeps one of each that is shared, and names the gaps as free.
    fn put_in_order(&mut self) {
        let (mut chosen, mut others): (Vec<_>, Vec<_>) = std::mem::take(&mut self.runs)
            .into_iter()
            .partition(|(_, usage)| *usage == Use::Chosen);
        chosen.sort_unstable();
        others.sort_unstable();
        let mut chosen = chosen.into_iter().peekable();
        for (run, usage) in others {
            // The chosen file wins the blocks that it shares.
            while let Some((own, _)) = chosen.next_if(|(own, _)| own.start < run.end()) {
                self.extend_to(Run::between(run.start.min(own.start), own.start), usage);
                self.extend_to(own, Use::Chosen);
            }
            self.extend_to(run, usage);
        }
        chosen.for_each(|(run, usage)| self.extend_to(run, usage));
    }

    fn extend_to(&mut self, run: Run, usage: Use) {
        let end = self.end();
        if run.start > end {
            self.add(Run::between(end, run.start), Use::Free);
            let figures = &mut self.fragmentation;
            figures.free_runs += 1;
            figures.longest_free_run = figures.longest_free_run.max(run.start - end);
        }
        if run.len > 0 && run.end() > end {
            self.add(Run::between(run.start.max(end), run.end()), usage);
        }
    }
}
