//! The public API: a volume by path.

mod attributes;
mod bases;
mod create;
mod file;
mod layers;
mod locate;
mod metadata;
mod problems;
mod replacement;
mod snapshots;

use std::ffi::OsString;
use std::fmt;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use nix::errno::Errno;

pub use self::create::CreateOptions;
pub(crate) use self::create::{create_volume, sync_name};
pub use self::file::File;
pub(crate) use self::layers::{Base, throwaway_layer};
pub(crate) use self::locate::{
    ensure_not_sealed, open_device, open_file, open_with_base, superblock_of,
};
pub use self::metadata::{DirEntry, Metadata};
pub use self::problems::Problem;
pub(crate) use self::replacement::{Destination, Replacement, directory_of};
pub use self::snapshots::Snapshot;
use crate::device::{FileOptions, MemoryDevice};
use crate::error::Result;
use crate::format::FileKind;
use crate::store::Access;
use crate::volume::{Blueprint, Follow, NewInode, Owner, Pinned, RenameMode, Settings, Volume};

/// An open image, or a volume in memory.
///
/// Paths start at the image's root, with or without a leading `/`. They resolve `.`, `..` and
/// symlinks inside the image and never leave it. Permissions are stored but not enforced. New
/// files belong to the calling process, with mode 644, and new directories have mode 755.
///
/// Each call that changes one name, or writes a few blocks, takes effect whole or not at all. Once
/// it has returned it survives the end of the process; after [`Image::sync`], or five seconds, it
/// survives a power loss too. An `Image` may be shared between threads.
pub struct Image {
    volume: Arc<Volume>,
}

fn bytes(path: &Path) -> &[u8] {
    path.as_os_str().as_bytes()
}

impl Image {
    /// Formats a new image in a host file or on a block device, and opens it.
    pub fn create(path: impl AsRef<Path>, options: &CreateOptions) -> Result<Image> {
        create_volume(path.as_ref(), options, Settings::default()).map(Image::of)
    }

    /// Opens an image for reading and writing, which locks out everyone else. It recovers from a
    /// crash if there was one.
    pub fn open(path: impl AsRef<Path>) -> Result<Image> {
        Self::open_as(path.as_ref(), Access::Write)
    }

    /// Opens an image without ever writing to it. Any number of readers can share one.
    pub fn open_read_only(path: impl AsRef<Path>) -> Result<Image> {
        Self::open_as(path.as_ref(), Access::Read)
    }

    pub(crate) fn open_as(path: &Path, access: Access) -> Result<Image> {
        let device =
            open_device(path, FileOptions { writable: access.writes(), ..Default::default() })?;
        Volume::open(device, access, Settings::default()).map(Image::of)
    }

    /// Makes an empty volume in memory that can grow to `size` bytes.
    pub fn in_memory(size: u64) -> Result<Image> {
        Volume::format(
            Arc::new(MemoryDevice::default()),
            &Blueprint::new(size)?,
            Settings::default(),
        )
        .map(Image::of)
    }

    pub(crate) fn of(volume: Volume) -> Image {
        Image { volume: Arc::new(volume) }
    }

    pub(crate) fn volume(&self) -> &Volume {
        &self.volume
    }

    /// Waits until everything done so far would survive a power loss.
    pub fn sync(&self) -> Result<()> {
        self.volume.sync()
    }

    /// Closes the image and reports any failure, which dropping it cannot. Files that are still
    /// open turn read-only, and the lock goes with the last of them.
    pub fn close(self) -> Result<()> {
        self.volume.close()
    }

