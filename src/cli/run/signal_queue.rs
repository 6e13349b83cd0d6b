//! Signals, read one at a time instead of acted on.

use std::cell::Cell;
use std::io;
use std::os::fd::{AsFd, BorrowedFd};

use nix::sys::signal::{SigSet, Signal};
use nix::sys::signalfd::{SfdFlags, SignalFd, siginfo};

pub(super) struct SignalQueue {
    caught: SigSet,
    queue: SignalFd,
    had_interrupt: Cell<bool>,
    had_any: Cell<bool>,
}

impl SignalQueue {
    /// Nothing arrives until [`SignalQueue::open`].
    pub fn for_all_but(spared: &[Signal]) -> io::Result<Self> {
        let mut caught = SigSet::all();
        spared.iter().for_each(|signal| caught.remove(*signal));
        let queue = SignalFd::with_flags(&caught, SfdFlags::SFD_CLOEXEC | SfdFlags::SFD_NONBLOCK)?;
        Ok(SignalQueue { caught, queue, had_interrupt: false.into(), had_any: false.into() })
    }

    /// Blocks the signals for good.
    pub fn open(&self) {
        let _ = self.caught.thread_block();
    }

    /// Does not wait.
    pub fn next(&self) -> Option<siginfo> {
        let signal = self.queue.read_signal().ok()??;
        self.had_interrupt.update(|had| had || signal.ssi_signo == Signal::SIGINT as u32);
        self.had_any.update(|had| had || signal.ssi_signo != Signal::SIGCHLD as u32);
        Some(signal)
    }

    pub fn drain(&self) {
        while self.next().is_some() {}
    }

    pub fn had_interrupt(&self) -> bool {
        self.had_interrupt.get()
    }

    /// Whether any signal but SIGCHLD has been read.
    pub fn had_any(&self) -> bool {
        self.had_any.get()
    }
}

impl AsFd for SignalQueue {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.queue.as_fd()
    }
}
