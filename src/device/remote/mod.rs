//! An image on a web server or in a bucket. It is only read, and only what is read is fetched.

pub(crate) mod cache;
mod http;
mod proxy;
mod s3;

use std::io;
use std::num::NonZero;
use std::ops::Range;
use std::sync::{Arc, OnceLock};
use std::time::Instant;

use lru::LruCache;
use nix::errno::Errno;
use parking_lot::{Condvar, Mutex};
use rustc_hash::FxHashSet;

use self::cache::{CacheDir, CacheFile};
use self::http::Client;
use super::{Barrier, CHUNK_BYTES, Device, FileOptions, Latency, Offset, ROOM_AHEAD};
use crate::error::Result;

const DEFAULT_MEMORY: u64 = 16 << 20;
const LEAST_CHUNKS_IN_MEMORY: NonZero<usize> = NonZero::new(16).unwrap();

pub(crate) struct RemoteDevice {
    client: Client,
    version: http::Version,
    /// Where the image starts in the object.
    start: u64,
    cache: Option<CacheFile>,
    state: Mutex<State>,
    released: Condvar,
    base: OnceLock<Arc<dyn Device>>,
}

/// By the numbers of the object's chunks.
struct State {
    /// Whole in the cache, as this process has seen for itself.
    on_disk: FxHashSet<u64>,
    /// What the cache had no room for.
    in_memory: LruCache<u64, Arc<Vec<u8>>>,
    /// A thread is fetching these, for which the others wait.
    claimed: Vec<Range<u64>>,
    /// These have had their second chance.
    distrusted: FxHashSet<u64>,
    /// The last fetch that failed. Those who waited for it fail with it, and do not each try as long.
    failed: Option<(Instant, Range<u64>, String)>,
}

impl State {
    fn has(&self, chunk: u64) -> bool {
        self.on_disk.contains(&chunk) || self.in_memory.contains(&chunk)
    }
}

impl RemoteDevice {
    pub fn open(url: &str, options: FileOptions) -> Result<Self> {
        let (client, dir) = (Client::new(url)?, CacheDir::open(true)?);
        let key = client.identity();
        let version = client.probe(dir.as_ref().and_then(|dir| dir.version_of(&key)))?;
        let chunks = (options.memory.unwrap_or(DEFAULT_MEMORY) / CHUNK_BYTES) as usize;
        let (on_disk, claimed, distrusted) = Default::default();
        let mut in_memory = LruCache::unbounded();
        in_memory.resize(
            NonZero::new(chunks)
                .max(Some(LEAST_CHUNKS_IN_MEMORY))
                .unwrap_or(LEAST_CHUNKS_IN_MEMORY),
        );
        Ok(RemoteDevice {
            cache: dir
                .filter(|_| version.is_telling())
                .and_then(|dir| dir.file(&key, url, &version).ok()),
            client,
            version,
            start: options.offset,
            state: State { on_disk, in_memory, claimed, distrusted, failed: None }.into(),
            released: Condvar::new(),
            base: OnceLock::new(),
        })
    }

    fn bytes_of(&self, chunks: Range<u64>) -> Range<u64> {
        chunks.start * CHUNK_BYTES..(chunks.end * CHUNK_BYTES).min(self.version.len)
    }

    fn chunks_of(&self, at: Offset, len: u64) -> Range<u64> {
        let start = self.start.saturating_add(at.0);
        start / CHUNK_BYTES..start.saturating_add(len).min(self.version.len).div_ceil(CHUNK_BYTES)
    }

    fn has(&self, chunk: u64) -> bool {
        if self.state.lock().has(chunk) {
            return true;
        }
        let Range { start, end } = self.bytes_of(chunk..chunk + 1);
        let is_cached =
            self.cache.as_ref().is_some_and(|cache| cache.verify(chunk, (end - start) as usize));
        self.state.lock().on_disk.extend(is_cached.then_some(chunk));
        is_cached
    }

    fn fetch(&self, chunks: Range<u64>) -> io::Result<()> {
        if chunks.clone().all(|chunk| self.has(chunk)) {
            return Ok(());
        }
        let overlaps = |other: &Range<u64>| other.start < chunks.end && chunks.start < other.end;
        let (mut state, since) = (self.state.lock(), Instant::now());
        self.released.wait_while(&mut state, |state| state.claimed.iter().any(overlaps));
        if let Some((.., why)) = state.failed.as_ref().filter(|it| it.0 > since && overlaps(&it.1))
        {
            return Err(io::Error::other(why.clone()));
        }
        state.claimed.push(chunks.clone());
        drop(state);

        let among_processes = self.cache.as_ref().map(|cache| cache.claim(chunks.clone()));
        let missing: Vec<u64> = chunks.clone().filter(|chunk| !self.has(*chunk)).collect();
        let fetched = missing.chunk_by(|a, b| a + 1 == *b).try_for_each(|row| {
            let bytes = self.bytes_of(row[0]..row[0] + row.len() as u64);
            self.client
                .fetch(&self.version, bytes, &mut |at, bytes| self.keep(at / CHUNK_BYTES, bytes))
        });
        drop(among_processes);
        let mut state = self.state.lock();
        state.claimed.retain(|claim| *claim != chunks);
        if let Err(error) = &fetched {
            state.failed = Some((Instant::now(), chunks, error.to_string()));
        }
        self.released.notify_all();
        fetched
    }

