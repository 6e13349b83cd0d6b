//! What a file system should do, with nothing in it about how.

mod copies;
mod data;
mod names;

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use nix::errno::Errno;

use super::content::Content;
use super::op::{OWNER, Op, Path, SLOTS, join, slot_of};
use super::tree_state::{Attributes, Seen, TreeState, snapshots_name};
use crate::format::{FileKind, InodeFlags, Timestamp};

type Outcome<T = ()> = Result<T, Errno>;

/// An index into [`Model::nodes`]. Nodes are never freed: they just lose their names.
type Id = usize;

const ROOT: Id = 0;
const SNAPSHOTS: Id = 1;

#[derive(Clone)]
struct ModelFile {
    attributes: Attributes,
    entries: BTreeMap<String, Id>,
}

#[derive(Clone)]
pub(super) struct Model {
    nodes: Vec<Arc<ModelFile>>,
    pub slots: [Option<Id>; SLOTS],
    pub now: Timestamp,
}

fn require(holds: bool, errno: Errno) -> Outcome {
    if holds { Ok(()) } else { Err(errno) }
}

impl Model {
    pub fn new(now: Timestamp) -> Self {
        let mut model = Model { nodes: Vec::new(), slots: [None; SLOTS], now };
        model.add_node(FileKind::Directory, 0o755);
        model.add_node(FileKind::Directory, 0o755);
        model.edit(SNAPSHOTS).flags = InodeFlags::FROZEN;
        model
    }

    /// The state after `op`, or the errno that refuses it.
    pub fn after(&self, op: &Op) -> Outcome<Model> {
        let mut next = self.clone();
        next.apply(op).map(|()| next)
    }

    fn apply(&mut self, op: &Op) -> Outcome {
        match op {
            Op::Create(path, kind, permissions) => self.create(path, *kind, *permissions).map(drop),
            Op::Symlink(path, target) => self.symlink(path, &target.text()),
            Op::CreateUnnamed(dir, slot) => {
                let dir = self.find(dir)?;
                self.ensure_open_dir(dir)?;
                self.slots[*slot] = Some(self.add_child(dir, FileKind::File, 0o600));
                Ok(())
            }
            Op::Link(file, path) => self.link(self.find(file)?, path),
            Op::Unlink(path) => self.remove(path, false),
            Op::RemoveDir(path) => self.remove(path, true),
            Op::Rename { from, to, mode, whiteout } => self.rename(from, to, *mode, *whiteout),
            Op::Scatter(file, pieces) => {
                let file = self.find(file)?;
                self.write(file, 0, &[])?;
                pieces
                    .iter()
                    .try_for_each(|(offset, data)| self.write(file, *offset, &data.bytes()))
            }
            Op::Write(file, offset, data) => self.write(self.find(file)?, *offset, &data.bytes()),
            Op::Fallocate(file, offset, len, mode) => {
                self.fallocate(self.find(file)?, *offset, *len, *mode)
            }
            Op::Copy { from, to, len, .. } => {
                self.copy((self.find(&from.0)?, from.1), (self.find(&to.0)?, to.1), *len)
            }
            Op::SetAttributes(path, change) => self.set_attributes(self.find(path)?, change),
            Op::SetFlags(path, flags) => self.set_flags(self.find(path)?, *flags),
            Op::SetXattr(path, name, value, mode) => {
                self.set_xattr(self.find(path)?, name, value.bytes(), *mode)
            }
            Op::RemoveXattr(path, name) => self.remove_xattr(self.find(path)?, name),
            Op::Open(path, slot) => self.find(path).map(|id| self.slots[*slot] = Some(id)),
            Op::Close(slot) => self.slots[*slot].take().map(drop).ok_or(Errno::EBADF),
            Op::Clone(source, path) => self.clone_tree(self.find(source)?, path),
            Op::CreateSnapshot(name) => self.create_snapshot(name),
            Op::DeleteSnapshot(name) => self.delete_snapshot(name),
            Op::RestoreSnapshot(name) => self.restore_snapshot(name),
            Op::Compact | Op::Compress | Op::Decompress | Op::Resize(_) => Ok(()),
            Op::Sync | Op::Checkpoint | Op::Trim | Op::Tidy => Ok(()),
        }
    }

