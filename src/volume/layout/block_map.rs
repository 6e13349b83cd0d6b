//! From blocks back to what points to them, for moving them. Nothing else may use the volume.

use std::collections::BTreeMap;
use std::ops::ControlFlow;

use rustc_hash::FxHashSet;

use crate::data::{extents, sharing};
use crate::error::{Flaw, Result};
use crate::format::{
    BlockKind, BlockNo, Extent, FileBlock, FileKind, Frame, INODES_PER_BLOCK, Identity, Inode,
    InodeNo, InodeTree, Run, Salt, VolumeTree, decode_number,
};
use crate::store::Reader;
use crate::tree::Tree;
use crate::volume::Volume;

/// A metadata block, by how it is reached.
#[derive(Clone, Copy)]
pub(in crate::volume) enum Metadata {
    Inodes { table_index: u64 },
    VolumeNode { tree: VolumeTree, level: u8, key: u64 },
    InodeNode { owner: InodeNo, tree: InodeTree, level: u8, key: u64 },
}

/// An extent, or a part of one, and whose it is.
#[derive(Clone, Copy)]
pub(in crate::volume) struct User {
    pub extent: Extent,
    pub file: InodeNo,
}

/// Everything that can move, as it lay at one moment.
#[derive(Default)]
pub(in crate::volume) struct BlockMap {
    /// The trees of the volume, then each block of inodes with the trees of those.
    pub metadata: Vec<(BlockNo, Metadata)>,
    /// By address. They overlap where blocks are shared.
    pub users: Vec<User>,
    /// The furthest end of the extents up to each index.
    reach: Vec<BlockNo>,
    pub symlinks: FxHashSet<InodeNo>,
}

impl Volume {
    /// Starts a pass of moves, in an era of its own.
    pub(in crate::volume) fn block_map(&self) -> Result<BlockMap> {
        self.disk.update(|txn| {
            sharing::start_era(txn);
            Ok(())
        })?;
        self.disk.writer().reclaim()?;
        BlockMap::of(&self.view())
    }

    /// The extents of the map by file, in the order of a listing of the root and then the snapshots.
    pub(in crate::volume) fn in_listing_order<'m>(
        &self,
        map: &'m BlockMap,
    ) -> Result<Vec<&'m User>> {
        let mut by_file: Vec<_> = map.users.iter().collect();
        by_file.sort_unstable_by_key(|user| (user.file, user.extent.first));
        let (mut is_listed, mut listed) = (vec![false; by_file.len()], Vec::new());
        let snapshots = self.view().header().snapshots_inode();
        for top in [self.root()].into_iter().chain(snapshots) {
            let mut walk = self.walk_below(self.inode(top)?);
            while let Some(file) = walk.next()?.map(|visit| visit.inode.number) {
                let first = by_file.partition_point(|user| user.file < file);
                let own = by_file[first..].iter().take_while(|user| user.file == file);
                for (user, is_listed) in own.zip(&mut is_listed[first..]) {
                    listed.extend((!std::mem::replace(is_listed, true)).then_some(user));
                }
            }
        }
        let nameless = by_file.into_iter().zip(is_listed).filter(|(_, is_listed)| !is_listed);
        listed.extend(nameless.map(|(user, _)| user));
        Ok(listed)
    }
}

