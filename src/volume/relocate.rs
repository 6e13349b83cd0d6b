//! Moving used blocks elsewhere, for `compact` and `resize`. Nothing else may use the volume.
//!
//! A move is an ordinary copy-on-write change, so a crash at any point leaves every file whole.

use std::ops::ControlFlow;

use super::write::within_journal;
use super::{Volume, inodes};
use crate::alloc::{Need, Placement, Txn};
use crate::data::{Pace, ReadPlan, extents, sharing};
use crate::error::Result;
use crate::format::{
    BLOCK_BYTES, BlockKind, BlockNo, Extent, FileBlock, INODES_PER_BLOCK, Identity, Inode, InodeNo,
    InodeTree, Run, Salt, VolumeTree, decode_number, encode_number,
};
use crate::store::Reader;
use crate::tree::{Tree, edit_inode_tree, edit_volume_tree};

/// The owner of the window that a move goes to.
const MOVER: InodeNo = InodeNo(0);

/// A metadata block, by how it is reached.
#[derive(Clone, Copy)]
pub(super) enum Metadata {
    Inodes { table_index: u64 },
    VolumeNode { tree: VolumeTree, level: u8, key: u64 },
    InodeNode { owner: InodeNo, tree: InodeTree, level: u8, key: u64 },
}

/// Everything that can move, as it lay at one moment.
#[derive(Default)]
pub(super) struct Census {
    /// By address.
    pub metadata: Vec<(BlockNo, Metadata)>,
    /// By address. Those of different files overlap where blocks are shared.
    pub extents: Vec<(Extent, InodeNo)>,
    /// The furthest end of the extents up to each index.
    reach: Vec<BlockNo>,
}

impl Census {
    pub fn take(reader: &impl Reader) -> Result<Self> {
        let mut census = Census::default();
        for tree in VolumeTree::ALL {
            Tree::of_volume(reader, tree).for_each_block(&mut |at, level, key| {
                census.metadata.push((at, Metadata::VolumeNode { tree, level, key }))
            })?;
        }
        let map = Tree::of_volume(reader, VolumeTree::InodeMap);
        map.scan(0, InodeNo::END.table_index(), |table_index, value| {
            let at = BlockNo(decode_number(value).map_err(|flaw| map.blame(flaw))?);
            census.metadata.push((at, Metadata::Inodes { table_index }));
            let block = reader.block(at, Identity::new(BlockKind::Inodes, table_index))?;
            for number in
                (0..INODES_PER_BLOCK).map(|slot| InodeNo(table_index * INODES_PER_BLOCK + slot))
            {
                if let Some(inode) = block.inode(number).map_err(|flaw| flaw.at(number))? {
                    census.add(reader, &inode)?;
                }
            }
            Ok(ControlFlow::<()>::Continue(()))
        })?;
        census.metadata.sort_unstable_by_key(|(at, _)| *at);
        census.extents.sort_unstable_by_key(|(extent, owner)| (extent.run, *owner, extent.first));
        let mut furthest = BlockNo(0);
        for (extent, _) in &census.extents {
            furthest = furthest.max(extent.run.end());
            census.reach.push(furthest);
        }
        Ok(census)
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
                self.extents.push((extent, owner));
                ControlFlow::<()>::Continue(())
            })?;
        }
        Ok(())
    }

    /// The runs of data, by address, with overlapping extents taken together. True if unwritten.
    pub fn data_runs(&self) -> Vec<(Run, bool)> {
        let mut runs: Vec<(Run, bool)> = Vec::new();
        for (extent, _) in &self.extents {
            match runs.last_mut() {
                Some((last, _)) if last.end() > extent.run.start => {
                    *last = Run::between(last.start, last.end().max(extent.run.end()))
                }
                _ => runs.push((extent.run, extent.unwritten)),
            }
        }
        runs
    }

    /// The parts of extents that point into `run`.
    fn users(&self, run: Run) -> Vec<(Extent, InodeNo)> {
        let candidates =
            self.extents[self.reach.partition_point(|reach| *reach <= run.start)..].iter();
        let part = |(extent, owner): &(Extent, InodeNo)| {
            let common = extent.run.intersection(run)?;
            Some((
                Extent {
                    first: extent.first + (common.start - extent.run.start),
                    run: common,
                    ..*extent
                },
                *owner,
            ))
        };
        candidates.take_while(|(extent, _)| extent.run.start < run.end()).filter_map(part).collect()
    }
}

/// Points one user of `old` at `new`, which has the same length and an owner to spare.
fn repoint(
    txn: &mut Txn<'_>,
    (user, owner): (Extent, InodeNo),
    old: Run,
    new: Extent,
) -> Result<()> {
    let mut file = inodes::load(txn, owner)?;
    let run = Run::new(new.run.start + (user.run.start - old.start), user.run.len);
    extents::remove(txn, &mut file, user.first, user.end(), Pace::AtOnce)?;
    extents::insert(txn, &mut file, Extent { first: user.first, run, ..new })?;
    inodes::store(txn, &file)
}

impl Volume {
    /// Sets aside the lowest free run of `least..=most` blocks before `limit` for the next moves.
    pub(super) fn find_destination(
        &self,
        least: u64,
        most: u64,
        limit: BlockNo,
    ) -> Result<Option<Run>> {
        self.disk.writer().open_window(MOVER, least, most, limit)
    }

