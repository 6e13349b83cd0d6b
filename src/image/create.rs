//! Formatting a host file or device without destroying anything.

use std::path::Path;

use nix::errno::Errno;

use super::replacement::ensure_replaceable;
use super::{directory_of, open_file};
use crate::device::{Device, FileOptions};
use crate::error::{Error, Result, advice};
use crate::volume::{Blueprint, Settings, Volume};

/// How [`Image::create`](super::Image::create) formats an image. Start from the default and set fields.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct CreateOptions {
    /// The ceiling in bytes, at least 1 MiB. By default it is the length of the existing file or
    /// device, or 1 TiB if there is none.
    pub size: Option<u64>,
    /// The most inodes that the volume may hold. By default, as many as fit.
    pub inodes: Option<u64>,
    /// Up to 64 bytes that name the volume.
    pub label: String,
    /// Takes the whole size from the host now, and never gives any back.
    pub preallocate: bool,
    /// Formats even a file that holds something.
    pub force: bool,
}

/// A failure leaves no file behind that was not there before.
pub(crate) fn create_volume(
    path: &Path,
    options: &CreateOptions,
    settings: Settings,
) -> Result<Volume> {
    let blueprint = |size| -> Result<Blueprint> {
        let mut blueprint = Blueprint {
            inode_limit: options.inodes.unwrap_or(0),
            preallocated: options.preallocate,
            ..Blueprint::new(size)?
        };
        blueprint.set_label(options.label.as_bytes())?;
        Ok(blueprint)
    };
    blueprint(options.size.unwrap_or(Blueprint::DEFAULT_SIZE))?;
    if options.inodes == Some(0) {
        return Err(Error::refused(
            Errno::EINVAL,
            "a volume needs at least one inode, for its root",
        ));
    }
    let existed = path.symlink_metadata().is_ok();
    let device =
        open_file(path, FileOptions { writable: true, create: true, ..Default::default() })?;
    let is_blank = ensure_replaceable(&device, options.force)?;
    let own_size = device.capacity().or((is_blank && device.len() > 0).then(|| device.len()));
    let size = match options.size.or(own_size) {
        None if options.preallocate => Err(Error::refused(
            Errno::EINVAL,
            advice("preallocating needs a size; pass --size", "preallocating needs a size"),
        )),
        size => Ok(size.unwrap_or(Blueprint::DEFAULT_SIZE)),
    };
    let formatted = size
        .and_then(blueprint)
        .and_then(|blueprint| Volume::format(device.clone(), &blueprint, settings));
    if existed {
        return formatted;
    }
    formatted
        .and_then(|volume| sync_name(path).map(|()| volume))
        .inspect_err(|_| drop(std::fs::remove_file(path)))
}

/// Makes a new file's name durable. A directory that cannot be read or flushed is no error.
pub(crate) fn sync_name(path: &Path) -> Result<()> {
    match std::fs::File::open(directory_of(path)).and_then(|dir| dir.sync_all()) {
        Err(error) if error.raw_os_error() == Some(libc::EIO) => Err(error.into()),
        _ => Ok(()),
    }
}
