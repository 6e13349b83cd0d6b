//! Tars as the source or the target of a transfer.
//!
//! The `tar` crate supplies the layout of a header. Its archive reader cannot serve: it splits pax
//! records at newlines, which binary xattrs hold, and knows neither pax sparse files nor times
//! before 1970.

mod acl;
mod compression;
mod header;
mod pax;
mod read;
mod sparse;
mod write;

use nix::errno::Errno;

pub(crate) use self::compression::{Compression, Compressor};
pub(super) use self::compression::{decompress, peek};
pub(super) use self::read::{ensure_tar, explain, normalize, read_decompressed, read_tree};
pub(crate) use self::write::TarSink;
use crate::error::Error;

pub(super) const TAR_BLOCK: usize = 512;

/// The zeros that fill up the last block of `len` bytes.
fn padding(len: u64) -> usize {
    len.wrapping_neg() as usize % TAR_BLOCK
}

fn malformed(what: impl std::fmt::Display) -> Error {
    Error::refused(Errno::EINVAL, format!("the tar is damaged: {what}"))
}

fn decimal<T: std::str::FromStr>(text: &[u8]) -> Result<T, Error> {
    let number = str::from_utf8(text).ok().and_then(|text| text.parse().ok());
    number.ok_or_else(|| malformed("a number is malformed or out of range"))
}
