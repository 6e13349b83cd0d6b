//! `flock` on the image: one writer or any number of readers.
//!
//! The kernel drops the lock with its holder, so none is ever stale. But an unmount returns before
//! the daemon has let go, so a holder that serves no live mount is given time to finish.

use std::fs::{self, File, TryLockError};
use std::os::unix::fs::MetadataExt;
use std::time::{Duration, Instant};

use nix::errno::Errno;
use nix::sys::stat::{major, minor};

use super::mount_table;
use crate::error::{Error, Result};

/// The name of the thread that closes an image. A holder that has one is worth waiting for.
pub(crate) const CLOSING_THREAD: &str = "satchel-closing";

const PATIENCE: Duration = Duration::from_secs(3);
const LONGEST_PAUSE: Duration = Duration::from_millis(50);

pub(super) fn acquire(file: &File, exclusive: bool) -> Result<()> {
    let mut deadline = Instant::now() + PATIENCE;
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
                format!("in use by {by}, mounted at {}; unmount it first", mount.display());
            return Err(Error::refused(Errno::EBUSY, reason));
        }
        if holder.is_some_and(is_closing) {
            deadline = Instant::now() + PATIENCE;
        } else if Instant::now() > deadline {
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
            "the host file system has no locks; if nothing else uses the image, pass `-o nolock` or set SATCHEL_NOLOCK=1",
        ),
        _ => error.into(),
    }
}

/// Waits, after an unmount, until `daemon` has let go of the image. If the daemon is not known,
/// waits for any writer that is closing it.
pub(crate) fn await_release(file: &File, daemon: Option<u32>) -> Result<()> {
    let mut deadline = Instant::now() + PATIENCE;
    while let Some(pid) = daemon.filter(|pid| holders(file).contains(pid)) {
        if is_closing(pid) {
            deadline = Instant::now() + PATIENCE;
        } else if Instant::now() > deadline {
            let reason = format!(
                "process {pid} still serves it at another mount point or in another namespace; unmount it there"
            );
            return Err(Error::refused(Errno::EBUSY, reason));
        }
        std::thread::sleep(Duration::from_millis(1));
    }
    // Whoever holds it now has only just taken it, or the host has no locks.
    let _ = acquire(file, false);
    Ok(())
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

fn is_closing(pid: u32) -> bool {
    let Ok(threads) = fs::read_dir(format!("/proc/{pid}/task")) else { return false };
    threads.flatten().any(|thread| {
        fs::read_to_string(thread.path().join("comm"))
            .is_ok_and(|name| name.trim_end() == CLOSING_THREAD)
    })
}
