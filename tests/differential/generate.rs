//! Random system calls, on few enough names that they often meet.

use std::ops::Range;
use std::path::{Path, PathBuf};

use fastrand::Rng;
use nix::fcntl::{FallocateFlags, OFlag, RenameFlags};
use nix::sys::stat::SFlag;

use crate::common::{OTHER_USER, USER};

/// How many files can be open at once.
pub const SLOTS: usize = 4;

const IDS: [u32; 3] = [0, USER, OTHER_USER];
const NAMES: [&str; 5] = ["a", "b", "c", "d", "e"];
const XATTRS: [&str; 5] = ["user.a", "user.b", "trusted.a", "security.a", "unknown.a"];

#[derive(Debug)]
pub struct Step {
    /// Both the user and the group.
    pub user: u32,
    pub call: Call,
}

#[derive(Debug)]
pub enum Call {
    Open { slot: usize, path: PathBuf, flags: OFlag, mode: u32 },
    Mkdir(PathBuf, u32),
    Mknod(PathBuf, SFlag, u32),
    Symlink(PathBuf, PathBuf),
    Link(PathBuf, PathBuf),
    LinkOpen(usize, PathBuf),
    Unlink(PathBuf),
    Rmdir(PathBuf),
    Rename(PathBuf, PathBuf, RenameFlags),
    List(PathBuf),
    Access(PathBuf),
    Chmod(PathBuf, u32),
    Chown(PathBuf, Option<u32>, Option<u32>),
    SetTimes(PathBuf, i64, i64),
    Truncate(PathBuf, i64),
    SetXattr(PathBuf, &'static str, usize),
    RemoveXattr(PathBuf, &'static str),
    SetAcl { path: PathBuf, is_default: bool, named: Option<u32>, bits: u16 },
    SetCapabilities(PathBuf),
    Write { slot: usize, at: u64, len: usize, seed: u64 },
    Read { slot: usize, at: u64, len: usize },
    Resize(usize, i64),
    Fallocate { slot: usize, mode: FallocateFlags, at: i64, len: i64 },
    Copy { from: (usize, u64), to: (usize, u64), len: usize },
    Sync(usize),
    DropCache(usize),
}

struct Chooser<'a> {
    random: &'a mut Rng,
    /// The tree so far, so that most paths are plausible.
    root: &'a Path,
}

impl Chooser<'_> {
    fn one_of<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.random.usize(..choices.len())]
    }

    fn one_in(&mut self, odds: u32) -> bool {
        self.random.u32(..odds) == 0
    }

    fn any_path(&mut self) -> PathBuf {
        let mut path = PathBuf::from(self.one_of(&NAMES));
        while self.root.join(&path).is_dir() && !self.one_in(3) || self.one_in(30) {
            path.push(self.one_of(&NAMES));
        }
        if self.one_in(100) {
            path.set_file_name("n".repeat(self.one_of(&[255, 256])));
        }
        path
    }

    fn path(&mut self, should_exist: bool) -> PathBuf {
        let tries = [(); 4].map(|()| self.any_path());
        let fits =
            |path: &&PathBuf| self.root.join(path).symlink_metadata().is_ok() == should_exist;
        tries.iter().find(fits).unwrap_or(&tries[0]).clone()
    }

    fn slot(&mut self) -> usize {
        self.random.usize(..SLOTS)
    }

    fn mode(&mut self) -> u32 {
        let any = self.random.u32(..0o10000);
        self.one_of(&[0o777, 0o777, 0o755, 0o666, 0o1777, 0o2777, 0o6777, 0o6766, any])
    }

    /// Around the sizes at which the layout changes: inline, one block, and many.
    fn bytes(&mut self) -> i64 {
        let ranges: [Range<i64>; 4] = [0..3, 0..300, 0..10_000, 0..200_000];
        let range = ranges[self.random.usize(..ranges.len())].clone();
        let count = self.random.i64(range);
        if self.one_in(4) { count / 4096 * 4096 } else { count }
    }

    fn id(&mut self) -> Option<u32> {
        (!self.one_in(3)).then(|| self.one_of(&IDS))
    }

    fn open(&mut self) -> Call {
        let how = self.one_of(&[
            OFlag::O_CREAT,
            OFlag::O_CREAT,
            OFlag::O_CREAT | OFlag::O_EXCL,
            OFlag::O_CREAT | OFlag::O_TRUNC,
            OFlag::O_CREAT | OFlag::O_APPEND,
            OFlag::O_NOFOLLOW,
            OFlag::O_TMPFILE,
        ]);
        let access = self.one_of(&[2, 2, 2, 2, 2, 1, 0].map(OFlag::from_bits_retain));
        Call::Open {
            slot: self.slot(),
            path: self.any_path(),
            flags: how | access,
            mode: self.mode(),
        }
    }

    fn on_names(&mut self) -> Call {
        let (old, new, any) = (self.path(true), self.path(false), self.any_path());
        match self.random.u32(..20) {
            0..3 => Call::Mkdir(new, self.mode()),
            3 => {
                let kinds = [SFlag::S_IFIFO, SFlag::S_IFSOCK, SFlag::S_IFREG];
                Call::Mknod(new, self.one_of(&kinds), self.mode())
            }
            // No target is absolute or has `..`, so no path leads out of the tree.
            4 => Call::Symlink(Path::new(&"./".repeat(self.one_of(&[0, 0, 120]))).join(any), new),
            5 => Call::Link(old, new),
            6 => Call::LinkOpen(self.slot(), new),
            7..11 => Call::Unlink(old),
            11..13 => Call::Rmdir(old),
            13..18 => {
                Call::Rename(old, any, RenameFlags::from_bits_retain(self.one_of(&[0, 0, 1, 2])))
            }
            18 => Call::List(old),
            _ => Call::Access(old),
        }
    }

    fn on_attributes(&mut self) -> Call {
        let path = self.path(true);
        match self.random.u32(..14) {
            0..3 => Call::Chmod(path, self.mode()),
            // Never chown(-1, -1), which FUSE does not pass on as such: see docs/semantics.md.
            3 => Call::Chown(path, Some(self.one_of(&IDS)), self.id()),
            4 => Call::Chown(path, None, Some(self.one_of(&IDS))),
            5..8 => Call::SetTimes(
                path,
                self.random.i64(-1 << 30..1 << 30),
                self.random.i64(0..1_000_000_000),
            ),
            8 => {
                // POSIX leaves open whether keeping the size sets mtime: ext4 does, FUSE does not.
                let (size, present) = (self.bytes(), self.root.join(&path).metadata());
                let is_kept = present.is_ok_and(|file| file.len() == size as u64);
                Call::Truncate(path, size + i64::from(is_kept))
            }
            9 => Call::SetXattr(path, self.one_of(&XATTRS), self.random.usize(..500)),
            10 => Call::RemoveXattr(path, self.one_of(&XATTRS)),
            11 => Call::SetCapabilities(path),
            _ => Call::SetAcl {
                path,
                is_default: self.one_in(2),
                named: self.id(),
                bits: self.random.u16(..) | self.random.u16(..),
            },
        }
    }

    fn on_data(&mut self) -> Call {
        let (slot, at, len) = (self.slot(), self.bytes(), self.bytes());
        match self.random.u32(..16) {
            0..5 => {
                Call::Write { slot, at: at as u64, len: len as usize, seed: self.random.u64(..) }
            }
            5..8 => Call::Read { slot, at: at as u64, len: len as usize },
            8 => Call::Resize(slot, at),
            9..12 => {
                let keep_size = FallocateFlags::FALLOC_FL_KEEP_SIZE;
                let mode = self.one_of(&[
                    FallocateFlags::empty(),
                    keep_size,
                    FallocateFlags::FALLOC_FL_PUNCH_HOLE | keep_size,
                    FallocateFlags::FALLOC_FL_ZERO_RANGE,
                    FallocateFlags::FALLOC_FL_ZERO_RANGE | keep_size,
                ]);
                Call::Fallocate { slot, mode, at, len }
            }
            12..14 => Call::Copy {
                from: (self.slot(), self.bytes() as u64),
                to: (slot, at as u64),
                len: len as usize,
            },
            14 if self.one_in(4) => Call::Sync(slot),
            _ => Call::DropCache(slot),
        }
    }
}

