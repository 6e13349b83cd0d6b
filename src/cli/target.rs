//! An argument that may be an image or a mount point.

use std::fs::{File, TryLockError};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use super::failure::{About, Failure, Outcome};
use crate::Image;
use crate::device::mount_table::{self, MountEntry};
use crate::error::{Error, Result};
use crate::store::Access;
use crate::volume::Volume;

/// The directory through which to reach a daemon: `target` itself, or where that image is mounted
/// for writing. A dead mount counts, so that the error is about the mount.
pub(super) fn mount_of(target: &Path) -> Option<PathBuf> {
    let is_dead = |error: std::io::Error| error.raw_os_error() == Some(libc::ENOTCONN);
    if target.metadata().map_or_else(is_dead, |found| found.is_dir()) {
        return Some(target.to_owned());
    }
    // The mount table has names only, and the name may be another file's by now.
    let has_writer =
        |image: &File| matches!(image.try_lock_shared(), Err(TryLockError::WouldBlock));
    let mount = mount_table::live_mount_of(&open_quietly(target).filter(has_writer)?);
    mount.filter(MountEntry::is_whole_and_on_top).map(|mount| mount.point)
}

/// Opens what should be an image, without waiting if it is a FIFO.
pub(super) fn open_quietly(image: &Path) -> Option<File> {
    File::options().read(true).custom_flags(libc::O_NONBLOCK).open(image).ok()
}

/// A reader takes what it can of an image that is too damaged to open, and says so.
pub(super) fn open_or_salvage<T>(
    image: &Path,
    access: Access,
    open: impl Fn(&Path, Access) -> Result<T>,
) -> Outcome<T> {
    let opened = open(image, access).or_else(|error| match error {
        Error::Corrupt(_) | Error::Unsupported(_) if access == Access::Read => {
            let Ok(salvaged) = open(image, Access::Salvage) else { return Err(error) };
            let warning =
                format_args!("warning: reading what is left, which may be out of date: {error}");
            Failure::about(image, warning).report();
            Ok(salvaged)
        }
        error => Err(error),
    });
    opened.about(image)
}

/// Opens an image, works on it and closes it.
pub(super) fn with_volume<T>(
    image: &Path,
    access: Access,
    work: impl FnOnce(&Volume) -> Result<T>,
) -> Outcome<T> {
    let opened = open_or_salvage(image, access, Image::open_as)?;
    let value = work(opened.volume()).about(image)?;
    opened.close().map(|()| value).about(image)
}
