//! The operations of a simulation, and how each is put to a volume.

use nix::errno::Errno;

use super::noise;
use crate::data::Level;
use crate::error::Result;
use crate::format::{BLOCK_BYTES, Features, FileKind, InodeFlags, InodeNo};
use crate::volume::{
    AttrChange, Cloner, Credentials, Fallocate, NewInode, Owner, Pinned, Recoding, RenameMode,
    Stamping, Volume, XattrMode,
};

/// How many files a simulation can hold open.
pub(super) const SLOTS: usize = 3;
pub(super) const RDEV: u32 = 0x0103;
pub(super) const UMASK: u16 = 0o022;
pub(super) const OWNER: Owner = Owner { uid: 1000, gid: 100 };

/// Names with `/` between them, from the root, following no symlink. `#1` is the file in slot 1.
pub(super) type Path = String;

/// `len` bytes of [`noise`], or of zeros for seed 0. For seeds from [`Data::COMPRESSIBLE`] on, few bits vary.
#[derive(Clone, Copy, Debug)]
pub(super) struct Data {
    pub seed: u64,
    pub len: usize,
}

impl Data {
    pub const COMPRESSIBLE: u64 = 1 << 63;

    pub fn bytes(self) -> Vec<u8> {
        match self.seed {
            0 => vec![0; self.len],
            Self::COMPRESSIBLE.. => noise(self.seed, self.len).iter().map(|it| it & 1).collect(),
            _ => noise(self.seed, self.len),
        }
    }

    /// As a symlink's target, which cannot hold a NUL.
    pub fn text(self) -> Vec<u8> {
        self.bytes().into_iter().map(|byte| byte.max(1)).collect()
    }
}

#[derive(Clone, Debug)]
pub(super) enum Op {
    Create(Path, FileKind, u16),
    Symlink(Path, Data),
    /// Opens a file with no name, made in a directory, in an empty slot.
    CreateUnnamed(Path, usize),
    Link(Path, Path),
    Unlink(Path),
    RemoveDir(Path),
    Rename {
        from: Path,
        to: Path,
        mode: RenameMode,
        whiteout: bool,
    },
    Write(Path, u64, Data),
    /// Pieces at their offsets, in one transaction. Running it leaves none if the volume declined.
    Scatter(Path, Vec<(u64, Data)>),
    Fallocate(Path, u64, u64, Fallocate),
    Copy {
        from: (Path, u64),
        to: (Path, u64),
        len: u64,
        one_step: bool,
    },
    SetAttributes(Path, AttrChange),
    SetFlags(Path, InodeFlags),
    SetXattr(Path, String, Data, XattrMode),
    RemoveXattr(Path, String),
    Open(Path, usize),
    Close(usize),
    Clone(Path, Path),
    CreateSnapshot(String),
    DeleteSnapshot(String),
    RestoreSnapshot(String),
    Compact,
    /// A compaction that compresses, if the format can.
    Compress,
    Decompress,
    /// To this many blocks.
    Resize(u64),
    Sync,
    // The rest is what the background thread does.
    Checkpoint,
    Trim,
    Tidy,
}

pub(super) fn create(path: &str) -> Op {
    Op::Create(path.into(), FileKind::File, 0o644)
}

pub(super) fn write(path: &str, offset: u64, seed: u64, len: usize) -> Op {
    Op::Write(path.into(), offset, Data { seed, len })
}

pub(super) fn truncate(path: &str, size: u64) -> Op {
    Op::SetAttributes(path.into(), AttrChange { size: Some(size), ..Default::default() })
}

pub(super) fn allocate(path: &str, offset: u64, len: u64) -> Op {
    Op::Fallocate(path.into(), offset, len, Fallocate::Allocate { keep_size: true })
}

pub(super) fn share(from: &str, to: &str, len: u64) -> Op {
    Op::Copy { from: (from.into(), 0), to: (to.into(), 0), len, one_step: false }
}

pub(super) fn root_cloner() -> Cloner {
    let credentials = Credentials { capabilities: u64::MAX, ..Default::default() };
    Cloner { credentials, ..Default::default() }
}

pub(super) fn split(path: &str) -> (&str, &str) {
    path.rsplit_once('/').unwrap_or(("", path))
}

pub(super) fn join(dir: &str, name: &str) -> Path {
    if dir.is_empty() { name.into() } else { format!("{dir}/{name}") }
}

pub(super) fn slot_of(name: &str) -> Option<usize> {
    name.strip_prefix('#')?.parse().ok()
}

/// A volume, and the files that a simulation has open in it.
pub(super) struct Subject {
    pub volume: Volume,
    pub slots: [Option<InodeNo>; SLOTS],
}

