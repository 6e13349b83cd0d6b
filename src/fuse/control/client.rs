//! The command's side.

use std::ffi::OsStr;
use std::fs::File;
use std::os::fd::AsRawFd;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use nix::errno::Errno;
use nix::sys::stat::{Mode, SFlag, mknod};
use serde::de::DeserializeOwned;

use super::{
    COLLECT, COPY, CopyState, DETAILS, HANDLE, INFO, JOB, Job, PREFIX, Verdict, across_mounts,
    not_the_top,
};
use crate::error::{Error, Result};
use crate::transfer::diff::Details;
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

/// Returns once the daemon has all that the kernel holds unwritten.
pub(crate) fn collect_dirty_pages(dir: &Path) -> Result<()> {
    get(&dir.join("."), COLLECT)
}

/// Runs a job and waits for it.
pub(crate) fn submit(dir: &Path, job: &Job) -> Result<()> {
    verdict(dir, &post(dir, job)?)
}

/// Has the daemon write a copy of its volume into `target`. `progress` hears how many bytes of how many.
pub(crate) fn copy(dir: &Path, target: &File, mut progress: impl FnMut(u64, u64)) -> Result<()> {
    // While this is open, the mount is busy and cannot be unmounted under the copy.
    let top = File::open(dir)?;
    if top.metadata()?.dev() == target.metadata()?.dev() {
        return Err(Error::refused(
            Errno::EINVAL,
            "the copy cannot lie in the mount itself; choose a place outside it",
        ));
    }
    let name = format!("{COPY}{}.{}", target.as_raw_fd(), uuid::Uuid::new_v4().simple());
    loop {
        let CopyState { bytes, total, verdict } = get(&dir.join("."), &name)?;
        match verdict {
            Some(verdict) => return verdict.map_err(refusal),
            None => progress(bytes, total),
        }
    }
}

/// `None` unless `file` is in a mount of the caller's.
pub(crate) fn details(file: &Path, from: u64) -> Result<Option<Details>> {
    get(file, &format!("{DETAILS}{from}"))
        .or_else(|error| if error.is(Errno::EXDEV) { Ok(None) } else { Err(error) })
}

fn refusal((errno, message): (i32, String)) -> Error {
    Error::refused(Errno::from_raw(errno), message)
}

/// Copies `from`, which is not followed if it is a symlink. A failure says whether it is about `from`.
pub(crate) fn clone(from: &Path, dir: &Path, name: &OsStr) -> Result<(), (bool, Error)> {
    let source = get(from, HANDLE).map_err(|error| (true, error))?;
    let mode = from.symlink_metadata().map_err(|error| (true, explain(error)))?.mode();
    let job = post(dir, &Job::Clone { source, name: name.as_bytes().to_vec() })
        .map_err(|error| (false, if error.is(Errno::EXDEV) { across_mounts() } else { error }))?;
    // The kernel insists on getting the kind of file that it asked for.
    let to = dir.join(name);
    let made = match SFlag::from_bits_truncate(mode & libc::S_IFMT) {
        SFlag::S_IFDIR => nix::unistd::mkdir(&to, Mode::empty()),
        SFlag::S_IFLNK => nix::unistd::symlinkat(".", nix::fcntl::AT_FDCWD, &to),
        kind => mknod(&to, kind, Mode::empty(), 0),
    };
    // If the call reached the daemon and failed there, its verdict has a fuller message than the errno.
    let verdict = verdict(dir, &job);
    made.or_else(|errno| verdict.and(Err(errno.into()))).map_err(|error| (false, error))
}

/// Returns the job's name.
fn post(dir: &Path, job: &Job) -> Result<String> {
    let name = format!("{JOB}{}", uuid::Uuid::new_v4().simple());
    let request = serde_json::to_vec(job).map_err(std::io::Error::other)?;
    xattr::set(dir.join("."), format!("{PREFIX}{name}"), &request).map_err(explain)?;
    Ok(name)
}

fn verdict(dir: &Path, job: &str) -> Result<()> {
    get::<Verdict>(&dir.join("."), job)?.map_err(refusal)
}
