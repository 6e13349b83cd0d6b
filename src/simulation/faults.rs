//! A device that fails on demand, or has bad sectors, or runs out of room as a host's disk does.

use std::collections::HashSet;
use std::io;
use std::ops::Range;
use std::panic::resume_unwind;

use nix::errno::Errno;
use parking_lot::Mutex;

use super::power::Recorder;
use crate::device::{Barrier, Device, Offset};
use crate::format::{BLOCK_BYTES, BlockNo};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Call {
    Read,
    Write,
    Flush,
    Reserve,
    Punch,
    Shorten,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Fault {
    pub call: Call,
    /// How many such calls succeed first.
    pub after: u64,
    /// How many then fail in a row.
    pub times: u64,
    /// `None` panics instead.
    pub errno: Option<Errno>,
}

/// What kind of file system holds the image.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Host {
    /// It can neither set storage aside nor punch holes.
    pub lacks_fallocate: bool,
    /// Others take at once whatever the image gives back.
    pub is_crowded: bool,
    /// See [`Device::fetches_before_writing`].
    pub is_remote: bool,
}

#[derive(Default)]
struct State {
    host: Host,
    /// Unreadable until they are written whole.
    bad: HashSet<u64>,
    fault: Option<Fault>,
    failures: u64,
    partial_writes_to_holes: u64,
    /// The host's blocks that the image occupies, and how many it may.
    stored: HashSet<u64>,
    quota: Option<usize>,
}

pub(super) struct FaultyDevice {
    pub recorder: Recorder,
    state: Mutex<State>,
}

fn blocks(at: Offset, len: u64) -> Range<u64> {
    at.0 / BLOCK_BYTES..(at.0 + len).div_ceil(BLOCK_BYTES)
}

impl FaultyDevice {
    pub fn new(recorder: Recorder) -> Self {
        FaultyDevice { recorder, state: Mutex::default() }
    }

    pub fn set_fault(&self, fault: Option<Fault>) {
        self.state.lock().fault = fault;
    }

    /// Lets a simulation look at the volume without using up the fault.
    pub fn without_faults<T>(&self, look: impl FnOnce() -> T) -> T {
        let fault = self.state.lock().fault.take();
        let seen = look();
        self.set_fault(fault);
        seen
    }

    /// Lets the image take only this many more blocks from the host.
    pub fn set_room(&self, blocks: Option<usize>) {
        let mut state = self.state.lock();
        state.quota = blocks.map(|blocks| state.stored.len() + blocks);
    }

    pub fn set_host(&self, host: Host) {
        self.state.lock().host = host;
    }

    /// How many of the host's blocks the image occupies.
    pub fn stored(&self) -> usize {
        self.state.lock().stored.len()
    }

    pub fn spoil(&self, at: BlockNo) {
        self.state.lock().bad.insert(at.0);
    }

    fn give_back(&self, range: Range<u64>) {
        let state = &mut *self.state.lock();
        let freed = state.stored.extract_if(|block| range.contains(block)).count();
        state.bad.retain(|block| !range.contains(block));
        if state.host.is_crowded {
            state.quota = state.quota.map(|quota| quota - freed);
        }
    }

    /// How many calls have failed.
    pub fn failures(&self) -> u64 {
        self.state.lock().failures
    }

    /// A remote host makes each of these wait.
    pub fn partial_writes_to_holes(&self) -> u64 {
        self.state.lock().partial_writes_to_holes
    }

    fn admit(&self, call: Call) -> io::Result<()> {
        let state = &mut *self.state.lock();
        match state.fault.as_mut().filter(|fault| fault.call == call && fault.times > 0) {
            Some(fault) if fault.after > 0 => fault.after -= 1,
            Some(fault) => {
                fault.times -= 1;
                state.failures += 1;
                return Err(fault.errno.unwrap_or_else(|| resume_unwind(Box::new(call))).into());
            }
            None => {}
        }
        Ok(())
    }

    /// Takes host storage for a range. If it runs out, the error holds how many bytes have some.
    fn store(&self, at: Offset, len: u64) -> Result<(), u64> {
        let mut state = self.state.lock();
        for block in blocks(at, len) {
            if !state.stored.contains(&block) && Some(state.stored.len()) == state.quota {
                state.failures += 1;
                return Err((block * BLOCK_BYTES).saturating_sub(at.0));
            }
            let is_partial = block * BLOCK_BYTES < at.0 || (block + 1) * BLOCK_BYTES > at.0 + len;
            state.partial_writes_to_holes += u64::from(state.stored.insert(block) && is_partial);
        }
        Ok(())
    }
}

impl Device for FaultyDevice {
    fn base(&self) -> Option<std::sync::Arc<dyn Device>> {
        self.recorder.base()
    }

    fn read(&self, at: Offset, buf: &mut [u8]) -> io::Result<()> {
        self.admit(Call::Read).inspect_err(|_| buf.fill(0xee))?;
        if self.state.lock().bad.iter().any(|bad| blocks(at, buf.len() as u64).contains(bad)) {
            return Err(Errno::EIO.into());
        }
        self.recorder.read(at, buf)
    }

    /// A write that fails leaves its first part behind.
    fn write(&self, at: Offset, data: &[u8]) -> io::Result<()> {
        let (landed, outcome) = match (self.store(at, data.len() as u64), self.admit(Call::Write)) {
            (Err(stored), _) => (stored as usize, Err(Errno::ENOSPC.into())),
            (_, Err(error)) => (data.len() / 1024 * 512, Err(error)),
            _ => (data.len(), Ok(())),
        };
        if landed > 0 {
            let whole = at.0.div_ceil(BLOCK_BYTES)..(at.0 + landed as u64) / BLOCK_BYTES;
            self.state.lock().bad.retain(|block| !whole.contains(block));
            self.recorder.write(at, &data[..landed])?;
        }
        outcome
    }

    fn flush(&self, barrier: Barrier) -> io::Result<()> {
        self.admit(Call::Flush).and_then(|()| self.recorder.flush(barrier))
    }

    fn fetches_before_writing(&self) -> bool {
        self.state.lock().host.is_remote
    }

    fn len(&self) -> u64 {
        self.recorder.len()
    }

    fn shorten(&self, len: u64) -> io::Result<()> {
        self.admit(Call::Shorten)?;
        self.give_back(len.div_ceil(BLOCK_BYTES)..u64::MAX);
        self.recorder.shorten(len)
    }

    fn punch(&self, at: Offset, len: u64) -> io::Result<()> {
        self.admit(Call::Punch)?;
        if self.state.lock().host.lacks_fallocate {
            return Ok(());
        }
        self.give_back(blocks(at, len));
        self.recorder.punch(at, len)
    }

    fn reserve(&self, at: Offset, len: u64) -> io::Result<bool> {
        self.admit(Call::Reserve)?;
        if self.state.lock().host.lacks_fallocate {
            if at.0 + len > self.len() {
                self.write(at + (len - 1), &[0])?;
            }
            return Ok(false);
        }
        self.store(at, len).map_err(|_| Errno::ENOSPC)?;
        self.recorder.reserve(at, len)
    }
}
