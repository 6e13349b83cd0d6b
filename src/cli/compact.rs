use std::path::PathBuf;
use std::process::ExitCode;

use super::failure::{Outcome, print};
use super::progress::Progress;
use super::{size, target};
use crate::data::Level;
use crate::store::Access;
use crate::volume::Recoding;

/// Put files in order, move data down and shorten the host file
#[derive(clap::Args)]
pub(super) struct Args {
    /// An image that is not mounted
    image: PathBuf,
    /// Also compress what is plain, store equal data once, and free the frames that are mostly dead
    #[arg(long)]
    compress: bool,
    /// How hard to compress, from 1 to 22 [default: 3]
    #[arg(long, value_name = "N", value_parser = size::parse_level, requires = "compress")]
    level: Option<Level>,
    /// Also store plainly all that is compressed
    #[arg(long, conflicts_with_all = ["compress", "level"])]
    decompress: bool,
}

impl Args {
    pub fn run(self) -> Outcome {
        let recoding = match (self.compress, self.decompress) {
            (true, _) => Recoding::Compress(self.level.unwrap_or(Level::DEFAULT)),
            (_, true) => Recoding::Decompress,
            _ => Recoding::Keep,
        };
        let [before, after] = target::with_volume(&self.image, Access::Write, |volume| {
            let before = volume.store().device().len();
            let progress = Progress::new();
            volume
                .compact(recoding, &mut |step| progress.follow(step))
                .map(|()| [before, volume.store().device().len()])
        })?;
        print(format_args!(
            "the host file is {} long; it was {}",
            size::show(after),
            size::show(before)
        ))?;
        Ok(ExitCode::SUCCESS)
    }
}
