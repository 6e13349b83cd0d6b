use std::path::PathBuf;
use std::process::ExitCode;

use super::failure::{About, Outcome};
use super::size;
use crate::{CreateOptions, Image};

/// Make an empty image
#[derive(clap::Args)]
pub(super) struct Args {
    /// A new or blank file, or a block device
    image: PathBuf,
    /// The ceiling, such as 512M or 10GB [default: the length of the file or device, else 1T]
    #[arg(long, value_parser = size::parse_volume)]
    pub size: Option<u64>,
    /// Allow at most this many files [default: as many as fit]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u64).range(1..))]
    inodes: Option<u64>,
    /// A name for the volume, up to 64 bytes
    #[arg(long, short = 'L', value_name = "TEXT")]
    label: Option<String>,
    /// Take the whole size from the host now, and never give any back
    #[arg(long)]
    preallocate: bool,
    /// Format even a file that holds data
    #[arg(long, short = 'f', short_alias = 'F')]
    force: bool,
}

impl Args {
    pub fn run(self) -> Outcome {
        let Args { image, size, inodes, label, preallocate, force } = self;
        let options =
            CreateOptions { size, inodes, label: label.unwrap_or_default(), preallocate, force };
        Image::create(&image, &options).and_then(Image::close).about(&image)?;
        Ok(ExitCode::SUCCESS)
    }
}
