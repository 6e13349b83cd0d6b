//! Writing what has a fixed place: bitmaps, checksum tables, summaries and the volume header.

use std::collections::BTreeSet;

use crate::check::defect::Remedy;
use crate::check::space::groups_of_summary;
use crate::check::survey::Survey;
use crate::error::Result;
use crate::format::{BLOCK_SIZE, Block, BlockNo, Geometry, GroupNo, Identity, Run, Salt, checksum};

impl Survey<'_> {
    /// Makes it safe to allocate. Returns whether anything had to be written.
    ///
    /// Bitmaps are written first, then summaries, then the header. If this is interrupted, no
    /// summary or count then vouches for a table that is still wrong.
    pub(super) fn write_tables(&self) -> Result<bool> {
        let (mut summaries, mut needs_header, mut has_written) = (BTreeSet::new(), false, false);
        for defect in &self.defects.0 {
            match defect.remedy {
                Remedy::WriteBitmap(group) => self.write_bitmap(group)?,
                Remedy::WriteSummaries(table) => drop(summaries.insert(table)),
                Remedy::WriteHeader => needs_header = true,
                _ => continue,
            }
            has_written = true;
        }
        summaries.into_iter().try_for_each(|table| self.write_summaries(table))?;
        if needs_header {
            self.write_header()?;
        }
        self.source.volume.disk().writer().reload()?;
        Ok(has_written)
    }

    fn write_block(&self, at: BlockNo, identity: Identity, block: &Block) -> Result<()> {
        self.update(|txn| {
            *txn.create_at(at, identity).body_mut() = *block.body();
            Ok(())
        })
    }

    fn write_bitmap(&self, group: GroupNo) -> Result<()> {
        let (at, identity) = self.source.geometry.bitmap(group);
        self.write_block(at, identity, &self.right_bitmap(group))
    }

    /// Makes the table that covers a block vouch for whatever is there now of the `written` data.
    pub(super) fn write_checksums(&self, covered: BlockNo, written: &[(Run, Salt)]) -> Result<()> {
        let geometry = self.source.geometry;
        let (slot, mut buf) = (geometry.checksum(covered), Vec::new());
        let mut block = Block::new(slot.block, slot.identity);
        let span = Run::new(covered, block.checksums().len() as u64);
        for (run, salt) in written {
            let Some(run) = run.intersection(span) else { continue };
            let sums = &mut block.checksums_mut()[(run.start - span.start) as usize..];
            let blocks = run.blocks().zip(self.read_unverified(run, &mut buf)?.chunks(BLOCK_SIZE));
            for (sum, (at, bytes)) in sums.iter_mut().zip(blocks) {
                sum.set(salt.mix(at, checksum(bytes)));
            }
        }
        self.write_block(slot.block, slot.identity, &block)
    }

    fn write_summaries(&self, table: u64) -> Result<()> {
        let geometry = self.source.geometry;
        let slot = geometry.summary(Geometry::first_group_of_summary(table));
        let mut block = Block::new(slot.block, slot.identity);
        for (summary, group) in block.summaries_mut().iter_mut().zip(groups_of_summary(table)) {
            *summary = self.least_summary(group);
            // Marks left in an empty group would vouch for stale blocks in a later repair.
            let (at, identity) = geometry.bitmap(group);
            if summary.used == 0
                && at < self.source.device_end
                && self.source.fixed(at, identity)?.is_ok_and(|block| block.bitmap().any())
            {
                self.write_bitmap(group)?;
            }
        }
        self.write_block(slot.block, slot.identity, &block)
    }

    /// A header that is made afresh names no root, so nothing can mount it before the inode map is back.
    fn write_header(&self) -> Result<()> {
        self.update(|txn| {
            if self.is_header_lost {
                txn.create_at(self.source.geometry.volume_header(), Identity::VOLUME_HEADER);
                txn.header_mut()
                    .next_generation
                    .set(self.inodes.highest_generation.wrapping_add(1));
            }
            txn.header_mut().used_blocks.set(self.used_blocks());
            txn.header_mut().summary_blocks.set(self.summary_blocks);
            Ok(())
        })
    }

    pub(super) fn write_anchors(&self) -> Result<()> {
        self.update(|txn| {
            txn.header_mut().root.set(self.anchors.root.0);
            txn.header_mut().snapshots.set(self.anchors.snapshots.unwrap_or_default().0);
            Ok(())
        })
    }

    pub(super) fn write_totals(&self) -> Result<()> {
        let shared = self.right_shared_runs().iter().map(|shared| shared.run.len).sum();
        self.update(|txn| {
            let header = txn.header_mut();
            header.used_inodes.set(self.inodes.count);
            header.protected_inodes.set(self.inodes.protected);
            header.shared_blocks.set(shared);
            [header.frame_blocks, header.frame_bytes] = self.inodes.frame_totals().map(Into::into);
            Ok(())
        })
    }
}
