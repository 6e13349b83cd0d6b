//! Random operations that mostly make sense in the model's present state.

use fastrand::Rng;

use super::model::Model;
use super::op::{Data, Op, Path, SLOTS, join, slot_of};
use super::tree_state::Attributes;
use crate::format::{BLOCK_BYTES, FileKind, Geometry, InodeFlags, MAX_FILE_SIZE, Timestamp};
use crate::volume::{AttrChange, Fallocate, RenameMode, XattrMode};

/// How large things get.
#[derive(Clone, Copy, Debug)]
pub(super) struct Profile {
    /// With more paths than this, removals take the place of creations.
    pub paths: usize,
    /// Most offsets lie within this many blocks, and most lengths within `write_blocks`.
    pub file_blocks: u64,
    pub write_blocks: u64,
    pub xattr_bytes: usize,
    /// How many of each 100 operations are syncs and the background thread's work.
    pub upkeep: u8,
    /// How many of each 100 are clones, snapshots, compactions and resizes.
    pub wholesale: u8,
    /// The most blocks that a resize asks for.
    pub largest_volume: u64,
    /// Copies stop after one transaction.
    pub one_step: bool,
}

struct Chooser<'a> {
    rng: &'a mut Rng,
    profile: Profile,
    paths: Vec<(Path, &'a Attributes)>,
}

impl Profile {
    pub fn next_op(self, rng: &mut Rng, model: &Model) -> Op {
        let mut chooser = Chooser { rng, profile: self, paths: model.paths() };
        if chooser.rng.u8(..100) < self.upkeep {
            return chooser.upkeep();
        }
        let live = chooser.paths.iter().filter(|it| !it.1.flags.contains(InodeFlags::FROZEN));
        let is_crowded = live.count() > self.paths;
        if chooser.rng.u8(..100) < self.wholesale {
            return chooser.wholesale(model, is_crowded);
        }
        let has_file = chooser.paths.iter().any(|(_, it)| it.kind == FileKind::File);
        match chooser.rng.u8(..100) {
            _ if !has_file && chooser.rng.bool() => {
                Op::Create(chooser.new_path(), FileKind::File, 0o644)
            }
            0..22 if !is_crowded => chooser.creation(),
            0..28 => chooser.removal(),
            28..36 => chooser.rename(),
            36..78 => chooser.data_change(),
            78..93 => chooser.attribute_change(),
            _ => match chooser.rng.usize(..SLOTS) {
                slot if model.slots[slot].is_some() => Op::Close(slot),
                slot if chooser.one_in(3) => Op::CreateUnnamed(chooser.dir(), slot),
                slot => Op::Open(chooser.named(|it| !is_frozen_dir(it)), slot),
            },
        }
    }
}

fn is_frozen_dir(node: &Attributes) -> bool {
    node.kind == FileKind::Directory && node.flags.contains(InodeFlags::FROZEN)
}