    /// Moves data that has not moved since the census, to `into` blocks after the start of the
    /// destination. All files that share it go on doing so.
    pub(super) fn move_data(
        &self,
        census: &Census,
        mut run: Run,
        unwritten: bool,
        mut into: u64,
    ) -> Result<()> {
        while run.len > 0 {
            let placement = Placement { first: FileBlock(into), ..Placement::anywhere() };
            let moved = if unwritten {
                self.disk.update(|txn| {
                    txn.declare(Need::Overwrite);
                    let new = Extent::unwritten(
                        FileBlock(0),
                        txn.allocate_unwritten(placement, run.len)?,
                    );
                    let old = Run::new(run.start, new.run.len);
                    census
                        .users(old)
                        .into_iter()
                        .try_for_each(|user| repoint(txn, user, old, new))
                        .map(|()| old.len)
                })?
            } else {
                within_journal(run.bytes().min(self.largest_write_at(0) as u64), |bytes| {
                    let piece = Run::new(run.start, bytes / BLOCK_BYTES);
                    self.move_written(census, piece, placement).map(|()| piece.len)
                })?
            };
            (run, into) = (Run::between(run.start + moved, run.end()), into + moved);
        }
        Ok(())
    }

    fn move_written(&self, census: &Census, piece: Run, placement: Placement) -> Result<()> {
        // Extents that overlap have one salt.
        let salt = census.users(piece).first().map_or(Salt::NONE, |(user, _)| user.salt);
        let (whole, mut data) =
            (Extent::written(FileBlock(0), piece), vec![0; piece.bytes() as usize]);
        let plan = ReadPlan::of_extents(&self.view(), whole.first, vec![Extent { salt, ..whole }])?;
        plan.read(self.store(), &mut data)?;
        let mut staged = self.disk.stage();
        staged.write(placement, &data)?;
        // Every new block must have a user when the first transaction ends. Further users may wait.
        let mut waiting = staged.commit(|txn, staged| {
            txn.declare(Need::Overwrite);
            let mut waiting = Vec::new();
            for new in staged {
                let old = Run::new(piece.start + (new.first - placement.first), new.run.len);
                let (users, mut covered) = (census.users(old), old.start);
                let new = Extent { salt: salt_after_move(txn, &users, old, new.run)?, ..*new };
                txn.salt_data(new.run, new.salt)?;
                for user in users {
                    if user.0.run.end() <= covered && txn.is_large() {
                        waiting.push((user, old, new));
                    } else {
                        covered = covered.max(user.0.run.end());
                        share_and_repoint(txn, user, old, new)?;
                    }
                }
                sharing::release(txn, new.run, Pace::AtOnce)?;
            }
            Ok(waiting)
        })?;
        while !waiting.is_empty() {
            let done = self.disk.update(|txn| {
                txn.declare(Need::Overwrite);
                let mut done = 0;
                for (user, old, new) in waiting.iter().rev() {
                    share_and_repoint(txn, *user, *old, *new)?;
                    done += 1;
                    if txn.is_large() {
                        break;
                    }
                }
                Ok(done)
            })?;
            waiting.truncate(waiting.len() - done);
        }
        Ok(())
    }

    /// Moves a metadata block to the lowest free one.
    pub(super) fn move_metadata(&self, what: Metadata) -> Result<()> {
        let mut writer = self.disk.writer();
        writer.close_windows();
        writer.update(|txn| {
            txn.declare(Need::Overwrite);
            match what {
                Metadata::VolumeNode { tree, level, key } => {
                    edit_volume_tree(txn, tree, |tree| tree.relocate(level, key))
                }
                Metadata::InodeNode { owner, tree, level, key } => {
                    let mut inode = inodes::load(txn, owner)?;
                    edit_inode_tree(txn, &mut inode, tree, |tree| tree.relocate(level, key))?;
                    inodes::store(txn, &inode)
                }
                Metadata::Inodes { table_index } => {
                    edit_volume_tree(txn, VolumeTree::InodeMap, |map| {
                        let Some(old) = map.read().get(table_index, decode_number)?.map(BlockNo)
                        else {
                            return Ok(());
                        };
                        let identity = Identity::new(BlockKind::Inodes, table_index);
                        let contents = map.txn.block(old, identity)?;
                        let (new, block) = map.txn.create_block(identity)?;
                        *block.body_mut() = *contents.body();
                        map.txn.free_block(old)?;
                        map.put(table_index, &encode_number(new.0))
                    })
                }
            }
        })?;
        writer.close_windows();
        Ok(())
    }
}

/// A file that has blocks to itself salts them afresh, so that its extents can be joined.
fn salt_after_move(
    txn: &mut Txn<'_>,
    users: &[(Extent, InodeNo)],
    old: Run,
    new: Run,
) -> Result<Salt> {
    let Some(&(user, owner)) = users.first() else { return Ok(Salt::NONE) };
    if users.len() > 1 && user.salt != Salt::NONE {
        return Ok(user.salt.moved(old.start, new.start));
    }
    let moved = Extent { run: new, ..user };
    let salt = extents::fresh_salt(txn, &inodes::load(txn, owner)?, moved);
    if users.len() > 1 {
        sharing::start_era(txn);
    }
    Ok(salt)
}

fn share_and_repoint(
    txn: &mut Txn<'_>,
    user: (Extent, InodeNo),
    old: Run,
    new: Extent,
) -> Result<()> {
    let part = Run::new(new.run.start + (user.0.run.start - old.start), user.0.run.len);
    sharing::share(txn, part, Pace::AtOnce)?;
    repoint(txn, user, old, new)
}
