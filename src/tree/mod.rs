//! The one B+tree: 64-bit keys to short values.
//!
//! A root lives inside its owner, an inode or the volume header, so a small tree needs no block.
//!
//! Trees come from other people's images. Each step down verifies that the child is one level
//! lower, is not empty and keeps to its range of keys, so no node can be reached twice.

mod edit;
#[cfg(test)]
mod tests;

use std::ops::ControlFlow;
use std::sync::Arc;

pub(crate) use self::edit::{TreeMut, edit_inode_tree, edit_volume_tree};
use crate::error::{Error, Flaw, Location, Result};
use crate::format::node::Node;
use crate::format::{Block, BlockKind, BlockNo, Identity, Inode, InodeNo, InodeTree, VolumeTree};
use crate::store::Reader;

/// A tree in one state of the volume.
pub(crate) struct Tree<'a, R> {
    reader: &'a R,
    identity: Identity,
    root: Node<'a>,
}

/// The keys that a node may hold, both ends included.
#[derive(Clone, Copy)]
struct Bounds {
    low: u64,
    high: u64,
}

impl Bounds {
    const ALL: Bounds = Bounds { low: 0, high: u64::MAX };

    fn of_child(self, parent: Node<'_>, index: usize) -> Bounds {
        Bounds {
            low: if index == 0 { self.low } else { parent.key(index) },
            high: if index + 1 == parent.len() { self.high } else { parent.key(index + 1) - 1 },
        }
    }

    fn admit(self, node: Node<'_>) -> bool {
        match (node.level(), node.len()) {
            (_, 0) => false,
            (0, len) => node.key(0) >= self.low && node.key(len - 1) <= self.high,
            (_, 1) => true,
            (_, len) => node.key(1) > self.low && node.key(len - 1) <= self.high,
        }
    }
}

fn node(block: &Block) -> Node<'_> {
    Node(block.body())
}

/// The child of an inner node under which `key` belongs.
fn child_index(parent: Node<'_>, key: u64) -> usize {
    parent.floor(key).unwrap_or(0)
}

impl<'a, R: Reader> Tree<'a, R> {
    pub fn new(reader: &'a R, identity: Identity, root: &'a [u8]) -> Self {
        Tree { reader, identity, root: Node(root) }
    }

    pub fn of_volume(reader: &'a R, which: VolumeTree) -> Self {
        Self::new(reader, which.identity(), &reader.header().roots[which as usize])
    }

    pub fn of_inode(reader: &'a R, inode: &'a Inode, which: InodeTree) -> Self {
        Self::new(reader, inode.tree_identity(which), inode.root(which))
    }

