//! The volume that the shell works on, and copies of it between memory and files.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use nix::errno::Errno;

use crate::Image;
use crate::device::{Device, FileOptions, MemoryDevice};
use crate::error::{Error, Result};
use crate::format::BLOCK_BYTES;
use crate::image::{Replacement, open_device, open_file, superblock_of};
use crate::store::Access;
use crate::transfer::host::FileId;
use crate::volume::{Blueprint, Settings, Volume};

/// Small enough that a mistyped count fills the volume, and not the machine.
const MEMORY_VOLUME_BYTES: u64 = 1 << 30;

pub(super) struct Medium {
    pub image: Image,
    /// `None` in memory.
    pub file: Option<PathBuf>,
    device: Arc<dyn Device>,
    access: Access,
}

impl Medium {
    pub fn blank() -> Result<Medium> {
        let device = Arc::new(MemoryDevice::default());
        let blueprint = Blueprint::new(MEMORY_VOLUME_BYTES)?;
        let image = Image::of(Volume::format(device.clone(), &blueprint, Settings::default())?);
        Ok(Medium { image, file: None, device, access: Access::Write })
    }

    pub fn open(path: &Path, access: Access) -> Result<Medium> {
        let options = FileOptions { writable: access.writes(), ..Default::default() };
        Self::on(open_device(path, options)?, Some(path.to_owned()), access)
    }

    fn on(device: Arc<dyn Device>, file: Option<PathBuf>, access: Access) -> Result<Medium> {
        let image = Image::of(Volume::open(device.clone(), access, Settings::default())?);
        Ok(Medium { image, file, device, access })
    }

    pub fn is_in(&self, path: &Path) -> bool {
        self.file.as_deref().and_then(FileId::of).is_some_and(|id| Some(id) == FileId::of(path))
    }

    /// A copy in memory of the image at `path`, which may be this one.
    pub fn load(&mut self, path: &Path) -> Result<Medium> {
        let mut other = (!self.is_in(path)).then(|| Self::open(path, Access::Read)).transpose()?;
        let source = other.as_mut().unwrap_or(self);
        let used = source.image.volume().blocks_with_bases()?.saturating_mul(BLOCK_BYTES);
        if nix::sys::sysinfo::sysinfo().is_ok_and(|machine| used > machine.ram_total() / 2) {
            let reason = "it is too large to load; work on it in place with `satchel shell IMAGE`";
            return Err(Error::refused(Errno::ENOMEM, reason));
        }
        let memory = Arc::new(MemoryDevice::default());
        source.copy_to(memory.clone())?;
        Self::on(memory, None, Access::Write)
    }

    /// An image that is there stays until the new one is whole. Unless `path` is refused, this calls
    /// `close_files`, after which no file may be open.
    pub fn save(&mut self, path: &Path, close_files: impl FnOnce()) -> Result<()> {
        if self.is_in(path) {
            close_files();
            return self.image.sync();
        }
        let writable = FileOptions { writable: true, ..Default::default() };
        let old = path.exists().then(|| open_file(path, writable)).transpose()?;
        if let Some(old) = old.as_deref() {
            if old.capacity().is_some() {
                return Err(Error::refused(Errno::EINVAL, "it is a device; save to a file"));
            } else if old.len() > 0 {
                let reason = "it exists and is not a satchel image; choose another name";
                superblock_of(old)
                    .map_err(|_| Error::refused(Errno::EEXIST, reason))?
                    .ensure_unsealed()?;
            }
        }
        let new = Replacement::begin(path)?;
        close_files();
        self.copy_to(new.open()?)?;
        new.commit()
    }

    /// Closes the volume meanwhile, so that even a full one can be copied.
    fn copy_to(&mut self, target: Arc<dyn Device>) -> Result<()> {
        let volume = self.image.volume();
        let preallocated = volume.store().opened().preallocated;
        let copied = volume
            .close()
            .and_then(|()| volume.duplicate_as(target, preallocated, &mut |_| Ok(())));
        *self = Self::on(self.device.clone(), self.file.clone(), self.access)?;
        copied
    }
}
