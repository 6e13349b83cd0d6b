use std::path::PathBuf;

use nix::errno::Errno;

use super::place::own_name;
use super::{Action, Place};
use crate::cli::failure::{About, Failure, Outcome};
use crate::store::Access;
use crate::volume::Follow;

#[derive(clap::Args)]
#[group(skip)]
pub(in crate::cli) struct Args {
    /// What to move
    from: PathBuf,
    /// Its new name, or a directory to move it into
    to: PathBuf,
}

impl Action for Args {
    const ACCESS: Access = Access::Write;

    fn run(self, place: Place<'_>) -> Outcome<()> {
        let (from, to) = (&self.from, &place.landing(&self.from, &self.to));
        let is_dir = place.find(from, Follow::No)?.is_dir();
        if own_name(from).is_none() {
            return Err(Failure::about(from, "`/`, `.` and `..` cannot be moved"));
        }
        match place.image.rename(place.absolute(from), place.absolute(to)) {
            Err(error) if is_dir && error.is(Errno::EINVAL) => {
                Err(Failure::about(from, "a directory cannot be moved into itself"))
            }
            Err(error) if error.is(Errno::EPERM) || error.is(Errno::EROFS) => {
                Err(error).about(from)
            }
            renamed => renamed.about(to),
        }
    }
}
