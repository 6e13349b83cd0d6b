//! The pass over the inode table, and the lists that follow from it.

use std::collections::BTreeMap;

use super::claims::Use;
use super::defect::{Remedy, tree_name};
use super::inode_index::{Directory, Facts, Table, Zone};
use super::survey::Survey;
use super::walk::Shape;
use crate::error::{Flaw, Result};
use crate::format::{
    Block, BlockNo, INODES_PER_BLOCK, InodeFlags, InodeNo, Run, VolumeTree, decode_number,
};
use crate::volume::inodes::decode_free_range;

const REBUILD_MAP: Remedy = Remedy::Rebuild(VolumeTree::InodeMap);

impl Survey<'_> {
    /// Decodes the items of a volume-wide tree, and reports those that it cannot.
    pub(super) fn read_volume_tree<T>(
        &mut self,
        tree: VolumeTree,
        decode: impl Fn(u64, &[u8]) -> Result<T, Flaw>,
    ) -> Result<(Vec<T>, Shape)> {
        let mut items = Vec::new();
        let shape = self.source.walk_volume_tree(tree, |key, value| {
            match decode(key, value) {
                Ok(item) => items.push(item),
                Err(flaw) => {
                    self.defects.of_structure(tree_name(tree), flaw.0, Remedy::Rebuild(tree))
                }
            }
            Ok(())
        })?;
        for gap in &shape.gaps {
            let what = gap.describe("part of it");
            self.defects.of_structure(tree_name(tree), what, Remedy::Rebuild(tree));
        }
        self.claims.add_tree(&self.source, &shape);
        Ok((items, shape))
    }

    pub(super) fn check_inode_table(&mut self) -> Result<()> {
        let (mapped, shape) = self.read_volume_tree(VolumeTree::InodeMap, |index, value| {
            Flaw::unless(index <= InodeNo::END.table_index(), "it holds impossible inodes")?;
            Ok((index, BlockNo(decode_number(value)?)))
        })?;
        let strays = self.source.strays;
        let is_map_lost = mapped.is_empty();
        let is_in_gap = |index: &u64| {
            let next = shape.gaps.partition_point(|gap| gap.keys.end() < index);
            is_map_lost || shape.gaps.get(next).is_some_and(|gap| gap.keys.contains(index))
        };
        let mut found: BTreeMap<u64, BlockNo> = (strays.tables.iter())
            .filter(|(index, stray)| stray.is_vouched_for || is_in_gap(index))
            .map(|(index, stray)| (*index, stray.at))
            .collect();

        self.watcher.begin("Checking inodes", (mapped.len() + found.len()) as u64);
        self.inodes.tables.reserve_exact(mapped.len());
        let mut recovered = Vec::new();
        for (index, at) in mapped {
            while let Some(earlier) = found.first_entry().filter(|first| *first.key() < index) {
                recovered.extend(self.check_stray_table(earlier.remove_entry())?);
            }
            match self.source.allocated(at, Table::identity(index))? {
                Ok(block) => {
                    found.remove(&index);
                    self.check_table(index, at, &block)?;
                }
                Err(flaw) => {
                    let what = format!("block {at} is damaged: {}", flaw.0);
                    self.defects.of_structure(table_name(index), what, REBUILD_MAP);
                    self.claims.add_damaged(&self.source, at);
                }
            }
        }
        for stray in found {
            recovered.extend(self.check_stray_table(stray)?);
        }

        if !recovered.is_empty() {
            let what = format!("it lacks {} blocks of inodes that are intact", recovered.len());
            self.defects.of_structure(tree_name(VolumeTree::InodeMap), what, REBUILD_MAP);
        }
        for index in recovered.into_iter().filter(|index| !strays.tables[index].is_vouched_for) {
            for (number, _) in self
                .inodes
                .table(InodeNo(index * INODES_PER_BLOCK))
                .into_iter()
                .flat_map(Table::inodes)
            {
                let what = "the inode map is lost and no bitmap vouches for it, so this may be an old or deleted version";
                self.defects.of_inode(number, what, Remedy::Warn);
            }
        }
        Ok(())
    }

    /// Returns the index if the block is usable.
    fn check_stray_table(&mut self, (index, at): (u64, BlockNo)) -> Result<Option<u64>> {
        match self.source.allocated(at, Table::identity(index))? {
            Ok(block) => self.check_table(index, at, &block).map(|()| Some(index)),
            Err(_) => Ok(None),
        }
    }

    fn check_table(&mut self, index: u64, at: BlockNo, block: &Block) -> Result<()> {
        self.watcher.advance(1);
        self.claims.add(Run::new(at, 1), Use::Metadata);
        if !block.has_inodes() {
            let what = format!("block {at} is kept although all of them are free");
            self.defects.of_structure(table_name(index), what, REBUILD_MAP);
            return Ok(());
        }
        let mut table = Table { index, at, slots: Default::default() };
        for (slot, number) in table.slots.iter_mut().zip(Table::numbers(index)) {
            let inode = match block.inode(number) {
                Ok(None) => continue,
                Ok(Some(inode)) if (InodeNo::FIRST..InodeNo::END).contains(&number) => inode,
                unusable => {
                    let flaw = unusable.err().unwrap_or(Flaw("impossible number"));
                    let what = format!("its inode is damaged: {}", flaw.0);
                    self.defects.of_inode(number, what, Remedy::ClearInode(number));
                    continue;
                }
            };
            self.check_inode(&inode)?;
            let inodes = &mut self.inodes;
            inodes.count += 1;
            inodes.protected += u64::from(inode.is_protected());
            inodes.highest_generation = inodes.highest_generation.max(inode.generation);
            inodes.orphans.extend(inode.is_orphan().then_some(number));
            inodes.directories.extend(inode.is_dir().then_some(Directory {
                number,
                parent: inode.parent,
                parent_key: inode.parent_key,
                has_snapshots_flag: inode.flags.contains(InodeFlags::SNAPSHOTS),
                subdirectories: 0,
            }));
            *slot = Some(Facts {
                kind: inode.kind,
                generation: inode.generation,
                is_tagged: inode.is_tagged,
                is_frozen: inode.flags.contains(InodeFlags::FROZEN),
                zone: Zone::Elsewhere,
                links: inode.links,
                names: 0,
            });
        }
        self.inodes.tables.push(table);
        Ok(())
    }

    pub(super) fn check_inode_lists(&mut self) -> Result<()> {
        let (free, free_shape) =
            self.read_volume_tree(VolumeTree::FreeInodes, decode_free_range)?;
        let (orphans, orphans_shape) =
            self.read_volume_tree(VolumeTree::Orphans, |key, value| {
                Flaw::unless(value.is_empty(), "an item has the wrong length")
                    .map(|()| InodeNo(key))
            })?;
        for (tree, shape, agrees) in [
            (VolumeTree::FreeInodes, free_shape, free == self.inodes.free_ranges()),
            (VolumeTree::Orphans, orphans_shape, orphans == self.inodes.orphans),
        ] {
            if !agrees && shape.gaps.is_empty() {
                let what = "it disagrees with the inode table";
                self.defects.of_structure(tree_name(tree), what, Remedy::Rebuild(tree));
            }
        }
        let (header, inodes) = (&self.source.header, &self.inodes);
        let [frame_blocks, frame_bytes] = inodes.frame_totals();
        for (counted, recorded, found) in [
            ("blocks of frames", header.frame_blocks, frame_blocks),
            ("bytes in frames", header.frame_bytes, frame_bytes),
            ("inodes", header.used_inodes, inodes.count),
            ("protected inodes", header.protected_inodes, inodes.protected),
        ] {
            self.defects.of_header(counted, recorded.get(), found, Remedy::WriteTotals);
        }
        Ok(())
    }
}

fn table_name(index: u64) -> String {
    let numbers = || Table::numbers(index);
    format!(
        "inodes {} to {}",
        numbers().min().unwrap_or_default(),
        numbers().max().unwrap_or_default()
    )
}
