//! Changing a file's size, and allocating or punching ranges of it.
//!
//! Small changes are one transaction. Large ones go on in steps: a crash leaves a punch or an
//! allocation partly done, while a truncation is finished at the next opening.

use std::ops::{ControlFlow, Range};

use nix::errno::Errno;

use super::write::{checked_end, load_with};
use crate::alloc::{self, Need, Reserve, Transaction};
use crate::data::{Pace, Staged, extents};
use crate::error::Result;
use crate::format::{Extent, FileBlock, INLINE_BYTES, Inode, InodeFlags, InodeNo};
use crate::store::Reader;
use crate::volume::metadata::attributes::ensure_unprotected;
use crate::volume::{Stamping, Volume, inodes};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Fallocate {
    Allocate { keep_size: bool },
    PunchHole,
    ZeroRange { keep_size: bool },
}

/// What is left of an [`Fallocate`].
#[derive(Clone)]
struct Remaining {
    to_punch: Range<FileBlock>,
    to_allocate: Range<FileBlock>,
    least_size: u64,
}

impl Remaining {
    fn is_done(&self) -> bool {
        self.to_punch.is_empty() && self.to_allocate.is_empty()
    }

    fn step(&self, txn: &mut Transaction<'_>, file: &mut Inode) -> Result<Remaining> {
        let mut left = self.clone();
        if !left.to_punch.is_empty() {
            let room = alloc::available_blocks(txn) + Reserve::largest_write(txn.geometry());
            left.to_punch.start =
                extents::remove(txn, file, left.to_punch.start, left.to_punch.end, Pace::InSteps)?;
            // A transaction cannot reuse the blocks that it frees. If the allocation needs them,
            // commit the punch first and allocate in the next step.
            if left.to_allocate.end - left.to_allocate.start > room {
                return Ok(left);
            }
        }
        while left.to_punch.is_empty() && !left.to_allocate.is_empty() {
            let Range { start, end } = left.to_allocate;
            left.to_allocate.start = match extents::first_in(txn, file, start, end)? {
                // What a base has set aside is of no use to a layer.
                Some(present)
                    if present.first <= start
                        && present.unwritten
                        && present.run.is_inherited() =>
                {
                    extents::remove(txn, file, start, end.min(present.end()), Pace::AtOnce)?;
                    start
                }
                Some(present) if present.first <= start => present.end(),
                next => {
                    let mut place = extents::placement(txn, file, start)?;
                    place.grown_to = 0;
                    let run =
                        txn.allocate_unwritten(place, next.map_or(end, |next| next.first) - start)?;
                    extents::insert(txn, file, Extent::unwritten(start, run))?;
                    start + run.len
                }
            };
            if txn.is_large() {
                break;
            }
        }
        if left.is_done() {
            file.size = file.size.max(left.least_size);
        }
        Ok(left)
    }
}

/// Sets the size of a file that has been loaded with what [`Volume::stage_resize`] staged.
pub(in crate::volume) fn resize(
    txn: &mut Transaction<'_>,
    file: &mut Inode,
    size: u64,
) -> Result<()> {
    let grows = size > file.size;
    txn.declare(if grows || txn.has_adopted() { Need::Adjustment } else { Need::Reaping });
    file.size = size;
    if file.is_inline() {
        file.content[size as usize..].fill(0);
        file.flags.set(InodeFlags::INLINE, size > 0);
    } else if !grows {
        let reached = extents::remove(
            txn,
            file,
            FileBlock::at_or_after(size),
            FileBlock::END,
            Pace::InSteps,
        )?;
        file.flags.set(InodeFlags::TRUNCATING, reached < FileBlock::END);
    }
    Ok(())
}

/// Empties a file and leaves all its extents for later, which needs the least room.
pub(in crate::volume) fn empty_lazily(txn: &mut Transaction<'_>, file: &mut Inode) {
    txn.declare(Need::Deletion);
    if file.is_inline() {
        file.content.fill(0);
    }
    file.flags.set(InodeFlags::TRUNCATING, !file.is_inline());
    file.flags.remove(InodeFlags::INLINE);
    file.size = 0;
}