impl BlockMap {
    fn of(reader: &impl Reader) -> Result<Self> {
        let mut map = BlockMap::default();
        for tree in VolumeTree::ALL {
            Tree::of_volume(reader, tree).for_each_block(&mut |at, level, key| {
                map.metadata.push((at, Metadata::VolumeNode { tree, level, key }))
            })?;
        }
        let tables = Tree::of_volume(reader, VolumeTree::InodeMap);
        tables.scan(0, InodeNo::END.table_index(), |table_index, value| {
            let at = BlockNo(decode_number(value).map_err(|flaw| tables.blame(flaw))?);
            if at.is_inherited() {
                return Ok(ControlFlow::Continue(()));
            }
            map.metadata.push((at, Metadata::Inodes { table_index }));
            let block = reader.block(at, Identity::new(BlockKind::Inodes, table_index))?;
            for number in
                (0..INODES_PER_BLOCK).map(|slot| InodeNo(table_index * INODES_PER_BLOCK + slot))
            {
                if let Some(inode) = block.inode(number).map_err(|flaw| flaw.at(number))? {
                    map.add(reader, &inode)?;
                }
            }
            Ok(ControlFlow::<()>::Continue(()))
        })?;
        map.metadata.retain(|(at, _)| !at.is_inherited());
        map.users.retain(|user| !user.extent.run.is_inherited());
        map.users.sort_unstable_by_key(|User { extent, file }| {
            (extent.run, extent.slice, *file, extent.first)
        });
        let (mut furthest, mut form) = (BlockNo(0), (Salt::NONE, None));
        for User { extent, file } in &map.users {
            let is_apart = extent.run.start >= furthest;
            Flaw::unless(
                is_apart || (extent.salt, extent.frame()) == form,
                "it claims another file's blocks",
            )
            .map_err(|flaw| flaw.at(*file))?;
            (furthest, form) = (furthest.max(extent.run.end()), (extent.salt, extent.frame()));
            map.reach.push(furthest);
        }
        Ok(map)
    }

    fn add(&mut self, reader: &impl Reader, inode: &Inode) -> Result<()> {
        let owner = inode.number;
        for tree in [InodeTree::Content, InodeTree::Xattrs] {
            Tree::of_inode(reader, inode, tree).for_each_block(&mut |at, level, key| {
                self.metadata.push((at, Metadata::InodeNode { owner, tree, level, key }))
            })?;
        }
        if !inode.is_dir() {
            extents::scan(reader, inode, FileBlock(0), FileBlock::END, |extent| {
                self.users.push(User { extent, file: owner });
                self.symlinks.extend((inode.kind == FileKind::Symlink).then_some(owner));
                ControlFlow::<()>::Continue(())
            })?;
        }
        Ok(())
    }

    /// One extent for each run of data, by address, with those that overlap taken together.
    pub fn data_runs(&self) -> Vec<Extent> {
        let mut runs: Vec<Extent> = Vec::new();
        for User { extent, .. } in &self.users {
            match runs.last_mut() {
                Some(Extent { run, .. }) if run.end() > extent.run.start => {
                    *run = Run::between(run.start, run.end().max(extent.run.end()))
                }
                _ => runs.push(*extent),
            }
        }
        runs
    }

    /// Each frame, by address, with its users in the order of their slices.
    pub fn frames(&self) -> impl Iterator<Item = (Frame, &[User])> {
        let alike = self.users.chunk_by(|a, b| a.extent.run == b.extent.run);
        alike.filter_map(|users| Some((users[0].extent.frame()?, users)))
    }

    /// The parts of extents that point into `run`.
    pub fn users_of(&self, run: Run) -> Vec<User> {
        let candidates = &self.users[self.reach.partition_point(|reach| *reach <= run.start)..];
        let part = |user: &User| Some(User { extent: user.extent.part_in(run)?, ..*user });
        candidates
            .iter()
            .take_while(|it| it.extent.run.start < run.end())
            .filter_map(part)
            .collect()
    }
}

/// The blocks that a pass has dealt with, so that shared ones are dealt with once.
#[derive(Default)]
pub(in crate::volume) struct Seen(BTreeMap<BlockNo, BlockNo>);

impl Seen {
    pub fn has_any_of(&self, run: Run) -> bool {
        self.0.range(..run.end()).next_back().is_some_and(|(_, end)| *end > run.start)
    }

    /// Adds a run, and returns the parts of it that are new.
    pub fn add(&mut self, run: Run) -> Vec<Run> {
        let before = self.0.range(..run.start).next_back().filter(|(_, end)| **end >= run.start);
        let start = before.map_or(run.start, |(start, _)| *start);
        let (mut new, mut at) = (Vec::new(), run.start);
        for (known, end) in self.0.extract_if(start..=run.end(), |_, _| true) {
            new.extend((known > at).then(|| Run::between(at, known)));
            at = at.max(end);
        }
        new.extend((run.end() > at).then(|| Run::between(at, run.end())));
        self.0.insert(start, at.max(run.end()));
        new
    }
}