    fn keep(&self, chunk: u64, bytes: Vec<u8>) {
        if self.cache.as_ref().is_some_and(|cache| cache.store(chunk, &bytes).is_ok()) {
            self.state.lock().on_disk.insert(chunk);
        } else {
            self.state.lock().in_memory.put(chunk, Arc::new(bytes));
        }
    }

    /// Fills `buf` from within one chunk. Returns false if that is not there.
    fn read_local(&self, chunk: u64, within: usize, buf: &mut [u8]) -> bool {
        let mut state = self.state.lock();
        let (in_memory, is_on_disk) =
            (state.in_memory.get(&chunk).cloned(), state.on_disk.contains(&chunk));
        drop(state);
        if let Some(bytes) = in_memory {
            buf.copy_from_slice(&bytes[within..][..buf.len()]);
            return true;
        }
        let is_read =
            is_on_disk && self.cache.as_ref().is_some_and(|it| it.read(chunk, within, buf).is_ok());
        if is_on_disk && !is_read {
            self.state.lock().on_disk.remove(&chunk);
            self.cache.iter().for_each(CacheFile::stop_storing);
        }
        is_read
    }
}

fn read_only<T>() -> io::Result<T> {
    Err(Errno::EROFS.into())
}

impl Device for RemoteDevice {
    fn read(&self, at: Offset, mut buf: &mut [u8]) -> io::Result<()> {
        let (chunks, mut at) =
            (self.chunks_of(at, buf.len() as u64), self.start.saturating_add(at.0));
        while !buf.is_empty() && at < self.version.len {
            let chunk = at / CHUNK_BYTES;
            let len = (self.bytes_of(chunk..chunk + 1).end - at).min(buf.len() as u64) as usize;
            if self.read_local(chunk, (at % CHUNK_BYTES) as usize, &mut buf[..len]) {
                (buf, at) = (&mut buf[len..], at + len as u64);
            } else {
                self.fetch(chunk..chunks.end.min(chunk + LEAST_CHUNKS_IN_MEMORY.get() as u64 / 2))?;
            }
        }
        buf.fill(0);
        Ok(())
    }

    fn write(&self, _: Offset, _: &[u8]) -> io::Result<()> {
        read_only()
    }

    fn flush(&self, _: Barrier) -> io::Result<()> {
        Ok(())
    }

    fn len(&self) -> u64 {
        self.version.len.saturating_sub(self.start)
    }

    fn shorten(&self, _: u64) -> io::Result<()> {
        read_only()
    }

    fn punch(&self, _: Offset, _: u64) -> io::Result<()> {
        read_only()
    }

    fn reserve(&self, _: Offset, _: u64) -> io::Result<bool> {
        read_only()
    }

    fn base(&self) -> Option<Arc<dyn Device>> {
        self.base.get().cloned()
    }

    fn set_base(&self, base: Arc<dyn Device>) {
        let _ = self.base.set(base);
    }

    fn latency(&self) -> Latency {
        Latency::High
    }

    fn load(&self, at: Offset, len: u64) -> io::Result<()> {
        self.fetch(self.chunks_of(at, len))
    }

    fn has_cached(&self, at: Offset) -> bool {
        self.chunks_of(at, CHUNK_BYTES).all(|chunk| {
            self.state.lock().has(chunk)
                || self.cache.as_ref().is_some_and(|it| it.seems_to_have(chunk))
        })
    }

    fn room_ahead(&self) -> u64 {
        match &self.cache {
            Some(cache) if cache.is_storing() => ROOM_AHEAD,
            _ => ROOM_AHEAD.min(self.state.lock().in_memory.cap().get() as u64 * CHUNK_BYTES / 3),
        }
    }

    /// The bytes may have been spoilt on their way, or in the cache.
    fn distrust(&self, at: Offset) -> bool {
        let mut state = self.state.lock();
        let fresh: Vec<_> =
            self.chunks_of(at, 1).filter(|chunk| state.distrusted.insert(*chunk)).collect();
        for chunk in &fresh {
            state.on_disk.remove(chunk);
            state.in_memory.pop(chunk);
            self.cache.iter().for_each(|cache| cache.forget(*chunk));
        }
        !fresh.is_empty()
    }

    fn host_free(&self) -> Option<u64> {
        Some(0)
    }
}
