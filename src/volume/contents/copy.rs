//! `copy_file_range`: whole blocks are shared, and the rest is copied.

use nix::errno::Errno;

use super::read::ensure_file;
use super::write::{checked_end, within_journal};
use crate::alloc::Transaction;
use crate::data::{Pace, extents, sharing};
use crate::error::Result;
use crate::format::{BLOCK_BYTES, Extent, FileBlock, Inode, InodeNo};
use crate::volume::metadata::attributes::ensure_unprotected;
use crate::volume::{DATA_LOCKS, Stamping, Volume, inodes};

const EXTENTS_PER_STEP: usize = 64;

/// A file, and an offset in it.
type Position = (InodeNo, u64);

/// Makes `target` point to what `source` has in `from..end`, starting at its own block `to`.
/// Returns how many blocks it got through, which is at least one. Unwritten space becomes a hole.
pub(in crate::volume) fn share_step(
    txn: &mut Transaction<'_>,
    source: &Inode,
    from: FileBlock,
    end: FileBlock,
    target: &mut Inode,
    to: FileBlock,
) -> Result<u64> {
    let reach = |found: &[Extent], start: FileBlock, count: u64| {
        found.get(EXTENTS_PER_STEP - 1).map_or(count, |last| last.end() - start)
    };
    let count = reach(
        &extents::within(txn, target, to, to + (end - from), EXTENTS_PER_STEP)?,
        to,
        end - from,
    );
    let wanted = extents::within(txn, source, from, from + count, EXTENTS_PER_STEP)?;
    let (count, mut done) = (reach(&wanted, from, count), 0);
    sharing::start_era(txn);
    for extent in wanted.into_iter().filter(|extent| !extent.unwritten) {
        let part = sharing::share(txn, extent, Pace::InSteps)?;
        let shared = Extent { first: to + (extent.first - from), ..part };
        extents::remove(txn, target, to + done, shared.end(), Pace::AtOnce)?;
        extents::insert(txn, target, shared)?;
        done = shared.end() - to;
        if part != extent || txn.is_large() {
            return Ok(done);
        }
    }
    extents::remove(txn, target, to + done, to + count, Pace::AtOnce)?;
    Ok(count)
}

impl Volume {
    /// Copies `len` bytes, or fewer if it fails after a start. Returns how many.
    ///
    /// The caller decides where the source ends, as the kernel may know a greater size than the
    /// volume does. Past the volume's idea of it, the source reads as zeros.
    pub fn copy_range(
        &self,
        from: Position,
        to: Position,
        len: u64,
        stamping: Stamping,
    ) -> Result<u64> {
        let mut done = 0;
        while done < len {
            match self.copy_step((from.0, from.1 + done), (to.0, to.1 + done), len - done, stamping)
            {
                Ok(count) => done += count,
                Err(error) if done == 0 => return Err(error),
                Err(_) => break,
            }
        }
        Ok(done)
    }

    /// Copies the first part of a range that is not empty, in one transaction.
    pub fn copy_step(
        &self,
        from: Position,
        to: Position,
        len: u64,
        stamping: Stamping,
    ) -> Result<u64> {
        let (source_end, target_end) = (checked_end(from.1, len)?, checked_end(to.1, len)?);
        if from.0 == to.0 && from.1 < target_end && to.1 < source_end {
            return Err(Errno::EINVAL.into());
        }
        let [low, high] = [Ord::min, Ord::max]
            .map(|pick| pick(from.0.0 as usize % DATA_LOCKS, to.0.0 as usize % DATA_LOCKS));
        let _data =
            (self.data_locks[low].write(), (high != low).then(|| self.data_locks[high].write()));
        let target = self.prepare_to_change(to.0)?;
        let source = self.inode(from.0)?;
        ensure_file(&source)?;
        if to.1 < target.size {
            ensure_unprotected(&target)?;
        }

        let stored = source.size.saturating_sub(from.1).min(len);
        // Both last blocks are zeros past the end, so then a part of a block can be shared too.
        let reaches_both_ends = source_end >= source.size && target_end >= target.size;
        let shareable =
            if reaches_both_ends && stored == len { len } else { stored - stored % BLOCK_BYTES };
        let is_in_phase = from.1 % BLOCK_BYTES == to.1 % BLOCK_BYTES;
        if is_in_phase && to.1.is_multiple_of(BLOCK_BYTES) && shareable > 0 && !source.is_inline() {
            self.move_inline_data_out(target)?;
            return within_journal(shareable, |len| self.share_blocks(from, to, len, stamping));
        }
        let most = if is_in_phase && !to.1.is_multiple_of(BLOCK_BYTES) {
            BLOCK_BYTES - to.1 % BLOCK_BYTES
        } else {
            self.largest_write_at(to.1) as u64
        };
        let count = len.min(most);
        let mut bytes =
            self.read_locked(from.0, from.1, count as usize, &mut Vec::new())?.1.to_vec();
        bytes.resize(count as usize, 0);
        within_journal(count, |len| {
            self.write_locked(to.0, to.1, &bytes[..len as usize], stamping).map(|()| len)
        })
    }

    fn share_blocks(
        &self,
        from: Position,
        to: Position,
        len: u64,
        stamping: Stamping,
    ) -> Result<u64> {
        let now = self.now();
        self.disk.update(|txn| {
            let (source, mut target) = (inodes::load(txn, from.0)?, inodes::load(txn, to.0)?);
            let (first, end) =
                (FileBlock::containing(from.1), FileBlock::at_or_after(from.1 + len));
            let done = len.min(
                share_step(txn, &source, first, end, &mut target, FileBlock::containing(to.1))?
                    * BLOCK_BYTES,
            );
            target.size = target.size.max(to.1 + done);
            stamping.apply(&mut target, now);
            inodes::store(txn, &target).map(|()| done)
        })
    }
}
