use std::path::PathBuf;
use std::process::ExitCode;

use super::failure::{About, Outcome};
use super::progress::Progress;
use super::{size, target};
use crate::fuse::control::{self, Job};
use crate::store::Access;

/// Change the ceiling: up at any time, down while unmounted
#[derive(clap::Args)]
pub(super) struct Args {
    /// An image, or a mount point
    #[arg(value_name = "IMAGE|DIR")]
    target: PathBuf,
    /// The new ceiling, such as 512M or 10GB
    #[arg(value_parser = size::parse_volume)]
    size: u64,
}

impl Args {
    pub fn run(self) -> Outcome {
        if let Some(dir) = target::mount_of(&self.target) {
            control::submit(&dir, &Job::Grow { size: self.size }).about(&self.target)?;
        } else {
            target::with_volume(&self.target, Access::Write, |volume| {
                let progress = Progress::new();
                volume.resize(self.size, &mut |step| progress.follow(step))
            })?;
        }
        Ok(ExitCode::SUCCESS)
    }
}
