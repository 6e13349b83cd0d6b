//! A new host file that takes its name only once it is whole and durable.

use std::fs::{self, File, OpenOptions, Permissions};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use nix::fcntl::{AT_FDCWD, AtFlags};
use tempfile::{Builder, TempPath};

use super::{open_file, sync_name};
use crate::device::{Device, FileDevice, FileOptions};
use crate::error::{Error, Result, advice};

const PREFIX: &str = ".satchel-new-";

/// Dropping it leaves nothing behind. Where the host has unnamed files, nor does a kill.
pub(crate) struct Replacement {
    file: File,
    interim: Option<TempPath>,
    target: PathBuf,
    replaces: bool,
}

/// The name of an image that is to be made. What has it now stays locked, so that nobody mounts it.
pub(crate) struct Destination<'a> {
    path: &'a Path,
    /// With whether it is blank.
    old: Option<(Arc<FileDevice>, bool)>,
}

impl<'a> Destination<'a> {
    /// Fails if something would be lost, unless by `force`.
    pub fn claim(path: &'a Path, force: bool) -> Result<Self> {
        super::locate::refuse_url(path)?;
        let open = || -> Result<_> {
            let old = open_file(path, FileOptions { writable: true, ..Default::default() })?;
            ensure_replaceable(&old, force).map(|is_blank| (old, is_blank))
        };
        Ok(Destination { path, old: path.exists().then(open).transpose()? })
    }

    /// That of a device or a blank file.
    pub fn size(&self) -> Option<u64> {
        let (old, is_blank) = self.old.as_ref()?;
        old.capacity().or((*is_blank && old.len() > 0).then(|| old.len()))
    }

    /// A device is written in place.
    pub fn block_device(&self) -> Option<Arc<FileDevice>> {
        self.old.as_ref().map(|(old, _)| old.clone()).filter(|old| old.capacity().is_some())
    }

    pub fn begin(&self) -> Result<Replacement> {
        match self.block_device() {
            Some(_) => Err(Error::refused(
                nix::errno::Errno::EINVAL,
                "it is a device; give the name of a file",
            )),
            None => Replacement::begin(self.path),
        }
    }
}

/// Returns whether it is blank.
pub(super) fn ensure_replaceable(old: &FileDevice, force: bool) -> Result<bool> {
    super::locate::superblock_of(old).map_or(Ok(()), |found| found.ensure_unsealed())?;
    match old.is_blank()? {
        false if !force => Err(Error::refused(
            nix::errno::Errno::EEXIST,
            advice("it already holds data; pass --force to replace that", "it already holds data"),
        )),
        is_blank => Ok(is_blank),
    }
}

pub(crate) fn directory_of(path: &Path) -> &Path {
    path.parent().filter(|dir| !dir.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

pub(super) fn path_of_descriptor(file: &File) -> PathBuf {
    format!("/proc/self/fd/{}", file.as_raw_fd()).into()
}

impl Replacement {
    /// If `target` exists, the new file gets its mode and, where that is allowed, its owner. A
    /// symlink stays, and what it leads to is replaced.
    pub fn begin(target: &Path) -> Result<Self> {
        let old = fs::metadata(target).ok();
        let target = if old.is_some() { fs::canonicalize(target)? } else { target.to_owned() };
        let dir = directory_of(&target);
        let mode = if old.is_some() { 0o600 } else { 0o666 };
        let unnamed = OpenOptions::new()
            .read(true)
            .write(true)
            .mode(mode)
            .custom_flags(libc::O_TMPFILE)
            .open(dir);
        let (file, interim) = match unnamed.ok().filter(|file| path_of_descriptor(file).exists()) {
            Some(file) => (file, None),
            None => {
                fs::metadata(dir)?;
                let mut builder = Builder::new();
                builder.prefix(PREFIX).permissions(Permissions::from_mode(mode));
                let (file, name) = builder.tempfile_in(dir)?.into_parts();
                (file, Some(name))
            }
        };
        Ok(Replacement { file, interim, target, replaces: old.is_some() })
    }

    pub fn file(&self) -> &File {
        &self.file
    }

    /// Where the new file can be opened meanwhile.
    pub fn path(&self) -> PathBuf {
        self.interim.as_deref().map_or_else(|| path_of_descriptor(&self.file), Path::to_owned)
    }

    /// The new file, to make an image in.
    pub fn open(&self) -> Result<Arc<FileDevice>> {
        open_file(
            &self.path(),
            FileOptions { writable: true, ignore_lock: true, ..Default::default() },
        )
    }

    /// Never replaces a file that has appeared since the beginning.
    pub fn commit(self) -> Result<()> {
        if let Ok(old) = fs::metadata(&self.target) {
            let _ = std::os::unix::fs::fchown(&self.file, Some(old.uid()), Some(old.gid()));
            let _ = self.file.set_permissions(old.permissions());
        }
        self.file.sync_all()?;
        let source = self.path();
        let link = |name: &Path| {
            let follow = AtFlags::AT_SYMLINK_FOLLOW;
            Ok(nix::unistd::linkat(AT_FDCWD, &source, AT_FDCWD, name, follow)?)
        };
        let interim = match self.interim {
            Some(name) => name,
            None => Builder::new()
                .prefix(PREFIX)
                .make_in(directory_of(&self.target), link)?
                .into_temp_path(),
        };
        let persist = if self.replaces { TempPath::persist } else { TempPath::persist_noclobber };
        persist(interim, &self.target).map_err(|failure| failure.error)?;
        sync_name(&self.target)
    }
}
