//! Serving a volume through FUSE. This is the only module that uses `fuser`.

mod attach;
mod batch;
mod caller;
pub(crate) mod control;
mod convert;
mod daemon;
mod data;
mod errands;
mod filesystem;
mod ioctl;
mod listing;
mod metadata;
mod options;
mod pacer;
mod remount;
mod requests;
mod server;
mod write_guard;

pub(crate) use attach::{MountPoint, detach, detach_if_dead};
pub(crate) use daemon::Daemon;
pub(crate) use options::MountOptions;
pub(crate) use remount::{remount, share_mount};
