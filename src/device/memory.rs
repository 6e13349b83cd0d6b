//! A sparse image in memory.

use std::collections::BTreeMap;
use std::io;
use std::ops::Range;
use std::sync::Arc;

use parking_lot::RwLock;

use super::{Barrier, Device, Offset};

const PAGE: usize = 4096;

/// Cloning is cheap: copies share pages until one of them writes.
#[derive(Default)]
pub(crate) struct MemoryDevice(RwLock<Pages>);

#[derive(Clone, Default)]
struct Pages {
    stored: BTreeMap<u64, Arc<[u8; PAGE]>>,
    len: u64,
    base: Option<Arc<dyn Device>>,
}

/// Splits a range into its page, the part of that page, and the part of the range.
fn pieces(at: Offset, len: usize) -> impl Iterator<Item = (u64, Range<usize>, Range<usize>)> {
    let mut done = 0;
    std::iter::from_fn(move || {
        let position = at.0 + done as u64;
        let within = (position % PAGE as u64) as usize;
        let count = (PAGE - within).min(len - done);
        done += count;
        (count > 0).then(|| (position / PAGE as u64, within..within + count, done - count..done))
    })
}

impl Pages {
    fn clear(&mut self, bytes: Range<u64>) {
        if bytes.is_empty() {
            return;
        }
        let pages = bytes.start / PAGE as u64..bytes.end.div_ceil(PAGE as u64);
        for number in self.stored.range(pages).map(|(number, _)| *number).collect::<Vec<_>>() {
            let base = number * PAGE as u64;
            let part = bytes.start.saturating_sub(base) as usize
                ..(bytes.end - base).min(PAGE as u64) as usize;
            if part.len() == PAGE {
                self.stored.remove(&number);
            } else if let Some(page) = self.stored.get_mut(&number) {
                Arc::make_mut(page)[part].fill(0);
            }
        }
    }
}

#[cfg(any(test, fuzzing))]
impl MemoryDevice {
    /// An empty one, for a layer.
    pub fn on(base: Arc<dyn Device>) -> Self {
        MemoryDevice(Pages { base: Some(base), ..Default::default() }.into())
    }
}

impl Clone for MemoryDevice {
    fn clone(&self) -> Self {
        MemoryDevice(RwLock::new(self.0.read().clone()))
    }
}

impl Device for MemoryDevice {
    fn read(&self, at: Offset, buf: &mut [u8]) -> io::Result<()> {
        let pages = self.0.read();
        for (number, within, part) in pieces(at, buf.len()) {
            match pages.stored.get(&number) {
                Some(page) => buf[part].copy_from_slice(&page[within]),
                None => buf[part].fill(0),
            }
        }
        Ok(())
    }

    fn write(&self, at: Offset, data: &[u8]) -> io::Result<()> {
        let mut pages = self.0.write();
        for (number, within, part) in pieces(at, data.len()) {
            let page = pages.stored.entry(number).or_insert_with(|| Arc::new([0; PAGE]));
            Arc::make_mut(page)[within].copy_from_slice(&data[part]);
        }
        pages.len = pages.len.max(at.0 + data.len() as u64);
        Ok(())
    }

    fn flush(&self, _: Barrier) -> io::Result<()> {
        Ok(())
    }

    fn len(&self) -> u64 {
        self.0.read().len
    }

    fn base(&self) -> Option<Arc<dyn Device>> {
        self.0.read().base.clone()
    }

    fn shorten(&self, len: u64) -> io::Result<()> {
        let mut pages = self.0.write();
        pages.clear(len..u64::MAX);
        pages.len = len;
        Ok(())
    }

    fn punch(&self, at: Offset, len: u64) -> io::Result<()> {
        self.0.write().clear(at.0..at.0 + len);
        Ok(())
    }

    fn reserve(&self, at: Offset, len: u64) -> io::Result<bool> {
        let mut pages = self.0.write();
        pages.len = pages.len.max(at.0 + len);
        Ok(true)
    }
}
