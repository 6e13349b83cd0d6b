//! Reading file data, and verifying it.

use std::sync::Arc;

use zerocopy::IntoBytes;

use super::extents;
use crate::alloc::tables;
use crate::error::Result;
use crate::format::{BLOCK_SIZE, Block, Extent, FileBlock, INLINE_BYTES, Inode};
use crate::store::{Reader, Store};

/// What to read for some blocks of a file. It stays right for as long as they do not change.
pub(crate) struct ReadPlan {
    first: FileBlock,
    inline: Option<[u8; INLINE_BYTES]>,
    /// What is to be read from the image, and the CRCs of its blocks.
    stored: Vec<Extent>,
    crcs: Vec<u32>,
    logged: Vec<(FileBlock, Arc<Block>)>,
    /// Each with the CRCs of its frame.
    sliced: Vec<(Extent, Vec<u32>)>,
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
    fn of_extents(reader: &impl Reader, first: FileBlock, written: Vec<Extent>) -> Result<Self> {
        let (mut stored, mut crcs, mut logged) = (Vec::new(), Vec::new(), Vec::new());
        let mut sliced = Vec::new();
        for extent in written {
            if extent.slice.is_some() {
                let mut crcs = Vec::new();
                tables::read_crcs(reader, extent, &mut crcs)?;
                sliced.push((extent, crcs));
                continue;
            }
            let mut from = extent.first;
            for (at, contents) in reader.logged_data(extent.run) {
                let block = extent.first + (at - extent.run.start);
                stored.extend(extent.clip(from, block));
                logged.push((block, contents));
                from = block + 1;
            }
            stored.extend(extent.clip(from, extent.end()));
        }
        stored.iter().try_for_each(|extent| tables::read_crcs(reader, *extent, &mut crcs))?;
        Ok(ReadPlan { first, inline: None, stored, crcs, logged, sliced })
    }

    /// Fills `blocks`, which is as long as the range that was planned.
    pub fn read(self, store: &Store, blocks: &mut [u8]) -> Result<()> {
        let (mut filled, mut crcs) = (0, &self.crcs[..]);
        if let Some(inline) = self.inline {
            blocks[..INLINE_BYTES].copy_from_slice(&inline);
            filled = INLINE_BYTES;
        }
        // Extents that differ only in their salts take one read.
        for row in self.stored.chunk_by(|a, b| a.end() == b.first && a.run.end() == b.run.start) {
            let start = (row[0].first - self.first) as usize * BLOCK_SIZE;
            blocks[filled..start].fill(0);
            filled = (row[row.len() - 1].end() - self.first) as usize * BLOCK_SIZE;
            let expected;
            (expected, crcs) = crcs.split_at((filled - start) / BLOCK_SIZE);
            store.read_verified(row[0].run.start, &mut blocks[start..filled], expected)?;
        }
        blocks[filled..].fill(0);
        for (block, contents) in self.logged {
            let start = (block - self.first) as usize * BLOCK_SIZE;
            blocks[start..][..BLOCK_SIZE].copy_from_slice(contents.as_bytes());
        }
        for (extent, crcs) in self.sliced {
            let Some((frame, slice)) = extent.frame().zip(extent.slice) else { continue };
            let start = (extent.first - self.first) as usize * BLOCK_SIZE;
            let target = &mut blocks[start..][..slice.len as usize];
            store
                .read_frame(frame, &crcs, |bytes| target.copy_from_slice(&bytes[slice.bytes()]))?;
        }
        Ok(())
    }
}

/// Reads whole written extents that follow each other in a file.
pub(crate) fn read_extents(store: &Store, row: &[Extent]) -> Result<Vec<u8>> {
    let Some(first) = row.first().map(|extent| extent.first) else { return Ok(Vec::new()) };
    let mut blocks = vec![0; (row[row.len() - 1].end() - first) as usize * BLOCK_SIZE];
    let plan = ReadPlan::of_extents(&store.view(), first, row.to_vec())?;
    plan.read(store, &mut blocks).map(|()| blocks)
}