    fn find(&self, path: &str) -> Outcome<Id> {
        path.split_terminator('/').try_fold(ROOT, |dir, name| match slot_of(name) {
            Some(slot) => self.slots[slot].ok_or(Errno::EBADF),
            None if dir == ROOT && name == snapshots_name() => Ok(SNAPSHOTS),
            None => {
                require(self.is_dir(dir), Errno::ENOTDIR)?;
                names::check_name(name)?;
                self.entry(dir, name).ok_or(Errno::ENOENT)
            }
        })
    }

    fn entry(&self, dir: Id, name: &str) -> Option<Id> {
        self.nodes[dir].entries.get(name).copied()
    }

    fn entries_mut(&mut self, dir: Id) -> &mut BTreeMap<String, Id> {
        &mut Arc::make_mut(&mut self.nodes[dir]).entries
    }

    fn get(&self, id: Id) -> &Attributes {
        &self.nodes[id].attributes
    }

    fn edit(&mut self, id: Id) -> &mut Attributes {
        &mut Arc::make_mut(&mut self.nodes[id]).attributes
    }

    /// Like `edit`, for a change that sets ctime.
    fn change(&mut self, id: Id) -> &mut Attributes {
        self.edit(id).ctime = self.now;
        self.edit(id)
    }

    /// Like `edit`, for a change that sets mtime and ctime.
    fn modify(&mut self, id: Id) -> &mut Attributes {
        self.edit(id).mtime = self.now;
        self.change(id)
    }

    fn is_dir(&self, id: Id) -> bool {
        self.get(id).kind == FileKind::Directory
    }

    fn ensure_changeable(&self, id: Id) -> Outcome {
        require(!self.get(id).flags.contains(InodeFlags::FROZEN), Errno::EROFS)?;
        require(!self.get(id).flags.contains(InodeFlags::IMMUTABLE), Errno::EPERM)
    }

    fn ensure_unprotected(&self, id: Id) -> Outcome {
        self.ensure_changeable(id)?;
        require(!self.get(id).flags.contains(InodeFlags::APPEND_ONLY), Errno::EPERM)
    }

    fn add_node(&mut self, kind: FileKind, permissions: u16) -> Id {
        let attributes = Attributes {
            kind,
            permissions,
            flags: InodeFlags::empty(),
            uid: OWNER.uid,
            gid: OWNER.gid,
            rdev: 0,
            atime: self.now,
            mtime: self.now,
            ctime: self.now,
            content: Content::default(),
            xattrs: BTreeMap::new(),
        };
        self.nodes.push(Arc::new(ModelFile { attributes, entries: BTreeMap::new() }));
        self.nodes.len() - 1
    }

    /// Whether `id` is `top` or has a name below it.
    fn is_within(&self, id: Id, top: Id) -> bool {
        id == top || self.nodes[top].entries.values().any(|child| self.is_within(id, *child))
    }

    fn walk(&self, path: &str, dir: Id, found: &mut Vec<(Path, Id)>) {
        for (name, id) in &self.nodes[dir].entries {
            found.push((join(path, name), *id));
            self.walk(&join(path, name), *id, found);
        }
    }

    fn named(&self) -> Vec<(Path, Id)> {
        let mut found = vec![(Path::new(), ROOT)];
        self.walk("", ROOT, &mut found);
        self.walk(snapshots_name(), SNAPSHOTS, &mut found);
        found
    }

    fn opened(&self) -> impl Iterator<Item = (Path, Id)> {
        (0..SLOTS).filter_map(|slot| Some((format!("#{slot}"), self.slots[slot]?)))
    }

    /// Every path there is, those of open files too.
    pub fn paths(&self) -> Vec<(Path, &Attributes)> {
        self.named().into_iter().chain(self.opened()).map(|it| (it.0, self.get(it.1))).collect()
    }

    pub fn state(&self) -> TreeState {
        let named = self.named();
        let mut links = HashMap::<Id, u32>::new();
        for (_, id) in &named {
            let subdirectories = self.nodes[*id].entries.values().filter(|id| self.is_dir(**id));
            *links.entry(*id).or_default() +=
                1 + u32::from(self.is_dir(*id)) + subdirectories.count() as u32;
        }
        let mut first_names = HashMap::new();
        let see = |(path, id): (Path, Id)| {
            let first_name = first_names.entry(id).or_insert(path.clone()).clone();
            let links = links.get(&id).copied().unwrap_or(0);
            (path, Seen { attributes: self.get(id).clone(), links, first_name })
        };
        TreeState(named.into_iter().chain(self.opened()).map(see).collect())
    }

    /// The same state with no file open, as after a crash.
    pub fn closed(&self) -> Model {
        Model { slots: [None; SLOTS], ..self.clone() }
    }
}
