use std::ffi::OsString;
use std::io;
use std::os::unix::process::ExitStatusExt;
use std::process::{Command, ExitStatus};

use nix::sys::signal::{SigSet, Signal, kill};
use nix::sys::signalfd::SignalFd;
use nix::unistd::Pid;

use super::failure::{About, Failure, Outcome};
use super::mount::{Lifetime, Mount};
use super::umount::{IfBusy, unmount};
use crate::Error;
use crate::device::mount_table;
use crate::fuse::MountPoint;

const PASSED_ON: [Signal; 6] = [
    Signal::SIGINT,
    Signal::SIGTERM,
    Signal::SIGHUP,
    Signal::SIGQUIT,
    Signal::SIGUSR1,
    Signal::SIGUSR2,
];

/// Mount an image, run a command, and unmount whatever happens
#[derive(clap::Args)]
pub(super) struct Args {
    #[command(flatten)]
    mount: Mount,
    /// The command and its arguments
    #[arg(last = true, required = true)]
    command: Vec<OsString>,
}

impl Args {
    pub fn run(self) -> Outcome {
        let dir = &self.mount.dir;
        self.mount.in_background(Lifetime::WithThisProcess)?;
        let ours = mount_table::mount_at(&MountPoint::locate(dir).about(dir)?);
        let ended = run_to_end(&self.command);
        let is_still_there = |ours: &mount_table::MountEntry| {
            mount_table::mount_at(&ours.point).is_some_and(|now| now.device == ours.device)
        };
        let unmounted =
            ours.filter(is_still_there).map_or(Ok(()), |ours| unmount(&ours, IfBusy::Detach));
        let status = ended.map_err(|error| {
            // As a shell would.
            let status = if error.kind() == io::ErrorKind::NotFound { 127 } else { 126 };
            Failure::about(&self.command[0], Error::from(error)).with_status(status)
        })?;
        let code = status.code().unwrap_or_else(|| 128 + status.signal().unwrap_or_default()) as u8;
        unmounted.map(|()| code.into()).map_err(|failure| failure.with_status(code.max(1)))
    }
}

/// The signals stay blocked afterwards, so that none can cut the unmount short.
fn run_to_end(command: &[OsString]) -> io::Result<ExitStatus> {
    let watched: SigSet = PASSED_ON.into_iter().chain([Signal::SIGCHLD]).collect();
    watched.thread_block()?;
    let signals = SignalFd::with_flags(&watched, nix::sys::signalfd::SfdFlags::SFD_CLOEXEC)?;
    let mut child =
        crate::sys::with_no_signals_blocked(Command::new(&command[0]).args(&command[1..]))
            .spawn()?;
    loop {
        if let Some(status) = child.try_wait()? {
            return Ok(status);
        }
        // What the terminal sends reaches the command by itself.
        let sent = signals.read_signal()?.filter(|info| info.ssi_code != libc::SI_KERNEL);
        if let Some(signal) = sent
            .and_then(|info| Signal::try_from(info.ssi_signo as i32).ok())
            .filter(|signal| PASSED_ON.contains(signal))
        {
            let _ = kill(Pid::from_raw(child.id() as i32), signal);
        }
    }
}
