//! The entries of a directory. After a change, the caller stores the inodes that it passed.

use std::ops::ControlFlow;

use nix::errno::Errno;

use crate::alloc::Transaction;
use crate::error::{Flaw, Result};
use crate::format::{COLLISION_SLOTS, Entry, Inode, InodeNo, InodeTree, NameHash};
use crate::store::Reader;
use crate::tree::{Tree, edit_inode_tree};
use crate::volume::inodes;

/// Visits the entries with keys in `from..=to`, until `visit` breaks with a value.
pub(crate) fn scan<T>(
    reader: &impl Reader,
    dir: &Inode,
    from: u64,
    to: u64,
    mut visit: impl FnMut(Entry<'_>) -> Result<ControlFlow<T>>,
) -> Result<Option<T>> {
    if !dir.is_dir() {
        return Err(Errno::ENOTDIR.into());
    }
    let tree = Tree::of_inode(reader, dir, InodeTree::Content);
    tree.scan(from, to, |key, value| {
        visit(Entry::decode(key, value).map_err(|flaw| tree.blame(flaw))?)
    })
}

/// The entry for `name`, or else a key that it could have.
fn probe<'n>(
    reader: &impl Reader,
    hash: NameHash,
    dir: &Inode,
    name: &'n [u8],
) -> Result<Result<Entry<'n>, Option<u64>>> {
    let first = hash.entry_key(name);
    let mut vacant = first;
    let found = scan(reader, dir, first, first + COLLISION_SLOTS - 1, |entry| {
        vacant += u64::from(entry.key == vacant);
        Ok(if entry.name == name {
            ControlFlow::Break(entry.with_name(name))
        } else {
            ControlFlow::Continue(())
        })
    })?;
    Ok(found.ok_or((vacant < first + COLLISION_SLOTS).then_some(vacant)))
}

pub(crate) fn find<'n>(
    reader: &impl Reader,
    hash: NameHash,
    dir: &Inode,
    name: &'n [u8],
) -> Result<Option<Entry<'n>>> {
    probe(reader, hash, dir, name).map(Result::ok)
}

/// The inode that an entry names, if the two agree.
pub(crate) fn child(reader: &impl Reader, dir: &Inode, entry: Entry<'_>) -> Result<Inode> {
    let agrees = |child: &Inode| {
        child.kind == entry.kind
            && entry.suits(child.generation, child.is_tagged)
            && child.links > 0
            && (!child.is_dir() || (child.parent, child.parent_key) == (dir.number, entry.key))
    };
    inodes::find(reader, entry.inode)?
        .filter(agrees)
        .ok_or_else(|| Flaw("it does not match the entry that names it").at(entry.inode))
}

/// Gives `child` a name in `dir`, and counts the links that this makes.
pub(crate) fn attach(
    txn: &mut Transaction<'_>,
    hash: NameHash,
    dir: &mut Inode,
    name: &[u8],
    child: &mut Inode,
) -> Result<()> {
    let key = match probe(txn, hash, dir, name)? {
        Ok(_) => return Err(Errno::EEXIST.into()),
        Err(vacant) => vacant.ok_or(Errno::ENOSPC)?,
    };
    attach_at(txn, dir, key, name, child)
}

/// Like [`attach`], under a key that is known to be right for the name, and free.
pub(in crate::volume) fn attach_at(
    txn: &mut Transaction<'_>,
    dir: &mut Inode,
    key: u64,
    name: &[u8],
    child: &mut Inode,
) -> Result<()> {
    let generation = (child.is_tagged || inodes::needs_tag(txn, child)).then_some(child.generation);
    let entry = Entry { key, inode: child.number, kind: child.kind, generation, name };
    edit_inode_tree(txn, dir, InodeTree::Content, |tree| tree.put(key, &entry.encode()))?;
    dir.size = dir.size.saturating_add(1).min(i64::MAX as u64);
    if child.is_dir() {
        (child.parent, child.parent_key, child.links) = (dir.number, key, child.links.max(2));
        count_subdirectory(dir, 1)
    } else {
        child.links = child.links.checked_add(1).ok_or(Errno::EMLINK)?;
        Ok(())
    }
}

/// Takes a name away. A directory keeps its own links, so that it can be attached elsewhere.
pub(crate) fn detach(
    txn: &mut Transaction<'_>,
    dir: &mut Inode,
    key: u64,
    child: &mut Inode,
) -> Result<()> {
    edit_inode_tree(txn, dir, InodeTree::Content, |tree| tree.remove(key))?;
    dir.size = dir.size.saturating_sub(1);
    if child.is_dir() {
        (child.parent, child.parent_key) = (InodeNo(0), 0);
        count_subdirectory(dir, -1)
    } else {
        child.links = child.links.saturating_sub(1);
        Ok(())
    }
}

/// Takes a name away for good. If it was the last, `child` becomes an orphan.
pub(crate) fn unlink(
    txn: &mut Transaction<'_>,
    dir: &mut Inode,
    key: u64,
    child: &mut Inode,
) -> Result<()> {
    detach(txn, dir, key, child)?;
    if child.is_dir() {
        child.links = 0;
    }
    Ok(())
}

fn count_subdirectory(dir: &mut Inode, change: i32) -> Result<()> {
    if dir.links > 0 {
        dir.links = dir.links.checked_add_signed(change).ok_or(Errno::EMLINK)?.max(2);
    }
    Ok(())
}

pub(crate) fn is_empty(reader: &impl Reader, dir: &Inode) -> bool {
    Tree::of_inode(reader, dir, InodeTree::Content).is_empty()
}

/// Whether `dir` is `ancestor` or lies below it.
pub(in crate::volume) fn is_within(
    reader: &impl Reader,
    dir: &Inode,
    ancestor: InodeNo,
) -> Result<bool> {
    let (mut current, mut parent) = (dir.number, dir.parent);
    // Brent's method: a cycle meets the landmark once the distance between landmarks exceeds its length.
    let (mut landmark, mut steps) = (current, 0u64);
    while current != ancestor {
        if parent == current || parent == InodeNo(0) {
            return Ok(false);
        }
        Flaw::unless(parent != landmark, "it is its own ancestor")
            .map_err(|flaw| flaw.at(parent))?;
        (current, parent, steps) = (parent, inodes::load(reader, parent)?.parent, steps + 1);
        if steps.is_power_of_two() {
            landmark = current;
        }
    }
    Ok(true)
}
