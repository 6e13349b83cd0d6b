//! Threads for work that waits, and must not hold up a worker of the daemon.
//!
//! A new thread inherits its maker's core and scheduling class, so workers do not make these
//! themselves. One waits for work, and starts its successor before it begins.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::mpsc::{Receiver, Sender, channel};

use nix::sys::signal::{SigSet, SigmaskHow};
use parking_lot::Mutex;

/// More idle threads than this end.
const MOST_IDLE: usize = 3;

type Task = Box<dyn FnOnce() + Send>;

#[derive(Clone)]
pub(crate) struct BlockingPool(Sender<Task>);

struct Threads {
    queue: Mutex<Receiver<Task>>,
    idle: AtomicUsize,
}

impl BlockingPool {
    pub fn start() -> io::Result<Self> {
        let (sender, receiver) = channel();
        // The threads inherit this, and so leave all signals to those who wait for them.
        let unblocked = SigSet::all().thread_swap_mask(SigmaskHow::SIG_BLOCK)?;
        let started = Arc::new(Threads { queue: receiver.into(), idle: 0.into() }).add_thread();
        unblocked.thread_set_mask()?;
        started.map(|()| BlockingPool(sender))
    }

    pub fn run(&self, task: impl FnOnce() + Send + 'static) {
        let _ = self.0.send(Box::new(task));
    }
}

impl Threads {
    fn add_thread(self: &Arc<Self>) -> io::Result<()> {
        let pool = self.clone();
        self.idle.fetch_add(1, SeqCst);
        let started =
            std::thread::Builder::new().name("satchel-pool".into()).spawn(move || pool.serve());
        started.map(drop).inspect_err(|_| _ = self.idle.fetch_sub(1, SeqCst))
    }

    fn serve(self: Arc<Self>) {
        loop {
            let Ok(task) = self.queue.lock().recv() else { return };
            if self.idle.fetch_sub(1, SeqCst) == 1
                && let Err(error) = self.add_thread()
            {
                log::error!("could not start a thread: {error}");
            }
            task();
            if self
                .idle
                .fetch_update(SeqCst, SeqCst, |idle| (idle < MOST_IDLE).then_some(idle + 1))
                .is_err()
            {
                return;
            }
        }
    }
}
