//! Copying trees between a volume, host directories and tars. Nothing here prints.
//!
//! A source describes each file to a [`Sink`], so any source can feed any sink. The paths between
//! them are relative to the top of the tree, have no `.`, `..` or empty name, and are empty for the
//! top itself. No walk recurses, so depth costs no stack.

pub(crate) mod diff;
mod digest;
mod exclusion;
mod flatten;
pub(crate) mod host;
pub(crate) mod image;
mod measure;
mod oci;
mod pack;
pub(crate) mod tar;
#[cfg(test)]
mod tests;
mod write_behind;

use std::ops::Range;

use serde::{Deserialize, Serialize};

pub(crate) use self::exclusion::Exclusions;
use self::measure::Counted;
pub(crate) use self::measure::measure;
pub(crate) use self::pack::{PackOptions, PackSource, pack};
use crate::error::Error;
use crate::format::{FileKind, Timestamp};
use crate::volume::Owner;

/// How much file data is moved at a time.
pub(crate) const CHUNK_BYTES: usize = 1 << 20;

/// A name and its value. ACLs are among them, in the kernel's form.
type Xattr = (Vec<u8>, Vec<u8>);

/// All of a file but its names and its data.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct FileInfo {
    #[serde(with = "KindDef")]
    pub kind: FileKind,
    pub permissions: u16,
    pub owner: Owner,
    pub atime: Timestamp,
    pub mtime: Timestamp,
    /// In the kernel's 32-bit encoding.
    pub rdev: u32,
    /// For a symlink.
    pub target: Vec<u8>,
    /// Sorted by name.
    pub xattrs: Vec<Xattr>,
    /// For a regular file.
    pub size: u64,
    /// The parts of it that are not holes: ascending, apart, none empty and none past the size.
    pub data: Vec<Range<u64>>,
}

/// [`FileKind`] is public, and its traits would be too.
#[derive(Serialize, Deserialize)]
#[serde(remote = "FileKind")]
enum KindDef {
    Fifo,
    CharDevice,
    Directory,
    BlockDevice,
    File,
    Symlink,
    Socket,
}

impl FileInfo {
    fn new(kind: FileKind, permissions: u16, owner: Owner, time: Timestamp) -> Self {
        let (target, xattrs, data) = Default::default();
        let (atime, mtime) = (time, time);
        FileInfo { kind, permissions, owner, atime, mtime, rdev: 0, target, xattrs, size: 0, data }
    }

    fn is_dir(&self) -> bool {
        self.kind == FileKind::Directory
    }

    /// Adds data that lies after all the data so far.
    fn push_data(&mut self, range: Range<u64>) {
        match self.data.last_mut() {
            _ if range.is_empty() => {}
            Some(last) if last.end == range.start => last.end = range.end,
            _ => self.data.push(range),
        }
    }

    fn data_bytes(&self) -> u64 {
        self.data.iter().map(|range| range.end - range.start).sum()
    }

    fn has_holes(&self) -> bool {
        self.data_bytes() < self.size
    }

    /// Reads the data through `buffer`, and gives `write` each piece with its offset.
    fn for_each_chunk(
        &self,
        contents: Contents<'_>,
        buffer: &mut Vec<u8>,
        mut write: impl FnMut(u64, &[u8]) -> Transfer,
    ) -> Transfer {
        buffer.resize(CHUNK_BYTES, 0);
        for range in &self.data {
            for offset in range.clone().step_by(CHUNK_BYTES) {
                let chunk = &mut buffer[..(range.end - offset).min(CHUNK_BYTES as u64) as usize];
                contents(offset, chunk).map_err(TransferError::of_source)?;
                write(offset, chunk)?;
            }
        }
        Ok(())
    }
}

/// Fills a buffer with a file's data at an offset. A sink asks for none of [`FileInfo::data`], or
/// for all in order.
pub(crate) type Contents<'a> = &'a mut dyn FnMut(u64, &mut [u8]) -> Result<(), Error>;

