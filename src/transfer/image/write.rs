//! Building a tree in a volume, from entries in any order.
//!
//! A regular file gets its name only once it is whole, and replaces another by a rename, so a
//! failure or a crash leaves each file old or new. Nothing else may change the volume meanwhile.

use std::collections::BTreeMap;
use std::io::Read;

use nix::errno::Errno;

use super::batch::{Batch, Data};
use crate::error::{Error, Result};
use crate::format::{FileKind, Inode, InodeNo};
use crate::transfer::{
    CHUNK_BYTES, Contents, FileInfo, Observer, Omission, Sink, Transfer, TransferError,
    interim_name, missing_original, names_of, split_path,
};
use crate::volume::{
    ACCESS_ACL, AttrChange, DEFAULT_ACL, Follow, NewInode, Owner, Pinned, RenameMode, Stamping,
    Volume, XattrMode,
};

/// What happens when a directory and something else want the same name.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Clash {
    Refuse,
    LaterWins,
}

pub(crate) struct ImageSink<'a> {
    volume: &'a Volume,
    /// The directory and the name of the top of the tree.
    top: (InodeNo, &'a [u8]),
    clash: Clash,
    /// For directories that no entry describes.
    owner: Owner,
    observer: &'a dyn Observer,
    batch: Batch<'a>,
    /// The directories on the way to the last entry, the top first.
    trail: Vec<(Vec<u8>, InodeNo)>,
    /// Attributes wait for the end, so that a directory's contents neither inherit nor disturb them.
    /// The generation tells whether it is still the same directory, and the path names a refused xattr.
    directories: BTreeMap<InodeNo, (u32, FileInfo, Vec<u8>)>,
    /// Hard links that came before their file.
    early_links: Vec<(Vec<u8>, Vec<u8>)>,
    buffer: Vec<u8>,
}

impl<'a> ImageSink<'a> {
    pub fn new(
        volume: &'a Volume,
        top: (InodeNo, &'a [u8]),
        clash: Clash,
        owner: Owner,
        observer: &'a dyn Observer,
    ) -> Self {
        let (trail, directories, early_links, buffer) = Default::default();
        let batch = Batch::new(volume);
        ImageSink {
            volume,
            top,
            clash,
            owner,
            observer,
            batch,
            trail,
            directories,
            early_links,
            buffer,
        }
    }

    /// Stores a regular file of unknown length as the top of the tree.
    pub fn add_stream(&mut self, input: &mut dyn Read) -> Transfer {
        let (volume, (dir, name)) = (self.volume, self.top);
        let old = self.occupant(dir, name, false)?;
        let file = volume.create_unnamed(dir, NewInode::new(FileKind::File, 0o644, self.owner))?;
        for offset in (0..).step_by(CHUNK_BYTES) {
            self.buffer.clear();
            let mut chunk = input.take(CHUNK_BYTES as u64);
            if chunk.read_to_end(&mut self.buffer).map_err(TransferError::of_source)? == 0 {
                break;
            }
            volume.write(file.number, offset, &self.buffer, Stamping::TIMES)?;
        }
        Ok(self.install(dir, name, old, |name| volume.link(file.number, dir, name)).map(drop)?)
    }

    /// After a failure, completes the files and directories that came before it.
    pub fn salvage(mut self, outcome: Transfer) -> Transfer {
        outcome.inspect_err(|_| drop(self.finish()))
    }

    fn lookup(&mut self, dir: InodeNo, name: &[u8]) -> Result<Option<Pinned<'a>>> {
        if self.batch.holds(dir, name) {
            self.batch.commit()?;
        }
        self.volume.lookup(dir, name)
    }

