use std::path::PathBuf;

use super::{Action, Place, for_each_path};
use crate::cli::failure::{About, Outcome};
use crate::store::Access;

#[derive(clap::Args)]
#[group(skip)]
pub(in crate::cli) struct Args {
    /// Make missing parents too, and accept a directory that exists
    #[arg(short, long)]
    parents: bool,
    /// The new directories
    #[arg(value_name = "PATH", required = true)]
    paths: Vec<PathBuf>,
}

impl Action for Args {
    const ACCESS: Access = Access::Write;

    fn run(self, place: Place<'_>) -> Outcome<()> {
        for_each_path(&self.paths, |path| {
            let (image, absolute) = (place.image, place.absolute(path));
            if self.parents { image.create_dir_all(absolute) } else { image.create_dir(absolute) }
                .about(path)
        })
    }
}
