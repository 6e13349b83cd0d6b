//! All that can be seen of a file system, in a form that can be compared.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use super::content::Content;
use super::op::{Path, join};
use super::{Verdict, ensure};
use crate::format::{FileKind, Inode, InodeFlags, InodeNo, Timestamp};
use crate::volume::{SNAPSHOTS_NAME, Volume};

/// Larger files are sparse, and are read only where seeks find data.
const READ_WHOLE: u64 = 1 << 20;

#[derive(Clone, Debug, PartialEq)]
pub(super) struct Attributes {
    pub kind: FileKind,
    pub permissions: u16,
    pub flags: InodeFlags,
    pub uid: u32,
    pub gid: u32,
    pub rdev: u32,
    pub atime: Timestamp,
    pub mtime: Timestamp,
    pub ctime: Timestamp,
    pub content: Content,
    pub xattrs: BTreeMap<String, Arc<[u8]>>,
}

#[derive(Clone, Debug, PartialEq)]
pub(super) struct Seen {
    pub attributes: Attributes,
    pub links: u32,
    /// The first path, in the order of the walk, that leads to the same inode.
    pub first_name: Path,
}

#[derive(Clone, Default, PartialEq)]
pub(super) struct TreeState(pub BTreeMap<Path, Seen>);

pub(super) fn snapshots_name() -> &'static str {
    str::from_utf8(SNAPSHOTS_NAME).expect("the name is ASCII")
}

impl TreeState {
    /// Takes in the snapshots and the open files too, but not the directory that holds snapshots.
    pub fn of(volume: &Volume, slots: &[Option<InodeNo>]) -> Verdict<TreeState> {
        let mut walk = Walk { volume, state: TreeState::default(), first_names: HashMap::new() };
        walk.descend(Path::new(), &volume.inode(volume.root())?)?;
        if let Some(snapshots) = volume.lookup(volume.root(), SNAPSHOTS_NAME)? {
            walk.visit_entries(snapshots_name(), &snapshots)?;
        }
        for (slot, number) in slots.iter().enumerate() {
            if let Some(number) = number {
                walk.visit(format!("#{slot}"), &volume.inode(*number)?)?;
            }
        }
        Ok(walk.state)
    }

    pub fn ensure_is(&self, expected: &TreeState) -> Verdict {
        for path in self.0.keys().chain(expected.0.keys()) {
            let (found, expected) = (self.0.get(path), expected.0.get(path));
            ensure!(found == expected, "{path:?} is\n  {found:?}\ninstead of\n  {expected:?}");
        }
        Ok(())
    }
}

struct Walk<'v> {
    volume: &'v Volume,
    state: TreeState,
    first_names: HashMap<InodeNo, Path>,
}

impl Walk<'_> {
    fn descend(&mut self, path: Path, inode: &Inode) -> Verdict {
        self.visit(path.clone(), inode)?;
        if inode.is_dir() { self.visit_entries(&path, inode) } else { Ok(()) }
    }

    fn visit_entries(&mut self, path: &str, dir: &Inode) -> Verdict {
        let mut names = self.volume.names(dir.number)?;
        names.sort();
        for (name, kind) in names {
            let path = join(path, str::from_utf8(&name)?);
            let child = self.volume.lookup(dir.number, &name)?.ok_or("a listed name is missing")?;
            ensure!(child.kind == kind, "{path} is listed as {kind:?}");
            if child.is_dir() {
                let parent = self.volume.lookup(child.number, b"..")?.map(|parent| parent.number);
                ensure!(parent == Some(dir.number), "{path}/.. leads astray");
            }
            self.descend(path, &child)?;
        }
        Ok(())
    }

    fn visit(&mut self, path: Path, inode: &Inode) -> Verdict {
        let mut xattrs = BTreeMap::new();
        for name in self.volume.xattr_names(inode.number)? {
            let value =
                self.volume.xattr(inode.number, &name)?.ok_or("a listed xattr is missing")?;
            xattrs.insert(String::from_utf8(name)?, value.into());
        }
        let Inode { kind, permissions, uid, gid, rdev, atime, mtime, ctime, links, .. } = *inode;
        let flags = inode.flags & (InodeFlags::USER | InodeFlags::FROZEN);
        let content = self.content(inode)?;
        let attributes = Attributes {
            kind,
            permissions,
            flags,
            uid,
            gid,
            rdev,
            atime,
            mtime,
            ctime,
            content,
            xattrs,
        };
        let first_name = self.first_names.entry(inode.number).or_insert(path.clone()).clone();
        self.state.0.insert(path, Seen { attributes, links, first_name });
        Ok(())
    }

    fn content(&self, inode: &Inode) -> Verdict<Content> {
        let (mut content, mut scratch) = (Content::default(), Vec::new());
        if inode.kind == FileKind::Symlink {
            content.write(0, &self.volume.read_link(inode.number)?);
        } else if inode.kind == FileKind::File {
            let whole = std::iter::once(0..inode.size).collect();
            for range in
                if inode.size > READ_WHOLE { data_ranges(self.volume, inode)? } else { whole }
            {
                let len = (range.end - range.start) as usize;
                let (_, bytes) = self.volume.read(inode.number, range.start, len, &mut scratch)?;
                content.write(range.start, bytes);
            }
            content.size = inode.size;
        }
        Ok(content)
    }
}

/// Where seeks say that a file has data.
pub(super) fn data_ranges(volume: &Volume, file: &Inode) -> Verdict<Vec<std::ops::Range<u64>>> {
    let (mut ranges, mut end) = (Vec::new(), 0);
    while let Some(start) = volume.next_data(file.number, end)? {
        ensure!(start > end || start == 0, "a seek from the hole at {end} finds data at {start}");
        end = volume.next_hole(file.number, start)?;
        ensure!(start < end && end <= file.size, "seeks find data at {start}..{end}");
        ranges.push(start..end);
    }
    Ok(ranges)
}
