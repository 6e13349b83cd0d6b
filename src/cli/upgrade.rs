use std::path::PathBuf;
use std::process::ExitCode;

use super::failure::{About, Outcome, print};
use super::text;
use crate::device::FileOptions;
use crate::format::Superblock;
use crate::image::open_device;
use crate::volume::{Settings, Volume};

/// Bring an image to the newest format, which older versions of satchel cannot open
#[derive(clap::Args)]
pub(super) struct Args {
    /// An image that is not in use
    image: PathBuf,
}

impl Args {
    pub fn run(self) -> Outcome {
        let device = open_device(&self.image, FileOptions { writable: true, ..Default::default() });
        let upgraded = device.and_then(|device| Volume::upgrade(device, Settings::default()));
        let (old, new) = (upgraded.about(&self.image)?, Superblock::NEWEST_VERSION);
        let image = text::escape_path(&self.image);
        if old == new {
            print(format_args!("{image}: already in format version {new}"))?;
        } else {
            print(format_args!("{image}: upgraded from format version {old} to {new}"))?;
        }
        Ok(ExitCode::SUCCESS)
    }
}
