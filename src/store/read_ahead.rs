//! Reading from storage on which each request takes long: few requests, large, and side by side.
//!
//! What is loaded lies in the host's cache or the device's, so this keeps no data, and nothing here
//! can make a read wrong. It is idle for as long as reads are quick.

use std::cell::Cell;
use std::ops::Range;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::thread::LocalKey;
use std::time::{Duration, Instant};
use std::{fmt, io};

use parking_lot::Mutex;
use rustc_hash::FxHashMap;

use super::Store;
use crate::blocking_pool::BlockingPool;
use crate::device::{CHUNK_BYTES, Device, Latency, Offset};
use crate::error::{Error, Result};

const CHUNKS_PER_LOAD: u64 = 8;
const MOST_LOADS: usize = 8;
/// A read that has to wait takes at least this many, as its neighbours are often wanted next.
const CHUNKS_PER_MISS: u64 = 3;
/// So many chunks in a row make a stream, which is then read half as far ahead as it has come. With
/// fewer, starting a program would fetch much that it never uses.
const STREAM: u64 = 24;
const MOST_CHUNKS_KNOWN: usize = 1 << 16;
/// After a slow read, it takes this many quick loads to believe that the storage is quick.
const DOUBT: u32 = 8;
/// Work that misses this often may need more than can be kept at once. It then waits under its locks.
const MOST_ATTEMPTS: usize = 64;

thread_local! {
    static MAY_WAIT: Cell<bool> = const { Cell::new(true) };
    static MUST_WAIT: Cell<bool> = const { Cell::new(false) };
}

pub(super) struct ReadAhead {
    device: Arc<dyn Device>,
    latency: Latency,
    doubt: AtomicU32,
    state: Mutex<State>,
    /// `None` if no thread could be started.
    pool: OnceLock<Option<BlockingPool>>,
}

#[derive(Default)]
struct State {
    chunks: FxHashMap<u64, Chunk>,
    loads: usize,
}

#[derive(Clone, Copy, Default)]
struct Chunk {
    was_wanted: bool,
    is_asked_for: bool,
    is_loaded: bool,
}

/// The error of a read that would have had to wait.
struct Missing(Arc<ReadAhead>, Range<u64>);

impl fmt::Display for Missing {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "chunks {:?} have not arrived", self.1)
    }
}

