//! The four families of failure, and the one place where they become an errno.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::{fmt, io};

use nix::errno::Errno;

use crate::format::{BlockNo, InodeNo};

const TOO_LARGE: &str = "the operation is too large for the journal";

static SERVES_COMMANDS: AtomicBool = AtomicBool::new(false);

/// Says that this process is the `satchel` command, whose user can follow advice about flags.
pub(crate) fn advise_on_commands() {
    SERVES_COMMANDS.store(true, Relaxed);
}

/// A remedy, worded for whoever will read it.
pub(crate) fn advice(for_commands: &'static str, for_library: &'static str) -> &'static str {
    if SERVES_COMMANDS.load(Relaxed) { for_commands } else { for_library }
}

/// The result of any operation on an image.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why an operation failed.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The request cannot be granted: no such file, no space, a locked image. Nothing changed.
    #[error("{0}")]
    Refused(Refusal),
    /// The host failed to read, write or flush the image.
    #[error("{}", describe_io(.0))]
    Io(#[from] io::Error),
    /// The file is not an image that this version can open.
    #[error("{0}")]
    Unsupported(String),
    /// Part of the image is damaged.
    #[error("{0}")]
    Corrupt(Damage),
}

/// A refused request: an errno, with a reason where the errno alone would not explain it.
#[derive(Debug)]
pub struct Refusal {
    errno: Errno,
    reason: Option<String>,
}

/// What is damaged, and where.
#[derive(Debug)]
pub struct Damage {
    pub(crate) location: Location,
    pub(crate) what: &'static str,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Location {
    Block(BlockNo),
    Inode(InodeNo),
    Journal,
    VolumeTree,
    Superblocks,
    /// The image has only so many of its bytes.
    Tail {
        have: u64,
        needed: u64,
    },
}

/// What is wrong with some bytes, from a decoder that does not know where they lie.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Flaw(pub &'static str);

impl Flaw {
    pub(crate) fn at(self, location: impl Into<Location>) -> Error {
        Error::Corrupt(Damage { location: location.into(), what: self.0 })
    }

    /// Fails with `what` unless `holds`.
    pub(crate) fn unless(holds: bool, what: &'static str) -> Result<(), Flaw> {
        if holds { Ok(()) } else { Err(Flaw(what)) }
    }
}

impl Error {
    /// The errno that a kernel file system would give for this failure.
    pub fn errno(&self) -> i32 {
        match self {
            Error::Refused(refusal) => refusal.errno as i32,
            Error::Io(error) => match error.raw_os_error() {
                Some(libc::ENOSPC | libc::EFBIG) => libc::ENOSPC,
                Some(libc::EDQUOT) => libc::EDQUOT,
                _ => libc::EIO,
            },
            Error::Unsupported(_) => libc::EINVAL,
            Error::Corrupt(_) => libc::EIO,
        }
    }

    pub(crate) fn refused(errno: Errno, reason: impl Into<String>) -> Self {
        Error::Refused(Refusal { errno, reason: Some(reason.into()) })
    }

    pub(crate) fn is(&self, errno: Errno) -> bool {
        self.errno() == errno as i32
    }

    /// A refusal with the same errno, and other words.
    pub(crate) fn reworded(self, words: impl FnOnce(&Error) -> String) -> Self {
        Self::refused(Errno::from_raw(self.errno()), words(&self))
    }

    /// A failure of a base, as the layer above it tells of it.
    pub(crate) fn seen_from_above(self) -> Self {
        match self {
            Error::Corrupt(Damage { location: Location::Block(at), what }) => {
                Flaw(what).at(at.seen_from_above(1))
            }
            other => other,
        }
    }

    pub(crate) fn is_corrupt(&self) -> bool {
        matches!(self, Error::Corrupt(_))
    }

    pub(crate) fn too_large_for_journal() -> Self {
        Self::refused(Errno::ENOSPC, TOO_LARGE)
    }

    /// Whether the same work could succeed in smaller transactions.
    pub(crate) fn is_too_large_for_journal(&self) -> bool {
        matches!(self, Error::Refused(refusal) if refusal.reason.as_deref() == Some(TOO_LARGE))
    }

    /// Whether the volume or its host has run out of room.
    pub(crate) fn is_full(&self) -> bool {
        self.is(Errno::ENOSPC) || self.is(Errno::EDQUOT)
    }
}

fn describe_io(error: &io::Error) -> String {
    match error.raw_os_error() {
        Some(code) => Errno::from_raw(code).desc().to_owned(),
        None => error.to_string(),
    }
}

impl From<Errno> for Error {
    fn from(errno: Errno) -> Self {
        Error::Refused(Refusal { errno, reason: None })
    }
}

impl From<Error> for io::Error {
    fn from(error: Error) -> Self {
        match error {
            Error::Io(error) => error,
            Error::Refused(Refusal { errno, reason: None }) => errno.into(),
            other => io::Error::new(io::Error::from_raw_os_error(other.errno()).kind(), other),
        }
    }
}

impl From<BlockNo> for Location {
    fn from(block: BlockNo) -> Self {
        Location::Block(block)
    }
}

impl From<InodeNo> for Location {
    fn from(inode: InodeNo) -> Self {
        Location::Inode(inode)
    }
}

impl fmt::Display for Refusal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.reason.as_deref().unwrap_or(self.errno.desc()))
    }
}

impl fmt::Display for Location {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Location::Block(block) if block.depth() > 1 => {
                write!(f, "block {} of the base {} layers down", block.local(), block.depth())
            }
            Location::Block(block) if block.is_inherited() => {
                write!(f, "block {} of the base", block.local())
            }
            Location::Block(block) => write!(f, "block {block}"),
            Location::Inode(inode) => write!(f, "inode {inode}"),
            Location::Journal => f.write_str("the journal"),
            Location::VolumeTree => f.write_str("a volume-wide tree"),
            Location::Superblocks => f.write_str("both superblocks"),
            Location::Tail { have, needed } => write!(f, "it has {have} of {needed} bytes"),
        }
    }
}

impl fmt::Display for Damage {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Damage { location, what } = self;
        let remedy = match location {
            Location::Tail { .. } => {
                return write!(f, "{what}: {location}; copy it again from its source");
            }
            Location::Superblocks => {
                return write!(f, "{location} are {what}; restore the image from a copy");
            }
            Location::Block(block) if block.is_inherited() => "restore the base from a copy",
            _ => advice("run `satchel check --repair`", "the `satchel` command can repair it"),
        };
        write!(f, "{location} is damaged: {what}; {remedy}")
    }
}