pub(crate) trait Sink {
    fn add(&mut self, path: &[u8], info: &FileInfo, contents: Contents<'_>) -> Transfer;

    /// Gives the file at `original` the further name `path`. Of `info`, only the attributes count.
    fn link(&mut self, path: &[u8], original: &[u8], info: &FileInfo) -> Transfer;

    /// A source that has the choice gives the names of a directory by this, and then by their bytes.
    fn rank(&self, _name: &[u8]) -> u64 {
        0
    }

    /// Whether it can take more files after the contents of one could not be read.
    fn can_skip(&self) -> bool {
        false
    }

    /// Completes what was put off, such as the attributes of directories.
    fn finish(&mut self) -> Transfer;
}

/// Hears how a transfer is going.
pub(crate) trait Observer {
    /// Asks for the total that [`Observer::advanced`] will reach. It is worked out beside the
    /// transfer, and only if anyone is watching.
    fn expect(&self, _total: Box<dyn FnOnce() -> Option<u64> + Send>) {}

    /// This much more has been read: of an archive, or else of the data of files.
    fn advanced(&self, bytes: u64);

    fn omitted(&self, what: Omission, path: &[u8], why: &Error);
}

/// What a transfer went on without, or in spite of.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Omission {
    Owner,
    Mode,
    Times,
    Xattr,
    /// All of one, or a rule.
    Acl,
    Flags,
    /// An entry of a tar that stands for no file.
    ForeignEntry,
    UnknownType,
    /// A tar's end marker is missing, or other bytes follow it.
    End,
    /// More entries follow it.
    Joined,
    /// A container image was taken as ordinary files.
    Layers,
    /// A tar cannot hold one.
    Socket,
    /// A device, FIFO or socket that the host would not make.
    SpecialFile,
    DamagedFile,
}

impl Omission {
    /// Whether a file that the target could have held is missing.
    pub fn is_failure(self) -> bool {
        matches!(self, Omission::SpecialFile | Omission::DamagedFile)
    }
}

pub(crate) type Transfer<T = ()> = Result<T, TransferError>;

/// Why a transfer stopped, and where. A plain error converts to one of the target.
#[derive(Debug)]
pub(crate) struct TransferError {
    pub side: Side,
    /// The file within the tree, if it is about one.
    pub path: Option<Vec<u8>>,
    pub error: Error,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Side {
    Source,
    Target,
}

impl TransferError {
    fn of_source(error: impl Into<Error>) -> Self {
        TransferError { side: Side::Source, path: None, error: error.into() }
    }

    fn at(mut self, path: &[u8]) -> Self {
        self.path.get_or_insert_with(|| path.to_vec());
        self
    }
}

impl<E: Into<Error>> From<E> for TransferError {
    fn from(error: E) -> Self {
        TransferError { side: Side::Target, path: None, error: error.into() }
    }
}

/// The directory of a path, and its last name.
fn split_path(path: &[u8]) -> (&[u8], &[u8]) {
    match path.iter().rposition(|byte| *byte == b'/') {
        Some(slash) => (&path[..slash], &path[slash + 1..]),
        None => (b"", path),
    }
}

fn names_of(path: &[u8]) -> impl DoubleEndedIterator<Item = &[u8]> {
    path.split(|byte| *byte == b'/').filter(|name| !name.is_empty())
}

/// Cuts `path` back to its first `dir_len` bytes, and goes down to `name` from there.
fn step_to(path: &mut Vec<u8>, dir_len: usize, name: &[u8]) {
    path.truncate(dir_len);
    if dir_len > 0 {
        path.push(b'/');
    }
    path.extend_from_slice(name);
}

/// The name that a file has until it is whole and takes the place of another.
fn interim_name(attempt: u64) -> Vec<u8> {
    format!(".satchel-new-{attempt}").into_bytes()
}

fn missing_original(original: &[u8]) -> Error {
    let why = format!("it is a hard link to {}, which is missing", original.escape_ascii());
    Error::refused(nix::errno::Errno::ENOENT, why)
}
