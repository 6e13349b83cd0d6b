use std::path::{Path, PathBuf};

use nix::errno::Errno;

use super::place::{bytes, own_name};
use super::{Action, Place, for_each_path};
use crate::cli::failure::{About, Failure, Outcome};
use crate::store::Access;

#[derive(clap::Args)]
#[group(skip)]
pub(in crate::cli) struct Args {
    /// Remove directories, with all that is in them
    #[arg(short, short_alias = 'R', long)]
    recursive: bool,
    /// Say nothing of a path that does not exist
    #[arg(short, long)]
    force: bool,
    /// What to remove; a symlink is removed itself
    #[arg(value_name = "PATH", required = true)]
    paths: Vec<PathBuf>,
}

impl Action for Args {
    const ACCESS: Access = Access::Write;

    fn run(self, place: Place<'_>) -> Outcome<()> {
        for_each_path(&self.paths, |path| self.remove(place, path))
    }
}

impl Args {
    fn remove(&self, place: Place<'_>, path: &Path) -> Outcome<()> {
        if own_name(path).is_none() && !bytes(path).is_empty() {
            return Err(Failure::about(path, "`/`, `.` and `..` cannot be removed"));
        }
        let (image, absolute) = (place.image, place.absolute(path));
        match if self.recursive { image.remove_all(absolute) } else { image.remove_file(absolute) }
        {
            Err(error) if error.is(Errno::ENOENT) && self.force => Ok(()),
            Err(error) if error.is(Errno::EISDIR) => {
                Err(Failure::about(path, "Is a directory; remove it with `rm -r`"))
            }
            removed => removed.about(path),
        }
    }
}
