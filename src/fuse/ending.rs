//! What ends a daemon, besides an unmount.

use std::io::{self, PipeReader, PipeWriter, Read, Write};
use std::os::fd::{AsFd, AsRawFd, RawFd};

use nix::sys::signal::{SigSet, Signal};
use nix::sys::signalfd::{SfdFlags, SignalFd};

use crate::daemons::NUDGE;
use crate::sys;

const ENDING_SIGNALS: [Signal; 3] = [Signal::SIGINT, Signal::SIGTERM, Signal::SIGHUP];

/// Keeps a daemon alive, whatever signals it gets, until every process has dropped its copy or died.
pub(crate) struct Lease(PipeWriter);

/// The daemon's end of a [`Lease`].
pub(crate) struct LeaseWatch(PipeReader);

impl Lease {
    pub fn new() -> io::Result<(Lease, LeaseWatch)> {
        io::pipe().map(|(reader, writer)| (Lease(writer), LeaseWatch(reader)))
    }

    /// Says whether processes may be running that count on the mount. If the lease is lost while they
    /// do, the daemon leaves its mount in place, dead, so that they cannot write to the bare directory.
    pub fn set_in_use(&self, in_use: bool) {
        let _ = (&self.0).write_all(&[in_use.into()]);
    }
}

impl LeaseWatch {
    pub fn await_drop(&self) {
        let _ = io::copy(&mut &self.0, &mut io::sink());
    }
}

impl AsRawFd for LeaseWatch {
    fn as_raw_fd(&self) -> RawFd {
        self.0.as_raw_fd()
    }
}

pub(super) enum Event {
    /// Another process wants to know whether the daemon is closing the image.
    Nudge,
    Signal,
    LeaseDropped {
        in_use: bool,
    },
}

pub(super) struct Events {
    signals: SignalFd,
    lease: Option<LeaseWatch>,
    in_use: bool,
}

impl Events {
    /// Call this before starting any thread, so that all inherit the blocked signals.
    pub fn watch(lease: Option<LeaseWatch>) -> io::Result<Self> {
        let ending = ENDING_SIGNALS.into_iter();
        let ending = ending.filter(|signal| lease.is_none() && !sys::was_ignored(*signal as i32));
        let watched: SigSet = ending.chain([NUDGE]).collect();
        if lease.is_some() { SigSet::all() } else { watched }.thread_block()?;
        let signals = SignalFd::with_flags(&watched, SfdFlags::SFD_CLOEXEC)?;
        Ok(Events { signals, lease, in_use: false })
    }

    pub fn next(&mut self) -> Event {
        while let Some(LeaseWatch(pipe)) = &mut self.lease
            && sys::first_readable([pipe.as_fd(), self.signals.as_fd()], None) == Some(0)
        {
            let mut said = [0];
            if pipe.read_exact(&mut said).is_err() {
                return Event::LeaseDropped { in_use: self.in_use };
            }
            self.in_use = said != [0];
        }
        match self.signals.read_signal() {
            Ok(Some(signal)) if signal.ssi_signo != NUDGE as u32 => Event::Signal,
            _ => Event::Nudge,
        }
    }
}
