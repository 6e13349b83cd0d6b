//! Moving used blocks elsewhere, for `compact` and `resize`. Nothing else may use the volume.
//!
//! A move is an ordinary copy-on-write change, so a crash at any point leaves every file whole.

use super::block_map::{BlockMap, Metadata, User};
use crate::alloc::{Need, Placement, Transaction};
use crate::data::{Pace, extents, read_extents, sharing};
use crate::error::Result;
use crate::format::{
    BLOCK_BYTES, BlockNo, Extent, Features, FileBlock, Frame, INODES_PER_BLOCK, InodeNo, Run, Salt,
};
use crate::store::Reader;
use crate::tree::{edit_inode_tree, edit_volume_tree};
use crate::volume::contents::write::within_journal;
use crate::volume::{Volume, inodes};

/// The owner of the window that a move goes to.
const MOVER: InodeNo = InodeNo(0);

/// Gives a file a new extent for data that it has elsewhere.
pub(in crate::volume) fn repoint(
    txn: &mut Transaction<'_>,
    User { extent, file }: User,
) -> Result<()> {
    let mut file = inodes::load(txn, file)?;
    extents::replace(txn, &mut file, extent)?;
    inodes::store(txn, &file)
}

/// Repoints at least one of `users`, and as many as suit a transaction. Returns how many.
pub(in crate::volume) fn repoint_some(txn: &mut Transaction<'_>, users: &[User]) -> Result<usize> {
    for (done, user) in users.iter().enumerate() {
        if done > 0 && txn.is_large() {
            return Ok(done);
        }
        repoint(txn, *user)?;
    }
    Ok(users.len())
}

impl Volume {
    pub(in crate::volume) fn repoint_all(&self, mut users: &[User]) -> Result<()> {
        while !users.is_empty() {
            let done = self.disk.update(|txn| {
                txn.declare(Need::Overwrite);
                repoint_some(txn, users)
            })?;
            users = &users[done..];
        }
        Ok(())
    }

    /// Sets aside the lowest free run of `least..=most` blocks before `limit` for the next moves.
    pub(in crate::volume) fn find_destination(
        &self,
        least: u64,
        most: u64,
        limit: BlockNo,
    ) -> Result<Option<Run>> {
        self.disk.writer().open_window(MOVER, least, most, limit)
    }

    /// Moves the blocks of `old`, which have not moved since the map was made, to `into` blocks after
    /// the start of the destination. All files that share them go on doing so.
    pub(in crate::volume) fn move_data(
        &self,
        map: &BlockMap,
        old: Extent,
        mut into: u64,
    ) -> Result<()> {
        let mut run = old.run;
        while run.len > 0 {
            let placement = Placement { first: FileBlock(into), ..Placement::anywhere() };
            let moved = if let Some(frame) = old.frame() {
                self.move_frame(frame, &map.users_of(run), placement).map(|()| run.len)?
            } else if old.unwritten {
                self.move_unwritten(map, run, placement)?
            } else {
                within_journal(run.bytes().min(self.largest_write_at(0) as u64), |bytes| {
                    let piece = Run::new(run.start, bytes / BLOCK_BYTES);
                    self.move_written(map, piece, placement).map(|()| piece.len)
                })?
            };
            (run, into) = (Run::between(run.start + moved, run.end()), into + moved);
        }
        Ok(())
    }

    /// Moves the start of `run`. Returns how many blocks.
    fn move_unwritten(&self, map: &BlockMap, run: Run, placement: Placement) -> Result<u64> {
        self.disk.update(|txn| {
            txn.declare(Need::Overwrite);
            let new = txn.allocate_unwritten(placement, run.len)?;
            for User { extent, file } in map.users_of(Run::new(run.start, new.len)) {
                let run = Run::new(new.start + (extent.run.start - run.start), extent.run.len);
                repoint(txn, User { extent: Extent { run, ..extent }, file })?;
            }
            sharing::release(txn, new, Pace::AtOnce)
        })
    }

