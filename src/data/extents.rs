//! The map from a file's blocks to the image's. After a change, the caller stores the inode.

use std::ops::ControlFlow;

use super::sharing;
use crate::alloc::{Placement, Transaction};
use crate::error::{Flaw, Result};
use crate::format::{Extent, Features, FileBlock, Inode, InodeTree, Salt};
use crate::store::Reader;
use crate::tree::{Tree, edit_inode_tree};

/// Whether a change may stop early to keep its transaction small.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Pace {
    AtOnce,
    InSteps,
}

/// The last extent that starts at or before `block`.
pub(crate) fn floor(
    reader: &impl Reader,
    file: &Inode,
    block: FileBlock,
) -> Result<Option<Extent>> {
    Tree::of_inode(reader, file, InodeTree::Content)
        .floor(block.0, |key, value| Extent::decode(key, value, reader.geometry()))
}

/// Visits the whole extents that reach into `from..to`, until `visit` breaks with a value.
pub(crate) fn scan<T>(
    reader: &impl Reader,
    file: &Inode,
    from: FileBlock,
    to: FileBlock,
    mut visit: impl FnMut(Extent) -> ControlFlow<T>,
) -> Result<Option<T>> {
    if from >= to {
        return Ok(None);
    }
    let mut previous_end = FileBlock(0);
    if let Some(first) = floor(reader, file, from)?.filter(|extent| extent.end() > from) {
        if let ControlFlow::Break(value) = visit(first) {
            return Ok(Some(value));
        }
        previous_end = first.end();
    }
    if from + 1 == to {
        return Ok(None);
    }
    let tree = Tree::of_inode(reader, file, InodeTree::Content);
    tree.scan(from.0 + 1, to.0 - 1, |key, value| {
        let extent =
            Extent::decode(key, value, reader.geometry()).map_err(|flaw| tree.blame(flaw))?;
        Flaw::unless(extent.first >= previous_end, "its extents overlap")
            .map_err(|flaw| tree.blame(flaw))?;
        previous_end = extent.end();
        Ok(visit(extent))
    })
}

/// The first `most` extents in `from..to`, cut to that range.
pub(crate) fn within(
    reader: &impl Reader,
    file: &Inode,
    from: FileBlock,
    to: FileBlock,
    most: usize,
) -> Result<Vec<Extent>> {
    let mut found = Vec::new();
    scan(reader, file, from, to, |extent| {
        found.extend(extent.clip(from, to));
        if found.len() < most { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
    })?;
    Ok(found)
}

/// The first whole extent that reaches into `from..to`.
pub(crate) fn first_in(
    reader: &impl Reader,
    file: &Inode,
    from: FileBlock,
    to: FileBlock,
) -> Result<Option<Extent>> {
    scan(reader, file, from, to, ControlFlow::Break)
}

/// Where new blocks for `file` from `first` on should go.
pub(crate) fn placement(reader: &impl Reader, file: &Inode, first: FileBlock) -> Result<Placement> {
    let before = first
        .0
        .checked_sub(1)
        .map(|block| floor(reader, file, FileBlock(block)))
        .transpose()?
        .flatten();
    let goal = before
        .filter(|before| {
            before.end() >= first && before.slice.is_none() && !before.run.is_inherited()
        })
        .map(|before| before.run.start + (first - before.first));
    Ok(Placement { file: file.number, first, goal, grown_to: file.blocks })
}

/// Fills a hole, joining the neighbours where it can. The caller has counted the blocks as used.
pub(crate) fn insert(txn: &mut Transaction<'_>, file: &mut Inode, new: Extent) -> Result<()> {
    let geometry = txn.geometry();
    let joined = floor(txn, file, new.first)?.and_then(|before| before.join(new)).unwrap_or(new);
    edit_inode_tree(txn, file, InodeTree::Content, |tree| {
        let after =
            tree.read().get(new.end().0, |value| Extent::decode(new.end().0, value, geometry))?;
        let whole = after.and_then(|after| joined.join(after));
        if whole.is_some() {
            tree.remove(new.end().0)?;
        }
        tree.put(joined.first.0, &whole.unwrap_or(joined).encode())
    })?;
    file.blocks += new.blocks();
    Ok(())
}

/// Takes `part` out of the extent `whole`, leaving its blocks as they are.
fn cut(txn: &mut Transaction<'_>, file: &mut Inode, whole: Extent, part: Extent) -> Result<()> {
    file.blocks = file.blocks.saturating_sub(part.blocks());
    edit_inode_tree(txn, file, InodeTree::Content, |tree| {
        match whole.clip(whole.first, part.first) {
            Some(before) => tree.put(before.first.0, &before.encode())?,
            None => drop(tree.remove(whole.first.0)?),
        }
        whole
            .clip(part.end(), whole.end())
            .map_or(Ok(()), |after| tree.put(after.first.0, &after.encode()))
    })
}

/// Makes `from..to` a hole and releases its blocks. Returns how far it got.
pub(crate) fn remove(
    txn: &mut Transaction<'_>,
    file: &mut Inode,
    mut from: FileBlock,
    to: FileBlock,
    pace: Pace,
) -> Result<FileBlock> {
    let start = from;
    while let Some(whole) = first_in(txn, file, from, to)?
        && let Some(mut part) = whole.clip(from, to)
    {
        if pace == Pace::InSteps && from > start && txn.is_large() {
            return Ok(from);
        }
        // Each slice is one owner of its whole frame.
        match (whole.frame(), whole.first < part.first, part.end() < whole.end()) {
            (None, ..) => part.run.len = sharing::release(txn, part.run, pace)?,
            (Some(frame), false, false) => sharing::release_frame(txn, frame)?,
            (Some(_), true, true) => _ = sharing::share(txn, whole, Pace::AtOnce)?,
            (Some(_), ..) => {}
        }
        cut(txn, file, whole, part)?;
        from = part.end();
    }
    Ok(to)
}

/// The salt for data that `file` writes now.
pub(crate) fn fresh_salt(reader: &impl Reader, file: &Inode, new: Extent) -> Salt {
    if reader.features().contains(Features::IDENTITIES) {
        Salt::of_write(file, reader.header().era.get(), new)
    } else {
        Salt::NONE
    }
}

/// Makes a file point to data that was staged for it, in new blocks or in those that it had.
pub(crate) fn adopt(txn: &mut Transaction<'_>, file: &mut Inode, new: Extent) -> Result<()> {
    let new = Extent { salt: fresh_salt(txn, file, new), ..new };
    txn.salt_data(new.run, new.salt)?;
    let is_same_place =
        |old: &Extent| old.clip(new.first, new.end()).is_some_and(|part| part.run == new.run);
    match first_in(txn, file, new.first, new.end())? {
        Some(old) if old.clip(new.first, new.end()) == Some(new) => return Ok(()),
        Some(old) if is_same_place(&old) => cut(txn, file, old, new)?,
        Some(_) => drop(remove(txn, file, new.first, new.end(), Pace::AtOnce)?),
        None => {}
    }
    insert(txn, file, new)
}

/// Makes a file point to blocks that have an owner already, in place of what it has there.
pub(crate) fn replace(txn: &mut Transaction<'_>, file: &mut Inode, new: Extent) -> Result<()> {
    sharing::share(txn, new, Pace::AtOnce)?;
    remove(txn, file, new.first, new.end(), Pace::AtOnce)?;
    insert(txn, file, new)
}
