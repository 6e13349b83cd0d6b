//! The names of the few inodes that a report is about, found by one more pass over the directories.

use std::cell::Cell;

use rustc_hash::FxHashMap;

use super::defect::Subject;
use super::names::Anchors;
use super::report::Finding;
use super::survey::Survey;
use crate::error::Result;
use crate::format::{Entry, InodeNo, InodeTree};
use crate::volume::SNAPSHOTS_NAME;

/// A path that is longer, or that goes round in a circle, starts at an inode instead of the root.
const LONGEST_PATH: usize = 4096;
/// Crafted depths and links would multiply the defects. Past this many bytes of paths, each
/// finding gets only one name, and the number of its directory.
const ALL_PATHS: usize = 96 << 20;

pub(super) struct Paths {
    anchors: Anchors,
    names: FxHashMap<InodeNo, Vec<Name>>,
    spent: Cell<usize>,
}

pub(super) struct Name {
    pub dir: InodeNo,
    pub key: u64,
    pub name: Vec<u8>,
}

impl Paths {
    pub fn find<'s>(
        survey: &Survey<'_>,
        subjects: impl IntoIterator<Item = &'s Subject>,
    ) -> Result<Self> {
        let mut names = FxHashMap::<_, Vec<Name>>::default();
        for subject in subjects {
            if let Subject::Inode(number) | Subject::Entry(number, _) = subject {
                names.entry(*number).or_default();
            }
        }
        let directories = if names.is_empty() { &[][..] } else { &survey.inodes.directories };
        for dir in directories {
            let inode = survey.inodes.load(&survey.source, dir.number)?;
            survey.source.walk_inode_tree(&inode, InodeTree::Content, |key, value| {
                if let Ok(Entry { inode, kind, name, .. }) = Entry::decode(key, value)
                    && (kind == crate::FileKind::Directory || names.contains_key(&inode))
                {
                    let found = Name { dir: dir.number, key, name: name.to_vec() };
                    names.entry(inode).or_insert_with(|| Vec::with_capacity(1)).push(found);
                }
                Ok(())
            })?;
        }
        Ok(Paths { anchors: survey.anchors, names, spent: Cell::new(0) })
    }

    pub fn names(&self, number: InodeNo) -> &[Name] {
        self.names.get(&number).map_or(&[], Vec::as_slice)
    }

    /// The path of `name` in `dir`.
    pub fn join(&self, mut dir: InodeNo, name: &[u8]) -> Vec<u8> {
        let (mut parts, mut len) = (vec![name], name.len());
        let top;
        loop {
            if dir == self.anchors.root {
                top = String::new();
                break;
            }
            match self.names(dir).first() {
                _ if Some(dir) == self.anchors.snapshots => {
                    parts.push(SNAPSHOTS_NAME);
                    dir = self.anchors.root;
                }
                Some(above) if len < LONGEST_PATH && self.spent.get() < ALL_PATHS => {
                    parts.push(&above.name);
                    (dir, len) = (above.dir, len + above.name.len() + 1);
                }
                _ => {
                    top = format!("<inode {dir}>");
                    break;
                }
            }
        }
        parts.push(top.as_bytes());
        parts.reverse();
        self.spent.set(self.spent.get() + len + size_of::<Vec<u8>>());
        parts.join(&b'/')
    }

    pub fn finding(&self, subject: &Subject, what: impl ToString) -> Finding {
        let root = self.anchors.root;
        let (object, paths) = match subject {
            Subject::Structure(name) => (name.clone(), Vec::new()),
            Subject::Entry(dir, name) => {
                (format!("an entry of inode {dir}"), vec![self.join(*dir, name)])
            }
            Subject::Inode(number) => (
                format!("inode {number}"),
                if *number == root {
                    vec![self.join(root, b"")]
                } else if Some(*number) == self.anchors.snapshots {
                    vec![self.join(root, SNAPSHOTS_NAME)]
                } else {
                    let most = if self.spent.get() < ALL_PATHS { usize::MAX } else { 1 };
                    self.names(*number)
                        .iter()
                        .take(most)
                        .map(|name| self.join(name.dir, &name.name))
                        .collect()
                },
            ),
        };
        Finding { object, paths, what: what.to_string() }
    }
}
