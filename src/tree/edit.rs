//! Changing a tree within a transaction. After an error, the transaction must be abandoned.

use nix::errno::Errno;

use super::{Bounds, Tree, child_index, node};
use crate::alloc::Transaction;
use crate::error::{Flaw, Result};
use crate::format::node::{MAX_LEVEL, MAX_VALUE_LEN, Node, NodeMut, item_size};
use crate::format::{BODY_SIZE, BlockNo, Identity, Inode, InodeTree, VolumeTree, encode_number};
use crate::store::Reader;

/// A node that uses less than `SPARSE` joins a neighbour, if together they use no more than `ROOMY`.
const SPARSE: usize = BODY_SIZE * 2 / 5;
const ROOMY: usize = BODY_SIZE * 7 / 8;

pub(crate) struct TreeMut<'a, 'w> {
    pub txn: &'a mut Transaction<'w>,
    identity: Identity,
    root: &'a mut [u8],
    /// Blocks gained less blocks freed.
    pub growth: i64,
}

/// A node on the way down to a key, and where the key or its child is in that node.
#[derive(Clone, Copy)]
struct Step {
    /// `None` for the root.
    block: Option<BlockNo>,
    index: usize,
    bounds: Bounds,
}

/// Changes one of the trees whose roots are in the volume header.
pub(crate) fn edit_volume_tree<T>(
    txn: &mut Transaction<'_>,
    which: VolumeTree,
    edit: impl FnOnce(&mut TreeMut<'_, '_>) -> Result<T>,
) -> Result<T> {
    let mut root = txn.header().roots[which as usize];
    let value = edit(&mut TreeMut::new(txn, which.identity(), &mut root))?;
    txn.header_mut().roots[which as usize] = root;
    Ok(value)
}

/// Changes one of an inode's trees. The caller then stores the inode.
pub(crate) fn edit_inode_tree<T>(
    txn: &mut Transaction<'_>,
    inode: &mut Inode,
    which: InodeTree,
    edit: impl FnOnce(&mut TreeMut<'_, '_>) -> Result<T>,
) -> Result<T> {
    let identity = inode.tree_identity(which);
    let root = match which {
        InodeTree::Content if inode.is_inline() => {
            return Err(Flaw("an inline file has no tree to change").at(inode.number));
        }
        InodeTree::Content => &mut inode.content[..],
        InodeTree::Xattrs => &mut inode.xattrs[..],
    };
    let mut tree = TreeMut::new(txn, identity, root);
    let value = edit(&mut tree)?;
    inode.blocks = inode.blocks.saturating_add_signed(tree.growth);
    Ok(value)
}

impl<'a, 'w> TreeMut<'a, 'w> {
    pub fn new(txn: &'a mut Transaction<'w>, identity: Identity, root: &'a mut [u8]) -> Self {
        TreeMut { txn, identity, root, growth: 0 }
    }

    pub fn read(&self) -> Tree<'_, Transaction<'w>> {
        Tree::new(self.txn, self.identity, self.root)
    }

    /// Inserts an item, or replaces the one with this key.
    pub fn put(&mut self, key: u64, value: &[u8]) -> Result<()> {
        debug_assert!(value.len() <= MAX_VALUE_LEN);
        let (mut path, found) = self.descend(key)?;
        self.make_own(&mut path)?;
        if let (true, Some(leaf)) = (found, path.last()) {
            self.node_mut(leaf.block)?.remove(leaf.index);
        }
        self.insert(&mut path, key, value)
    }

    /// Returns whether there was such an item.
    pub fn remove(&mut self, key: u64) -> Result<bool> {
        let (mut path, found) = self.descend(key)?;
        if found {
            self.make_own(&mut path)?;
            self.remove_at(&mut path)?;
            self.lower_root()?;
        }
        Ok(found)
    }

