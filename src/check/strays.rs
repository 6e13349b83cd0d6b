//! Finding intact metadata blocks that nothing points to any more.
//!
//! A freed block looks as valid as a live one, so only a bitmap can vouch for a stray. Where the
//! bitmap is lost too, tree nodes are ignored, and inode blocks are a last resort.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;

use super::Watcher;
use super::claims::{Segment, segments_in};
use super::walk::{Source, tolerate};
use crate::error::Result;
use crate::format::node::Node;
use crate::format::{
    Block, BlockKind, BlockNo, GroupNo, INODES_PER_BLOCK, Identity, InodeNo, Timestamp, VolumeTree,
    decode_number,
};

#[derive(Default)]
pub(super) struct Strays {
    /// Sorted. Of the trees of inodes only: the other trees can be worked out.
    pub nodes: Vec<StrayNode>,
    /// By index in the inode table.
    pub tables: BTreeMap<u64, StrayTable>,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct StrayNode {
    pub identity: Identity,
    pub last_key: u64,
    pub level: u8,
    pub at: BlockNo,
}

/// Of two for the same index, the greater is the likelier to be current.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct StrayTable {
    pub is_vouched_for: bool,
    changed: Option<Timestamp>,
    pub at: BlockNo,
}

impl Strays {
    /// Looks at every block that may be in use and that `segments` does not account for.
    pub fn scan(source: &Source<'_>, segments: &[Segment], watcher: &dyn Watcher) -> Result<Self> {
        let (geometry, mut strays) = (source.geometry, Strays::default());
        let groups = (geometry.locate(source.device_end).0.0 + 1).min(geometry.group_count());
        watcher.begin("Searching for lost blocks", groups);
        for group in (0..groups).map(GroupNo) {
            watcher.advance(1);
            let (at, identity) = geometry.bitmap(group);
            let bitmap = source.fixed(at, identity)?.ok();
            if bitmap.is_none() && !may_be_used(source, group)? {
                continue;
            }
            let (base, usable) = (geometry.group_start(group), geometry.usable(group));
            let mut candidates = Block::new(at, identity);
            match &bitmap {
                Some(bitmap) => *candidates.body_mut() = *bitmap.body(),
                None => candidates.bitmap_mut()[..(usable.end() - base) as usize].fill(true),
            }
            for segment in segments_in(segments, usable).filter(|segment| segment.is_owned()) {
                candidates.bitmap_mut()[(segment.run.start - base) as usize..]
                    [..segment.run.len as usize]
                    .fill(false);
            }
            for at in candidates.bitmap().iter_ones().map(|bit| base + bit as u64) {
                if (usable.start..source.device_end).contains(&at)
                    && let Ok((block, identity)) = tolerate(source.volume.store().read_home(at))?
                {
                    strays.note(at, &block, identity, bitmap.is_some());
                }
            }
        }
        strays.nodes.sort_unstable();
        // Where a layer has lost its map, the inodes that it has not changed are still the base's.
        if let Some(header) = source.volume.store().inherited_header()? {
            Source { header, ..Source::new(source.volume, source.strays) }.walk_volume_tree(
                VolumeTree::InodeMap,
                |index, value| {
                    let table =
                        |at| StrayTable { is_vouched_for: false, changed: None, at: BlockNo(at) };
                    decode_number(value)
                        .into_iter()
                        .for_each(|at| _ = strays.tables.entry(index).or_insert(table(at)));
                    Ok(())
                },
            )?;
        }
        Ok(strays)
    }

    fn note(&mut self, at: BlockNo, block: &Block, identity: Identity, is_vouched_for: bool) {
        match identity.kind {
            BlockKind::Inodes if identity.owner <= InodeNo::END.table_index() => {
                let changed = (0..INODES_PER_BLOCK)
                    .filter_map(|slot| Some(block.inode(InodeNo(slot)).ok()??.ctime))
                    .max();
                let found = StrayTable { is_vouched_for, changed, at };
                let best = self.tables.entry(identity.owner).or_insert(found);
                *best = found.max(*best);
            }
            BlockKind::Extents | BlockKind::Directory | BlockKind::Xattrs if is_vouched_for => {
                let node = Node(block.body());
                if let Some(last) = node.len().checked_sub(1) {
                    let (last_key, level) = (node.key(last), node.level());
                    self.nodes.push(StrayNode { identity, last_key, level, at });
                }
            }
            _ => {}
        }
    }

    pub fn is_empty(&self) -> bool {
        self.nodes.is_empty() && self.tables.is_empty()
    }

    /// The nodes of a tree whose last key is among `keys`.
    pub fn nodes_within(&self, identity: Identity, keys: RangeInclusive<u64>) -> &[StrayNode] {
        let place = |node: &StrayNode| (node.identity, node.last_key);
        let first = self.nodes.partition_point(|node| place(node) < (identity, *keys.start()));
        let rest = &self.nodes[first..];
        &rest[..rest.partition_point(|node| place(node) <= (identity, *keys.end()))]
    }

    /// The generation under which leaves of this directory are left, if any are.
    pub fn directory_generation(&self, dir: InodeNo) -> Option<u32> {
        let past = Identity::new(BlockKind::Directory, dir.0 + 1);
        let last = self.nodes[..self.nodes.partition_point(|node| node.identity < past)].last()?;
        let Identity { kind, owner, generation } = last.identity;
        (kind == BlockKind::Directory && owner == dir.0).then_some(generation)
    }

    /// The leaves of directories, by owner.
    pub fn directory_leaves(&self) -> impl Iterator<Item = &StrayNode> {
        self.nodes.iter().filter(|node| {
            node.identity.kind == BlockKind::Directory
                && node.level == 0
                && (InodeNo::FIRST..InodeNo::END).contains(&InodeNo(node.identity.owner))
        })
    }
}

/// For a group without a bitmap. The header may be lost, so its count of summaries is only a hint.
fn may_be_used(source: &Source<'_>, group: GroupNo) -> Result<bool> {
    let slot = source.geometry.summary(group);
    Ok(match source.fixed(slot.block, slot.identity)? {
        Ok(block) => block.summaries()[slot.index].used != 0,
        Err(_) => slot.identity.owner < source.header.summary_blocks.get().max(1),
    })
}
