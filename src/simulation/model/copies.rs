//! The model's rules for clones and snapshots.

use std::collections::HashMap;
use std::sync::Arc;

use nix::errno::Errno;

use super::{Id, Model, Outcome, ROOT, SNAPSHOTS, require};
use crate::format::InodeFlags;
use crate::simulation::tree_state::Attributes;

impl Model {
    fn copy_tree(&mut self, top: Id, adapt: impl Fn(&mut Attributes)) -> Id {
        let mut below = vec![(String::new(), top)];
        self.walk("", top, &mut below);
        let first = self.nodes.len();
        let copies: HashMap<Id, Id> = below.iter().map(|it| it.1).zip(first..).collect();
        for (_, source) in below {
            let mut node = self.nodes[source].as_ref().clone();
            node.entries.values_mut().for_each(|child| *child = copies[child]);
            node.attributes.flags.remove(InodeFlags::FROZEN);
            adapt(&mut node.attributes);
            self.nodes.push(Arc::new(node));
        }
        first
    }

    pub(super) fn clone_tree(&mut self, source: Id, path: &str) -> Outcome {
        let ((dir, name), now) = (self.vacancy(path)?, self.now);
        require(!self.is_within(dir, source), Errno::EINVAL)?;
        require(self.is_within(source, ROOT) || self.is_within(source, SNAPSHOTS), Errno::ENOENT)?;
        let copy = self.copy_tree(source, |node| {
            node.flags.remove(InodeFlags::PROTECTED);
            node.ctime = now;
        });
        self.attach(dir, name, copy);
        Ok(())
    }

    pub fn snapshots(&self) -> impl Iterator<Item = &String> {
        self.nodes[SNAPSHOTS].entries.keys()
    }

    pub(super) fn create_snapshot(&mut self, name: &str) -> Outcome {
        let copy = self.copy_tree(ROOT, |node| node.flags.insert(InodeFlags::FROZEN));
        // Snapshots are ordered by this time, so no two have the same.
        let is_tied = self.snapshots().count() > 0 && self.get(SNAPSHOTS).mtime >= self.now;
        let created = if is_tied { self.get(SNAPSHOTS).mtime.next() } else { self.now };
        (self.edit(SNAPSHOTS).mtime, self.edit(copy).ctime) = (created, created);
        require(self.entries_mut(SNAPSHOTS).insert(name.into(), copy).is_none(), Errno::EEXIST)
    }

    pub(super) fn delete_snapshot(&mut self, name: &str) -> Outcome {
        self.edit(SNAPSHOTS).mtime = self.now.max(self.get(SNAPSHOTS).mtime);
        self.entries_mut(SNAPSHOTS).remove(name).map(drop).ok_or(Errno::ENOENT)
    }

    pub(super) fn restore_snapshot(&mut self, name: &str) -> Outcome {
        let copy = self.copy_tree(self.entry(SNAPSHOTS, name).ok_or(Errno::ENOENT)?, |_| {});
        self.nodes.swap(ROOT, copy);
        Ok(())
    }
}