    /// Moves the block at `level` above `key` to a newly allocated one.
    pub fn relocate(&mut self, level: u8, key: u64) -> Result<()> {
        let (mut path, _) = self.descend(key)?;
        match path.len().checked_sub(usize::from(level) + 1) {
            Some(depth @ 1..) => self.move_node(&mut path, depth),
            _ => Ok(()),
        }
    }

    /// Gives a layer its own copy of each inherited node on a path.
    fn make_own(&mut self, path: &mut [Step]) -> Result<()> {
        for depth in 1..path.len() {
            if path[depth].block.is_some_and(BlockNo::is_inherited) {
                self.move_node(path, depth)?;
            }
        }
        Ok(())
    }

    fn move_node(&mut self, path: &mut [Step], depth: usize) -> Result<()> {
        let (parent, Some(old)) = (path[depth - 1], path[depth].block) else { return Ok(()) };
        let new = self.txn.move_block(old, self.identity)?;
        path[depth].block = Some(new);
        let mut above = self.node_mut(parent.block)?;
        let key = above.get().key(parent.index);
        replace_child(&mut above, parent.index, key, new);
        Ok(())
    }

    fn descend(&self, key: u64) -> Result<(Vec<Step>, bool)> {
        let tree = self.read();
        let mut path = Vec::with_capacity(usize::from(tree.root.level()) + 2);
        let (mut block, mut at, mut bounds) = (None, None, Bounds::ALL);
        loop {
            let current = block.as_deref().map_or(tree.root, node);
            if current.level() == 0 {
                let found = current.search(key);
                path.push(Step { block: at, index: found.unwrap_or_else(|next| next), bounds });
                return Ok((path, found.is_ok()));
            }
            let index = child_index(current, key);
            path.push(Step { block: at, index, bounds });
            at = Some(current.child(index));
            let child;
            (child, bounds) = tree.child(current, bounds, index)?;
            block = Some(child);
        }
    }

