//! The inode table. Its blocks are allocated on demand and found through a map, so they can move.

use nix::errno::Errno;

use crate::alloc::Transaction;
use crate::error::{Flaw, Location, Result};
use crate::format::{BlockNo, Features, Inode, InodeNo, VolumeTree, decode_number, encode_number};
use crate::store::Reader;
use crate::tree::{Tree, edit_volume_tree};

fn table_block(reader: &impl Reader, number: InodeNo) -> Result<Option<BlockNo>> {
    Ok(Tree::of_volume(reader, VolumeTree::InodeMap)
        .get(number.table_index(), decode_number)?
        .map(BlockNo))
}

/// Moves the block that holds an inode to a newly allocated one.
pub(in crate::volume) fn move_table(txn: &mut Transaction<'_>, number: InodeNo) -> Result<BlockNo> {
    let old = table_block(txn, number)?.ok_or(Errno::ESTALE)?;
    let new = txn.move_block(old, number.table_identity())?;
    edit_volume_tree(txn, VolumeTree::InodeMap, |map| {
        map.put(number.table_index(), &encode_number(new.0))
    })?;
    Ok(new)
}

/// `None` if the number is not in use.
pub(crate) fn find(reader: &impl Reader, number: InodeNo) -> Result<Option<Inode>> {
    let Some(at) = table_block(reader, number)?.filter(|_| number >= InodeNo::FIRST) else {
        return Ok(None);
    };
    reader.block(at, number.table_identity())?.inode(number).map_err(|flaw| flaw.at(number))
}

pub(crate) fn load(reader: &impl Reader, number: InodeNo) -> Result<Inode> {
    find(reader, number)?.ok_or_else(|| Errno::ESTALE.into())
}

/// What limits the choice of an inode's number.
#[derive(Clone, Copy)]
pub(crate) struct Numbering {
    pub lowest: InodeNo,
    pub most_inodes: u64,
}

impl Numbering {
    pub const FREE: Numbering = Numbering { lowest: InodeNo(0), most_inodes: u64::MAX };
}

/// Gives `inode` the lowest free number that `rules` allow, and a new generation. The caller then
/// stores it.
pub(crate) fn allocate(
    txn: &mut Transaction<'_>,
    inode: &mut Inode,
    rules: Numbering,
) -> Result<()> {
    if txn.header().used_inodes.get() >= rules.most_inodes {
        return Err(Errno::ENOSPC.into());
    }
    let number = edit_volume_tree(txn, VolumeTree::FreeInodes, |tree| {
        let around = tree.read().floor(rules.lowest.0, decode_free_range)?;
        let (first, count) = match around.filter(|(first, count)| *first + *count > rules.lowest) {
            Some(range) => range,
            None => tree.read().ceiling(rules.lowest.0, decode_free_range)?.ok_or(Errno::ENOSPC)?,
        };
        let (number, end) = (first.max(rules.lowest), first + count);
        if number + 1 < end {
            tree.put(number.0 + 1, &encode_number(end - number - 1))?;
        }
        if number > first {
            tree.put(first.0, &encode_number(number - first))?;
        } else {
            tree.remove(first.0)?;
        }
        Ok(number)
    })?;
    Flaw::unless(find(txn, number)?.is_none(), "it is in use but listed as free")
        .map_err(|flaw| flaw.at(number))?;
    inode.is_tagged = needs_tag(txn, inode);
    let header = txn.header_mut();
    (inode.number, inode.generation) = (number, header.next_generation.get());
    header.next_generation.set(inode.generation.wrapping_add(1));
    header.used_inodes += 1;
    Ok(())
}

/// Whether a new entry for `inode` records its generation. A directory records its entry instead.
pub(in crate::volume) fn needs_tag(reader: &impl Reader, inode: &Inode) -> bool {
    reader.features().contains(Features::IDENTITIES) && !inode.is_dir()
}

