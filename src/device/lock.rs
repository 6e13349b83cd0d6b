//! `flock` on the image: one writer or any number of readers.
//!
//! The kernel drops the lock with its holder, so none is ever stale. But an unmount returns before
//! the daemon has let go, so a holder that serves no live mount is given time to finish.

use std::fs::{self, File, TryLockError};
use std::os::unix::fs::MetadataExt;
use std::time::Duration;

use nix::errno::Errno;
use nix::sys::stat::{major, minor};

use super::mount_table;
use crate::daemons::Wait;
use crate::error::{Error, Result, advice};

const LONGEST_PAUSE: Duration = Duration::from_millis(50);

pub(super) fn acquire(file: &File, exclusive: bool) -> Result<()> {
    let mut wait = Wait::start();
    let mut pause = Duration::from_millis(1);
    loop {
        match if exclusive { file.try_lock() } else { file.try_lock_shared() } {
            Ok(()) => return Ok(()),
            Err(TryLockError::WouldBlock) => {}
            Err(TryLockError::Error(error)) => return Err(explain_failure(error)),
        }
        let holder = holders(file).pop();
        let by =
            holder.map_or("another process or host".to_owned(), |pid| format!("process {pid}"));
        if let Some(mount) = mount_table::live_mount_of(file) {
            let reason =
                format!("in use by {by}, mounted at {}; unmount it first", mount.point.display());
            return Err(Error::refused(Errno::EBUSY, reason));
        }
        if !wait.goes_on(holder) {
            return Err(Error::refused(
                Errno::EBUSY,
                format!("in use by {by}; try again once that has ended"),
            ));
        }
        std::thread::sleep(pause);
        pause = LONGEST_PAUSE.min(pause * 2);
    }
}

fn explain_failure(error: std::io::Error) -> Error {
    match error.raw_os_error() {
        Some(libc::ENOLCK | libc::ENOSYS | libc::EOPNOTSUPP) => Error::refused(
            Errno::ENOLCK,
            advice(
                "the host file system has no locks; if nothing else uses the image, pass `-o nolock` or set SATCHEL_NOLOCK=1",
                "the host file system has no locks; if nothing else uses the image, set SATCHEL_NOLOCK=1",
            ),
        ),
        _ => error.into(),
    }
}

/// Waits, after an unmount, for an unknown daemon that may be closing the image.
pub(crate) fn await_release(file: &File) {
    // Whoever else holds it has only just taken it, or the host has no locks.
    let _ = acquire(file, false);
}

/// The processes on this host that have `file` locked.
fn holders(file: &File) -> Vec<u32> {
    let Ok(metadata) = file.metadata() else { return Vec::new() };
    let wanted =
        format!("{:02x}:{:02x}:{}", major(metadata.dev()), minor(metadata.dev()), metadata.ino());
    let holder = |line: &str| match line.split_whitespace().collect::<Vec<_>>()[..] {
        [_, "FLOCK", _, _, pid, locked, ..] if locked == wanted => {
            pid.parse().ok().filter(|pid| *pid > 0)
        }
        _ => None,
    };
    fs::read_to_string("/proc/locks").unwrap_or_default().lines().filter_map(holder).collect()
}
