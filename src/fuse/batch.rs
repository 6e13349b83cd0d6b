//! Small writes from the kernel's cache, taken together.
//!
//! The kernel sends scattered dirty pages one request each, many at once. Rather than queue for the
//! file's lock, a worker leaves its write with the one that is writing that file already.

use std::collections::hash_map::Entry;
use std::sync::Arc;

use fuser::ReplyWrite;
use parking_lot::Mutex;
use rustc_hash::FxHashMap;

use super::data::Write;
use super::server::Server;
use crate::format::InodeNo;

/// Longer writes gain nothing, and would cost a copy.
pub(super) const LONGEST_BATCHED: usize = 16 << 10;

/// For each file that a worker is writing, what has been left with it.
#[derive(Default)]
pub(super) struct Batches(Mutex<FxHashMap<InodeNo, Vec<Waiting>>>);

struct Waiting {
    write: Write,
    data: Vec<u8>,
    reply: ReplyWrite,
}

impl Batches {
    /// What is waiting. If that is nothing, the caller is no longer the file's writer.
    fn take(&self, file: InodeNo) -> Option<Vec<Waiting>> {
        let mut files = self.0.lock();
        let waiting = files.remove(&file).filter(|waiting| !waiting.is_empty())?;
        files.insert(file, Vec::new());
        Some(waiting)
    }
}

impl Server {
    pub fn write_in_batch(self: &Arc<Self>, write: Write, data: &[u8], reply: ReplyWrite) {
        let Write { file, stamping, .. } = write;
        match self.batches.0.lock().entry(file) {
            Entry::Occupied(mut waiting) => {
                return waiting.get_mut().push(Waiting { write, data: data.to_vec(), reply });
            }
            Entry::Vacant(idle) => _ = idle.insert(Vec::new()),
        }
        self.write_cached(write, data, reply);
        while let Some(batch) = self.batches.take(file) {
            let mut pieces: Vec<_> =
                batch.iter().map(|waiting| (waiting.write.offset, &waiting.data[..])).collect();
            let is_written = pieces.len() > 1
                && self.volume.write_scattered(file, &mut pieces, stamping).unwrap_or(false);
            for Waiting { write, data, reply } in batch {
                if is_written {
                    self.reply_written(write, data.len(), Ok(()), reply);
                    self.dirty_pages.end_write(&data);
                } else {
                    // Alone, each write gets its own verdict.
                    self.write_cached(write, &data, reply);
                }
            }
        }
    }
}
