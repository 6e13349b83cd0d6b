//! The model's rules for data, attributes and xattrs.

use nix::errno::Errno;

use super::{Id, Model, Outcome, require};
use crate::format::{BLOCK_BYTES, FileKind, InodeFlags};
use crate::simulation::op::Op;
use crate::volume::{AttrChange, Fallocate, XattrMode};

fn end_of(offset: u64, len: u64) -> Outcome<u64> {
    offset.checked_add(len).filter(|end| *end <= i64::MAX as u64).ok_or(Errno::EFBIG)
}

fn check_xattr_name(name: &str) -> Outcome {
    require(name.len() <= 255, Errno::ERANGE)?;
    let is_known = ["user.", "trusted.", "security."].iter().any(|space| name.starts_with(space));
    require(is_known, Errno::EOPNOTSUPP)
}

impl Model {
    fn ensure_file(&self, id: Id) -> Outcome {
        require(!self.is_dir(id), Errno::EISDIR)?;
        require(self.get(id).kind == FileKind::File, Errno::EINVAL)
    }

    fn ensure_writable(&self, file: Id) -> Outcome {
        self.ensure_file(file).and(self.ensure_changeable(file))
    }

    pub(super) fn write(&mut self, file: Id, offset: u64, data: &[u8]) -> Outcome {
        let end = end_of(offset, data.len() as u64)?;
        self.ensure_writable(file)?;
        let content = &self.get(file).content;
        if !data.starts_with(&content.read(offset..end.min(content.size).max(offset))) {
            self.ensure_unprotected(file)?;
        }
        if !data.is_empty() {
            self.modify(file).content.write(offset, data);
        }
        Ok(())
    }

    pub(super) fn fallocate(&mut self, file: Id, at: u64, len: u64, mode: Fallocate) -> Outcome {
        require(len > 0, Errno::EINVAL)?;
        let end = end_of(at, len)?;
        self.ensure_writable(file)?;
        if !matches!(mode, Fallocate::Allocate { .. }) {
            self.ensure_unprotected(file)?;
            self.edit(file).content.punch(at..end);
        }
        let content = &mut self.modify(file).content;
        if let Fallocate::Allocate { keep_size: false }
        | Fallocate::ZeroRange { keep_size: false } = mode
        {
            content.size = content.size.max(end);
        }
        Ok(())
    }

    pub(super) fn copy(&mut self, from: (Id, u64), to: (Id, u64), len: u64) -> Outcome {
        let (source_end, target_end) = (end_of(from.1, len)?, end_of(to.1, len)?);
        require(from.0 != to.0 || source_end <= to.1 || target_end <= from.1, Errno::EINVAL)?;
        self.ensure_writable(to.0).and(self.ensure_file(from.0))?;
        if to.1 < self.get(to.0).content.size {
            self.ensure_unprotected(to.0)?;
        }
        self.write(to.0, to.1, &self.get(from.0).content.read(from.1..source_end))
    }

    pub(super) fn set_attributes(&mut self, id: Id, change: &AttrChange) -> Outcome {
        if let Some(size) = change.size {
            self.ensure_writable(id)?;
            end_of(size, 0)?;
            self.edit(id).content.resize(size);
        }
        self.ensure_unprotected(id)?;
        let is_symlink = self.get(id).kind == FileKind::Symlink;
        require(!is_symlink || change.permissions.is_none(), Errno::EOPNOTSUPP)?;
        let node = self.change(id);
        let loses_capabilities = change.uid.or(change.gid).is_some() || change.size.is_some();
        if loses_capabilities && node.kind != FileKind::Directory {
            node.xattrs.remove("security.capability");
        }
        node.permissions =
            change.permissions.unwrap_or(node.permissions) & !change.clear_permissions;
        (node.uid, node.gid) = (change.uid.unwrap_or(node.uid), change.gid.unwrap_or(node.gid));
        node.atime = change.atime.unwrap_or(node.atime);
        node.mtime = change.mtime.unwrap_or(node.mtime);
        Ok(())
    }

    pub(super) fn set_flags(&mut self, id: Id, flags: InodeFlags) -> Outcome {
        let before = self.get(id).flags;
        require(!before.contains(InodeFlags::FROZEN), Errno::EROFS)?;
        require(
            before == flags || !(before & flags).contains(InodeFlags::IMMUTABLE),
            Errno::EPERM,
        )?;
        self.change(id).flags = flags;
        Ok(())
    }

    pub(super) fn set_xattr(
        &mut self,
        id: Id,
        name: &str,
        value: Vec<u8>,
        mode: XattrMode,
    ) -> Outcome {
        require(value.len() <= 65536, Errno::E2BIG)?;
        check_xattr_name(name).and(self.ensure_unprotected(id))?;
        require(
            !name.starts_with("user.") || self.is_dir(id) || self.ensure_file(id).is_ok(),
            Errno::EPERM,
        )?;
        let existed = self.change(id).xattrs.insert(name.into(), value.into()).is_some();
        require(!existed || mode != XattrMode::Create, Errno::EEXIST)?;
        require(existed || mode != XattrMode::Replace, Errno::ENODATA)
    }

    pub(super) fn remove_xattr(&mut self, id: Id, name: &str) -> Outcome {
        check_xattr_name(name).and(self.ensure_unprotected(id))?;
        self.change(id).xattrs.remove(name).map(drop).ok_or(Errno::ENODATA)
    }

    /// The states between the transactions of an operation that may take several by contract.
    /// `largest_write` is the most bytes that one of them writes.
    pub fn stages(&self, op: &Op, largest_write: u64) -> Vec<Model> {
        if let Op::SetAttributes(..) = op {
            // A truncation shows whole after its first step, even if a later one fails.
            return self.after(op).into_iter().collect();
        }
        let (Op::Write(path, offset, _) | Op::Fallocate(path, offset, ..)) = op else {
            return Vec::new();
        };
        let Ok(file) = self.find(path) else { return Vec::new() };
        let first_block = offset - offset % BLOCK_BYTES;
        let stage = |edit: &dyn Fn(&mut Model) -> Outcome| {
            let mut model = self.clone();
            edit(&mut model).ok().map(|()| model)
        };
        match op {
            Op::Write(.., data) => (1..)
                .map(|step| (first_block + step * largest_write - offset) as usize)
                .take_while(|len| *len < data.len)
                .filter_map(|len| stage(&|it| it.write(file, *offset, &data.bytes()[..len])))
                .collect(),
            Op::Fallocate(.., Fallocate::Allocate { .. }) => {
                let mode = Fallocate::Allocate { keep_size: true };
                stage(&|it| it.fallocate(file, *offset, 1, mode)).into_iter().collect()
            }
            Op::Fallocate(.., len, _) => {
                // Both ragged ends go first, then whole blocks in order.
                let end = offset.saturating_add(*len);
                let tail = (end - end % BLOCK_BYTES).max(*offset)..end;
                let blocks = self.get(file).content.nonzero_blocks().map(|it| (it.0 + 1).offset());
                let punch_up_to = |reached: u64| {
                    stage(&|it| {
                        it.fallocate(file, *offset, reached - offset, Fallocate::PunchHole)?;
                        it.edit(file).content.punch(tail.clone());
                        Ok(())
                    })
                };
                let stops = blocks.chain([first_block + BLOCK_BYTES]);
                stops
                    .filter(|stop| stop > offset)
                    .filter_map(|it| punch_up_to(it.min(end)))
                    .collect()
            }
            _ => Vec::new(),
        }
    }
}
