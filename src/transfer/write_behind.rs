//! A device whose writes go on in another thread, while the caller reads what comes next.
//!
//! They keep their order, so the bytes are the same as without it. A failure shows at a later call
//! and at all after that, which suits only an image that is thrown away if anything fails.

use std::io;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::sync::mpsc::{SyncSender, sync_channel};
use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;

use crate::device::{Barrier, Device, Offset};

const QUEUED_JOBS: usize = 64;

enum Job {
    Write(Offset, Vec<u8>),
    StartWriteback(Offset, u64),
    Answer(SyncSender<()>),
}

struct Shared {
    device: Arc<dyn Device>,
    errno: OnceLock<i32>,
    /// Buffers to use again, as fresh memory costs a page failure for each block.
    spare: Mutex<Vec<Vec<u8>>>,
}

pub(super) struct WriteBehind {
    shared: Arc<Shared>,
    jobs: SyncSender<Job>,
    len: AtomicU64,
}

impl Shared {
    fn run(&self, job: Job) -> io::Result<()> {
        match job {
            Job::Answer(asker) => drop(asker.send(())),
            _ if self.errno.get().is_some() => {}
            Job::Write(at, data) => {
                self.device.write(at, &data)?;
                self.spare.lock().push(data);
            }
            Job::StartWriteback(at, len) => self.device.start_writeback(at, len),
        }
        Ok(())
    }

    fn ensure_sound(&self) -> io::Result<()> {
        self.errno.get().map_or(Ok(()), |errno| Err(io::Error::from_raw_os_error(*errno)))
    }
}

impl WriteBehind {
    pub fn new(device: Arc<dyn Device>) -> io::Result<Self> {
        let len = device.len().into();
        let shared = Arc::new(Shared { device, errno: OnceLock::new(), spare: Mutex::default() });
        let (jobs, queue) = sync_channel(QUEUED_JOBS);
        let worker = shared.clone();
        std::thread::Builder::new().name("satchel-write".into()).spawn(move || {
            for error in queue.into_iter().filter_map(|job| worker.run(job).err()) {
                let _ = worker.errno.set(error.raw_os_error().unwrap_or(libc::EIO));
            }
        })?;
        Ok(WriteBehind { shared, jobs, len })
    }

    fn send(&self, job: Job) -> io::Result<()> {
        self.jobs.send(job).map_err(|_| io::Error::other("the writing thread has ended"))?;
        self.shared.ensure_sound()
    }

    /// The device, once all the work so far has reached it.
    fn drained(&self) -> io::Result<&dyn Device> {
        let (asker, answer) = sync_channel(1);
        let sent = self.send(Job::Answer(asker));
        let _ = answer.recv();
        sent.and(self.shared.ensure_sound()).map(|()| &*self.shared.device)
    }
}

impl Drop for WriteBehind {
    fn drop(&mut self) {
        let _ = self.drained();
    }
}

impl Device for WriteBehind {
    fn read(&self, at: Offset, buf: &mut [u8]) -> io::Result<()> {
        self.drained()?.read(at, buf)
    }

    fn write(&self, at: Offset, data: &[u8]) -> io::Result<()> {
        let mut copy = self.shared.spare.lock().pop().unwrap_or_default();
        data.clone_into(&mut copy);
        self.len.fetch_max(at.0 + data.len() as u64, SeqCst);
        self.send(Job::Write(at, copy))
    }

    fn flush(&self, barrier: Barrier) -> io::Result<()> {
        self.drained()?.flush(barrier)
    }

    fn len(&self) -> u64 {
        self.len.load(SeqCst)
    }

    fn shorten(&self, len: u64) -> io::Result<()> {
        let device = self.drained()?;
        device.shorten(len).map(|()| self.len.store(device.len(), SeqCst))
    }

    fn punch(&self, at: Offset, len: u64) -> io::Result<()> {
        self.drained()?.punch(at, len)
    }

    fn reserve(&self, at: Offset, len: u64) -> io::Result<bool> {
        self.len.fetch_max(at.0 + len, SeqCst);
        self.drained()?.reserve(at, len)
    }

    fn capacity(&self) -> Option<u64> {
        self.shared.device.capacity()
    }

    fn start_writeback(&self, at: Offset, len: u64) {
        let _ = self.send(Job::StartWriteback(at, len));
    }
}
