//! Where a command runs: an open image, and the directory that relative paths start from.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use nix::errno::Errno;

use crate::Image;
use crate::cli::failure::{About, Failure, Outcome};
use crate::image::ensure_not_sealed;
use crate::transfer::host::FileId;
use crate::volume::{Follow, Pinned, Volume};

#[derive(Clone, Copy)]
pub(in crate::cli) struct Place<'a> {
    pub image: &'a Image,
    /// `None` for a volume in memory.
    pub file: Option<&'a Path>,
    pub working_dir: &'a Path,
}

pub(super) fn bytes(path: &Path) -> &[u8] {
    path.as_os_str().as_bytes()
}

pub(super) fn path_from(bytes: &[u8]) -> &Path {
    Path::new(OsStr::from_bytes(bytes))
}

/// The name that `cp` would give a copy of `path` in another directory. There is none for `/`,
/// `dir/.` and `dir/..`, whose contents are copied.
pub(super) fn own_name(path: &Path) -> Option<&OsStr> {
    let last = bytes(path).rsplit(|byte| *byte == b'/').find(|name| !name.is_empty());
    last.filter(|name| !matches!(*name, b"." | b"..")).map(OsStr::from_bytes)
}

impl<'a> Place<'a> {
    pub fn at_root(image: &'a Image, file: &'a Path) -> Self {
        Place { image, file: Some(file), working_dir: Path::new("/") }
    }

    pub fn volume(self) -> &'a Volume {
        self.image.volume()
    }

    pub fn file_id(self) -> Option<FileId> {
        self.file.and_then(FileId::of)
    }

    /// An empty path stays empty, and so names nothing.
    pub fn absolute(self, path: &Path) -> PathBuf {
        if bytes(path).is_empty() { PathBuf::new() } else { self.working_dir.join(path) }
    }

    pub fn find(self, path: &Path, follow: Follow) -> Outcome<Pinned<'a>> {
        self.volume().resolve(self.volume().root(), bytes(&self.absolute(path)), follow).about(path)
    }

    pub fn is_dir(self, path: &Path) -> bool {
        self.find(path, Follow::Yes).is_ok_and(|found| found.is_dir())
    }

    /// Where `from` lands when it is copied or moved to `to`: inside that, if it is a directory.
    pub fn landing(self, from: &Path, to: &Path) -> PathBuf {
        if self.is_dir(to) {
            to.join(own_name(from).unwrap_or(OsStr::new(".")))
        } else {
            to.to_owned()
        }
    }

    /// The directory and name for a new file, or for a new directory.
    pub fn parent_for(self, path: &Path, is_dir: bool) -> Outcome<(Pinned<'a>, Vec<u8>)> {
        if !is_dir && bytes(path).ends_with(b"/") {
            self.find(path, Follow::Yes)?;
            return Err(Errno::EISDIR).about(path);
        }
        let (volume, absolute) = (self.volume(), self.absolute(path));
        let (dir, name) = volume.resolve_parent(volume.root(), bytes(&absolute)).about(path)?;
        Ok((dir, name.to_vec()))
    }

    /// Fails if writing to the host's `path` would destroy the image, or a base.
    pub fn ensure_is_not(self, path: &Path) -> Outcome<()> {
        if self.file_id().is_some_and(|id| Some(id) == FileId::of(path)) {
            return Err(Failure::about(path, "it is the image itself; choose another name"));
        }
        ensure_not_sealed(path).about(path)
    }
}
