//! Running the command to its end, and to the end of all that it has started.
//!
//! The *keeper* is the command's parent and adopts its orphans. `run` cannot do that itself: it may
//! be killed, and it may have children that are none of the command's, such as the `tee` of
//! `> >(tee log)`. Each of the two ends the command's processes if the other dies.

use std::io::{self, PipeReader, Read, Write};
use std::os::fd::AsFd;
use std::os::unix::process::ExitStatusExt;
use std::path::Path;
use std::process::ExitStatus;
use std::time::Duration;

use nix::sys::signal::{SigSet, Signal, raise};
use nix::sys::signalfd::siginfo;
use nix::unistd::{self, ForkResult, Pid};

use super::command::Launch;
use super::descendants::Descendants;
use super::signal_queue::SignalQueue;
use crate::cli::failure::{About, Failure, Outcome};
use crate::fuse::{Lease, explain_limit};
use crate::sys;

/// How long the processes that the command leaves behind may take to finish unasked.
const TIME_TO_FINISH: Duration = Duration::from_secs(3);

pub(super) struct Job<'a> {
    pub launch: Launch<'a>,
    /// The mount point, for messages.
    pub dir: &'a Path,
    pub lease: &'a Lease,
    pub kill_after: Duration,
}

pub(super) struct Ended {
    /// As a shell gives it.
    pub status: u8,
    /// SIGINT reached `run`, and ended the command.
    pub was_interrupted: bool,
}

impl Job<'_> {
    /// Signals stay blocked afterwards, so that none can cut the unmount short.
    pub fn run(&self) -> Outcome<Ended> {
        self.supervise().map_err(explain_limit).about(self.dir)
    }

    fn supervise(&self) -> io::Result<Ended> {
        let descendants = Descendants::adopt()?;
        // Ctrl-Z must stop `run` too, or the shell would go on waiting for it.
        let signals =
            SignalQueue::for_all_but(&[Signal::SIGTSTP, Signal::SIGTTIN, Signal::SIGTTOU])?;
        let (orders, mut to_keeper) = io::pipe()?;
        let ForkResult::Parent { child: keeper } = sys::fork()? else {
            drop(to_keeper);
            let kept = self.keep(orders).map_err(explain_limit).about(self.dir);
            let status = kept.unwrap_or_else(|failure| failure.exit());
            if status.signal() == Some(libc::SIGINT) {
                end_by_interrupt();
            }
            std::process::exit(as_shell_gives(status).into());
        };
        drop(orders);
        // Only now, so that no signal from the terminal is taken for one that has reached the command.
        signals.open();
        let status = loop {
            if let Some((_, status)) = sys::reap(Some(keeper)) {
                break status;
            }
            sys::first_readable([signals.as_fd()], None);
            if let Some(signal) = signals.next().filter(is_for_command) {
                let _ = to_keeper.write_all(&[signal.ssi_signo as u8]);
            }
        };
        // Ctrl-C reaches `run` no later than the command, but may not have been read yet.
        signals.drain();
        if status.signal().is_some() {
            self.end_descendants(&descendants, &signals);
        }
        let was_interrupted = signals.had_interrupt() && status.signal() == Some(libc::SIGINT);
        Ok(Ended { status: as_shell_gives(status), was_interrupted })
    }

    /// The keeper's life. Each byte of `orders` is a signal for the command, and their end is `run`'s.
    fn keep(&self, mut orders: PipeReader) -> io::Result<ExitStatus> {
        let (signals, descendants) = (SignalQueue::for_all_but(&[])?, Descendants::adopt()?);
        signals.open();
        self.lease.set_in_use(true);
        let forked = sys::fork().inspect_err(|_| self.lease.set_in_use(false))?;
        let ForkResult::Parent { child: command } = forked else {
            self.launch.exec().exit();
        };
        // The command stays in `run`'s process group. SIGKILL for that must spare the keeper.
        let _ = unistd::setsid();
        let mut passed_on = None;
        let status = loop {
            let mut ended = std::iter::from_fn(|| sys::reap(None));
            if let Some((_, status)) = ended.find(|(pid, _)| *pid == command) {
                self.let_finish(&descendants, &signals, passed_on);
                break status;
            }
            if sys::first_readable([orders.as_fd(), signals.as_fd()], None) == Some(0) {
                let mut number = [0];
                if orders.read_exact(&mut number).is_err() {
                    break ExitStatus::default();
                }
                sys::send_signal(command, (*passed_on.insert(number[0])).into());
            } else if let Some(signal) = signals.next()
                && is_missed_by(command, &signal)
            {
                sys::send_signal(command, signal.ssi_signo as i32);
            }
        };
        self.end_descendants(&descendants, &signals);
        Ok(status)
    }

    /// Waits for what the command has left behind: briefly, unless that may be saving its work at a
    /// signal, which a second one could cut short. One that reached the keeper was for every process,
    /// and one that `run` passed on may have been for its whole group.
    fn let_finish(&self, descendants: &Descendants, signals: &SignalQueue, passed_on: Option<u8>) {
        if !descendants.await_end(signals, TIME_TO_FINISH)
            && (signals.had_any() || passed_on.is_some_and(|number| descendants.handles(number)))
        {
            descendants.await_end(signals, self.kill_after);
        }
    }

    fn end_descendants(&self, descendants: &Descendants, signals: &SignalQueue) {
        let names = descendants.terminate();
        if !names.is_empty() {
            let warning = format!("ending {names}, left behind and perhaps still using the mount");
            Failure::about(self.dir, warning).report();
            if !descendants.await_end(signals, self.kill_after) {
                descendants.kill(signals);
            }
        }
        self.lease.set_in_use(false);
    }
}

/// Whether `run` passes on a signal that it got.
fn is_for_command(signal: &siginfo) -> bool {
    let number = signal.ssi_signo as i32;
    // A terminal signals the whole process group, but a hangup only to the leader of its session.
    let reached_group = signal.ssi_code == libc::SI_KERNEL
        && match number {
            libc::SIGINT | libc::SIGQUIT | libc::SIGWINCH => true,
            libc::SIGHUP | libc::SIGCONT => unistd::getsid(None) != Ok(unistd::getpid()),
            _ => false,
        };
    number != libc::SIGCHLD && !reached_group && !sys::was_ignored(number)
}

/// Whether the keeper passes on a signal that it got: one from the terminal, which can only have come
/// as the command was being started, or one that the command meant for `run`.
fn is_missed_by(command: Pid, signal: &siginfo) -> bool {
    let is_from_command =
        signal.ssi_code == libc::SI_USER && signal.ssi_pid == command.as_raw() as u32;
    is_from_command || signal.ssi_code == libc::SI_KERNEL
}

fn as_shell_gives(status: ExitStatus) -> u8 {
    status.code().unwrap_or_else(|| 128 + status.signal().unwrap_or_default()) as u8
}

/// Ends this process by SIGINT, which tells a calling script to stop. It returns if that is ignored.
pub(super) fn end_by_interrupt() {
    let _ = (raise(Signal::SIGINT), SigSet::from(Signal::SIGINT).thread_unblock());
}
