use super::failure::{Failure, Outcome};

/// Verify an image
#[derive(clap::Args)]
pub(super) struct Args {}

impl Args {
    pub fn run(self) -> Outcome {
        Err(Failure::new("check is not built yet").with_status(8))
    }
}