    /// The directory and name for `path`. Missing directories are made. Symlinks on the way are
    /// followed, which never leads out of the volume.
    fn locate<'p>(&mut self, path: &'p [u8]) -> Result<(InodeNo, &'p [u8])>
    where
        'a: 'p,
    {
        if path.is_empty() {
            return Ok(self.top);
        }
        let (parents, name) = split_path(path);
        let mut dir = self.top.0;
        for (depth, parent) in [self.top.1].into_iter().chain(names_of(parents)).enumerate() {
            if self.trail.get(depth).is_none_or(|(known, _)| known != parent) {
                let entered = self.enter(dir, parent)?;
                self.trail.truncate(depth);
                self.trail.push((parent.to_vec(), entered));
            }
            dir = self.trail[depth].1;
        }
        Ok((dir, name))
    }

    fn enter(&mut self, dir: InodeNo, name: &[u8]) -> Result<InodeNo> {
        let found = match self.lookup(dir, name)? {
            Some(found) if found.is_dir() => found,
            Some(_) => {
                let target = self.volume.resolve(dir, name, Follow::Yes).ok();
                target.filter(|target| target.is_dir()).ok_or_else(|| {
                    Error::refused(Errno::ENOTDIR, "a name on its path is not a directory")
                })?
            }
            None => {
                let new = NewInode::new(FileKind::Directory, 0o755, self.owner);
                self.volume.create(dir, name, new)?
            }
        };
        Ok(found.number)
    }

    /// What has the name now, if it is a directory or not as the newcomer is.
    fn occupant(&mut self, dir: InodeNo, name: &[u8], is_dir: bool) -> Result<Option<Pinned<'a>>> {
        let Some(old) = self.lookup(dir, name)? else { return Ok(None) };
        if !(old.is_dir() && is_dir) {
            self.trail.clear();
        }
        if old.is_dir() == is_dir {
            return Ok(Some(old));
        }
        if self.clash == Clash::Refuse || old.number == self.volume.root() {
            return Err(if is_dir { Errno::ENOTDIR } else { Errno::EISDIR }.into());
        }
        self.batch.commit()?;
        self.volume.remove_tree(dir, name).map(|()| None)
    }

    /// Has `make` bring a file into `dir`, where it ends up as `name`, in the place of `old`.
    fn install(
        &mut self,
        dir: InodeNo,
        name: &[u8],
        old: Option<Pinned<'a>>,
        make: impl FnOnce(&[u8]) -> Result<Pinned<'a>>,
    ) -> Result<Pinned<'a>> {
        if old.is_none() {
            return make(name);
        }
        let mut attempt = 0;
        while self.lookup(dir, &interim_name(attempt))?.is_some() {
            attempt += 1;
        }
        let interim = interim_name(attempt);
        let new = make(&interim)?;
        self.volume
            .rename((dir, &interim), (dir, name), RenameMode::Replace, None)
            .inspect_err(|_| drop(self.volume.unlink(dir, &interim)))?;
        Ok(new)
    }

    /// In this order, as a change of owner removes capabilities.
    fn apply_attributes(&self, inode: &Inode, info: &FileInfo, path: &[u8]) -> Result<()> {
        let (volume, number) = (self.volume, inode.number);
        for former in volume.xattr_names(number)? {
            if former == ACCESS_ACL || former == DEFAULT_ACL {
                volume.remove_xattr(number, &former)?;
            }
        }
        let change = AttrChange {
            permissions: (info.kind != FileKind::Symlink).then_some(info.permissions),
            uid: Some(info.owner.uid),
            gid: Some(info.owner.gid),
            size: info.has_holes().then_some(info.size),
            atime: Some(info.atime),
            mtime: Some(info.mtime),
            ..Default::default()
        };
        volume.set_attributes(number, change)?;
        for (name, value) in &info.xattrs {
            match volume.set_xattr(number, name, value, XattrMode::Set, 0) {
                Err(error @ Error::Refused(_)) if !error.is_full() && !error.is(Errno::EROFS) => {
                    let why = format!("{}: {error}", name.escape_ascii());
                    self.observer.omitted(Omission::Xattr, path, &Error::Unsupported(why));
                }
                set => set?,
            }
        }
        Ok(())
    }

    pub(super) fn add_with(&mut self, path: &[u8], info: &FileInfo, data: Data<'_>) -> Transfer {
        let volume = self.volume;
        let (dir, name) = self.locate(path)?;
        let old = self.occupant(dir, name, info.is_dir())?;
        let new = NewInode {
            is_copy: true,
            rdev: info.rdev,
            target: &info.target,
            ..NewInode::new(info.kind, info.permissions, info.owner)
        };
        if info.is_dir() {
            let made = old.map_or_else(|| volume.create(dir, name, new), Ok)?;
            let path = if info.xattrs.is_empty() { &[] } else { path };
            self.directories.insert(made.number, (made.generation, info.clone(), path.to_vec()));
        } else if old.is_none() && self.batch.suits(info, &data) {
            self.batch.add(dir, name, info, data)?;
        } else if info.kind == FileKind::File {
            let file = volume.create_unnamed(dir, new)?;
            let written = match data {
                Data::Read(contents) => {
                    info.for_each_chunk(contents, &mut self.buffer, |offset, chunk| {
                        Ok(volume.write(file.number, offset, chunk, Stamping::NONE)?)
                    })
                }
                Data::Ready(body) => Ok(volume.fill_file(file.number, info.size, &body)?),
            };
            volume.disk().writer().stop_streaming(file.number);
            written?;
            self.apply_attributes(&file, info, path)?;
            self.install(dir, name, old, |name| volume.link(file.number, dir, name))?;
        } else {
            let made = self.install(dir, name, old, |name| volume.create(dir, name, new))?;
            self.apply_attributes(&made, info, path)?;
        }
        Ok(())
    }

    /// Returns whether `original` exists.
    fn try_link(&mut self, path: &[u8], original: &[u8]) -> Result<bool> {
        self.batch.commit()?;
        let (volume, from_top) = (self.volume, [self.top.1, b"/", original].concat());
        let file = match volume.resolve(self.top.0, &from_top, Follow::No) {
            Err(error) if error.is(Errno::ENOENT) => return Ok(false),
            found => found?,
        };
        let (dir, name) = self.locate(path)?;
        let old = self.occupant(dir, name, false)?;
        if old.as_ref().is_none_or(|old| old.number != file.number) {
            self.install(dir, name, old, |name| volume.link(file.number, dir, name))?;
        }
        Ok(true)
    }
}

impl Sink for ImageSink<'_> {
    fn add(&mut self, path: &[u8], info: &FileInfo, contents: Contents<'_>) -> Transfer {
        self.add_with(path, info, Data::Read(contents))
    }

    fn link(&mut self, path: &[u8], original: &[u8], _: &FileInfo) -> Transfer {
        if !self.try_link(path, original)? {
            self.early_links.push((path.to_vec(), original.to_vec()));
        }
        Ok(())
    }

    fn finish(&mut self) -> Transfer {
        self.batch.commit()?;
        for (path, original) in std::mem::take(&mut self.early_links) {
            if !self
                .try_link(&path, &original)
                .map_err(|error| TransferError::from(error).at(&path))?
            {
                return Err(TransferError::of_source(missing_original(&original)).at(&path));
            }
        }
        for (number, (generation, info, path)) in std::mem::take(&mut self.directories) {
            match self.volume.pin(number) {
                Ok(dir) if dir.generation == generation => {
                    self.apply_attributes(&dir, &info, &path)?
                }
                Err(error) if !error.is(Errno::ESTALE) => return Err(error.into()),
                _ => {}
            }
        }
        Ok(())
    }
}
