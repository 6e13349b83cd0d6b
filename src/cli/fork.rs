use std::path::PathBuf;
use std::process::ExitCode;

use super::failure::{About, Outcome};
use crate::image::Base;

/// Make a writable layer over a sealed image, which holds only what changes
#[derive(clap::Args)]
pub(super) struct Args {
    /// A sealed image or layer, which the new one goes on needing
    base: PathBuf,
    /// The name of the new layer
    image: PathBuf,
}

impl Args {
    pub fn run(self) -> Outcome {
        let base = Base::open(&self.base).about(&self.base)?;
        base.fork(&self.image).map(|()| ExitCode::SUCCESS).about(&self.image)
    }
}