impl fmt::Debug for Missing {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl std::error::Error for Missing {}

fn missing(error: &Error) -> Option<&Missing> {
    let Error::Io(error) = error else { return None };
    error.get_ref()?.downcast_ref()
}

/// Whether a read failed only because it was [`without_waiting`].
pub(crate) fn is_missing(error: &Error) -> bool {
    missing(error).is_some()
}

fn setting<T>(flag: &'static LocalKey<Cell<bool>>, value: bool, work: impl FnOnce() -> T) -> T {
    struct Restore(&'static LocalKey<Cell<bool>>, bool);
    impl Drop for Restore {
        fn drop(&mut self) {
            self.0.set(self.1);
        }
    }
    let _restore = Restore(flag, flag.replace(value));
    work()
}

/// Within `work`, a read that would wait for slow storage fails instead. So it lets go of its locks.
pub(crate) fn without_waiting<T>(work: impl FnOnce() -> T) -> T {
    setting(&MAY_WAIT, MUST_WAIT.get(), work)
}

/// Undoes an enclosing [`without_waiting`].
pub(crate) fn with_waiting<T>(work: impl FnOnce() -> T) -> T {
    setting(&MAY_WAIT, true, work)
}

/// Runs `attempt` again each time it fails for what is missing, once that has been loaded. Where
/// the caller may not wait either, it gets the failure.
pub(crate) fn when_at_hand<T>(mut attempt: impl FnMut() -> Result<T>) -> Result<T> {
    for _ in 0..MOST_ATTEMPTS {
        let outcome = attempt();
        match outcome.as_ref().err().and_then(missing).filter(|_| MAY_WAIT.get()) {
            Some(Missing(ahead, chunks)) => ahead.load(chunks.clone())?,
            None => return outcome,
        }
    }
    setting(&MUST_WAIT, true, attempt)
}

impl Store {
    /// Has work in advance done by these threads. Otherwise the first reader that needs any starts them.
    pub fn use_pool(&self, pool: &BlockingPool) {
        self.chain().for_each(|store| _ = store.read_ahead.pool.set(Some(pool.clone())));
    }
}

impl ReadAhead {
    pub fn new(device: Arc<dyn Device>) -> Arc<Self> {
        let (doubt, state, pool) = Default::default();
        Arc::new(ReadAhead { latency: device.latency(), device, doubt, state, pool })
    }

    /// Turns read-ahead on if a read of the device was slow. One from the host's cache takes a
    /// fraction of the time allowed here.
    pub fn note_read(&self, bytes: u64, took: Duration) {
        if self.latency == Latency::Unknown && took > Duration::from_micros(700 + bytes / 400) {
            self.doubt.store(DOUBT, Relaxed);
        }
    }

    pub fn is_quick(&self) -> bool {
        self.latency != Latency::High && self.doubt.load(Relaxed) == 0
    }

    pub fn pool(&self) -> Option<&BlockingPool> {
        self.pool.get_or_init(|| BlockingPool::start().ok()).as_ref()
    }

    /// Runs `read`, which reads these bytes of the device. On slow storage it first starts reading
    /// ahead, and loads the chunks that `read` needs, or fails if this thread may not wait.
    pub fn around<T>(
        self: &Arc<Self>,
        bytes: Range<u64>,
        read: impl FnOnce() -> io::Result<T>,
    ) -> io::Result<T> {
        if self.is_quick() {
            let started = Instant::now();
            return read().inspect(|_| self.note_read(bytes.end - bytes.start, started.elapsed()));
        }
        let chunks = bytes.start / CHUNK_BYTES..bytes.end.div_ceil(CHUNK_BYTES);
        if let Some(chunks) = self.want(chunks) {
            if !MAY_WAIT.get() {
                return Err(io::Error::other(Missing(self.clone(), chunks)));
            }
            self.load(chunks)?;
        }
        read()
    }

    /// Starts on what is likely to be wanted next. Returns what to load, unless these are at hand.
    fn want(self: &Arc<Self>, chunks: Range<u64>) -> Option<Range<u64>> {
        let mut state = self.state.lock();
        let (mut is_news, mut first_missing) = (false, None);
        for number in chunks.clone() {
            let chunk = state.chunks.entry(number).or_default();
            if self.latency == Latency::High {
                // An earlier mount may have fetched it, and a full cache may have dropped it.
                chunk.is_loaded = self.device.has_cached(Offset(number * CHUNK_BYTES));
            }
            is_news |= !chunk.was_wanted && (chunk.is_asked_for || !chunk.is_loaded);
            first_missing = first_missing.or((!chunk.is_loaded).then_some(number));
            (chunk.was_wanted, chunk.is_asked_for) = (true, true);
        }
        if is_news {
            self.read_on(&mut state, chunks.end);
        }
        let (first, last) = (first_missing?, self.device.len().div_ceil(CHUNK_BYTES));
        let is_unasked = |number: &u64| state.chunks.get(number).is_none_or(|it| !it.is_asked_for);
        let more = (chunks.end..last.min(first + CHUNKS_PER_MISS)).take_while(is_unasked).count();
        Some(first..chunks.end + more as u64)
    }

    fn read_on(self: &Arc<Self>, state: &mut State, next: u64) {
        let known = |number| state.chunks.get(&number).copied().unwrap_or_default();
        let most = self.device.room_ahead() / CHUNK_BYTES;
        let behind = (0..next)
            .rev()
            .take(STREAM.max(2 * most) as usize)
            .take_while(|it| known(*it).was_wanted)
            .count() as u64;
        let ahead = if behind >= STREAM { most.min(behind / 2) } else { 0 };
        let end = (next + ahead).min(self.device.len().div_ceil(CHUNK_BYTES));
        let unasked: Vec<u64> = (next..end)
            .filter(|number| !known(*number).is_asked_for && !known(*number).is_loaded)
            .collect();
        // Ask for more only once the reader has used half of what was read ahead, so that requests
        // are large.
        if unasked.first().is_none_or(|first| first - next > ahead / 2) {
            return;
        }
        let Some(pool) = self.pool() else { return };
        let loads = unasked
            .chunk_by(|a, b| a + 1 == *b)
            .flat_map(|row| row.chunks(CHUNKS_PER_LOAD as usize));
        for load in loads.take(MOST_LOADS - state.loads) {
            load.iter()
                .for_each(|number| state.chunks.entry(*number).or_default().is_asked_for = true);
            state.loads += 1;
            let (ahead, chunks) = (Arc::downgrade(self), load[0]..load[0] + load.len() as u64);
            pool.run(move || {
                if let Some(ahead) = ahead.upgrade() {
                    // Whoever wants it will try again, and hear why it fails.
                    let _ = ahead.load(chunks);
                    ahead.state.lock().loads -= 1;
                }
            });
        }
    }

    fn load(&self, chunks: Range<u64>) -> io::Result<()> {
        let (started, bytes) = (Instant::now(), (chunks.end - chunks.start) * CHUNK_BYTES);
        self.device.load(Offset(chunks.start * CHUNK_BYTES), bytes)?;
        if started.elapsed() < Duration::from_micros(200 + bytes / 2000) {
            let _ = self.doubt.fetch_update(Relaxed, Relaxed, |doubt| doubt.checked_sub(1));
        } else {
            self.doubt.store(DOUBT, Relaxed);
        }
        let mut state = self.state.lock();
        if state.chunks.len() > MOST_CHUNKS_KNOWN {
            state.chunks.clear();
        }
        chunks.for_each(|number| state.chunks.entry(number).or_default().is_loaded = true);
        Ok(())
    }
}

#[cfg(test)]
impl Store {
    pub fn is_reading_ahead(&self) -> bool {
        self.read_ahead.state.lock().loads > 0
    }
}