    fn move_frame(&self, old: Frame, users: &[User], placement: Placement) -> Result<()> {
        let mut staged = self.disk.stage();
        staged.write_in_a_row(placement, &read_extents(self.store(), &[old.stored()])?)?;
        let waiting = staged.commit(|txn, staged| {
            txn.declare(Need::Overwrite);
            let run = staged[0].run;
            let new = Frame { run, salt: old.salt.moved(old.run.start, run.start), ..old };
            self.store().forget_frame(new);
            txn.salt_data(run, new.salt)?;
            txn.header_mut().count_frame(new, 1);
            let moved =
                |it: &User| User { extent: Extent { run, salt: new.salt, ..it.extent }, ..*it };
            let mut users: Vec<_> = users.iter().map(moved).collect();
            users.drain(..repoint_some(txn, &users)?);
            sharing::release_frame(txn, new).map(|()| users)
        })?;
        self.repoint_all(&waiting)
    }

    fn move_written(&self, map: &BlockMap, piece: Run, placement: Placement) -> Result<()> {
        let users = map.users_of(piece);
        // Extents that overlap have one salt.
        let salt = users.first().map_or(Salt::NONE, |user| user.extent.salt);
        let data =
            read_extents(self.store(), &[Extent { salt, ..Extent::written(FileBlock(0), piece) }])?;
        let placed = users.iter().map(|user| (user.extent.run.start - piece.start, *user));
        self.rewrite(&data, &placed.collect::<Vec<_>>(), placement, Need::Overwrite)
    }

    /// Writes plain blocks anew, and points their users to them. With each user comes the block of
    /// `data` at which it starts. They are in that order, and leave no block out.
    pub(in crate::volume) fn rewrite(
        &self,
        data: &[u8],
        users: &[(u64, User)],
        placement: Placement,
        need: Need,
    ) -> Result<()> {
        let mut staged = self.disk.stage();
        staged.write(placement, data)?;
        // Every new block must have a user when the first transaction ends. Further users may wait.
        let waiting = staged.commit(|txn, staged| {
            txn.declare(need);
            let mut waiting = Vec::new();
            for new in staged {
                let moves = users.iter().filter_map(|(at, user)| {
                    let start = placement.first + *at;
                    let part = new.clip(start, start + user.extent.blocks())?;
                    let first = user.extent.first + (part.first - start);
                    Some((user.file, Extent { first, ..part }))
                });
                let (moves, mut covered) = (moves.collect::<Vec<_>>(), new.run.start);
                let salt = salt_after_move(txn, &moves)?;
                txn.salt_data(new.run, salt)?;
                for (file, extent) in moves {
                    let user = User { extent: Extent { salt, ..extent }, file };
                    if extent.run.end() <= covered && txn.is_large() {
                        waiting.push(user);
                    } else {
                        covered = covered.max(extent.run.end());
                        repoint(txn, user)?;
                    }
                }
                sharing::release(txn, new.run, Pace::AtOnce)?;
            }
            Ok(waiting)
        })?;
        self.repoint_all(&waiting)
    }

    /// Moves a metadata block to where a new one would go.
    pub(in crate::volume) fn move_metadata(&self, what: Metadata) -> Result<()> {
        self.disk.update(|txn| {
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
                    inodes::move_table(txn, InodeNo(table_index * INODES_PER_BLOCK)).map(drop)
                }
            }
        })
    }
}

/// The salt for blocks that have just been moved. A sole owner gets a fresh one, so that its
/// extents can be joined. Shared blocks get the salt of this pass. They cannot keep their old one:
/// the file that wrote them may once have had other data in the new place, with that same salt.
fn salt_after_move(txn: &Transaction<'_>, moves: &[(InodeNo, Extent)]) -> Result<Salt> {
    Ok(match moves {
        [(file, new)] => extents::fresh_salt(txn, &inodes::load(txn, *file)?, *new),
        _ if txn.features().contains(Features::IDENTITIES) => Salt::of_move(txn.header().era.get()),
        _ => Salt::NONE,
    })
}
