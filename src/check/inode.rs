//! One inode by itself: its flags, its extents, its xattrs and its count of blocks.

use super::claims::Use;
use super::defect::{Field, Remedy, miscount};
use super::survey::Survey;
use super::walk::{Shape, Source};
use crate::error::{Flaw, Result};
use crate::format::{
    BlockNo, COLLISION_SLOTS, Extent, FileBlock, FileKind, Inode, InodeFlags, InodeTree, Run,
    XATTR_PIECES, XattrHead,
};

impl Source<'_> {
    /// Visits the key of each item of a file's content tree, with its extent if it can be one.
    pub(super) fn walk_extents(
        &self,
        file: &Inode,
        mut visit: impl FnMut(u64, Result<Extent, Flaw>),
    ) -> Result<Shape> {
        let mut previous_end = FileBlock(0);
        self.walk_inode_tree(file, InodeTree::Content, |key, value| {
            let mut extent = Extent::decode(key, value, self.geometry);
            if let Ok(found) = extent {
                // An extent may lie past the end of the host file, as a crash can keep an allocation
                // and lose the lengthening. It is rejected only if no summary shows its group in use.
                let group = self.geometry.locate(found.run.start).0;
                if found.first < previous_end {
                    extent = Err(Flaw("its extents overlap"));
                } else if let Err(flaw) = self.volume.store().geometry_around(found.run) {
                    extent = Err(flaw);
                } else if !found.run.is_inherited()
                    && self.geometry.group_start(group) >= self.device_end
                    && self.summary(group)?.is_none_or(|summary| summary.used == 0)
                {
                    extent = Err(Flaw("an extent lies past the end of the image"));
                } else {
                    previous_end = found.end();
                }
            }
            visit(key, extent);
            Ok(())
        })
    }
}

/// The first block of a file at which an extent is out of place.
pub(super) fn extent_limit(file: &Inode, extent: Extent) -> FileBlock {
    match file.kind {
        FileKind::File if extent.unwritten || file.is_orphan() => FileBlock::END,
        _ => FileBlock::at_or_after(file.size),
    }
}