impl Chooser<'_> {
    fn one_in(&mut self, count: u32) -> bool {
        self.rng.u32(..count) == 0
    }

    fn pick<T>(&mut self, choices: impl IntoIterator<Item = T>) -> T {
        let choices: Vec<T> = choices.into_iter().collect();
        self.rng.choice(choices).expect("there is a choice")
    }

    fn matching(&mut self, wanted: impl Fn(&str, &Attributes) -> bool) -> Option<Path> {
        let found: Vec<_> = self.paths.iter().filter(|it| wanted(&it.0, it.1)).collect();
        self.rng.choice(found).map(|(path, _)| path.clone())
    }

    /// Usually a path that is `wanted` and outside snapshots, now and then any.
    fn path(&mut self, wanted: impl Fn(&Attributes) -> bool) -> Path {
        let is_wild = self.one_in(25);
        self.matching(|_, it| is_wild || wanted(it) && !it.flags.contains(InodeFlags::FROZEN))
            .unwrap_or_else(|| "missing".into())
    }

    /// A path that ends in a name.
    fn named(&mut self, wanted: impl Fn(&Attributes) -> bool) -> Path {
        self.matching(|path, it| !path.is_empty() && slot_of(path).is_none() && wanted(it))
            .unwrap_or_else(|| "missing".into())
    }

    /// A name that can usually be removed.
    fn victim(&mut self) -> Path {
        let is_wild = self.one_in(25);
        self.named(|it| is_wild || !it.flags.contains(InodeFlags::FROZEN))
    }

    fn file(&mut self) -> Path {
        self.path(|it| it.kind == FileKind::File)
    }

    fn dir(&mut self) -> Path {
        if self.one_in(3) { Path::new() } else { self.path(|it| it.kind == FileKind::Directory) }
    }

    fn name(&mut self) -> String {
        let number = self.rng.usize(..self.profile.paths);
        let width = if self.one_in(100) { 256 } else { self.pick([1, 1, 1, 40, 255]) };
        format!("{number:n>width$}")
    }

    fn new_path(&mut self) -> Path {
        join(&self.dir(), &self.name())
    }

    /// A number of bytes up to `blocks`, often on or beside a boundary that matters.
    fn bytes(&mut self, blocks: u64) -> u64 {
        let whole = self.rng.u64(..=blocks) * BLOCK_BYTES;
        match self.rng.u8(..10) {
            0..5 => whole,
            5 => (whole + self.rng.u64(..3)).saturating_sub(1),
            6 => self.pick([0, 1, 127, 128, 129]),
            7 => self.rng.u64(..100),
            _ => self.rng.u64(..=blocks * BLOCK_BYTES),
        }
    }

    fn offset(&mut self, file: &str) -> u64 {
        let size = self.paths.iter().find(|it| it.0 == file).map_or(0, |it| it.1.content.size);
        match self.rng.u8(..100) {
            0 => (1 << 40) + self.bytes(2),
            1 => MAX_FILE_SIZE + 1 - self.bytes(self.profile.write_blocks),
            2..12 => size,
            12..22 => 0,
            _ => self.bytes(self.profile.file_blocks),
        }
    }

    fn data(&mut self, len: u64) -> Data {
        let seed = match self.rng.u8(..20) {
            0 => 0,
            // These come again, for equal data in different files.
            1..4 => self.pick([1, u64::MAX]),
            _ => self.rng.u64(1..),
        };
        Data { seed, len: len as usize }
    }

    fn upkeep(&mut self) -> Op {
        match self.rng.u8(..10) {
            0..5 => Op::Sync,
            5 => Op::Checkpoint,
            6..9 => Op::Trim,
            _ => Op::Tidy,
        }
    }

    fn wholesale(&mut self, model: &Model, is_crowded: bool) -> Op {
        let snapshot = self.pick(["one", "two"]).to_owned();
        let open_slot = model.slots.iter().position(Option::is_some);
        match self.rng.u8(..16) {
            12..15 => Op::Compress,
            15 => Op::Decompress,
            0..3 if !is_crowded => {
                let source = self.matching(|_, _| true).unwrap_or_default();
                Op::Clone(source, self.new_path())
            }
            3..6 => Op::CreateSnapshot(snapshot),
            6 | 7 => open_slot.map_or(Op::RestoreSnapshot(snapshot), Op::Close),
            8 => Op::Compact,
            9 | 10 => Op::Resize(self.rng.u64(Geometry::MIN_BLOCKS..=self.profile.largest_volume)),
            _ => Op::DeleteSnapshot(snapshot),
        }
    }

    fn creation(&mut self) -> Op {
        use FileKind::*;
        let (path, permissions) = (self.new_path(), self.rng.u16(..0o10000));
        match self.rng.u8(..12) {
            0..6 => Op::Create(path, File, permissions),
            6..8 => Op::Create(path, Directory, permissions),
            8 => Op::Create(path, self.pick([Fifo, Socket, CharDevice, BlockDevice]), permissions),
            9 => {
                let len = self.pick([0, 1, 20, 128, 129, 1000, 4095, 4096]);
                Op::Symlink(path, self.data(len))
            }
            _ => Op::Link(self.path(|it| it.kind != Directory), path),
        }
    }

    fn removal(&mut self) -> Op {
        let path = if self.one_in(20) { self.new_path() } else { self.victim() };
        let is_dir = self.paths.iter().any(|it| it.0 == path && it.1.kind == FileKind::Directory);
        if is_dir != self.one_in(20) { Op::RemoveDir(path) } else { Op::Unlink(path) }
    }

    fn rename(&mut self) -> Op {
        use RenameMode::*;
        let from = if self.one_in(20) { self.new_path() } else { self.victim() };
        let to = if self.rng.bool() { self.new_path() } else { self.victim() };
        let mode = self.pick([Replace, Replace, NoReplace, Exchange]);
        Op::Rename { from, to, mode, whiteout: self.one_in(8) }
    }

    fn data_change(&mut self) -> Op {
        let file = self.file();
        let (offset, len) = (self.offset(&file), self.bytes(self.profile.write_blocks));
        let keep_size = self.rng.bool();
        match self.rng.u8(..20) {
            0..8 => Op::Write(file, offset, self.data(len)),
            8 | 9 => {
                let piece = |_| {
                    let (offset, blocks) = (self.offset(&file), self.pick([1, 1, 2]));
                    (offset - offset % BLOCK_BYTES, self.data(blocks * BLOCK_BYTES))
                };
                let pieces = (0..2 + len % 3).map(piece).collect();
                Op::Scatter(file, pieces)
            }
            10..12 => Op::SetAttributes(file, AttrChange { size: Some(offset), ..self.times() }),
            12 | 13 => Op::Fallocate(file, offset, len, Fallocate::Allocate { keep_size }),
            14 => Op::Fallocate(file, offset, len, Fallocate::ZeroRange { keep_size }),
            15 => {
                let len = self.bytes(self.profile.file_blocks);
                Op::Fallocate(file, offset, len, Fallocate::PunchHole)
            }
            _ => {
                let source = self.matching(|_, it| it.content.size > 0).unwrap_or_default();
                let mut from = self.offset(&source);
                if !self.one_in(4) {
                    from = from - from % BLOCK_BYTES + offset % BLOCK_BYTES;
                }
                let size = self.paths.iter().find(|it| it.0 == source).map(|it| it.1.content.size);
                let rest = size.unwrap_or(0).saturating_sub(from);
                let len = match self.bytes(self.profile.file_blocks) {
                    _ if rest < self.profile.file_blocks * BLOCK_BYTES && self.rng.bool() => rest,
                    len => len,
                };
                let one_step = self.profile.one_step;
                Op::Copy { from: (source, from), to: (file, offset), len: len.max(1), one_step }
            }
        }
    }

    fn times(&mut self) -> AttrChange {
        let mut time = || {
            let time = Timestamp::new(self.rng.i64(..), self.rng.u32(..1_000_000_000));
            time.filter(|_| self.rng.bool())
        };
        AttrChange { atime: time(), mtime: time(), ..Default::default() }
    }

    fn attribute_change(&mut self) -> Op {
        let path = self.path(|_| true);
        let name = match self.rng.u8(..20) {
            0 => "security.capability".into(),
            1 => "unknown.name".into(),
            2..6 => format!("trusted.{}", self.rng.u8(..3)),
            _ => format!("user.{:x>1$}", self.rng.u8(..3), self.pick([1, 1, 1, 1, 250, 251])),
        };
        let protected = self.matching(|_, it| {
            it.flags.intersects(InodeFlags::PROTECTED) && !it.flags.contains(InodeFlags::FROZEN)
        });
        match self.rng.u8(..12) {
            0..3 if protected.is_some() => {
                Op::SetFlags(protected.unwrap_or_default(), InodeFlags::empty())
            }
            0 => Op::SetFlags(path, InodeFlags::from_bits_truncate(self.rng.u32(..0x100))),
            1..4 => {
                let change = AttrChange {
                    permissions: self.rng.bool().then(|| self.rng.u16(..0o10000)),
                    uid: self.rng.bool().then(|| self.rng.u32(..)),
                    gid: self.rng.bool().then(|| self.rng.u32(..)),
                    clear_permissions: self.pick([0, 0, 0o6000]),
                    ..self.times()
                };
                Op::SetAttributes(path, change)
            }
            4..10 => {
                let most = self.profile.xattr_bytes as u64;
                let any = self.rng.u64(..=most);
                let len = self.pick([0, 10, 10, 60, 990, any, any, most, most + 1]);
                let mode =
                    [XattrMode::Create, XattrMode::Replace].get(self.rng.usize(..6)).copied();
                Op::SetXattr(path, name, self.data(len), mode.unwrap_or(XattrMode::Set))
            }
            _ => {
                let owner = self.paths.iter().find(|it| it.0 == path);
                let present = owner.and_then(|it| self.rng.choice(it.1.xattrs.keys())).cloned();
                Op::RemoveXattr(path, present.unwrap_or(name))
            }
        }
    }
}
