//! The model's rules for names.

use nix::errno::Errno;

use super::{Id, Model, Outcome, ROOT, SNAPSHOTS, require};
use crate::format::{FileKind, InodeFlags};
use crate::simulation::op::{RDEV, UMASK, split};
use crate::volume::RenameMode;

const SETGID: u16 = 0o2000;

pub(super) fn check_name(name: &str) -> Outcome {
    require(name.len() <= 255, Errno::ENAMETOOLONG)
}

impl Model {
    pub(super) fn ensure_open_dir(&self, dir: Id) -> Outcome {
        require(self.is_dir(dir), Errno::ENOTDIR)?;
        require(self.is_within(dir, ROOT) || self.is_within(dir, SNAPSHOTS), Errno::ENOENT)?;
        self.ensure_changeable(dir)
    }

    /// The directory and the name for a new entry.
    pub(super) fn vacancy<'p>(&self, path: &'p str) -> Outcome<(Id, &'p str)> {
        let (dir, name) = (self.find(split(path).0)?, split(path).1);
        check_name(name)?;
        self.ensure_open_dir(dir)?;
        require(self.entry(dir, name).is_none(), Errno::EEXIST).map(|()| (dir, name))
    }

    pub(super) fn attach(&mut self, dir: Id, name: &str, child: Id) {
        self.entries_mut(dir).insert(name.into(), child);
        self.modify(dir);
        self.change(child);
    }

    fn detach(&mut self, dir: Id, name: &str) {
        if let Some(child) = self.entries_mut(dir).remove(name) {
            self.modify(dir);
            self.change(child);
        }
    }

    pub(super) fn add_child(&mut self, dir: Id, kind: FileKind, permissions: u16) -> Id {
        let (parent, id) = (self.get(dir).clone(), self.add_node(kind, permissions));
        let child = self.edit(id);
        if parent.permissions & SETGID != 0 {
            child.gid = parent.gid;
            child.permissions |= if kind == FileKind::Directory { SETGID } else { 0 };
        }
        if matches!(kind, FileKind::File | FileKind::Directory) {
            child.flags = parent.flags & (InodeFlags::NO_DUMP | InodeFlags::NO_ATIME);
        }
        id
    }

    pub(super) fn create(&mut self, path: &str, kind: FileKind, permissions: u16) -> Outcome<Id> {
        let (dir, name) = self.vacancy(path)?;
        let id = self.add_child(dir, kind, permissions & !UMASK);
        if matches!(kind, FileKind::CharDevice | FileKind::BlockDevice) {
            self.edit(id).rdev = RDEV;
        }
        self.attach(dir, name, id);
        Ok(id)
    }

    pub(super) fn symlink(&mut self, path: &str, target: &[u8]) -> Outcome {
        self.find(split(path).0)?;
        check_name(split(path).1)?;
        require(!target.is_empty(), Errno::ENOENT)?;
        require(target.len() < 4096, Errno::ENAMETOOLONG)?;
        let id = self.create(path, FileKind::Symlink, 0)?;
        self.edit(id).permissions = 0o777;
        self.edit(id).content.write(0, target);
        Ok(())
    }

    pub(super) fn link(&mut self, file: Id, path: &str) -> Outcome {
        let (dir, name) = self.vacancy(path)?;
        require(!self.is_dir(file), Errno::EPERM)?;
        self.ensure_unprotected(file).map(|()| self.attach(dir, name, file))
    }

    /// What `name` leads to, provided that it may be taken out of `dir`.
    fn removable(&self, dir: Id, name: &str) -> Outcome<Option<Id>> {
        let Some(child) = self.entry(dir, name) else { return Ok(None) };
        self.ensure_unprotected(dir)?;
        self.ensure_unprotected(child).map(|()| Some(child))
    }

    fn ensure_replaceable(&self, victim: Id, by_dir: bool) -> Outcome {
        require(by_dir || !self.is_dir(victim), Errno::EISDIR)?;
        require(!by_dir || self.is_dir(victim), Errno::ENOTDIR)?;
        require(self.nodes[victim].entries.is_empty(), Errno::ENOTEMPTY)
    }

    pub(super) fn remove(&mut self, path: &str, is_dir: bool) -> Outcome {
        let (dir, name) = (self.find(split(path).0)?, split(path).1);
        check_name(name)?;
        self.ensure_open_dir(dir)?;
        let victim = self.removable(dir, name)?.ok_or(Errno::ENOENT)?;
        self.ensure_replaceable(victim, is_dir).map(|()| self.detach(dir, name))
    }

    pub(super) fn rename(
        &mut self,
        from: &str,
        to: &str,
        mode: RenameMode,
        whiteout: bool,
    ) -> Outcome {
        let ((old_dir, old_name), (new_dir, new_name)) = (split(from), split(to));
        let (old_dir, new_dir) = (self.find(old_dir)?, self.find(new_dir)?);
        let exchanges = mode == RenameMode::Exchange;
        check_name(old_name).and(check_name(new_name))?;
        require(!(whiteout && exchanges), Errno::EINVAL)?;
        self.ensure_open_dir(old_dir).and(self.ensure_open_dir(new_dir))?;
        let moved = self.removable(old_dir, old_name)?.ok_or(Errno::ENOENT)?;
        if mode == RenameMode::NoReplace {
            self.vacancy(to)?;
        }
        let target = self.removable(new_dir, new_name)?;
        require(target.is_some() || !exchanges, Errno::ENOENT)?;
        require(!self.is_within(new_dir, moved), Errno::EINVAL)?;
        if let Some(target) = target {
            let errno = if exchanges { Errno::EINVAL } else { Errno::ENOTEMPTY };
            require(!self.is_within(old_dir, target), errno)?;
            if target == moved {
                return Ok(());
            } else if !exchanges {
                self.ensure_replaceable(target, self.is_dir(moved))?;
            }
        }
        self.detach(old_dir, old_name);
        self.detach(new_dir, new_name);
        self.attach(new_dir, new_name, moved);
        let device = whiteout.then(|| self.add_child(old_dir, FileKind::CharDevice, 0));
        if let Some(successor) = target.filter(|_| exchanges).or(device) {
            self.attach(old_dir, old_name, successor);
        }
        Ok(())
    }
}
