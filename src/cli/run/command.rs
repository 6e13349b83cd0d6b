//! Starting the command in the right place.

use std::ffi::OsString;
use std::io;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use nix::sys::signal::SigSet;

use super::root;
use crate::cli::failure::{Failure, Outcome};
use crate::{Error, sys};

pub(super) struct Launch<'a> {
    words: &'a [OsString],
    root: Option<root::Plan>,
    /// A working directory that the mount covers. Until it is entered again, it is the host's.
    covered: Option<PathBuf>,
    /// The signals that our caller had blocked.
    blocked: SigSet,
}

impl<'a> Launch<'a> {
    /// Call this before mounting on `dir`.
    pub fn new(words: &'a [OsString], dir: Option<&Path>, root: Option<root::Plan>) -> Self {
        let is_covered = |cwd: &PathBuf| dir.is_some_and(|dir| cwd.starts_with(dir));
        let covered = std::env::current_dir().ok().filter(is_covered);
        let blocked = SigSet::thread_get_mask().unwrap_or(SigSet::empty());
        Launch { words, root, covered, blocked }
    }

    /// Turns this process into the command. It returns only if that fails.
    pub fn exec(&self) -> Failure {
        let mut command = Command::new(&self.words[0]);
        if let Err(failure) = self.move_in(&mut command) {
            return failure;
        }
        let error = sys::with_callers_signals(command.args(&self.words[1..]), self.blocked).exec();
        // As a shell would.
        let status = if error.kind() == io::ErrorKind::NotFound { 127 } else { 126 };
        Failure::about(&self.words[0], Error::from(error)).with_status(status)
    }

    fn move_in(&self, command: &mut Command) -> Outcome<()> {
        if let Some(cwd) = &self.covered {
            std::env::set_current_dir(cwd).map_err(|error| {
                let cause =
                    "the mount covers this working directory, and the image has none to enter";
                let error = Error::from(error);
                Failure::about(cwd, format_args!("{cause} ({error}); start from another"))
            })?;
        }
        self.root.as_ref().map_or(Ok(()), |root| root.enter(command))
    }
}
