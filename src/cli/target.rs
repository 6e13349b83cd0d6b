//! An argument that may be an image or a mount point.

use std::path::Path;

use super::failure::{About, Outcome};
use crate::Image;
use crate::error::Result;
use crate::store::Access;
use crate::volume::Volume;

/// A dead mount counts, so that the error is about the mount.
pub(super) fn is_mount(target: &Path) -> bool {
    target
        .metadata()
        .map_or_else(|error| error.raw_os_error() == Some(libc::ENOTCONN), |found| found.is_dir())
}

/// Opens an image, works on it and closes it.
pub(super) fn with_volume<T>(
    image: &Path,
    access: Access,
    work: impl FnOnce(&Volume) -> Result<T>,
) -> Outcome<T> {
    let opened = Image::open_as(image, access).about(image)?;
    let value = work(opened.volume()).about(image)?;
    opened.close().map(|()| value).about(image)
}

/// Makes the kernel send the writes and times that it holds for the mount that `dir` is in.
pub(super) fn push_cached_writes(dir: &Path) {
    if let Ok(dir) = std::fs::File::open(dir) {
        let _ = nix::unistd::syncfs(dir);
    }
}
