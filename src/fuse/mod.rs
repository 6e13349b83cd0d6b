//! Serving a volume through FUSE. This is the only module that uses `fuser`.
//!
//! # Invariants
//!
//! - A change is in the journal before its reply. Unless the mount has `-o writeback`, the only
//!   data that the kernel holds back is what was stored through a shared mapping.
//! - Each inode in a reply is pinned until the kernel's FORGET, so its number means one file.
//! - The kernel caches names, attributes and listings without a time limit. So it makes every change
//!   of a name itself, a clone's included. Snapshots are the exception: their names are not cached.
//! - No thread that holds the connection ever waits for the kernel to finish a request. If the
//!   daemon were killed then, the thread could not end, so the connection would stay open, so the
//!   request would never fail. That rules out invalidating entries or the pages of files.
//! - A worker never waits for another request: what must do so goes to the blocking pool. So does a
//!   lookup, listing or read that needs a block from storage that is known to be slow. An OPEN or a
//!   change waits for such a block on its worker.
//!
//! # Threads
//!
//! `budget` counts them before any starts.
//!
//! | name | job |
//! |---|---|
//! | `fuser-N` | The workers: each reads a request and answers it. One may follow a caller (`affinity`) |
//! | `satchel-pool` | Requests that wait for others or for slow storage, or are too long for the follower; also reading ahead |
//! | `satchel-pages` | Has the kernel write dirty pages. It alone uses the mount, and lacks the connection (`dirty_pages`) |
//! | `satchel-watcher` | Starts and ends following, and gathers the workers on a busy machine |
//! | `satchel-serving` | Waits for signals, or for `run` to let go (`ending`) |
//! | `satchel-upkeep` | The volume's checkpoints and trimming |
//! | `satchel-commit` | Its timed flushes |

mod affinity;
mod attach;
mod backlog;
mod batch;
mod budget;
mod caller;
pub(crate) mod control;
mod convert;
mod daemon;
mod data;
mod dirty_pages;
mod ending;
mod filesystem;
mod ids;
mod ioctl;
mod listing;
mod metadata;
mod names;
mod open_files;
mod options;
mod remount;
mod requests;
mod server;

pub(crate) use attach::{MountPoint, detach, detach_if_dead};
pub(crate) use budget::explain_limit;
pub(crate) use daemon::{Daemon, StartError};
pub(crate) use ending::{Lease, LeaseWatch};
pub(crate) use options::{MountOptions, Visibility, split_options};
pub(crate) use remount::{remount, share_mount};