impl Volume {
    pub(in crate::volume) fn stage_resize(
        &self,
        staged: &mut Staged<'_>,
        file: &Inode,
        size: u64,
    ) -> Result<()> {
        checked_end(size, 0)?;
        if size > INLINE_BYTES as u64 {
            self.stage_inline_data(staged, file)?;
        }
        self.stage_zeros(staged, file, size..FileBlock::at_or_after(size).offset())
    }

    /// Drops the extents that a truncation left for later. The caller holds the data lock.
    pub(in crate::volume) fn finish_truncation(&self, file: InodeNo) -> Result<Inode> {
        loop {
            let file = self.disk.update(|txn| {
                let mut file = inodes::load(txn, file)?;
                let size = file.size;
                file.flags.remove(InodeFlags::TRUNCATING);
                if !file.is_dir() {
                    resize(txn, &mut file, size)?;
                }
                inodes::store(txn, &file).map(|()| file)
            })?;
            if !file.flags.contains(InodeFlags::TRUNCATING) {
                return Ok(file);
            }
        }
    }

    pub fn fallocate(
        &self,
        file: InodeNo,
        offset: u64,
        len: u64,
        mode: Fallocate,
        stamping: Stamping,
    ) -> Result<()> {
        if len == 0 {
            return Err(Errno::EINVAL.into());
        }
        let end = checked_end(offset, len)?;
        let _data = self.data_lock(file).write();
        let mut file = self.prepare_to_change(file)?;
        let (zeroes, allocates, grows) = match mode {
            Fallocate::Allocate { keep_size } => (false, true, !keep_size),
            Fallocate::PunchHole => (true, false, false),
            Fallocate::ZeroRange { keep_size } => (true, true, !keep_size),
        };
        let touched = FileBlock::containing(offset)..FileBlock::at_or_after(end);
        let covered = FileBlock::at_or_after(offset)..FileBlock::containing(end);
        if zeroes {
            ensure_unprotected(&file)?;
        }
        if allocates {
            self.ensure_room_for(&file, touched.clone())?;
            file = self.move_inline_data_out(file)?;
        }
        let mut staged = self.disk.stage();
        if zeroes {
            let head_end = covered.start.offset().min(end);
            self.stage_zeros(&mut staged, &file, offset..head_end)?;
            self.stage_zeros(&mut staged, &file, covered.end.offset().max(head_end)..end)?;
        }
        let nothing = FileBlock(0)..FileBlock(0);
        let all = Remaining {
            to_punch: if zeroes { covered } else { nothing.clone() },
            to_allocate: if allocates { touched } else { nothing },
            least_size: if grows { end } else { 0 },
        };
        let now = self.now();
        let step = |txn: &mut Transaction<'_>, staged: &[Extent], left: &Remaining| {
            let mut file = load_with(txn, file.number, staged)?;
            if !allocates {
                txn.declare(Need::Adjustment);
            }
            if file.is_inline() {
                file.content[offset.min(file.size) as usize..end.min(file.size) as usize].fill(0);
            }
            let left = left.step(txn, &mut file)?;
            stamping.apply(&mut file, now);
            inodes::store(txn, &file).map(|()| left)
        };
        let mut left = staged.commit(|txn, staged| step(txn, staged, &all))?;
        while !left.is_done() {
            left = self.disk.update(|txn| step(txn, &[], &left))?;
        }
        Ok(())
    }

    /// Refuses at once what would fill the volume and then fail.
    fn ensure_room_for(&self, file: &Inode, range: Range<FileBlock>) -> Result<()> {
        let view = self.view();
        let mut missing = range.end - range.start;
        extents::scan(&view, file, range.start, range.end, |extent| {
            missing -= extent.clip(range.start, range.end).map_or(0, Extent::blocks);
            ControlFlow::<()>::Continue(())
        })?;
        if missing > alloc::available_blocks(&view) { Err(Errno::ENOSPC.into()) } else { Ok(()) }
    }

    /// Gives an inline file a block, so that it can have extents. Nothing visible changes.
    pub(in crate::volume) fn move_inline_data_out(&self, file: Inode) -> Result<Inode> {
        if !file.is_inline() {
            return Ok(file);
        }
        let mut staged = self.disk.stage();
        self.stage_inline_data(&mut staged, &file)?;
        staged.commit(|txn, staged| {
            let file = load_with(txn, file.number, staged)?;
            inodes::store(txn, &file).map(|()| file)
        })
    }
}
