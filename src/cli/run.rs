use std::ffi::OsString;
use std::io;
use std::os::unix::process::ExitStatusExt;
use std::process::{Command, ExitStatus};
use std::time::Duration;

use nix::sys::signal::{SigSet, Signal, kill};
use nix::sys::signalfd::SignalFd;
use nix::sys::wait::{WaitPidFlag, WaitStatus, waitpid};
use nix::unistd::Pid;

use super::failure::{About, Failure, Outcome};
use super::mount::{Lifetime, Mount};
use super::umount::{CONSEQUENCE, IfBusy, unmount};
use crate::Error;
use crate::device::mount_table::{self, MountEntry};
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
        let daemon = self.mount.in_background(Lifetime::WithThisProcess)?;
        let ours = MountPoint::locate(dir).ok().and_then(|dir| mount_table::mount_at(&dir));
        let ended = run_to_end(&self.command);
        let unmounted = self.end_mount(daemon, ours);
        let status = ended.map_err(|error| {
            // As a shell would.
            let status = if error.kind() == io::ErrorKind::NotFound { 127 } else { 126 };
            Failure::about(&self.command[0], Error::from(error)).with_status(status)
        })?;
        let code = status.code().unwrap_or_else(|| 128 + status.signal().unwrap_or_default()) as u8;
        unmounted.map(|()| code.into()).map_err(|failure| failure.with_status(code.max(1)))
    }

    /// Returns only once the daemon has ended, whatever the command has done or left behind.
    fn end_mount(&self, daemon: Pid, ours: Option<MountEntry>) -> Outcome<()> {
        let is_still_there = |ours: &MountEntry| {
            mount_table::mount_at(&ours.point)
                .is_some_and(|now| (&now.device, &now.source) == (&ours.device, &ours.source))
        };
        let unmounted =
            ours.filter(is_still_there).map_or(Ok(true), |ours| unmount(&ours, IfBusy::Detach));
        let ended = end_daemon(daemon).about(&self.mount.image)?;
        if !unmounted? {
            let warning = "a process was still using the mount, and has been cut off from it";
            Failure::about(&self.mount.dir, warning).report();
        }
        let cause = match ended {
            WaitStatus::Exited(_, 0) => return Ok(()),
            WaitStatus::Signaled(_, signal, _) => format!("the daemon was ended by {signal}"),
            _ => "the daemon could not close the image".into(),
        };
        Err(Failure::about(&self.mount.image, format_args!("{cause}, {CONSEQUENCE}")))
    }
}

/// Its first signal only unmounts. None keeps it from closing the image.
fn end_daemon(daemon: Pid) -> nix::Result<WaitStatus> {
    loop {
        match waitpid(daemon, Some(WaitPidFlag::WNOHANG))? {
            WaitStatus::StillAlive => kill(daemon, Signal::SIGTERM)?,
            ended => return Ok(ended),
        }
        std::thread::sleep(Duration::from_millis(10));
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
