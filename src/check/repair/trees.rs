//! Building trees aside, and switching to them in one transaction. The next round frees the old.

use super::Round;
use crate::check::defect::Subject;
use crate::check::survey::Survey;
use crate::error::Result;
use crate::format::node::{Node, NodeMut, item_size};
use crate::format::{BODY_SIZE, BlockNo, Inode, InodeNo, InodeTree, VolumeTree, encode_number};
use crate::tree::TreeMut;

const ITEMS_PER_STEP: usize = 64;

/// Children of an inner node, each with the least key that it holds.
type Children = [(u64, BlockNo)];

fn fan_out(node: &[u8]) -> usize {
    Node(node).capacity() / item_size(&encode_number(0))
}

pub(super) fn fill_inner(node: &mut [u8], level: u8, children: &Children) {
    let items: Vec<_> = children.iter().map(|(key, at)| (*key, encode_number(at.0))).collect();
    let level = if items.is_empty() { 0 } else { level };
    NodeMut(node).fill(level, items.iter().map(|(key, value)| (*key, &value[..])));
}

impl Survey<'_> {
    pub(super) fn clear_inode(&self, number: InodeNo) -> Result<()> {
        let Some(table) = self.inodes.table(number) else { return Ok(()) };
        self.update(|txn| {
            txn.modify(table.at, number.table_identity())?.clear_inode(number);
            Ok(())
        })
    }

    /// Works out a volume-wide tree from the inodes and their extents.
    pub(super) fn rebuild(&self, tree: VolumeTree) -> Result<()> {
        let inodes = &self.inodes;
        let number = |number: u64| encode_number(number).to_vec();
        let items: Vec<(u64, Vec<u8>)> = match tree {
            VolumeTree::InodeMap => {
                inodes.tables.iter().map(|table| (table.index, number(table.at.0))).collect()
            }
            VolumeTree::FreeInodes => inodes
                .free_ranges()
                .into_iter()
                .map(|(first, len)| (first.0, number(len)))
                .collect(),
            VolumeTree::Orphans => {
                inodes.orphans.iter().map(|orphan| (orphan.0, Vec::new())).collect()
            }
            VolumeTree::SharedRuns => (self.right_shared_runs().into_iter())
                .map(|shared| (shared.run.start.0, shared.encode().to_vec()))
                .collect(),
        };
        let mut root = self.source.header.roots[tree as usize];
        root.fill(0);
        for step in items.chunks(ITEMS_PER_STEP) {
            root = self.update(|txn| {
                let mut root = root;
                let mut aside = TreeMut::new(txn, tree.identity(), &mut root);
                step.iter().try_for_each(|(key, value)| aside.put(*key, value))?;
                Ok(root)
            })?;
        }
        self.update(|txn| {
            txn.header_mut().roots[tree as usize] = root;
            Ok(())
        })
    }

    /// Makes new inner nodes above `leaves`. Those stay where they are, so a full volume will do.
    pub(super) fn relink(&self, inode: &Inode, tree: InodeTree, leaves: &Children) -> Result<()> {
        let (mut level, mut children) = (1, leaves.to_vec());
        while children.len() > fan_out(inode.root(tree)) {
            let make_parent = |children: &Children| {
                self.update(|txn| {
                    let (at, block) = txn.create_block(inode.tree_identity(tree))?;
                    fill_inner(block.body_mut(), level, children);
                    Ok((children[0].0, at))
                })
            };
            children = children
                .chunks(fan_out(&[0; BODY_SIZE]))
                .map(make_parent)
                .collect::<Result<_>>()?;
            level += 1;
        }
        self.update_inode(inode.number, |_, inode| {
            let root = match tree {
                InodeTree::Content => &mut inode.content[..],
                InodeTree::Xattrs => &mut inode.xattrs[..],
            };
            fill_inner(root, level, &children);
            Ok(())
        })
    }
}

impl Round<'_, '_> {
    /// For the entries of a directory, or for xattrs.
    pub(super) fn relink_and_note(&mut self, number: InodeNo, tree: InodeTree) -> Result<()> {
        let (source, mut items) = (&self.survey.source, 0);
        let inode = self.survey.inodes.load(source, number)?;
        let shape = source.walk_inode_tree(&inode, tree, |_, _| {
            items += 1;
            Ok(())
        })?;
        let what = match (tree, inode.size.saturating_sub(items)) {
            (InodeTree::Xattrs, _) => {
                "kept the xattrs that could be read; others, such as an ACL, may be lost".to_owned()
            }
            (InodeTree::Content, 0) => format!("salvaged {items} entries"),
            (InodeTree::Content, lost) => {
                format!("salvaged {items} entries; the names of {lost} are lost")
            }
        };
        self.note(&Subject::Inode(number), what);
        self.survey.relink(&inode, tree, &shape.leaves)
    }
}
