//! The volume that the shell works on, and copies of it between memory and files.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use nix::errno::Errno;

use crate::Image;
use crate::alloc::tables;
use crate::device::{Device, FileOptions, MemoryDevice, Offset, backing};
use crate::error::{Error, Result};
use crate::format::{BLOCK_SIZE, Superblock};
use crate::image::{open_device, open_file};
use crate::store::{Access, read_superblocks};
use crate::transfer::host::FileId;
use crate::transfer::{CHUNK_BYTES, Replacement};
use crate::volume::{Blueprint, Settings, Volume};

/// Small enough that a mistyped count fills the volume, and not the machine.
const MEMORY_VOLUME_BYTES: u64 = 1 << 30;

pub(super) struct Disk {
    pub image: Image,
    /// `None` in memory.
    pub file: Option<PathBuf>,
    device: Arc<dyn Device>,
    access: Access,
}

impl Disk {
    pub fn blank() -> Result<Disk> {
        let device = Arc::new(MemoryDevice::default());
        let blueprint = Blueprint::new(MEMORY_VOLUME_BYTES)?;
        let image = Image::of(Volume::format(device.clone(), &blueprint, Settings::default())?);
        Ok(Disk { image, file: None, device, access: Access::Write })
    }

    pub fn open(path: &Path, access: Access) -> Result<Disk> {
        let options = FileOptions { writable: access.writes(), ..Default::default() };
        Self::on(open_device(path, options)?, Some(path.to_owned()), access)
    }

    fn on(device: Arc<dyn Device>, file: Option<PathBuf>, access: Access) -> Result<Disk> {
        let image = Image::of(Volume::open(device.clone(), access, Settings::default())?);
        Ok(Disk { image, file, device, access })
    }

    pub fn is_in(&self, path: &Path) -> bool {
        self.file.as_deref().and_then(FileId::of).is_some_and(|id| Some(id) == FileId::of(path))
    }

    /// A copy in memory of the image at `path`, which may be this one.
    pub fn load(&mut self, path: &Path) -> Result<Disk> {
        let mut other = (!self.is_in(path)).then(|| Self::open(path, Access::Read)).transpose()?;
        let source = other.as_mut().unwrap_or(self);
        let used = source.image.volume().usage().used_blocks.saturating_mul(BLOCK_SIZE as u64);
        if nix::sys::sysinfo::sysinfo().is_ok_and(|machine| used > machine.ram_total() / 2) {
            let reason = "it is too large to load; work on it in place with `satchel shell IMAGE`";
            return Err(Error::refused(Errno::ENOMEM, reason));
        }
        let memory = Arc::new(MemoryDevice::default());
        source.copy_to(&*memory)?;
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
            } else if old.len() > 0 && Superblock::choose(&read_superblocks(old)?).is_err() {
                let reason = "it exists and is not a satchel image; choose another name";
                return Err(Error::refused(Errno::EEXIST, reason));
            }
        }
        let new = Replacement::begin(path)?;
        close_files();
        self.copy_to(&*open_file(&new.path(), FileOptions { no_lock: true, ..writable })?)?;
        new.commit()
    }

    /// Closes the volume meanwhile, so that the copy is a clean one. Zeros become holes.
    fn copy_to(&mut self, target: &dyn Device) -> Result<()> {
        let copied = self.image.volume().close().and_then(|()| self.copy_blocks(target));
        *self = Self::on(self.device.clone(), self.file.clone(), self.access)?;
        copied
    }

    fn copy_blocks(&self, target: &dyn Device) -> Result<()> {
        let (volume, len) = (self.image.volume(), self.device.len());
        // Recovery looks at blocks that may have been freed since.
        let is_crashed = !self.access.writes() && volume.store().opened().in_use;
        let end = if is_crashed { len } else { tables::used_end(&volume.view())?.offset().0 };
        let mut chunk = vec![0; CHUNK_BYTES];
        for start in (0..end.min(len)).step_by(CHUNK_BYTES) {
            let chunk = &mut chunk[..(len - start).min(CHUNK_BYTES as u64) as usize];
            self.device.read(Offset(start), chunk)?;
            for (at, block) in (start..).step_by(BLOCK_SIZE).zip(chunk.chunks(BLOCK_SIZE)) {
                if block != &[0; BLOCK_SIZE][..block.len()] {
                    target.write(Offset(at), block)?;
                }
            }
        }
        if volume.store().opened().preallocated {
            backing::back(target, Offset(0), len)?;
        } else if target.len() < len {
            target.write(Offset(len - 1), &[0])?;
        }
        Ok(())
    }
}
