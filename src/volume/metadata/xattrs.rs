//! Extended attributes. After a change, the caller of a free function stores the inode.

use std::ops::ControlFlow;

use nix::errno::Errno;

use super::attributes::ensure_unprotected;
use crate::alloc::{Need, Transaction};
use crate::error::{Flaw, Result};
use crate::format::node::MAX_VALUE_LEN;
use crate::format::{
    COLLISION_SLOTS, FileKind, Inode, InodeNo, InodeTree, MAX_NAME_LEN, MAX_XATTR_LEN, NameHash,
    XATTR_PIECES, XattrHead,
};
use crate::store::Reader;
use crate::tree::{Tree, edit_inode_tree};
use crate::volume::{ACCESS_ACL, DEFAULT_ACL, Volume, acl, inodes};

pub(crate) const CAPABILITIES: &[u8] = b"security.capability";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum XattrMode {
    Set,
    /// Fails if the name exists.
    Create,
    /// Fails unless it exists.
    Replace,
}

/// Visits the first item of each xattr with a key in `from..=to`.
fn scan_heads<T>(
    reader: &impl Reader,
    inode: &Inode,
    from: u64,
    to: u64,
    mut visit: impl FnMut(u64, XattrHead<'_>) -> ControlFlow<T>,
) -> Result<Option<T>> {
    let tree = Tree::of_inode(reader, inode, InodeTree::Xattrs);
    tree.scan(from, to, |key, value| match key % XATTR_PIECES {
        0 => Ok(visit(key, XattrHead::decode(value).map_err(|flaw| tree.blame(flaw))?)),
        _ => Ok(ControlFlow::Continue(())),
    })
}

/// The key of `name`, or else a key that it could have.
fn probe(
    reader: &impl Reader,
    hash: NameHash,
    inode: &Inode,
    name: &[u8],
) -> Result<Result<u64, Option<u64>>> {
    let first = hash.xattr_key(name);
    let (mut vacant, end) = (first, first + COLLISION_SLOTS * XATTR_PIECES);
    let found = scan_heads(reader, inode, first, end - 1, |key, head| {
        vacant += if key == vacant { XATTR_PIECES } else { 0 };
        if head.name == name { ControlFlow::Break(key) } else { ControlFlow::Continue(()) }
    })?;
    Ok(found.ok_or((vacant < end).then_some(vacant)))
}

pub(crate) fn get(
    reader: &impl Reader,
    hash: NameHash,
    inode: &Inode,
    name: &[u8],
) -> Result<Option<Vec<u8>>> {
    let tree = Tree::of_inode(reader, inode, InodeTree::Xattrs);
    if tree.is_empty() {
        return Ok(None);
    }
    let Ok(first) = probe(reader, hash, inode, name)? else { return Ok(None) };
    let mut whole = Vec::new();
    tree.scan(first, first + XATTR_PIECES - 1, |_, piece| {
        whole.extend_from_slice(piece);
        Ok(ControlFlow::<()>::Continue(()))
    })?;
    let head = XattrHead::decode(&whole).map_err(|flaw| tree.blame(flaw))?;
    Flaw::unless(head.value_start.len() == head.value_len, "an xattr lacks part of its value")
        .map_err(|flaw| tree.blame(flaw))?;
    Ok(Some(head.value_start.to_vec()))
}

pub(crate) fn names(reader: &impl Reader, inode: &Inode) -> Result<Vec<Vec<u8>>> {
    let mut names = Vec::new();
    scan_heads(reader, inode, 0, u64::MAX, |_, head| {
        names.push(head.name.to_vec());
        ControlFlow::<()>::Continue(())
    })?;
    Ok(names)
}

/// The first xattr with a key of at least `from`, and that key.
pub(in crate::volume) fn next_name(
    reader: &impl Reader,
    inode: &Inode,
    from: u64,
) -> Result<Option<(u64, Vec<u8>)>> {
    scan_heads(reader, inode, from, u64::MAX, |key, head| {
        ControlFlow::Break((key, head.name.to_vec()))
    })
}

pub(crate) fn put(
    txn: &mut Transaction<'_>,
    hash: NameHash,
    inode: &mut Inode,
    name: &[u8],
    value: &[u8],
) -> Result<()> {
    remove(txn, hash, inode, name)?;
    let first = probe(txn, hash, inode, name)?.err().flatten().ok_or(Errno::ENOSPC)?;
    let whole = XattrHead::encode_with_value(name, value);
    edit_inode_tree(txn, inode, InodeTree::Xattrs, |tree| {
        (first..).zip(whole.chunks(MAX_VALUE_LEN)).try_for_each(|(key, piece)| tree.put(key, piece))
    })
}

/// Returns whether there was such an xattr.
pub(crate) fn remove(
    txn: &mut Transaction<'_>,
    hash: NameHash,
    inode: &mut Inode,
    name: &[u8],
) -> Result<bool> {
    let Ok(first) = probe(txn, hash, inode, name)? else { return Ok(false) };
    remove_pieces(txn, inode, first).map(|()| true)
}

fn remove_pieces(txn: &mut Transaction<'_>, inode: &mut Inode, first: u64) -> Result<()> {
    edit_inode_tree(txn, inode, InodeTree::Xattrs, |tree| {
        // From the end, so that the pieces are not shuffled from node to node on their way out.
        while let Some(key) = tree
            .read()
            .floor(first | (XATTR_PIECES - 1), |key, _| Ok(key))?
            .filter(|key| *key >= first)
        {
            tree.remove(key)?;
        }
        Ok(())
    })
}

/// Removes some xattrs. Returns whether none is left.
pub(in crate::volume) fn remove_step(txn: &mut Transaction<'_>, inode: &mut Inode) -> Result<bool> {
    while let Some(key) =
        Tree::of_inode(txn, inode, InodeTree::Xattrs).ceiling(0, |key, _| Ok(key))?
    {
        remove_pieces(txn, inode, key)?;
        if txn.is_large() {
            break;
        }
    }
    Ok(Tree::of_inode(txn, inode, InodeTree::Xattrs).is_empty())
}

fn check_name(name: &[u8]) -> Result<()> {
    if name.is_empty() || name.len() > MAX_NAME_LEN {
        return Err(Errno::ERANGE.into());
    }
    match [&b"user."[..], b"trusted.", b"security."]
        .iter()
        .find_map(|namespace| name.strip_prefix(*namespace))
    {
        Some(rest) if rest.is_empty() || rest.contains(&0) => Err(Errno::EINVAL.into()),
        None if name != ACCESS_ACL && name != DEFAULT_ACL => Err(Errno::EOPNOTSUPP.into()),
        _ => Ok(()),
    }
}

impl Volume {
    /// Each name with its value, sorted.
    pub fn all_xattrs(&self, number: InodeNo) -> Result<Vec<(Vec<u8>, Vec<u8>)>> {
        let mut all = Vec::new();
        for name in self.xattr_names(number)? {
            all.extend(self.xattr(number, &name)?.map(|value| (name, value)));
        }
        all.sort_unstable();
        Ok(all)
    }

    pub fn xattr(&self, number: InodeNo, name: &[u8]) -> Result<Option<Vec<u8>>> {
        check_name(name)?;
        let view = self.view();
        get(&view, self.hash, &inodes::load(&view, number)?, name)
    }

    pub fn xattr_names(&self, number: InodeNo) -> Result<Vec<Vec<u8>>> {
        let view = self.view();
        names(&view, &inodes::load(&view, number)?)
    }

    /// Setting an access ACL sets the mode too, less `clear_permissions`.
    pub fn set_xattr(
        &self,
        number: InodeNo,
        name: &[u8],
        value: &[u8],
        mode: XattrMode,
        clear_permissions: u16,
    ) -> Result<()> {
        if value.len() > MAX_XATTR_LEN {
            return Err(Errno::E2BIG.into());
        }
        self.change_xattr(number, name, |txn, inode| {
            if name.starts_with(b"user.")
                && !matches!(inode.kind, FileKind::File | FileKind::Directory)
            {
                return Err(Errno::EPERM.into());
            }
            if name == ACCESS_ACL || name == DEFAULT_ACL {
                inode.permissions &= !clear_permissions;
                return acl::set(txn, self.hash, inode, name, value);
            }
            match (mode, probe(txn, self.hash, inode, name)?) {
                (XattrMode::Create, Ok(_)) => Err(Errno::EEXIST.into()),
                (XattrMode::Replace, Err(_)) => Err(Errno::ENODATA.into()),
                _ => put(txn, self.hash, inode, name, value),
            }
        })
    }

    pub fn remove_xattr(&self, number: InodeNo, name: &[u8]) -> Result<()> {
        self.change_xattr(number, name, |txn, inode| {
            txn.declare(Need::Adjustment);
            let is_gone =
                remove(txn, self.hash, inode, name)? || name == ACCESS_ACL || name == DEFAULT_ACL;
            if is_gone { Ok(()) } else { Err(Errno::ENODATA.into()) }
        })
    }

    fn change_xattr(
        &self,
        number: InodeNo,
        name: &[u8],
        change: impl Fn(&mut Transaction<'_>, &mut Inode) -> Result<()>,
    ) -> Result<()> {
        check_name(name)?;
        let now = self.now();
        self.disk.update(|txn| {
            let mut inode = inodes::load(txn, number)?;
            ensure_unprotected(&inode)?;
            change(txn, &mut inode)?;
            inode.ctime = now;
            inodes::store(txn, &inode)
        })
    }
}
