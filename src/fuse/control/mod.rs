//! How commands talk to a running daemon: through xattrs that are in no listing.
//!
//! Unlike a socket or an ioctl, an xattr call makes the kernel check that the caller can reach the
//! inode, and setting one that the mount is writable. A job is *set* on a directory, and then run
//! by *getting* it: during a set the kernel holds the directory's lock, which the daemon needs to
//! have free when it tells the kernel of new entries.

mod client;
mod jobs;

use nix::errno::Errno;
use serde::{Deserialize, Serialize};

pub(crate) use self::client::{ensure_top, handle_of, info, submit};
pub(super) use self::jobs::Jobs;
use crate::error::Error;

pub(super) const PREFIX: &str = "system.satchel.";
const INFO: &str = "info";
const HANDLE: &str = "handle";
const JOB: &str = "job.";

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

/// Proof that a user could reach an inode through this mount.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Handle {
    inode: u64,
    signature: u64,
}

fn not_the_top() -> Error {
    Error::refused(Errno::EINVAL, "not the top of the mount; give the mount point itself")
}

/// An errno and a message.
type Verdict = Result<(), (i32, String)>;
