//! A crash-safe POSIX file system in one ordinary file.
//!
//! [`Image`] opens an image, or a volume in memory, and works on it by path. It needs no mount
//! and no privileges.
//!
//! ```
//! use std::io::Read;
//!
//! let image = satchelfs::Image::in_memory(64 << 20)?;
//! image.create_dir_all("/etc/app")?;
//! image.write("/etc/app/config", "answer = 42")?;
//! image.symlink("/etc/app", "/current")?;
//!
//! let mut text = String::new();
//! image.open_file("/current/config")?.read_to_string(&mut text)?;
//! assert_eq!(text, "answer = 42");
//! image.close()?;
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! Two Cargo features are on by default. `cli` is the `satchel` command, with FUSE, tars and all else
//! that only it needs. `net` opens `http://`, `https://` and `s3://` URLs.

// Much of the lower layers serves only the command. The default build finds what is truly unused.
#![cfg_attr(not(all(feature = "cli", feature = "net")), allow(dead_code, unused_imports))]

// The layers. Each uses only those above it.
mod blocking_pool;
mod error;
mod size;
mod sys;

mod daemons;

mod device;

mod format;

mod store;

mod alloc;

mod tree;

mod data;

mod volume;

mod check;

mod image;

#[cfg(feature = "cli")]
mod transfer;

#[cfg(feature = "cli")]
mod fuse;

#[cfg(feature = "cli")]
mod cli;

#[cfg(test)]
mod simulation;

#[cfg(fuzzing)]
#[doc(hidden)]
pub use check::testbed::fuzz;
#[cfg(feature = "cli")]
pub use cli::run_command_line;
pub use error::{Damage, Error, Refusal, Result};
pub use format::FileKind;
pub use image::{CreateOptions, DirEntry, File, Image, Metadata, Problem, Snapshot};
