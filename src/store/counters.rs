//! What the store has done since it was opened.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

#[derive(Default)]
pub(crate) struct Counter(AtomicU64);

impl Counter {
    pub fn add(&self, count: u64) {
        self.0.fetch_add(count, Relaxed);
    }

    pub fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }
}

#[derive(Default)]
pub(crate) struct Counters {
    /// From and to the image: data, metadata and journal together.
    pub bytes_read: Counter,
    pub bytes_written: Counter,
    pub transactions: Counter,
    pub flushes: Counter,
    pub checkpoints: Counter,
}
