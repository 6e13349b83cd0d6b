//! Snapshots, by name.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::time::SystemTime;

use super::Image;
use crate::error::Result;

/// A read-only copy of all files as they once were. They lie under `/.snapshots/NAME`.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Snapshot {
    /// As for a file.
    pub name: OsString,
    /// When it was taken.
    pub created: SystemTime,
}

impl Image {
    /// Takes a snapshot of one moment. It shares all data with the files, until they change.
    pub fn create_snapshot(&self, name: impl AsRef<OsStr>) -> Result<()> {
        self.volume.create_snapshot(name.as_ref().as_bytes())
    }

    /// All snapshots, the oldest first.
    pub fn snapshots(&self) -> Result<Vec<Snapshot>> {
        let all = self.volume.snapshots()?.into_iter();
        Ok(all
            .map(|it| Snapshot { name: OsString::from_vec(it.name), created: it.created.into() })
            .collect())
    }

    /// Deletes a snapshot, and frees what it alone held.
    pub fn delete_snapshot(&self, name: impl AsRef<OsStr>) -> Result<()> {
        self.volume.delete_snapshot(name.as_ref().as_bytes())
    }

    /// Replaces all files with those of a snapshot, which stays. A [`File`](super::File) that is open
    /// goes on with its old contents, as if it had been deleted.
    pub fn restore_snapshot(&mut self, name: impl AsRef<OsStr>) -> Result<()> {
        self.volume.restore_snapshot(name.as_ref().as_bytes())
    }
}
