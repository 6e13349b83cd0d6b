use std::ffi::OsString;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use super::failure::{About, Failure, Outcome, print};
use super::{target, text};
use crate::error::Result;
use crate::format::{MAX_NAME_LEN, Timestamp};
use crate::fuse::control::{self, Job};
use crate::store::Access;
use crate::volume::{SNAPSHOTS_NAME, Snapshot, Volume};

/// Keep the whole tree as it is now, read-only under .snapshots/NAME
#[derive(clap::Args)]
pub(super) struct Args {
    #[command(subcommand)]
    action: Action,
}

#[derive(clap::Subcommand)]
enum Action {
    /// Take a snapshot
    Create(Named),
    /// List the snapshots, oldest first
    List {
        /// An image, or a mount point
        #[arg(value_name = "IMAGE|DIR")]
        target: PathBuf,
        /// Print a JSON array
        #[arg(long)]
        json: bool,
    },
    /// Delete a snapshot
    Delete(Named),
    /// Replace the tree of an unmounted image with a copy of a snapshot
    Restore(Named),
}

#[derive(clap::Args)]
struct Named {
    /// An image, or a mount point
    #[arg(value_name = "IMAGE|DIR")]
    target: PathBuf,
    /// The name of the snapshot
    name: OsString,
}

impl Args {
    pub fn run(self) -> Outcome {
        match self.action {
            Action::Create(named) => {
                named.apply(Volume::create_snapshot, Some(|name| Job::CreateSnapshot { name }))
            }
            Action::Delete(named) => {
                named.apply(Volume::delete_snapshot, Some(|name| Job::DeleteSnapshot { name }))
            }
            Action::Restore(named) => named.apply(Volume::restore_snapshot, None),
            Action::List { target, json } => list(&target, json),
        }
        .map(|()| ExitCode::SUCCESS)
    }
}

impl Named {
    fn apply(
        self,
        unmounted: fn(&Volume, &[u8]) -> Result<()>,
        mounted: Option<fn(Vec<u8>) -> Job>,
    ) -> Outcome<()> {
        let name = self.name.as_bytes();
        let outcome = match (target::mount_of(&self.target), mounted) {
            (None, _) => target::with_volume(&self.target, Access::Write, |volume| {
                Ok(unmounted(volume, name))
            })?,
            (Some(dir), Some(job)) => {
                // Enough of an overlong name for the daemon to say what is wrong with it.
                control::submit(&dir, &job(name[..name.len().min(MAX_NAME_LEN + 1)].to_vec()))
            }
            (Some(_), None) => {
                return Err(Failure::about(
                    &self.target,
                    "a mounted image cannot be restored; unmount it, and give the image",
                ));
            }
        };
        outcome.map_err(|error| {
            Failure::about(&self.target, format_args!("snapshot `{}`: {error}", text::escape(name)))
        })
    }
}

fn list(target: &Path, json: bool) -> Outcome<()> {
    let snapshots = if let Some(dir) = target::mount_of(target) {
        list_mounted(&dir).about(target)?
    } else {
        target::with_volume(target, Access::Read, Volume::snapshots)?
    };
    if json {
        let describe = |snapshot: &Snapshot| serde_json::json!({ "name": String::from_utf8_lossy(&snapshot.name), "created": text::time(snapshot.created) });
        return print(format_args!(
            "{:#}",
            snapshots.iter().map(describe).collect::<serde_json::Value>()
        ));
    }
    snapshots.iter().try_for_each(|snapshot| {
        print(format_args!("{}\t{}", text::escape(&snapshot.name), text::time(snapshot.created)))
    })
}

fn list_mounted(dir: &Path) -> Result<Vec<Snapshot>> {
    let mut snapshots = Vec::new();
    let count = control::info(dir)?.snapshots;
    control::ensure_top(dir)?;
    if count > 0 {
        for entry in dir.join(std::ffi::OsStr::from_bytes(SNAPSHOTS_NAME)).read_dir()? {
            let entry = entry?;
            let found = entry.metadata()?;
            let created = Timestamp::new(found.ctime(), found.ctime_nsec() as u32);
            snapshots.push(Snapshot {
                created: created.unwrap_or_default(),
                name: entry.file_name().into_vec(),
            });
        }
    }
    snapshots.sort();
    Ok(snapshots)
}
