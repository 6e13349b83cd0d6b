use std::path::{Path, PathBuf};
use std::process::ExitCode;

use super::failure::{Failure, Outcome};
use crate::fuse::control;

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
        let (Some(dir), Some(name), Err(_)) =
            (self.to.parent(), self.to.file_name(), self.to.symlink_metadata())
        else {
            return Err(Failure::about(
                &self.to,
                "it exists already; give a new name for the copy",
            ));
        };
        let dir = if dir.as_os_str().is_empty() { Path::new(".") } else { dir };
        control::clone(&self.from, dir, name).map(|()| ExitCode::SUCCESS).map_err(
            |(is_about_source, error)| {
                Failure::about(if is_about_source { &self.from } else { &self.to }, error)
            },
        )
    }
}
