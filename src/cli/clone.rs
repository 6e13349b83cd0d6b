use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use nix::errno::Errno;

use super::failure::{About, Failure, Outcome};
use super::target;
use crate::fuse::control::{self, Job};

/// Copy a file or a tree within one mount at once, sharing all its data
#[derive(clap::Args)]
pub(super) struct Args {
    /// A file or directory in a mounted image
    from: PathBuf,
    /// The name of the copy, in the same mount. It must not exist
    to: PathBuf,
}

impl Args {
    pub fn run(self) -> Outcome {
        let source = control::handle_of(&self.from).about(&self.from)?;
        let (Some(dir), Some(name), Err(_)) =
            (self.to.parent(), self.to.file_name(), self.to.symlink_metadata())
        else {
            return Err(Failure::about(
                &self.to,
                "it exists already; give a new name for the copy",
            ));
        };
        let dir = if dir.as_os_str().is_empty() { Path::new(".") } else { dir };
        target::push_cached_writes(dir);
        match control::submit(dir, &Job::Clone { source, name: name.as_bytes().to_vec() }) {
            Ok(()) => Ok(ExitCode::SUCCESS),
            Err(error) if error.is(Errno::EXDEV) => Err(Failure::about(
                &self.to,
                "a clone must stay within one mount; use `cp -a` between mounts",
            )),
            Err(error) => Err(error).about(&self.to),
        }
    }
}
