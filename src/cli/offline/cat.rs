use std::path::{Path, PathBuf};

use super::show::Output;
use super::{Action, Place};
use crate::cli::failure::{About, Outcome};
use crate::store::Access;
use crate::transfer::CHUNK_BYTES;

#[derive(clap::Args)]
#[group(skip)]
pub(in crate::cli) struct Args {
    /// Files in the image
    #[arg(value_name = "PATH", required = true)]
    paths: Vec<PathBuf>,
}

impl Action for Args {
    const ACCESS: Access = Access::Read;

    fn run(self, place: Place<'_>) -> Outcome<()> {
        Output::with(|output| {
            super::for_each_path(&self.paths, |path| {
                stream(place, path, |chunk| output.bytes(chunk))
            })
        })
    }
}

/// Gives `write` all of a file, with its holes as zeros.
pub(super) fn stream(
    place: Place<'_>,
    path: &Path,
    mut write: impl FnMut(&[u8]) -> Outcome<()>,
) -> Outcome<()> {
    let file = place.image.open_file(place.absolute(path)).about(path)?;
    let (mut buffer, mut offset) = (vec![0; CHUNK_BYTES], 0);
    while let count @ 1.. = file.read_at(&mut buffer, offset).about(path)? {
        write(&buffer[..count])?;
        offset += count as u64;
    }
    Ok(())
}