    fn node_mut(&mut self, block: Option<BlockNo>) -> Result<NodeMut<'_>> {
        Ok(NodeMut(match block {
            Some(at) => self.txn.modify(at, self.identity)?.body_mut(),
            None => self.root,
        }))
    }

    fn new_node<'v>(
        &mut self,
        level: u8,
        items: impl IntoIterator<Item = (u64, &'v [u8])>,
    ) -> Result<BlockNo> {
        let (at, block) = self.txn.create_block(self.identity)?;
        NodeMut(block.body_mut()).fill(level, items);
        self.growth += 1;
        Ok(at)
    }

    fn free_node(&mut self, at: BlockNo) -> Result<()> {
        self.growth -= 1;
        self.txn.free_block(at)
    }

    /// Inserts at the last step of `path`. A full block splits, and a full root moves into a block.
    fn insert(&mut self, path: &mut Vec<Step>, key: u64, value: &[u8]) -> Result<()> {
        let Some(Step { block, index, bounds }) = path.pop() else { return Ok(()) };
        let mut target = self.node_mut(block)?;
        if target.insert(index, key, value) {
            return Ok(());
        }
        let full = target.0.to_vec();
        let (level, mut items) = (Node(&full).level(), Node(&full).items().collect::<Vec<_>>());
        items.insert(index, (key, value));
        let Some(parent) = path.last_mut() else {
            if level == MAX_LEVEL {
                return Err(Errno::ENOSPC.into());
            }
            let child = self.new_node(level, items)?;
            NodeMut(self.root).fill(level + 1, [(0, &encode_number(child.0)[..])]);
            return Ok(());
        };
        let is_appending = index + 1 == items.len() && bounds.high == u64::MAX;
        let (left, right) = items.split_at(if is_appending { index } else { middle(&items) });
        let sibling = self.new_node(level, right.iter().copied())?;
        if !is_appending {
            self.node_mut(block)?.fill(level, left.iter().copied());
        }
        parent.index += 1;
        self.insert(path, right[0].0, &encode_number(sibling.0))
    }

    /// Removes the item at the last step of `path`, and then each node that is no longer needed.
    fn remove_at(&mut self, path: &mut Vec<Step>) -> Result<()> {
        let Some(Step { block, index, .. }) = path.pop() else { return Ok(()) };
        let mut target = self.node_mut(block)?;
        target.remove(index);
        if target.get().len() == 0 {
            target.fill(0, []);
        } else if target.get().level() > 0 && index == 0 {
            let first = target.get().child(0);
            replace_child(&mut target, 0, 0, first);
        }
        let used = target.get().used();
        let (Some(at), Some(parent)) = (block, path.last_mut()) else { return Ok(()) };
        if used == 0 {
            self.free_node(at)?;
        } else if used < SPARSE
            && let Some(emptied) = self.join_neighbour(*parent)?
        {
            parent.index = emptied;
        } else {
            return Ok(());
        }
        self.remove_at(path)
    }

    /// Joins the child at `step` with one beside it. Returns the index of the child that has gone.
    fn join_neighbour(&mut self, step: Step) -> Result<Option<usize>> {
        let above = step.block.map(|at| self.txn.block(at, self.identity)).transpose()?;
        let root = self.root.to_vec();
        let parent = above.as_deref().map_or(Node(&root), node);
        for right in [step.index, step.index + 1]
            .into_iter()
            .filter(|right| (1..parent.len()).contains(right))
        {
            let pair =
                [right - 1, right].map(|index| self.read().child(parent, step.bounds, index));
            let [first, second] = match pair {
                [Ok((first, _)), Ok((second, _))] => [first, second],
                // Damage next door must not keep this item from being removed.
                [Err(error), _] | [_, Err(error)] if error.is_corrupt() => continue,
                [Err(error), _] | [_, Err(error)] => return Err(error),
            };
            let (first, second) = (node(&first), node(&second));
            if first.used() + second.used() <= ROOMY {
                let lowest = |index, key| {
                    if index == 0 && second.level() > 0 { parent.key(right) } else { key }
                };
                let moved = second
                    .items()
                    .enumerate()
                    .map(|(index, (key, value))| (lowest(index, key), value));
                // Keep the block of the child at `step`. In a layer, `make_own` has copied that
                // one, while its neighbour may be inherited and so cannot change.
                let (kept, other) =
                    (parent.child(step.index), parent.child(2 * right - 1 - step.index));
                self.node_mut(Some(kept))?.fill(first.level(), first.items().chain(moved));
                self.free_node(other)?;
                replace_child(
                    &mut self.node_mut(step.block)?,
                    right - 1,
                    parent.key(right - 1),
                    kept,
                );
                return Ok(Some(right));
            }
        }
        Ok(None)
    }

    /// Moves an only child into the root for as long as it fits there.
    fn lower_root(&mut self) -> Result<()> {
        while Node(self.root).level() > 0 && Node(self.root).len() == 1 {
            let at = Node(self.root).child(0);
            let (child, _) = self.read().child(Node(self.root), Bounds::ALL, 0)?;
            if node(&child).used() > Node(self.root).capacity() {
                break;
            }
            NodeMut(self.root).fill(node(&child).level(), node(&child).items());
            self.free_node(at)?;
        }
        Ok(())
    }
}

fn replace_child(parent: &mut NodeMut<'_>, index: usize, key: u64, child: BlockNo) {
    parent.remove(index);
    let fitted = parent.insert(index, key, &encode_number(child.0));
    debug_assert!(fitted, "all items of an inner node have one size");
}

/// Where to cut items into halves of about the same size.
fn middle(items: &[(u64, &[u8])]) -> usize {
    let half = items.iter().map(|(_, value)| item_size(value)).sum::<usize>() / 2;
    let mut so_far = 0;
    let in_first_half = items.iter().take_while(|(_, value)| {
        so_far += item_size(value);
        so_far <= half
    });
    in_first_half.count().max(1)
}