    fn resolve(&self, path: &Path, follow: Follow) -> Result<Pinned<'_>> {
        self.volume.resolve(self.volume.root(), bytes(path), follow)
    }

    fn resolve_parent<'p>(&self, path: &'p Path) -> Result<(Pinned<'_>, &'p [u8])> {
        self.volume.resolve_parent(self.volume.root(), bytes(path))
    }

    /// Like `resolve_parent`. A name that ends in `/` must exist, and gives `if_not_dir` unless it
    /// is a directory itself.
    fn resolve_file_name<'p>(
        &self,
        path: &'p Path,
        if_not_dir: Errno,
    ) -> Result<(Pinned<'_>, &'p [u8])> {
        let (dir, name) = self.resolve_parent(path)?;
        if bytes(path).ends_with(b"/")
            && !self.volume.lookup(dir.number, name)?.ok_or(Errno::ENOENT)?.is_dir()
        {
            return Err(if_not_dir.into());
        }
        Ok((dir, name))
    }

    /// Opens a regular file. It can be written unless the image is read-only.
    pub fn open_file(&self, path: impl AsRef<Path>) -> Result<File> {
        File::new(&self.volume, self.resolve(path.as_ref(), Follow::Yes)?)
    }

    /// Creates a regular file, or empties the one that is there, and opens it.
    pub fn create_file(&self, path: impl AsRef<Path>) -> Result<File> {
        let (dir, name) =
            self.volume.resolve_for_creation(self.volume.root(), bytes(path.as_ref()))?;
        loop {
            if let Some(existing) = self.volume.lookup(dir.number, &name)? {
                let file = File::new(&self.volume, existing)?;
                return file.set_len(0).map(|()| file);
            }
            match self.volume.create(
                dir.number,
                &name,
                NewInode::new(FileKind::File, 0o644, Owner::of_process()),
            ) {
                Err(error) if error.is(Errno::EEXIST) => {}
                created => return File::new(&self.volume, created?),
            }
        }
    }

    /// The whole contents of a file.
    pub fn read(&self, path: impl AsRef<Path>) -> Result<Vec<u8>> {
        let file = self.open_file(path)?;
        let (mut contents, len) =
            (Vec::new(), usize::try_from(file.metadata()?.size).map_err(|_| Errno::ENOMEM)?);
        contents.try_reserve_exact(len).map_err(|_| Errno::ENOMEM)?;
        contents.resize(len, 0);
        let len = file.read_at(&mut contents, 0)?;
        contents.truncate(len);
        Ok(contents)
    }

    /// Creates or empties a file, and writes `contents` to it.
    pub fn write(&self, path: impl AsRef<Path>, contents: impl AsRef<[u8]>) -> Result<()> {
        self.create_file(path)?.write_all_at(contents.as_ref(), 0)
    }

    /// Creates a directory in one that exists.
    pub fn create_dir(&self, path: impl AsRef<Path>) -> Result<()> {
        let (dir, name) = self.resolve_parent(path.as_ref())?;
        self.volume
            .create(
                dir.number,
                name,
                NewInode::new(FileKind::Directory, 0o755, Owner::of_process()),
            )
            .map(drop)
    }

    /// Creates a directory and any that are missing above it. It may exist already.
    pub fn create_dir_all(&self, path: impl AsRef<Path>) -> Result<()> {
        let mut so_far = PathBuf::new();
        for component in path.as_ref().components() {
            so_far.push(component);
            if let Err(error) = self.create_dir(&so_far)
                && !self.resolve(&so_far, Follow::Yes).is_ok_and(|found| found.is_dir())
            {
                return Err(error);
            }
        }
        Ok(())
    }

    /// The entries of a directory, sorted by name, without `.` and `..`.
    pub fn read_dir(&self, path: impl AsRef<Path>) -> Result<Vec<DirEntry>> {
        let mut names = self.volume.names(self.resolve(path.as_ref(), Follow::Yes)?.number)?;
        names.sort_unstable();
        Ok(names
            .into_iter()
            .map(|(name, kind)| DirEntry { name: OsString::from_vec(name), kind })
            .collect())
    }

    /// Removes anything but a directory. An open file keeps its data until it is dropped.
    pub fn remove_file(&self, path: impl AsRef<Path>) -> Result<()> {
        let (dir, name) = self.resolve_file_name(path.as_ref(), Errno::ENOTDIR)?;
        self.volume.unlink(dir.number, name)
    }

    /// Removes an empty directory.
    pub fn remove_dir(&self, path: impl AsRef<Path>) -> Result<()> {
        let (dir, name) = self.resolve_parent(path.as_ref())?;
        self.volume.remove_dir(dir.number, name)
    }

    /// Removes a file, or a directory with all below it. Symlinks are removed, not followed.
    pub fn remove_all(&self, path: impl AsRef<Path>) -> Result<()> {
        let (dir, name) = self.resolve_file_name(path.as_ref(), Errno::ENOTDIR)?;
        self.volume.remove_tree(dir.number, name)
    }

    /// Renames, replacing what is at `to` as `rename(2)` does.
    pub fn rename(&self, from: impl AsRef<Path>, to: impl AsRef<Path>) -> Result<()> {
        let (from, to) = (from.as_ref(), to.as_ref());
        let ((old_dir, old_name), (new_dir, new_name)) =
            (self.resolve_parent(from)?, self.resolve_parent(to)?);
        let wants_dir = bytes(from).ends_with(b"/") || bytes(to).ends_with(b"/");
        if wants_dir
            && !matches!(new_name, b"." | b"..")
            && self.volume.lookup(old_dir.number, old_name)?.is_some_and(|moved| !moved.is_dir())
        {
            return Err(Errno::ENOTDIR.into());
        }
        self.volume.rename(
            (old_dir.number, old_name),
            (new_dir.number, new_name),
            RenameMode::Replace,
            None,
        )
    }

    /// Gives `original` the further name `link`.
    pub fn hard_link(&self, original: impl AsRef<Path>, link: impl AsRef<Path>) -> Result<()> {
        let original = self.resolve(original.as_ref(), Follow::No)?;
        let (dir, name) = self.resolve_file_name(link.as_ref(), Errno::EEXIST)?;
        self.volume.link(original.number, dir.number, name).map(drop)
    }

    /// Creates the symlink `link`, pointing to `target`.
    pub fn symlink(&self, target: impl AsRef<Path>, link: impl AsRef<Path>) -> Result<()> {
        let (dir, name) = self.resolve_file_name(link.as_ref(), Errno::EEXIST)?;
        self.volume
            .create(
                dir.number,
                name,
                NewInode::symlink(bytes(target.as_ref()), Owner::of_process()),
            )
            .map(drop)
    }

    /// The target of a symlink.
    pub fn read_link(&self, path: impl AsRef<Path>) -> Result<PathBuf> {
        let link = self.resolve(path.as_ref(), Follow::No)?;
        Ok(OsString::from_vec(self.volume.read_link(link.number)?).into())
    }

    /// The attributes of what `path` leads to.
    pub fn metadata(&self, path: impl AsRef<Path>) -> Result<Metadata> {
        Ok(Metadata::of(&*self.resolve(path.as_ref(), Follow::Yes)?))
    }

    /// Like [`Image::metadata`], but of a symlink itself.
    pub fn symlink_metadata(&self, path: impl AsRef<Path>) -> Result<Metadata> {
        Ok(Metadata::of(&*self.resolve(path.as_ref(), Follow::No)?))
    }
}

impl Drop for Image {
    fn drop(&mut self) {
        if let Err(error) = self.volume.close() {
            log::error!("closing the image failed: {error}");
        }
    }
}

impl fmt::Debug for Image {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Image")
            .field("uuid", &uuid::Uuid::from_bytes(self.volume.store().opened().uuid))
            .finish()
    }
}
