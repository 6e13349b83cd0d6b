use std::process::ExitCode;

use serde_json::{Value, json};

use super::failure::{About, Failure, Outcome, print};
use super::{size, text};
use crate::device::remote::cache::{CacheDir, Cached};

/// Show or empty the local cache of images that were read from URLs
#[derive(clap::Args)]
pub(super) struct Args {
    #[command(subcommand)]
    action: Action,
}

#[derive(clap::Subcommand)]
enum Action {
    /// Show where it is, and what it holds
    Info {
        /// Print one JSON object
        #[arg(long)]
        json: bool,
    },
    /// Remove all of it. Mounts that use it go on working
    Clear,
}

impl Args {
    pub fn run(self) -> Outcome {
        let path = CacheDir::path()
            .ok_or_else(|| Failure::new("there is no cache; set XDG_CACHE_HOME or HOME"))?;
        let dir = CacheDir::open(false).map_err(Failure::new)?;
        let files = dir.as_ref().map(CacheDir::files).unwrap_or_default();
        let (bytes, limit) =
            (files.iter().map(Cached::bytes).sum(), CacheDir::limit().map_err(Failure::new)?);
        let images =
            files.iter().map(|cached| (cached.origin().unwrap_or_default(), cached.bytes()));
        match self.action {
            Action::Clear => files.iter().try_for_each(Cached::remove).about(&path)?,
            Action::Info { json: true } => {
                let one = |((url, len), bytes)| json!({"url": url, "image_bytes": len, "cached_bytes": bytes});
                let images: Value = images.map(one).collect();
                print(
                    json!({"path": text::escape_path(&path), "bytes": bytes, "limit_bytes": limit, "images": images}),
                )?
            }
            Action::Info { json: false } => {
                print(format_args!(
                    "{}: {} of at most {}",
                    text::escape_path(&path),
                    size::show(bytes),
                    size::show(limit)
                ))?;
                for ((url, len), bytes) in images {
                    print(format_args!(
                        "{:>11} of {:<11} {}",
                        size::show(bytes),
                        size::show(len),
                        text::one_line(&url)
                    ))?;
                }
            }
        }
        Ok(ExitCode::SUCCESS)
    }
}
