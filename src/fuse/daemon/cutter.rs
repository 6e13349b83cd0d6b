//! Cutting the connection when the daemon is killed.
//!
//! The kernel does that itself once the daemon's last thread has gone. But a thread that is fetching
//! cached writes waits, beyond the reach of SIGKILL, for answers that the dead workers will never
//! give. The mount would hang and the image stay locked, so a process outside has to step in.

use std::fs::File;
use std::io;
use std::os::fd::BorrowedFd;
use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};
use std::sync::mpsc;

use nix::fcntl::{OFlag, openat};
use nix::sched::{CloneFlags, unshare};
use nix::sys::stat::Mode;

use crate::device::mount_table::MountEntry;
use crate::sys;

const CONNECTIONS: &str = "/sys/fs/fuse/connections";

/// Leaves a shell waiting to write to the connection's `abort` file. Call this once the daemon has
/// closed all that it will not keep.
pub(super) fn start(mount: &MountEntry, connection: BorrowedFd<'_>) -> io::Result<()> {
    let abort = open_abort_file(mount)?;
    if !sys::is_connected(connection) {
        // Its number may be another mount's by now.
        return Ok(());
    }
    let (report, started) = mpsc::channel();
    std::thread::Builder::new().name("satchel-cutter".into()).spawn(move || {
        // With descriptors of its own, this thread closes the pipe by dying, whatever the others do.
        let shell = unshare(CloneFlags::CLONE_FILES).map_err(io::Error::from).and_then(|()| {
            Command::new("/bin/sh")
                .args(["-c", "read -r _; echo 1"])
                .current_dir("/")
                .process_group(0)
                .stdin(Stdio::piped())
                .stdout(abort)
                .stderr(Stdio::null())
                .spawn()
        });
        match shell {
            Ok(mut shell) => {
                let _lifeline = shell.stdin.take();
                let _ = (report.send(Ok(())), shell.wait());
            }
            Err(error) => drop(report.send(Err(error))),
        }
    })?;
    started.recv().map_err(io::Error::other)?
}

/// Where the control file system is not mounted, root can have one of its own.
fn open_abort_file(mount: &MountEntry) -> io::Result<File> {
    let name = format!("{}/abort", mount.device.trim_start_matches("0:"));
    File::options().write(true).open(format!("{CONNECTIONS}/{name}")).or_else(|_| {
        let top = sys::mount_nowhere(c"fusectl")?;
        Ok(openat(top, name.as_str(), OFlag::O_WRONLY | OFlag::O_CLOEXEC, Mode::empty())?.into())
    })
}
