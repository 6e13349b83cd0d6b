//! Getting from the name of an image to its device.

use std::path::Path;
use std::sync::Arc;

use nix::errno::Errno;

use super::bases::attach_bases;
use crate::device::{Device, FileDevice, FileOptions, Offset, url};
use crate::error::{Error, Result, advice};
use crate::format::Superblock;
use crate::store::read_superblocks;

/// Opens and locks what holds an existing image, and the bases below it.
pub(crate) fn open_device(path: &Path, options: FileOptions) -> Result<Arc<dyn Device>> {
    open_with_base(path, options, None)
}

/// Like [`open_device`]. `moved` is where one of the bases is now.
pub(crate) fn open_with_base(
    path: &Path,
    options: FileOptions,
    moved: Option<&Path>,
) -> Result<Arc<dyn Device>> {
    let device = open_image(path, options)?;
    attach_bases(&device, path, moved, options.memory).map(|()| device)
}

/// Without its bases.
pub(super) fn open_image(path: &Path, options: FileOptions) -> Result<Arc<dyn Device>> {
    if let Some(url) = url::as_url(path).filter(|_| !options.writable) {
        return open_url(url, options);
    }
    let file = lock_if_need_be(path, options)?;
    if options.offset > 0 && options.writable {
        claim_room_to_grow(&file)?;
    }
    Ok(file)
}

#[cfg(feature = "net")]
fn open_url(url: &str, options: FileOptions) -> Result<Arc<dyn Device>> {
    Ok(Arc::new(crate::device::remote::RemoteDevice::open(url, options)?))
}

#[cfg(not(feature = "net"))]
fn open_url(_: &str, _: FileOptions) -> Result<Arc<dyn Device>> {
    Err(Error::Unsupported("URLs need the Cargo feature `net`, which this build lacks".into()))
}

/// A sealed image cannot change, so its readers do without a lock that they cannot get.
fn lock_if_need_be(path: &Path, options: FileOptions) -> Result<Arc<FileDevice>> {
    open_file(path, options).or_else(|error| {
        let unlocked =
            open_file(path, FileOptions { writable: false, ignore_lock: true, ..options });
        match unlocked.and_then(|file| Ok((superblock_of(&*file)?, file))) {
            Ok((found, _)) if options.writable => found.ensure_unsealed().and(Err(error)),
            Ok((found, file)) if found.is_sealed => Ok(file),
            _ => Err(error),
        }
    })
}

pub(crate) fn superblock_of(device: &dyn Device) -> Result<Superblock> {
    Superblock::choose(&read_superblocks(device)?)
}

/// Fails if a host file that is about to be replaced is a sealed image, which layers may need.
pub(crate) fn ensure_not_sealed(path: &Path) -> Result<()> {
    let open = || open_file(path, FileOptions { ignore_lock: true, ..Default::default() }).ok();
    let found = path.is_file().then(open).flatten().and_then(|file| superblock_of(&*file).ok());
    found.map_or(Ok(()), |found| found.ensure_unsealed())
}

/// Opens and locks a host file or block device, whatever it holds. The environment can add options.
pub(crate) fn open_file(path: &Path, mut options: FileOptions) -> Result<Arc<FileDevice>> {
    refuse_url(path)?;
    let is_set = |name| std::env::var_os(name).is_some_and(|value| value == "1");
    options.no_lock |= is_set("SATCHEL_NOLOCK");
    options.take_over |= is_set("SATCHEL_TAKEOVER");
    FileDevice::open(path, options).map(Arc::new)
}

pub(super) fn refuse_url(path: &Path) -> Result<()> {
    let reason = "a URL can only be read; write to a fork or a copy of it";
    url::as_url(path).map_or(Ok(()), |_| Err(Error::refused(Errno::EROFS, reason)))
}

/// An embedded image that has not taken its whole size would grow into whatever follows it.
fn claim_room_to_grow(device: &FileDevice) -> Result<()> {
    let superblock = superblock_of(device)?;
    let end = superblock.geometry.end().offset();
    let is_settled = superblock.in_use || superblock.preallocated || device.capacity().is_some();
    if !is_settled && !device.is_blank_between(Offset(superblock.image_len), end)? {
        let reason = advice(
            "other data follows the image, which could grow into it; mount it with `-o ro`, or embed one made with --preallocate",
            "other data follows the image, which could grow into it",
        );
        return Err(Error::refused(Errno::EINVAL, reason));
    }
    device.claim_up_to(end);
    Ok(())
}
