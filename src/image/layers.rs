//! Sealing images, forking them and copying them.

use std::path::Path;
use std::sync::Arc;

use nix::errno::Errno;

use super::bases::{attach_bases, name_for};
use super::replacement::path_of_descriptor;
use super::{Destination, Image, open_device, open_file};
use crate::device::{Device, FileOptions};
use crate::error::{Error, Result};
use crate::store::Access;
use crate::volume::{Blueprint, Settings, Volume};

const QUIETLY: Settings =
    Settings { cache_bytes: 1 << 20, commit_interval: None, fixed_time: None };

impl Image {
    /// Makes an image read-only until [`Image::unseal`]. It then needs no lock, and can be forked.
    pub fn seal(path: impl AsRef<Path>) -> Result<()> {
        set_sealed(path.as_ref(), true)
    }

    /// Makes a sealed image writable again. Once it has been opened for writing, its layers are lost.
    pub fn unseal(path: impl AsRef<Path>) -> Result<()> {
        set_sealed(path.as_ref(), false)
    }

    /// Makes a new image at `path` that starts with all the files of the sealed image `base`, and
    /// opens it. It holds only what changes, and needs `base` for the rest.
    pub fn fork(base: impl AsRef<Path>, path: impl AsRef<Path>) -> Result<Image> {
        Base::open(base.as_ref())?.fork(path.as_ref())?;
        Image::open(path)
    }

    /// Writes a compact image with the same files and snapshots to `path`, which must be new. It
    /// needs no base, and shows one moment even if other threads go on writing.
    pub fn copy(&self, path: impl AsRef<Path>) -> Result<()> {
        let destination = Destination::claim(path.as_ref(), false)?;
        let new = destination.begin()?;
        self.volume.duplicate(new.open()?, &mut |_| Ok(()))?;
        new.commit()
    }
}

fn set_sealed(path: &Path, is_sealed: bool) -> Result<()> {
    if is_sealed && Image::open_read_only(path).is_ok_and(|it| it.volume.store().opened().is_sealed)
    {
        return Ok(());
    }
    let file: Arc<dyn Device> =
        open_file(path, FileOptions { writable: true, ..Default::default() })?;
    attach_bases(&file, path, None, None)?;
    Volume::set_sealed(file, is_sealed, QUIETLY)
}

/// A sealed image, about to get a layer.
pub(crate) struct Base<'a> {
    path: &'a Path,
    device: Arc<dyn Device>,
    volume: Volume,
}

impl<'a> Base<'a> {
    pub fn open(path: &'a Path) -> Result<Self> {
        let device = open_device(path, FileOptions::default())?;
        let volume = Volume::open(device.clone(), Access::Read, QUIETLY)?;
        if !volume.store().opened().is_sealed {
            return Err(Error::refused(
                Errno::EINVAL,
                "a base must be sealed; run `satchel seal` on it first",
            ));
        }
        Ok(Base { path, device, volume })
    }

    pub fn fork(self, path: &Path) -> Result<()> {
        if path.metadata().is_ok_and(|found| found.len() > 0) {
            return Err(Error::refused(Errno::EEXIST, "it exists; give the layer a new name"));
        }
        let destination = Destination::claim(path, false)?;
        let (new, name) = (destination.begin()?, name_for(self.path, path)?);
        let blueprint = Blueprint { is_draft: true, ..Blueprint::layer_on(&self.volume, name)? };
        let file = new.open()?;
        file.set_base(self.device);
        Volume::format(file, &blueprint, QUIETLY)?.close()?;
        new.commit()
    }
}

/// A layer in a temporary file that has no name. The lock on `base` stands in for a seal.
pub(crate) fn throwaway_layer(base: Arc<dyn Device>) -> Result<Arc<dyn Device>> {
    let volume = Volume::open(base.clone(), Access::Read, QUIETLY)?;
    let blueprint = Blueprint { is_draft: true, ..Blueprint::layer_on(&volume, Vec::new())? };
    let make = || -> Result<Arc<dyn Device>> {
        let nameless = tempfile::tempfile()?;
        let options = FileOptions { writable: true, ignore_lock: true, ..Default::default() };
        let file = open_file(&path_of_descriptor(&nameless), options)?;
        file.set_base(base);
        Volume::format(file.clone(), &blueprint, QUIETLY)?.close()?;
        Ok(file)
    };
    let dir = std::env::temp_dir();
    make().map_err(|error| {
        error
            .reworded(|it| format!("no layer could be made in {}: {it}; set TMPDIR", dir.display()))
    })
}
