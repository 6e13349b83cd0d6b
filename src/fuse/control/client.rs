//! The command's side.

use std::os::unix::fs::MetadataExt;
use std::path::Path;

use nix::errno::Errno;
use serde::de::DeserializeOwned;

use super::{HANDLE, Handle, INFO, JOB, Job, PREFIX, Verdict, not_the_top};
use crate::error::{Error, Result};
use crate::volume::Info;

fn not_ours() -> Error {
    Error::refused(Errno::EXDEV, "not in a mounted satchel image; mount one with `satchel mount`")
}

fn explain(error: std::io::Error) -> Error {
    match error.raw_os_error().map(Errno::from_raw) {
        Some(Errno::EOPNOTSUPP | Errno::ENODATA) => not_ours(),
        Some(Errno::ENOTCONN) => Error::refused(
            Errno::ENOTCONN,
            "the daemon of this mount has gone; mount the image again",
        ),
        Some(errno) => errno.into(),
        None => error.into(),
    }
}

fn get<T: DeserializeOwned>(path: &Path, name: &str) -> Result<T> {
    let reply =
        xattr::get(path, format!("{PREFIX}{name}")).map_err(explain)?.ok_or_else(not_ours)?;
    serde_json::from_slice(&reply).map_err(|_| {
        Error::refused(
            Errno::EPROTO,
            "the daemon is another version of satchel; mount the image again",
        )
    })
}

/// The state of the mount that `dir` is in.
pub(crate) fn info(dir: &Path) -> Result<Info> {
    get(&dir.join("."), INFO)
}

pub(crate) fn ensure_top(dir: &Path) -> Result<()> {
    if dir.metadata()?.ino() == fuser::INodeNo::ROOT.0 { Ok(()) } else { Err(not_the_top()) }
}

/// A symlink is not followed.
pub(crate) fn handle_of(path: &Path) -> Result<Handle> {
    get(path, HANDLE)
}

/// Runs a job and waits for it.
pub(crate) fn submit(dir: &Path, job: &Job) -> Result<()> {
    let (dir, name) = (dir.join("."), format!("{JOB}{}", uuid::Uuid::new_v4().simple()));
    let request = serde_json::to_vec(job).map_err(std::io::Error::other)?;
    xattr::set(&dir, format!("{PREFIX}{name}"), &request).map_err(explain)?;
    get::<Verdict>(&dir, &name)?
        .map_err(|(errno, message)| Error::refused(Errno::from_raw(errno), message))
}