impl Survey<'_> {
    /// The entries of a directory, and so its count of blocks, are left for a later pass.
    pub(super) fn check_inode(&mut self, inode: &Inode) -> Result<()> {
        let number = inode.number;
        for (flag, is_possible) in [
            (InodeFlags::TRUNCATING, inode.kind == FileKind::File && !inode.is_inline()),
            (InodeFlags::SNAPSHOTS, inode.is_dir()),
        ] {
            if inode.flags.contains(flag) && !is_possible {
                let remedy = Remedy::Set(number, Field::Flag(flag, false));
                self.defects.of_inode(number, "it has a flag that it cannot have", remedy);
            }
        }
        if inode.is_inline() {
            let (data, padding) = inode.content.split_at(inode.size as usize);
            if padding.iter().fold(0, |any, byte| any | byte) != 0 {
                let remedy = Remedy::Set(number, Field::Padding);
                self.defects.of_inode(number, "it has data past its end", remedy);
            }
            if inode.kind == FileKind::Symlink && data.contains(&0) {
                self.defects.of_inode(number, "its target holds a NUL", Remedy::ClearInode(number));
            }
        }
        if inode.is_dir() { Ok(()) } else { self.check_file(inode) }
    }

    fn check_file(&mut self, file: &Inode) -> Result<()> {
        let number = file.number;
        let excise = |loses_data| Remedy::Excise { file: number, loses_data };
        let (mut data_blocks, mut start, mut has_excess, mut flaw) = (0, None, false, None);
        let shape = self.source.walk_extents(file, |_, extent| match extent {
            Ok(extent) => {
                data_blocks += extent.blocks();
                self.inodes.frames.extend(extent.frame());
                if extent.first == FileBlock(0) && !extent.unwritten && extent.slice.is_none() {
                    start = Some(extent.run.start);
                }
                has_excess |= extent.end() > extent_limit(file, extent);
                self.claims
                    .add(extent.run, if extent.unwritten { Use::Unwritten } else { Use::Data });
            }
            Err(found) => flaw = Some(found),
        })?;
        self.claims.add_tree(&self.source, &shape);
        let blocks = data_blocks + shape.size() + self.check_xattrs(file)?;
        for gap in &shape.gaps {
            // Only the count of blocks can tell whether the strays have filled the gaps.
            let remedy = excise(gap.inner_nodes == 0 || blocks != file.blocks);
            self.defects.of_inode(number, gap.describe("its extents"), remedy);
        }
        if let Some(flaw) = flaw {
            self.defects.of_inode(number, flaw.0, excise(true));
        }
        if has_excess {
            self.defects.of_inode(number, "it has blocks past its end", excise(false));
        }
        if file.kind == FileKind::Symlink && !file.is_inline() && !self.holds_target(start, file)? {
            self.inodes.links_without_target.push(number);
        }
        if shape.gaps.is_empty() && flaw.is_none() {
            self.check_block_count(file, blocks);
        }
        Ok(())
    }

    fn holds_target(&self, block: Option<BlockNo>, link: &Inode) -> Result<bool> {
        let Some(at) = block else { return Ok(false) };
        Ok(!self.read_unverified(Run::new(at, 1), &mut Vec::new())?[..link.size as usize]
            .contains(&0))
    }

    pub(super) fn check_block_count(&mut self, inode: &Inode, found: u64) {
        if inode.blocks != found {
            let remedy = Remedy::Set(inode.number, Field::Blocks(found));
            self.defects.of_inode(inode.number, miscount("blocks", inode.blocks, found), remedy);
        }
    }

    /// Returns how many blocks they take.
    pub(super) fn check_xattrs(&mut self, inode: &Inode) -> Result<u64> {
        let (number, hash) = (inode.number, self.source.hash);
        let mut names = SameHash::default();
        let mut judge = |keys: &mut Vec<u64>, whole: &[u8], head_len: usize| {
            let Some(&first) = keys.first() else { return };
            let verdict = XattrHead::decode(&whole[..head_len]).and_then(|head| {
                let is_whole = first % XATTR_PIECES == 0
                    && keys.iter().copied().eq(first..=first + (keys.len() as u64 - 1))
                    && head.value_start.len() + whole.len() - head_len == head.value_len;
                Flaw::unless(is_whole, "an xattr lacks part of its value")?;
                let base = first & !(COLLISION_SLOTS * XATTR_PIECES - 1);
                Flaw::unless(base == hash.xattr_key(head.name), "an xattr has the wrong key")?;
                Flaw::unless(names.is_new(base, head.name), "two xattrs have the same name")
            });
            for key in keys.drain(..) {
                if let Err(flaw) = verdict {
                    let remedy = Remedy::RemoveItem(number, InodeTree::Xattrs, key);
                    self.defects.of_inode(number, flaw.0, remedy);
                }
            }
        };
        let (mut keys, mut whole, mut head_len) = (Vec::<u64>::new(), Vec::new(), 0);
        let shape = self.source.walk_inode_tree(inode, InodeTree::Xattrs, |key, piece| {
            if keys.first().is_none_or(|first| first / XATTR_PIECES != key / XATTR_PIECES) {
                judge(&mut keys, &whole, head_len);
                whole.clear();
                head_len = piece.len();
            }
            keys.push(key);
            whole.extend_from_slice(piece);
            Ok(())
        })?;
        judge(&mut keys, &whole, head_len);
        for gap in &shape.gaps {
            let remedy = Remedy::Relink(number, InodeTree::Xattrs);
            self.defects.of_inode(number, gap.describe("its xattrs"), remedy);
        }
        self.claims.add_tree(&self.source, &shape);
        Ok(shape.size())
    }
}

/// The names seen so far under one hash. Equal names have adjacent keys, so this finds them all.
#[derive(Default)]
pub(super) struct SameHash {
    hash: u64,
    /// Each ends with a NUL.
    names: Vec<u8>,
}

impl SameHash {
    pub fn is_new(&mut self, hash: u64, name: &[u8]) -> bool {
        if std::mem::replace(&mut self.hash, hash) != hash {
            self.names.clear();
        }
        let is_new = !self.names.split(|byte| *byte == 0).any(|seen| seen == name);
        self.names.extend_from_slice(name);
        self.names.push(0);
        is_new
    }
}
