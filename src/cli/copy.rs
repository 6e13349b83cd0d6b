use std::fs::Permissions;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::PathBuf;
use std::process::ExitCode;

use super::failure::{About, Failure, Outcome};
use super::progress::Progress;
use super::target;
use crate::Image;
use crate::device::mount_table;
use crate::error::Result;
use crate::format::BLOCK_BYTES;
use crate::fuse::control;
use crate::image::{Destination, Replacement};
use crate::transfer::host::FileId;

/// Write a compact image that needs no base, from an image, a layer or a mount in use
///
/// The copy shows one moment, and keeps snapshots, sharing, compression and flags.
#[derive(clap::Args)]
pub(super) struct Args {
    /// An image, or a mount point
    #[arg(value_name = "IMAGE|DIR")]
    source: PathBuf,
    /// The new image, which gets this name once it is whole
    dest: PathBuf,
    /// Replace a file that holds data
    #[arg(long, short)]
    force: bool,
}

impl Args {
    pub fn run(self) -> Outcome {
        let Args { source, dest, force } = &self;
        if FileId::of(source).is_some_and(|id| Some(id) == FileId::of(dest)) {
            return Err(Failure::about(dest, "it is the source itself; choose another name"));
        }
        let mount = target::mount_of(source);
        let image = match &mount {
            Some(dir) => control::info(dir).and_then(|_| control::ensure_top(dir)).map(|()| None),
            None => Image::open_read_only(source).map(Some),
        };
        let image = image.about(source)?;
        let destination = Destination::claim(dest, *force).about(dest)?;
        let (new, progress) = (destination.begin().about(dest)?, Progress::new());
        // A backup is as private as its source.
        let original =
            mount.as_deref().and_then(|dir| mount_table::mount_at(&dir.canonicalize().ok()?));
        if let Ok(original) = original.as_ref().map_or(source, |mount| &mount.source).metadata() {
            let mode = new.file().metadata().about(dest)?.mode() & (original.mode() | 0o600);
            let _ = new.file().set_permissions(Permissions::from_mode(mode));
        }
        let copied = match &image {
            Some(image) => copy_image(image, &new, &progress),
            None => {
                control::copy(mount.as_deref().unwrap_or(source), new.file(), |bytes, total| {
                    progress.expect(total);
                    progress.0.set_position(bytes);
                })
            }
        };
        drop(progress);
        copied
            .map_err(|error| Failure::about(if error.is_full() { dest } else { source }, error))?;
        new.commit().map(|()| ExitCode::SUCCESS).about(dest)
    }
}

fn copy_image(image: &Image, new: &Replacement, progress: &Progress) -> Result<()> {
    progress.expect(image.volume().blocks_with_bases()? * BLOCK_BYTES);
    image.volume().duplicate(new.open()?, &mut |bytes| {
        progress.0.inc(bytes);
        Ok(())
    })
}
