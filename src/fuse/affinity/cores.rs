//! What the scheduler tells about cores, and can be told.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::time::Duration;

use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
use nix::sys::timerfd::{ClockId, Expiration, TimerFd, TimerFlags, TimerSetTimeFlags};
use nix::unistd::Pid;

use super::room::Room;

#[derive(Clone, Copy)]
pub(super) struct Cores(CpuSet);

impl Cores {
    fn of_process() -> Option<Self> {
        sched_getaffinity(Pid::from_raw(0)).ok().map(Cores)
    }

    pub fn only(core: u32) -> Self {
        let mut set = CpuSet::new();
        let _ = set.set(core as usize);
        Cores(set)
    }

    pub fn without(mut self, core: u32) -> Self {
        let _ = self.0.unset(core as usize);
        self
    }

    pub fn contains(&self, core: u32) -> bool {
        self.0.is_set(core as usize).unwrap_or(false)
    }

    pub fn count(&self) -> usize {
        (0..CpuSet::count() as u32).filter(|core| self.contains(*core)).count()
    }

    /// Keeps a thread to these cores. Failure costs only speed.
    pub fn confine(&self, thread: Pid) {
        let _ = sched_setaffinity(thread, &self.0);
    }
}

/// Reads a file of `/proc` afresh, and parses the word that `pick` finds in it.
pub(super) fn read_number<T: std::str::FromStr>(
    file: &File,
    pick: impl Fn(&[u8]) -> Option<&[u8]>,
) -> Option<T> {
    let mut text = [0; 1024];
    let len = file.read_at(&mut text, 0).ok()?;
    std::str::from_utf8(pick(&text[..len])?).ok()?.parse().ok()
}

/// A caller, whose core is asked for again and again.
pub(super) struct Process {
    pub pid: u32,
    stat: File,
}

impl Process {
    pub fn open(pid: u32) -> Option<Self> {
        File::open(format!("/proc/{pid}/task/{pid}/stat")).ok().map(|stat| Process { pid, stat })
    }

    /// Where it last ran: the 39th field, of which the second is a name in brackets.
    pub fn core(&self) -> Option<u32> {
        read_number(&self.stat, |text| {
            text.rsplit(|byte| *byte == b')').next()?.split(|byte| *byte == b' ').nth(37)
        })
    }
}

/// How long a thread of this process has waited for a core in all. A wait counts once it has ended.
pub(super) fn time_starved(thread: Pid) -> Option<Duration> {
    let file = File::open(format!("/proc/self/task/{thread}/schedstat")).ok()?;
    read_number(&file, |text| text.split(|byte| *byte == b' ').nth(1)).map(Duration::from_nanos)
}

/// A sleep whose end another thread can move.
pub(super) struct Alarm(TimerFd);

impl Alarm {
    pub fn set(&self, delay: Duration) {
        let _ = self.0.set(Expiration::OneShot(delay.into()), TimerSetTimeFlags::empty());
    }

    pub fn sleep(&self, delay: Duration) {
        self.set(delay);
        let _ = self.0.wait();
    }
}

/// The cores that the daemon may use, and the means to watch them.
pub(super) struct Machine {
    pub cores: Cores,
    pub alarm: Alarm,
    pub room: Room,
}

impl Machine {
    /// `None` if there is no choice of core, or no way to make one.
    pub fn with_several_cores() -> Option<Self> {
        let cores = Cores::of_process().filter(|cores| cores.count() > 1)?;
        let alarm = Alarm(TimerFd::new(ClockId::CLOCK_MONOTONIC, TimerFlags::TFD_CLOEXEC).ok()?);
        Some(Machine { cores, alarm, room: Room::open(cores)? })
    }

    /// Where `caller` last ran, if the daemon may run there too.
    pub fn core_of(&self, caller: &Process) -> Option<u32> {
        caller.core().filter(|core| self.cores.contains(*core))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_confined_thread_is_found_on_its_core_whatever_its_name() {
        let cores = Cores::of_process().unwrap();
        let look = move || {
            let thread = Process::open(nix::unistd::gettid().as_raw() as u32).unwrap();
            for core in (0..1024).filter(|core| cores.contains(*core)) {
                Cores::only(core).confine(Pid::from_raw(0));
                assert_eq!(thread.core(), Some(core));
            }
        };
        std::thread::Builder::new().name("a) 1 (b".into()).spawn(look).unwrap().join().unwrap();
    }
}
