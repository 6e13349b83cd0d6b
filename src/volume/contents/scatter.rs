//! Many small overwrites of one file, in one transaction.

use super::write::load_with;
use crate::error::Result;
use crate::format::{BLOCK_BYTES, FileBlock, InodeNo};
use crate::volume::{Stamping, Volume, inodes};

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
        let mut free_from = 0;
        for &(offset, data) in &*pieces {
            let end = offset.saturating_add(data.len() as u64);
            if (offset | end) % BLOCK_BYTES != 0 || offset < free_from || end > file.size {
                return Ok(false);
            }
            free_from = end;
        }
        let now = self.now();
        let written = self.disk.with_logging(|mut staged| {
            for (offset, data) in &*pieces {
                staged.overlay(&file, FileBlock::containing(*offset), data)?;
            }
            staged.commit(|txn, staged| {
                let mut file = load_with(txn, file.number, staged)?;
                stamping.apply(&mut file, now);
                inodes::store(txn, &file).map(|()| true)
            })
        });
        written
            .or_else(|error| if error.is_too_large_for_journal() { Ok(false) } else { Err(error) })
    }
}
