//! A host directory as the source or the target of a transfer.
//!
//! Below the top, every call is relative to a directory's descriptor and follows no symlink. So no
//! name can lead outside, and no path is too long.

mod read;
mod write;

use std::ffi::OsStr;
use std::fs::File;
use std::os::fd::AsRawFd;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use nix::errno::Errno;
use nix::fcntl::{OFlag, openat};
use nix::sys::stat::{FileStat, Mode, fstat, stat};

pub(super) use self::read::{attributes_of, open_to_read};
pub(crate) use self::read::{measure_tree, read_tree};
pub(crate) use self::write::HostSink;
use crate::error::{Error, Result};

/// Directories further up than this are closed, to stay within the limit on descriptors.
const MOST_OPEN_DIRECTORIES: usize = 32;

const NO_FOLLOW: OFlag = OFlag::O_NOFOLLOW.union(OFlag::O_CLOEXEC);
const OPEN_DIRECTORY: OFlag = NO_FOLLOW.union(OFlag::O_DIRECTORY);

/// What two names of one host file have in common.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct FileId(libc::dev_t, libc::ino_t);

impl FileId {
    /// Follows symlinks.
    pub fn of(path: &Path) -> Option<Self> {
        stat(path).ok().as_ref().map(Self::from_stat)
    }

    fn from_stat(stat: &FileStat) -> Self {
        FileId(stat.st_dev, stat.st_ino)
    }
}

/// The directories from the top down to the current one, each with the walker's own state.
struct Descent<T> {
    levels: Vec<(Handle, T)>,
}

enum Handle {
    Open(File),
    Closed(FileId),
}

impl<T> Descent<T> {
    fn new() -> Self {
        Descent { levels: Vec::new() }
    }

    fn current(&mut self) -> Option<(&File, &mut T)> {
        match self.levels.last_mut()? {
            (Handle::Open(dir), state) => Some((dir, state)),
            (Handle::Closed(_), _) => None,
        }
    }

    fn push(&mut self, dir: File, state: T) -> Result<()> {
        self.levels.push((Handle::Open(dir), state));
        if let Some((handle, _)) = self.levels.iter_mut().nth_back(MOST_OPEN_DIRECTORIES)
            && let Handle::Open(dir) = handle
        {
            *handle = Handle::Closed(FileId::from_stat(&fstat(dir)?));
        }
        Ok(())
    }

    fn pop(&mut self) -> Result<Option<(File, T)>> {
        let Some((Handle::Open(dir), state)) = self.levels.pop() else { return Ok(None) };
        if let Some((handle, _)) = self.levels.last_mut()
            && let Handle::Closed(expected) = *handle
        {
            let parent = openat(&dir, "..", OPEN_DIRECTORY, Mode::empty())?;
            if FileId::from_stat(&fstat(&parent)?) != expected {
                return Err(Error::refused(Errno::ESTALE, "a directory was moved meanwhile"));
            }
            *handle = Handle::Open(parent.into());
        }
        Ok(Some((dir, state)))
    }
}

/// For the xattrs of what cannot be opened, which have no call that takes a directory.
fn path_through(dir: &File, name: &[u8]) -> PathBuf {
    Path::new(&format!("/proc/self/fd/{}", dir.as_raw_fd())).join(OsStr::from_bytes(name))
}