impl Subject {
    pub fn find(&self, path: &str) -> Result<Pinned<'_>> {
        let mut current = self.volume.pin(self.volume.root())?;
        for name in path.split_terminator('/') {
            current = match slot_of(name) {
                Some(slot) => self.volume.pin(self.slots[slot].ok_or(Errno::EBADF)?)?,
                None => {
                    self.volume.lookup(current.number, name.as_bytes())?.ok_or(Errno::ENOENT)?
                }
            };
        }
        Ok(current)
    }

    fn number(&self, path: &str) -> Result<InodeNo> {
        Ok(self.find(path)?.number)
    }

    fn place<'p>(&self, path: &'p str) -> Result<(InodeNo, &'p [u8])> {
        let (dir, name) = split(path);
        Ok((self.number(dir)?, name.as_bytes()))
    }

    fn create(&self, path: &str, new: NewInode<'_>) -> Result<()> {
        let (dir, name) = self.place(path)?;
        self.volume.create(dir, name, NewInode { umask: UMASK, rdev: RDEV, ..new }).map(drop)
    }

    /// A copy's length is lowered to what was copied.
    pub fn perform(&mut self, op: &mut Op) -> Result<()> {
        let (volume, stamping) = (&self.volume, Stamping::TIMES);
        match op {
            Op::Create(path, kind, mode) => self.create(path, NewInode::new(*kind, *mode, OWNER)),
            Op::Symlink(path, target) => {
                self.create(path, NewInode::symlink(&target.text(), OWNER))
            }
            Op::CreateUnnamed(dir, slot) => {
                let new = NewInode::new(FileKind::File, 0o600, OWNER);
                let file = volume.create_unnamed(self.number(dir)?, new)?.keep();
                self.slots[*slot] = Some(file.number);
                Ok(())
            }
            Op::Link(file, path) => {
                let (file, (dir, name)) = (self.number(file)?, self.place(path)?);
                volume.link(file, dir, name).map(drop)
            }
            Op::Unlink(path) => self.place(path).and_then(|(dir, name)| volume.unlink(dir, name)),
            Op::RemoveDir(path) => {
                self.place(path).and_then(|(dir, name)| volume.remove_dir(dir, name))
            }
            Op::Rename { from, to, mode, whiteout } => {
                volume.rename(self.place(from)?, self.place(to)?, *mode, whiteout.then_some(OWNER))
            }
            Op::Write(file, offset, data) => {
                volume.write(self.number(file)?, *offset, &data.bytes(), stamping)
            }
            Op::Scatter(file, pieces) => {
                let bytes: Vec<_> = pieces.iter().map(|(_, data)| data.bytes()).collect();
                let mut joined: Vec<_> =
                    pieces.iter().zip(&bytes).map(|(piece, bytes)| (piece.0, &bytes[..])).collect();
                if !volume.write_scattered(self.number(file)?, &mut joined, stamping)? {
                    pieces.clear();
                }
                Ok(())
            }
            Op::Fallocate(file, offset, len, mode) => {
                volume.fallocate(self.number(file)?, *offset, *len, *mode, stamping)
            }
            Op::Copy { from, to, len, one_step } => {
                let (from, to) = ((self.number(&from.0)?, from.1), (self.number(&to.0)?, to.1));
                let copy = if *one_step { Volume::copy_step } else { Volume::copy_range };
                copy(volume, from, to, *len, stamping).map(|copied| *len = copied)
            }
            Op::SetAttributes(path, change) => {
                volume.set_attributes(self.number(path)?, *change).map(drop)
            }
            Op::SetFlags(path, flags) => volume.set_flags(self.number(path)?, *flags),
            Op::SetXattr(path, name, value, mode) => {
                volume.set_xattr(self.number(path)?, name.as_bytes(), &value.bytes(), *mode, 0)
            }
            Op::RemoveXattr(path, name) => volume.remove_xattr(self.number(path)?, name.as_bytes()),
            Op::Open(path, slot) => {
                let file = self.find(path)?.keep();
                self.slots[*slot] = Some(file.number);
                Ok(())
            }
            Op::Close(slot) => {
                self.slots[*slot].take().ok_or(Errno::EBADF.into()).map(|it| volume.unpin(it, 1))
            }
            Op::Clone(source, path) => {
                let (source, (dir, name)) = (self.number(source)?, self.place(path)?);
                volume.clone_tree(source, dir, name, &root_cloner())
            }
            Op::CreateSnapshot(name) => volume.create_snapshot(name.as_bytes()),
            Op::DeleteSnapshot(name) => volume.delete_snapshot(name.as_bytes()),
            Op::RestoreSnapshot(name) => volume.restore_snapshot(name.as_bytes()),
            Op::Compress if volume.store().features().contains(Features::FRAMES) => {
                volume.compact(Recoding::Compress(Level(1)), &mut |_| {})
            }
            Op::Compact | Op::Compress => volume.compact(Recoding::Keep, &mut |_| {}),
            Op::Decompress => volume.compact(Recoding::Decompress, &mut |_| {}),
            Op::Resize(blocks) => volume.resize(*blocks * BLOCK_BYTES, &mut |_| {}),
            Op::Sync => volume.sync(),
            Op::Checkpoint => volume.disk().checkpoint(),
            Op::Trim => {
                while !volume.disk().trim_turn()? {}
                Ok(())
            }
            Op::Tidy => volume.disk().tidy(|| true).map(drop),
        }
    }
}