impl Step {
    pub fn random(random: &mut Rng, root: &Path) -> Self {
        let mut choose = Chooser { random, root };
        let call = match choose.random.u32(..10) {
            0..2 => choose.open(),
            2..5 => choose.on_names(),
            5..7 => choose.on_attributes(),
            _ => choose.on_data(),
        };
        Step { user: choose.one_of(&[0, 0, USER, OTHER_USER]), call }
    }

    /// The paths that the call names.
    pub fn paths(&self) -> Vec<&Path> {
        use Call::*;
        match &self.call {
            Link(from, to) | Rename(from, to, _) => vec![from, to],
            Open { path, .. } | SetAcl { path, .. } => vec![path],
            Symlink(_, path) | LinkOpen(_, path) => vec![path],
            Unlink(path) | Rmdir(path) | List(path) | Access(path) | SetCapabilities(path) => {
                vec![path]
            }
            Mkdir(path, _) | Mknod(path, ..) | Chmod(path, _) | Chown(path, ..) => vec![path],
            SetTimes(path, ..) | Truncate(path, _) | SetXattr(path, ..) | RemoveXattr(path, _) => {
                vec![path]
            }
            Write { .. } | Read { .. } | Resize(..) | Fallocate { .. } | Copy { .. } => vec![],
            Sync(_) | DropCache(_) => vec![],
        }
    }
}
