//! Counting the bytes of a transfer, for showing how far it has come.

use std::io::{self, Read};

use super::{Contents, FileInfo, Observer, Omission, Sink, Transfer};
use crate::error::Error;

/// Tells an observer of all that is read through it.
pub(super) struct Counted<'o, R>(pub R, pub &'o dyn Observer);

impl<R: Read> Read for Counted<'_, R> {
    fn read(&mut self, buf: &mut [u8]) -> io::Result<usize> {
        self.0.read(buf).inspect(|count| self.1.advanced(*count as u64))
    }
}

/// Adds up the data that a source has, and reads none of it.
pub(crate) fn measure(
    read_tree: impl FnOnce(&mut dyn Sink, &dyn Observer) -> Transfer,
) -> Option<u64> {
    let mut total = Total(0);
    read_tree(&mut total, &Unobserved).ok().map(|()| total.0)
}

struct Total(u64);

impl Sink for Total {
    fn add(&mut self, _: &[u8], info: &FileInfo, _: Contents<'_>) -> Transfer {
        self.0 += info.data_bytes();
        Ok(())
    }

    fn link(&mut self, _: &[u8], _: &[u8], _: &FileInfo) -> Transfer {
        Ok(())
    }

    fn finish(&mut self) -> Transfer {
        Ok(())
    }
}

pub(super) struct Unobserved;

impl Observer for Unobserved {
    fn advanced(&self, _: u64) {}

    fn omitted(&self, _: Omission, _: &[u8], _: &Error) {}
}

/// For a first pass, whose warnings the second will repeat.
pub(super) struct ProgressOnly<'o>(pub &'o dyn Observer);

impl Observer for ProgressOnly<'_> {
    fn advanced(&self, bytes: u64) {
        self.0.advanced(bytes);
    }

    fn omitted(&self, _: Omission, _: &[u8], _: &Error) {}
}
