//! The commands, against real mounts. These need root and /dev/fuse.

#[path = "../common/mod.rs"]
mod common;

mod users;
