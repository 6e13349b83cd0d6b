use std::fs::File;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use nix::errno::Errno;

use super::failure::{About, Failure, Outcome};
use crate::device::lock;
use crate::device::mount_table::{self, MountEntry};
use crate::fuse::{self, MountPoint, control};

/// Unmount, and wait until the image is durable and unlocked
#[derive(clap::Args)]
pub(super) struct Args {
    /// The mount point
    dir: PathBuf,
}

/// What to do about a mount that is still in use.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum IfBusy {
    Fail,
    /// Take it out of the tree anyway. The daemon serves its last users and then ends.
    Detach,
}

impl Args {
    pub fn run(self) -> Outcome {
        let mount = mount_table::mount_at(&MountPoint::locate(&self.dir).about(&self.dir)?);
        let mount = mount.ok_or_else(|| {
            Failure::about(&self.dir, "no satchel image is mounted here; give the mount point")
        })?;
        unmount(&mount, IfBusy::Fail).map(|()| ExitCode::SUCCESS)
    }
}

pub(super) fn unmount(mount: &MountEntry, if_busy: IfBusy) -> Outcome<()> {
    let dir = &mount.point;
    // This also lets the daemon free the files that were just deleted.
    let live = control::info(dir).ok().and_then(|info| info.live);
    // Opened now, so that the host reports a failure of the daemon's last flush here too.
    let image = File::open(&mount.source).ok();
    let flushed = flush(dir);
    match fuse::detach(dir, mount.is_dead()) {
        Err(error) if error.is(Errno::EBUSY) && if_busy == IfBusy::Detach => {
            return fuse::detach(dir, true).about(dir).and(flushed);
        }
        detached => detached.about(dir)?,
    }
    if let Some(image) = image {
        lock::await_release(&image, live.as_ref().map(|live| live.pid)).about(&mount.source)?;
        if !live.as_ref().is_some_and(|live| live.read_only) {
            image.sync_data().about(&mount.source)?;
        }
    }
    match live.and_then(|live| live.failure) {
        Some(why) => Err(Failure::about(
            &mount.source,
            format_args!("{why}, so recent changes may be lost; run `satchel check`"),
        )),
        None => flushed,
    }
}

/// A mount that is dead, or closed to us, is unmounted all the same.
fn flush(dir: &Path) -> Outcome<()> {
    match File::open(dir).and_then(|top| top.sync_all()) {
        Err(error) if error.raw_os_error() == Some(libc::EIO) => Err(Failure::about(
            dir,
            "the last flush failed, so recent changes may be lost; run `satchel check`",
        )),
        _ => Ok(()),
    }
}
