use std::path::PathBuf;
use std::process::ExitCode;

use super::failure::{About, Outcome};
use crate::Image;

/// Make an image read-only, so that it needs no lock and can be forked
#[derive(clap::Args)]
pub(super) struct Args {
    /// An image that is not in use
    image: PathBuf,
    /// Make it writable again. Its forks are lost once it has been opened for writing
    #[arg(long)]
    undo: bool,
}

impl Args {
    pub fn run(self) -> Outcome {
        let done = if self.undo { Image::unseal(&self.image) } else { Image::seal(&self.image) };
        done.map(|()| ExitCode::SUCCESS).about(&self.image)
    }
}
