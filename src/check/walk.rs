//! Reading blocks and trees that may be damaged. Only a failure of the host is an error here.

use std::ops::RangeInclusive;
use std::sync::Arc;

use super::strays::Strays;
use crate::error::{Error, Flaw, Result};
use crate::format::node::Node;
use crate::format::{
    Block, BlockNo, Geometry, GroupNo, GroupSummary, Identity, Inode, InodeTree, NameHash, Run,
    VolumeHeader, VolumeTree,
};
use crate::store::Reader;
use crate::volume::Volume;

pub(super) struct Source<'a> {
    pub volume: &'a Volume,
    pub strays: &'a Strays,
    pub geometry: Geometry,
    pub hash: NameHash,
    /// All zeros if it is damaged.
    pub header: VolumeHeader,
    /// The first block that lies wholly past the end of the device.
    pub device_end: BlockNo,
}

/// The blocks of a tree.
#[derive(Default)]
pub(super) struct Shape {
    pub inner: Vec<BlockNo>,
    /// In order, each with its first key. Strays that fill a gap are among them.
    pub leaves: Vec<(u64, BlockNo)>,
    pub gaps: Vec<Gap>,
}

/// A child that is not what its parent expects.
pub(super) struct Gap {
    pub at: BlockNo,
    pub flaw: Flaw,
    pub keys: RangeInclusive<u64>,
    /// How many inner nodes are known to have been in the gap.
    pub inner_nodes: u64,
}

impl Gap {
    pub fn describe(&self, holding: &str) -> String {
        format!("block {}, which holds {holding}, is damaged: {}", self.at, self.flaw.0)
    }
}

impl Shape {
    pub fn blocks(&self) -> impl Iterator<Item = BlockNo> {
        self.inner.iter().copied().chain(self.leaves.iter().map(|(_, at)| *at))
    }

    /// How many blocks the tree had, if it has lost no leaf.
    pub fn size(&self) -> u64 {
        (self.inner.len() + self.leaves.len()) as u64
            + self.gaps.iter().map(|gap| gap.inner_nodes).sum::<u64>()
    }
}

/// Separates damage from failures of the host.
pub(super) fn tolerate<T>(outcome: Result<T>) -> Result<Result<T, Flaw>> {
    match outcome {
        Ok(value) => Ok(Ok(value)),
        Err(Error::Corrupt(damage)) => Ok(Err(Flaw(damage.what))),
        Err(error) => Err(error),
    }
}

impl<'a> Source<'a> {
    pub fn new(volume: &'a Volume, strays: &'a Strays) -> Self {
        let store = volume.store();
        Source {
            volume,
            strays,
            geometry: store.geometry(),
            hash: volume.name_hash(),
            header: volume.view().header().clone(),
            device_end: BlockNo(store.device().len().div_ceil(crate::format::BLOCK_BYTES)),
        }
    }

    /// A block that has a fixed place.
    pub fn fixed(&self, at: BlockNo, identity: Identity) -> Result<Result<Arc<Block>, Flaw>> {
        tolerate(self.volume.store().committed_block(at, identity))
    }

    /// A block that something points to.
    pub fn allocated(&self, at: BlockNo, identity: Identity) -> Result<Result<Arc<Block>, Flaw>> {
        match self.volume.store().geometry_around(Run::new(at, 1)) {
            Ok(_) => self.fixed(at, identity),
            Err(_) => Ok(Err(Flaw("it lies outside the usable blocks"))),
        }
    }

    /// `None` if its block is damaged.
    pub fn summary(&self, group: GroupNo) -> Result<Option<GroupSummary>> {
        let slot = self.geometry.summary(group);
        if slot.identity.owner >= self.header.summary_blocks.get() {
            return Ok(Some(GroupSummary::default()));
        }
        Ok(self.fixed(slot.block, slot.identity)?.ok().map(|block| block.summaries()[slot.index]))
    }

    pub fn walk_volume_tree(
        &self,
        tree: VolumeTree,
        visit: impl FnMut(u64, &[u8]) -> Result<()>,
    ) -> Result<Shape> {
        self.walk(tree.identity(), &self.header.roots[tree as usize], visit)
    }

    pub fn walk_inode_tree(
        &self,
        inode: &Inode,
        tree: InodeTree,
        visit: impl FnMut(u64, &[u8]) -> Result<()>,
    ) -> Result<Shape> {
        self.walk(inode.tree_identity(tree), inode.root(tree), visit)
    }

    /// Visits all items that can be found, in the order of their keys.
    fn walk(
        &self,
        identity: Identity,
        root: &[u8],
        visit: impl FnMut(u64, &[u8]) -> Result<()>,
    ) -> Result<Shape> {
        let mut walk = Walk { source: self, identity, shape: Shape::default(), visit };
        walk.node(Node(root), 0..=u64::MAX)?;
        Ok(walk.shape)
    }
}

struct Walk<'a, V> {
    source: &'a Source<'a>,
    identity: Identity,
    shape: Shape,
    visit: V,
}

impl<V: FnMut(u64, &[u8]) -> Result<()>> Walk<'_, V> {
    fn node(&mut self, node: Node<'_>, keys: RangeInclusive<u64>) -> Result<()> {
        let Some(level) = node.level().checked_sub(1) else {
            return node.items().try_for_each(|(key, value)| (self.visit)(key, value));
        };
        for index in 0..node.len() {
            let low = if index == 0 { *keys.start() } else { node.key(index) };
            let high = if index + 1 == node.len() { *keys.end() } else { node.key(index + 1) - 1 };
            let at = node.child(index);
            if let Err(flaw) = self.child(at, level, low..=high)? {
                self.bridge(Gap { at, flaw, keys: low..=high, inner_nodes: 0 }, level)?;
            }
        }
        Ok(())
    }

    /// Levels fall and key ranges are disjoint, so a node that branches is entered only once.
    fn child(
        &mut self,
        at: BlockNo,
        level: u8,
        keys: RangeInclusive<u64>,
    ) -> Result<Result<(), Flaw>> {
        let block = match self.source.allocated(at, self.identity)? {
            Ok(block) => block,
            Err(flaw) => return Ok(Err(flaw)),
        };
        let node = Node(block.body());
        let fits = node.level() == level
            && node.len() > 0
            && node.key(node.len() - 1) <= *keys.end()
            && match level {
                0 => node.key(0) >= *keys.start(),
                _ => node.len() == 1 || node.key(1) > *keys.start(),
            };
        if !fits {
            return Ok(Err(Flaw("it does not fit its place in its tree")));
        }
        match level {
            0 => self.shape.leaves.push((node.key(0), at)),
            _ => self.shape.inner.push(at),
        }
        self.node(node, keys).map(Ok)
    }

    /// Goes on through the stray leaves that belong in a gap.
    fn bridge(&mut self, mut gap: Gap, level: u8) -> Result<()> {
        gap.inner_nodes = u64::from(level > 0);
        let mut from = Some(*gap.keys.start());
        for stray in self.source.strays.nodes_within(self.identity, gap.keys.clone()) {
            if stray.level > 0 {
                gap.inner_nodes += u64::from(stray.level < level);
            } else if let Some(low) = from
                && self.child(stray.at, 0, low..=*gap.keys.end())?.is_ok()
            {
                from = stray.last_key.checked_add(1);
            }
        }
        self.shape.gaps.push(gap);
        Ok(())
    }
}