/// The first of a range of free inode numbers, and how many there are.
pub(crate) fn decode_free_range(key: u64, value: &[u8]) -> Result<(InodeNo, u64), Flaw> {
    let count = decode_number(value)?;
    let is_possible = (InodeNo::FIRST..InodeNo::END).contains(&InodeNo(key))
        && (1..=InodeNo::END.0 - key).contains(&count);
    Flaw::unless(is_possible, "an impossible range of free inodes").map(|()| (InodeNo(key), count))
}

pub(crate) fn release_numbers(
    txn: &mut Transaction<'_>,
    mut first: InodeNo,
    mut count: u64,
) -> Result<()> {
    edit_volume_tree(txn, VolumeTree::FreeInodes, |tree| {
        let end = first + count;
        if let Some((_, following)) =
            tree.read().get(end.0, |value| decode_free_range(end.0, value))?
        {
            tree.remove(end.0)?;
            count += following;
        }
        if let Some((before, preceding)) = tree.read().floor(end.0 - 1, decode_free_range)? {
            Flaw::unless(before + preceding <= first, "an inode in use is listed as free")
                .map_err(|flaw| flaw.at(Location::VolumeTree))?;
            if before + preceding == first {
                (first, count) = (before, count + preceding);
            }
        }
        tree.put(first.0, &encode_number(count))
    })
}

/// Writes an inode back, and keeps the orphan list and the header's counts in step with it.
pub(crate) fn store(txn: &mut Transaction<'_>, inode: &Inode) -> Result<()> {
    let number = inode.number;
    let block = match table_block(txn, number)? {
        Some(at) => {
            // The kernel often sends times that are stored already.
            if txn.block(at, number.table_identity())?.holds(inode) {
                return Ok(());
            }
            let at = if at.is_inherited() { move_table(txn, number)? } else { at };
            txn.modify(at, number.table_identity())?
        }
        None => {
            let (at, _) = txn.create_block(number.table_identity())?;
            edit_volume_tree(txn, VolumeTree::InodeMap, |tree| {
                tree.put(number.table_index(), &encode_number(at.0))
            })?;
            txn.modify(at, number.table_identity())?
        }
    };
    let before = block.inode(number).ok().flatten();
    block.set_inode(inode);
    account(txn, number, before.as_ref(), Some(inode))
}

/// Frees an inode whose trees are empty, and its block if that was the last one there.
pub(crate) fn free(txn: &mut Transaction<'_>, inode: &Inode) -> Result<()> {
    let number = inode.number;
    let at = table_block(txn, number)?.ok_or(Errno::ESTALE)?;
    let at = if at.is_inherited() { move_table(txn, number)? } else { at };
    let block = txn.modify(at, number.table_identity())?;
    block.clear_inode(number);
    if !block.has_inodes() {
        txn.free_block(at)?;
        edit_volume_tree(txn, VolumeTree::InodeMap, |tree| tree.remove(number.table_index()))?;
    }
    let used = &mut txn.header_mut().used_inodes;
    used.set(used.get().saturating_sub(1));
    release_numbers(txn, number, 1)?;
    account(txn, number, Some(inode), None)
}

fn account(
    txn: &mut Transaction<'_>,
    number: InodeNo,
    before: Option<&Inode>,
    after: Option<&Inode>,
) -> Result<()> {
    let protected = &mut txn.header_mut().protected_inodes;
    let [was, is] = [before, after].map(|inode| u64::from(inode.is_some_and(Inode::is_protected)));
    protected.set((protected.get() + is).saturating_sub(was));
    match [before, after].map(|inode| inode.is_some_and(Inode::is_orphan)) {
        [false, true] => edit_volume_tree(txn, VolumeTree::Orphans, |tree| tree.put(number.0, &[])),
        [true, false] => {
            edit_volume_tree(txn, VolumeTree::Orphans, |tree| tree.remove(number.0).map(drop))
        }
        _ => Ok(()),
    }
}
