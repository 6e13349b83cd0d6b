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

// The layers. Each uses only those above it.
mod blocking_pool;
mod error;
mod size;
mod sys;

mod device;

mod format;

mod store;

mod alloc;

mod tree;

mod data;

mod volume;

mod image;

mod check;
mod transfer;

mod fuse;

mod cli;

#[cfg(test)]
mod trials;

#[cfg(fuzzing)]
#[doc(hidden)]
pub use check::testbed::fuzz;
pub use cli::run_command_line;
pub use error::{Damage, Error, Refusal, Result};
pub use format::FileKind;
pub use image::{CreateOptions, DirEntry, File, Image, Metadata};
