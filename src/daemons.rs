//! Telling from outside whether a process is a satchel daemon, and waiting for one to close its image.
//!
//! A daemon shows its state in the names of its threads, which any process can read, also when the
//! mount has gone.

use std::fs;
use std::time::{Duration, Instant};

use nix::errno::Errno;
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use crate::error::{Error, Result};

/// The name of the thread that closes an image. A holder that has one is worth waiting for.
pub(crate) const CLOSING_THREAD: &str = "satchel-closing";
/// The name of a thread that every daemon has. At a [`NUDGE`] after the unmount, it takes the other name.
pub(crate) const SERVING_THREAD: &str = "satchel-serving";
pub(crate) const NUDGE: Signal = Signal::SIGURG;

const PATIENCE: Duration = Duration::from_secs(3);

/// How long a command waits for a daemon that is still writing to a slow host.
const LONGEST_CLOSING: Duration = Duration::from_secs(600);

/// Decides how long to wait for the holder of an image.
pub(crate) struct Wait {
    since: Instant,
    deadline: Instant,
    is_announced: bool,
}

impl Wait {
    pub fn start() -> Self {
        let since = Instant::now();
        Wait { since, deadline: since + PATIENCE, is_announced: false }
    }

    /// Whether to go on waiting. A long wait is announced, through [`on_long_wait`].
    pub fn goes_on(&mut self, holder: Option<u32>) -> bool {
        let now = Instant::now();
        if let Some(pid) = holder.filter(|pid| is_closing(*pid)) {
            self.deadline = (now + PATIENCE).min(self.since + LONGEST_CLOSING);
            if now > self.since + PATIENCE && !std::mem::replace(&mut self.is_announced, true) {
                let minutes = LONGEST_CLOSING.as_secs() / 60;
                let notice =
                    format!("waiting up to {minutes} minutes for process {pid} to close the image");
                ANNOUNCE.get().inspect(|announce| announce(&notice));
            }
        }
        now <= self.deadline
    }
}

static ANNOUNCE: std::sync::OnceLock<fn(&str)> = std::sync::OnceLock::new();

/// Sets how the user is told of a long wait. By default, nobody is.
pub(crate) fn on_long_wait(announce: fn(&str)) {
    let _ = ANNOUNCE.set(announce);
}

/// Waits, after an unmount, until the daemon has ended. That needs neither a lock nor the image's name.
pub(crate) fn await_daemon(pid: u32) -> Result<()> {
    let mut wait = Wait::start();
    while is_running(pid) {
        if !wait.goes_on(Some(pid)) {
            let reason = if is_closing(pid) {
                format!("process {pid} is still closing it; do not move it until that has ended")
            } else {
                format!(
                    "process {pid} still serves it at another mount point or in another namespace; unmount it there"
                )
            };
            return Err(Error::refused(Errno::EBUSY, reason));
        }
        std::thread::sleep(Duration::from_millis(1));
    }
    Ok(())
}

/// Whether the number is a daemon's here: it may come from another namespace.
pub(crate) fn is_daemon(pid: u32) -> bool {
    thread_names(pid).iter().any(|name| name == SERVING_THREAD)
}

fn is_closing(pid: u32) -> bool {
    let names = thread_names(pid);
    if names.iter().any(|name| name == SERVING_THREAD) {
        let _ = kill(Pid::from_raw(pid as i32), NUDGE);
    }
    // A killed daemon keeps its lock until its last thread is back from the disk.
    names.iter().any(|name| name == CLOSING_THREAD) || names.len() > 1 && has_lost_main_thread(pid)
}

fn is_running(pid: u32) -> bool {
    // A listing of threads can miss some while others end.
    let status = fs::read_to_string(format!("/proc/{pid}/status"));
    status.is_ok_and(|text| !(text.contains("State:\tZ") && text.contains("Threads:\t1\n")))
}

fn has_lost_main_thread(pid: u32) -> bool {
    fs::read_to_string(format!("/proc/{pid}/status")).is_ok_and(|text| text.contains("State:\tZ"))
}

fn thread_names(pid: u32) -> Vec<String> {
    let threads = fs::read_dir(format!("/proc/{pid}/task")).into_iter().flatten().flatten();
    let names = threads.filter_map(|thread| fs::read_to_string(thread.path().join("comm")).ok());
    names.map(|name| name.trim_end().to_owned()).collect()
}
