//! The commands, against real mounts. These need root and /dev/fuse.

#[path = "../common/mod.rs"]
mod common;

mod affinity;
mod bad_input;
mod cached_pages;
mod clones;
mod compressed;
mod containers;
mod copies;
mod crashes;
mod exact;
mod faults;
mod files;
mod guide;
mod hosts;
mod job_control;
mod layers;
mod life_cycle;
mod limits;
mod locking;
mod options;
mod private;
mod programs;
mod root;
mod run;
mod snapshots;
mod space;
mod support;
mod users;
