//! Reading file data, and verifying it.

use super::extents;
use crate::alloc::tables;
use crate::error::Result;
use crate::format::{BLOCK_SIZE, Extent, FileBlock, INLINE_BYTES, Inode};
use crate::store::{Reader, Store};

/// What to read for some blocks of a file. It stays right for as long as they do not change.
pub(crate) struct ReadPlan {
    first: FileBlock,
    inline: Option<[u8; INLINE_BYTES]>,
    written: Vec<Extent>,
    crcs: Vec<u32>,
}

impl ReadPlan {
    pub fn new(
        reader: &impl Reader,
        file: &Inode,
        first: FileBlock,
        end: FileBlock,
    ) -> Result<Self> {
        let mut written = extents::within(reader, file, first, end, usize::MAX)?;
        written.retain(|extent| !extent.unwritten);
        let inline =
            (file.is_inline() && first == FileBlock(0) && end > first).then_some(file.content);
        Ok(ReadPlan { inline, ..Self::of_extents(reader, first, written)? })
    }

    /// For written extents in order, none of which starts before `first`.
    pub fn of_extents(
        reader: &impl Reader,
        first: FileBlock,
        written: Vec<Extent>,
    ) -> Result<Self> {
        let mut crcs = Vec::new();
        written.iter().try_for_each(|extent| tables::read_crcs(reader, *extent, &mut crcs))?;
        Ok(ReadPlan { first, inline: None, written, crcs })
    }

    /// Fills `blocks`, which is as long as the range that was planned.
    pub fn read(self, store: &Store, blocks: &mut [u8]) -> Result<()> {
        let (mut filled, mut crcs) = (0, self.crcs.into_iter());
        if let Some(inline) = self.inline {
            blocks[..INLINE_BYTES].copy_from_slice(&inline);
            filled = INLINE_BYTES;
        }
        // Extents that differ only in their salts take one read.
        for row in self.written.chunk_by(|a, b| a.end() == b.first && a.run.end() == b.run.start) {
            let start = (row[0].first - self.first) as usize * BLOCK_SIZE;
            blocks[filled..start].fill(0);
            filled = (row[row.len() - 1].end() - self.first) as usize * BLOCK_SIZE;
            let flaws = store.read_data(row[0].run.start, &mut blocks[start..filled], &mut crcs)?;
            if let Some((at, flaw)) = flaws.first() {
                return Err(flaw.at(*at));
            }
        }
        blocks[filled..].fill(0);
        Ok(())
    }
}
