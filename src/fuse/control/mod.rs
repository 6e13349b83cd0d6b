//! How commands talk to a running daemon: through xattrs that are in no listing.
//!
//! Unlike a socket or an ioctl, an xattr call makes the kernel check that the caller can reach the
//! inode, and setting one that the mount is writable. A job is *set* on a directory, and then run
//! by *getting* it, which also returns its verdict. A clone runs in between: the caller makes the
//! new name by an ordinary call, which the daemon answers with the copy. So the kernel checks that
//! call and updates its caches, as for any new name.

mod client;
mod copies;
mod covered;
mod jobs;

use nix::errno::Errno;
use serde::{Deserialize, Serialize};

pub(crate) use self::client::{
    clone, collect_dirty_pages, copy, details, ensure_top, info, submit,
};
pub(super) use self::jobs::Jobs;
use crate::error::Error;

pub(super) const PREFIX: &str = "system.satchel.";
const INFO: &str = "info";
const COLLECT: &str = "collect";
const HANDLE: &str = "handle";
const JOB: &str = "job.";
/// Followed by a descriptor of the caller's, a dot, and a name for the copy.
const COPY: &str = "copy.";
/// Followed by an offset.
const DETAILS: &str = "details.";

#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum Job {
    /// Into the directory that the job is set on. All other jobs are set on the root.
    Clone {
        source: Handle,
        name: Vec<u8>,
    },
    CreateSnapshot {
        name: Vec<u8>,
    },
    DeleteSnapshot {
        name: Vec<u8>,
    },
    Grow {
        size: u64,
    },
}

/// Proof that a thread could reach an inode through this mount.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Handle {
    inode: u64,
    signature: u64,
}

fn not_the_top() -> Error {
    Error::refused(Errno::EINVAL, "not the top of the mount; give the mount point itself")
}

fn across_mounts() -> Error {
    Error::refused(Errno::EXDEV, "a clone must stay within one mount; use `cp -a` between mounts")
}

/// An errno and a message.
type Verdict = Result<(), (i32, String)>;

/// How far a copy has got.
#[derive(Clone, Default, Serialize, Deserialize)]
struct CopyState {
    bytes: u64,
    total: u64,
    verdict: Option<Verdict>,
}

fn not_the_owner() -> Error {
    Error::refused(Errno::EPERM, "only root, or the user who mounted the image, may do that")
}

fn verdict_of<T>(outcome: &Result<T, Error>) -> Verdict {
    outcome.as_ref().map(drop).map_err(|error| (error.errno(), error.to_string()))
}