    pub fn reader(&self) -> &'a R {
        self.reader
    }

    pub fn is_empty(&self) -> bool {
        self.root.len() == 0
    }

    /// Blames a flaw in one of this tree's items on the tree's owner.
    pub fn blame(&self, flaw: Flaw) -> Error {
        match self.identity.kind {
            BlockKind::Extents | BlockKind::Directory | BlockKind::Xattrs => {
                flaw.at(InodeNo(self.identity.owner))
            }
            _ => flaw.at(Location::VolumeTree),
        }
    }

    fn child(
        &self,
        parent: Node<'_>,
        bounds: Bounds,
        index: usize,
    ) -> Result<(Arc<Block>, Bounds)> {
        let (at, bounds) = (parent.child(index), bounds.of_child(parent, index));
        let block = self.reader.block(at, self.identity)?;
        let fits = node(&block).level() + 1 == parent.level() && bounds.admit(node(&block));
        Flaw::unless(fits, "it does not fit its place in its tree").map_err(|flaw| flaw.at(at))?;
        Ok((block, bounds))
    }

    /// Decodes the value under `key`.
    pub fn get<T>(
        &self,
        key: u64,
        decode: impl FnOnce(&[u8]) -> Result<T, Flaw>,
    ) -> Result<Option<T>> {
        let (mut block, mut bounds) = (None, Bounds::ALL);
        loop {
            let current = block.as_deref().map_or(self.root, node);
            if current.level() == 0 {
                return current
                    .search(key)
                    .ok()
                    .map(|index| decode(current.value(index)))
                    .transpose()
                    .map_err(|flaw| self.blame(flaw));
            }
            let child;
            (child, bounds) = self.child(current, bounds, child_index(current, key))?;
            block = Some(child);
        }
    }

    /// Decodes the item with the greatest key that is at most `key`.
    pub fn floor<T>(
        &self,
        key: u64,
        decode: impl Fn(u64, &[u8]) -> Result<T, Flaw>,
    ) -> Result<Option<T>> {
        self.floor_under(self.root, Bounds::ALL, key, &decode)
    }

    fn floor_under<T>(
        &self,
        current: Node<'_>,
        bounds: Bounds,
        key: u64,
        decode: &impl Fn(u64, &[u8]) -> Result<T, Flaw>,
    ) -> Result<Option<T>> {
        let Some(last) = current.floor(key) else { return Ok(None) };
        if current.level() == 0 {
            return decode(current.key(last), current.value(last))
                .map(Some)
                .map_err(|flaw| self.blame(flaw));
        }
        // After removals, all of a child's keys may lie above its bound: then the one before has it.
        for index in (0..=last).rev() {
            let (child, bounds) = self.child(current, bounds, index)?;
            if let Some(found) = self.floor_under(node(&child), bounds, key, decode)? {
                return Ok(Some(found));
            }
        }
        Ok(None)
    }

    /// Visits the items with keys in `from..=to` in order, until `visit` breaks with a value.
    pub fn scan<T>(
        &self,
        from: u64,
        to: u64,
        mut visit: impl FnMut(u64, &[u8]) -> Result<ControlFlow<T>>,
    ) -> Result<Option<T>> {
        self.scan_under(self.root, Bounds::ALL, Bounds { low: from, high: to }, &mut visit)
    }

    fn scan_under<T>(
        &self,
        current: Node<'_>,
        bounds: Bounds,
        wanted: Bounds,
        visit: &mut impl FnMut(u64, &[u8]) -> Result<ControlFlow<T>>,
    ) -> Result<Option<T>> {
        let is_leaf = current.level() == 0;
        let first = if is_leaf {
            current.search(wanted.low).unwrap_or_else(|next| next)
        } else {
            child_index(current, wanted.low)
        };
        for index in (first..current.len()).take_while(|index| current.key(*index) <= wanted.high) {
            let found = if is_leaf {
                visit(current.key(index), current.value(index))?.break_value()
            } else {
                let (child, bounds) = self.child(current, bounds, index)?;
                self.scan_under(node(&child), bounds, wanted, visit)?
            };
            if found.is_some() {
                return Ok(found);
            }
        }
        Ok(None)
    }

    /// Decodes the item with the least key that is at least `key`.
    pub fn ceiling<T>(
        &self,
        key: u64,
        decode: impl Fn(u64, &[u8]) -> Result<T, Flaw>,
    ) -> Result<Option<T>> {
        self.scan(key, u64::MAX, |key, value| {
            decode(key, value).map(ControlFlow::Break).map_err(|flaw| self.blame(flaw))
        })
    }

    /// Visits every block of the tree, parents first, with its level and the least key it may hold.
    pub fn for_each_block(&self, visit: &mut impl FnMut(BlockNo, u8, u64)) -> Result<()> {
        self.blocks_under(self.root, Bounds::ALL, visit)
    }

    fn blocks_under(
        &self,
        current: Node<'_>,
        bounds: Bounds,
        visit: &mut impl FnMut(BlockNo, u8, u64),
    ) -> Result<()> {
        for index in (0..current.len()).filter(|_| current.level() > 0) {
            visit(current.child(index), current.level() - 1, bounds.of_child(current, index).low);
            if current.level() > 1 {
                let (child, bounds) = self.child(current, bounds, index)?;
                self.blocks_under(node(&child), bounds, visit)?;
            }
        }
        Ok(())
    }
}
