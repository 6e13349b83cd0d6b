//! Reference counts for data blocks. Only counts above one are stored, so without sharing this
//! costs a look at an empty root. Inherited blocks have no counts: their base owns them for good.

use super::extents::Pace;
use crate::alloc::Transaction;
use crate::error::Result;
use crate::format::{BlockNo, Extent, Features, Frame, Run, SharedRun, VolumeTree};
use crate::store::Reader;
use crate::tree::{Tree, TreeMut, edit_volume_tree};

/// The first part of a used run whose blocks all have the same number of owners, and the stored
/// item that says so, if there is one.
fn lookup<R: Reader>(tree: &Tree<'_, R>, run: Run) -> Result<(SharedRun, Option<SharedRun>)> {
    let geometry = tree.reader().geometry();
    let decode = |key, value: &[u8]| SharedRun::decode(key, value, geometry);
    if let Some(item) = tree.floor(run.start.0, decode)?.filter(|item| item.run.end() > run.start) {
        return Ok((
            SharedRun { run: Run::between(run.start, run.end().min(item.run.end())), ..item },
            Some(item),
        ));
    }
    let next = if run.len > 1 { tree.ceiling(run.start.0, decode)? } else { None };
    Ok((
        SharedRun {
            run: Run::between(
                run.start,
                next.map_or(run.end(), |next| run.end().min(next.run.start)),
            ),
            owners: 1,
        },
        None,
    ))
}

/// The first part of a used run whose blocks all have the same number of owners.
pub(crate) fn owners(reader: &impl Reader, run: Run) -> Result<SharedRun> {
    if run.is_inherited() {
        return Ok(SharedRun { run, owners: 2 });
    }
    Ok(lookup(&Tree::of_volume(reader, VolumeTree::SharedRuns), run)?.0)
}

/// Adds an owner to what an extent points to. Returns the part that it got through, from the start.
pub(crate) fn share(txn: &mut Transaction<'_>, extent: Extent, pace: Pace) -> Result<Extent> {
    let pace = if extent.slice.is_some() { Pace::AtOnce } else { pace };
    let len = adjust(txn, extent.run, 1, pace)?;
    Ok(Extent { run: Run::new(extent.run.start, len), ..extent })
}

/// Call this when blocks are given to another file. Salts depend on the era, so what the first
/// owner writes later gets another salt, and cannot pass for the shared data.
pub(crate) fn start_era(txn: &mut Transaction<'_>) {
    if txn.features().contains(Features::IDENTITIES) {
        txn.header_mut().start_era();
    }
}

/// Takes an owner from the blocks of `run` and frees those that have none left. Returns from how
/// many, which is at least one.
pub(crate) fn release(txn: &mut Transaction<'_>, run: Run, pace: Pace) -> Result<u64> {
    if !run.is_inherited() && Tree::of_volume(txn, VolumeTree::SharedRuns).is_empty() {
        return txn.free_data(run).map(|()| run.len);
    }
    adjust(txn, run, -1, pace)
}

/// Takes an owner from a frame, and frees it if that was the last.
pub(crate) fn release_frame(txn: &mut Transaction<'_>, frame: Frame) -> Result<()> {
    if owners(txn, frame.run)?.owners == 1 {
        txn.header_mut().count_frame(frame, -1);
    }
    release(txn, frame.run, Pace::AtOnce).map(drop)
}

fn adjust(txn: &mut Transaction<'_>, run: Run, change: i64, pace: Pace) -> Result<u64> {
    if run.is_inherited() {
        return Ok(run.len);
    }
    edit_volume_tree(txn, VolumeTree::SharedRuns, |tree| {
        let mut at = run.start;
        while at < run.end() && (pace == Pace::AtOnce || at == run.start || !tree.txn.is_large()) {
            let (piece, item) = lookup(&tree.read(), Run::between(at, run.end()))?;
            let owners = piece.owners.saturating_add_signed(change);
            if let Some(item) = item {
                put_or_remove(tree, item.run.start, piece.run.start, item.owners)?;
                if piece.run.end() < item.run.end() {
                    put_or_remove(tree, piece.run.end(), item.run.end(), item.owners)?;
                }
            }
            match owners {
                0 => tree.txn.free_data(piece.run)?,
                1 => {}
                _ => insert_joined(tree, SharedRun { owners, ..piece })?,
            }
            let shared = &mut tree.txn.header_mut().shared_blocks;
            let [before, after] =
                [piece.owners, owners].map(|owners| if owners > 1 { piece.run.len } else { 0 });
            shared.set((shared.get() + after).saturating_sub(before));
            at = piece.run.end();
        }
        Ok(at - run.start)
    })
}

fn put_or_remove(
    tree: &mut TreeMut<'_, '_>,
    start: BlockNo,
    end: BlockNo,
    owners: u64,
) -> Result<()> {
    if start == end {
        tree.remove(start.0).map(drop)
    } else {
        tree.put(start.0, &SharedRun { run: Run::between(start, end), owners }.encode())
    }
}

fn insert_joined(tree: &mut TreeMut<'_, '_>, new: SharedRun) -> Result<()> {
    let geometry = tree.txn.geometry();
    let decode = |key, value: &[u8]| SharedRun::decode(key, value, geometry);
    let (mut start, mut end) = (new.run.start, new.run.end());
    if let Some(before) = tree
        .read()
        .floor(start.0, decode)?
        .filter(|item| item.run.end() == start && item.owners == new.owners)
    {
        start = before.run.start;
    }
    if let Some(after) = tree
        .read()
        .get(end.0, |value| decode(end.0, value))?
        .filter(|item| item.owners == new.owners)
    {
        tree.remove(end.0)?;
        end = after.run.end();
    }
    put_or_remove(tree, start, end, new.owners)
}
