//! The commands that work on an image without mounting it.

use super::failure::Outcome;

#[derive(clap::Subcommand)]
pub(super) enum Command {}

impl Command {
    pub fn run(self) -> Outcome {
        match self {}
    }
}
