//! The processes that descend from this one, however they have detached themselves.

use std::collections::BTreeSet;
use std::os::fd::AsFd;
use std::time::{Duration, Instant};
use std::{fs, io};

use nix::sys::signal::{Signal, kill};
use nix::unistd::{Pid, getpid};

use super::signal_queue::SignalQueue;
use crate::daemons;
use crate::sys;

/// A process that outlasts SIGKILL this long is another user's, or waits for a dead server.
const TIME_TO_DIE: Duration = Duration::from_secs(10);
/// SIGCHLD does not tell of a fork, or that a process has become a daemon, so the list is also polled.
const BETWEEN_LOOKS: Duration = Duration::from_millis(100);

pub(super) struct Descendants {
    /// Children from before, which are not members.
    strangers: Vec<Pid>,
}

impl Descendants {
    /// From now on, this process adopts the orphans among its descendants.
    pub fn adopt() -> io::Result<Self> {
        nix::sys::prctl::set_child_subreaper(true)?;
        Ok(Descendants { strangers: children_of(getpid()) })
    }

    /// Collects those that have ended, and lists the others. The daemon of a mount that the command
    /// has made is meant to stay, and uses no path, so it is no member.
    fn members(&self) -> Vec<Pid> {
        let is_member =
            |pid: &Pid| !self.strangers.contains(pid) && !daemons::is_daemon(pid.as_raw() as u32);
        let mut members = loop {
            let mut children = children_of(getpid());
            children.retain(is_member);
            // The orphans of one that has ended may have come too late for this list.
            if children.iter().filter_map(|child| sys::reap(Some(*child))).count() == 0 {
                break children;
            }
        };
        let mut visited = 0;
        while let Some(&parent) = members.get(visited) {
            members.extend(children_of(parent).into_iter().filter(is_member));
            visited += 1;
        }
        members
    }

    /// Returns whether all have ended in time.
    pub fn await_end(&self, signals: &SignalQueue, patience: Duration) -> bool {
        self.await_end_doing(signals, patience, |_| ())
    }

    fn await_end_doing(&self, signals: &SignalQueue, patience: Duration, to_each: fn(Pid)) -> bool {
        let deadline = Instant::now() + patience;
        loop {
            let (members, left) = (self.members(), deadline - Instant::now());
            if members.is_empty() || left.is_zero() {
                return members.is_empty();
            }
            members.into_iter().for_each(to_each);
            sys::first_readable([signals.as_fd()], Some(left.min(BETWEEN_LOOKS)));
            signals.drain();
        }
    }

    /// Whether any has a handler for the signal of this number.
    pub fn handles(&self, number: u8) -> bool {
        let handled = |member: Pid| {
            let status = fs::read(format!("/proc/{member}/status")).ok()?;
            let status = String::from_utf8_lossy(&status);
            let mask = status.lines().find_map(|line| line.strip_prefix("SigCgt:"))?;
            u128::from_str_radix(mask.trim(), 16).ok()
        };
        self.members().into_iter().filter_map(handled).any(|mask| mask >> (number - 1) & 1 != 0)
    }

    /// Sends SIGTERM to all, and returns their names.
    pub fn terminate(&self) -> String {
        // They are stopped first, so that none forks a child that the signal would miss.
        let mut stopped = BTreeSet::new();
        let mut stop =
            |member: &Pid| stopped.insert(*member) && kill(*member, Signal::SIGSTOP).is_ok();
        while self.members().into_iter().filter(&mut stop).count() > 0 {}
        let mut names = BTreeSet::new();
        for &member in &stopped {
            let name = fs::read(format!("/proc/{member}/comm")).unwrap_or_default();
            names.insert(format!("`{}`", String::from_utf8_lossy(name.trim_ascii_end())));
            let _ = kill(member, Signal::SIGTERM);
        }
        stopped.into_iter().for_each(|member| _ = kill(member, Signal::SIGCONT));
        Vec::from_iter(names).join(", ")
    }

    pub fn kill(&self, signals: &SignalQueue) {
        self.await_end_doing(signals, TIME_TO_DIE, |member| _ = kill(member, Signal::SIGKILL));
    }
}

fn children_of(process: Pid) -> Vec<Pid> {
    // In the /proc of another pid namespace, the numbers would name other processes.
    if !fs::read_link("/proc/self").is_ok_and(|own| own.as_os_str() == &*getpid().to_string()) {
        return Vec::new();
    }
    let threads = fs::read_dir(format!("/proc/{process}/task")).into_iter().flatten().flatten();
    let lists: String = threads
        .filter_map(|thread| fs::read_to_string(thread.path().join("children")).ok())
        .collect();
    lists.split_whitespace().filter_map(|pid| pid.parse().ok()).map(Pid::from_raw).collect()
}
