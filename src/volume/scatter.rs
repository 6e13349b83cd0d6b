//! Many small overwrites of one file, for the price of one: one host write and one transaction.

use super::write::load_with;
use super::{Stamping, Volume, inodes};
use crate::alloc::Placement;
use crate::data::extents;
use crate::error::Result;
use crate::format::{BLOCK_BYTES, Extent, FileBlock, InodeNo};

impl Volume {
    /// Writes all the pieces, each at its offset, or none.
    ///
    /// Returns false, with nothing written, unless they are whole blocks within the file that do not
    /// overlap, need nothing special and fit in one transaction. [`Volume::write`] can do the rest.
    pub fn write_scattered(
        &self,
        file: InodeNo,
        pieces: &mut [(u64, &[u8])],
        stamping: Stamping,
    ) -> Result<bool> {
        let _data = self.data_lock(file).write();
        let file = self.prepare_to_change(file)?;
        let total: usize = pieces.iter().map(|(_, data)| data.len()).sum();
        if file.is_protected() || total > self.largest_write_at(0) {
            return Ok(false);
        }
        pieces.sort_unstable_by_key(|(offset, _)| *offset);
        let (mut joined, mut free_from) = (Vec::with_capacity(total), 0);
        for &(offset, data) in &*pieces {
            let end = offset.saturating_add(data.len() as u64);
            if (offset | end) % BLOCK_BYTES != 0 || offset < free_from || end > file.size {
                return Ok(false);
            }
            let present = extents::within(
                &self.view(),
                &file,
                FileBlock::containing(offset),
                FileBlock::containing(end),
                usize::MAX,
            )?;
            if present.iter().any(|extent| extent.unwritten) {
                return Ok(false);
            }
            joined.extend_from_slice(data);
            free_from = end;
        }
        let mut staged = self.disk.stage();
        staged.write(Placement::anywhere(), &joined)?;
        let now = self.now();
        let written = staged.commit(|txn, staged| {
            let mut file = load_with(txn, file.number, &spread(staged, pieces))?;
            stamping.apply(&mut file, now);
            inodes::store(txn, &file).map(|()| true)
        });
        written
            .or_else(|error| if error.is_too_large_for_journal() { Ok(false) } else { Err(error) })
    }
}

/// Cuts the extents of the pieces, as they were staged end to end, into those of each piece.
fn spread(staged: &[Extent], pieces: &[(u64, &[u8])]) -> Vec<Extent> {
    let (mut spread, mut from) = (Vec::with_capacity(pieces.len()), FileBlock(0));
    for (offset, data) in pieces {
        let to = from + data.len() as u64 / BLOCK_BYTES;
        let parts = staged.iter().filter_map(|extent| extent.clip(from, to));
        spread.extend(parts.map(|part| Extent {
            first: FileBlock::containing(*offset) + (part.first - from),
            ..part
        }));
        from = to;
    }
    spread
}
