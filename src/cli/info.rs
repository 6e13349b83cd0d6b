use std::path::PathBuf;
use std::process::ExitCode;

use super::failure::{About, Failure, Outcome, print};
use super::{size, target, text};
use crate::fuse::control;
use crate::store::Access;
use crate::volume::{Info, LiveInfo, Volume};

/// Show an image's size and use, and a mount's live counters
#[derive(clap::Args)]
pub(super) struct Args {
    /// An image, or a mount point
    #[arg(value_name = "IMAGE|DIR")]
    target: PathBuf,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
}

impl Args {
    pub fn run(self) -> Outcome {
        let info = match target::mount_of(&self.target) {
            Some(dir) => control::info(&dir).about(&dir)?,
            None => target::with_volume(&self.target, Access::Read, Volume::info)?,
        };
        if self.json {
            print(serde_json::to_string_pretty(&info).map_err(Failure::new)?)?;
        } else {
            let rows = volume_rows(&info).into_iter().chain(info.live.iter().flat_map(mount_rows));
            rows.map(|(name, value)| format!("{:<14}{value}", format!("{name}:")))
                .try_for_each(|row| print(row.trim_end()))?;
        }
        Ok(ExitCode::SUCCESS)
    }
}

fn volume_rows(info: &Info) -> Vec<(&'static str, String)> {
    let state = match &info.live {
        Some(LiveInfo { failure: Some(why), .. }) => {
            format!("mounted, and turned read-only: {why}")
        }
        Some(LiveInfo { read_only: true, .. }) => "mounted read-only".into(),
        Some(_) => "mounted".into(),
        None if info.needs_replay => "not closed; the next mount replays its journal".into(),
        None if info.sealed => "sealed".into(),
        None => "clean".into(),
    };
    let mut rows = vec![
        ("label", text::escape(info.label.as_bytes())),
        ("uuid", info.uuid.clone()),
        ("format", format!("version {}", info.format_version)),
        ("state", state),
        (
            "size",
            size::show(info.size_bytes) + if info.preallocated { ", preallocated" } else { "" },
        ),
        ("used", size::show(info.used_bytes)),
        ("free", size::show(info.free_bytes)),
        ("shared", size::show(info.shared_bytes)),
        ("compressed", size::show_compression(info.compressed_bytes, info.uncompressed_bytes)),
        ("journal", size::show(info.journal_bytes)),
        ("host file", size::show(info.image_bytes)),
        ("inodes", format!("{} used, {} free", info.used_inodes, info.free_inodes)),
        ("snapshots", info.snapshots.to_string()),
    ];
    rows.extend(info.base.iter().map(|name| ("base", text::escape(name.as_bytes()))));
    rows
}

fn mount_rows(live: &LiveInfo) -> Vec<(&'static str, String)> {
    let mut requests: Vec<_> = live.requests.iter().filter(|(_, count)| **count > 0).collect();
    requests.sort_by_key(|(_, count)| std::cmp::Reverse(**count));
    vec![
        ("image", text::escape(live.image.as_bytes())),
        ("daemon", format!("process {}", live.pid)),
        (
            "requests",
            requests
                .iter()
                .map(|(kind, count)| format!("{kind} {count}"))
                .collect::<Vec<_>>()
                .join(", "),
        ),
        ("cache", format!("{} hits, {} misses", live.cache_hits, live.cache_misses)),
        (
            "bytes moved",
            format!(
                "{} read, {} written",
                size::show(live.bytes_read),
                size::show(live.bytes_written)
            ),
        ),
        ("transactions", live.transactions.to_string()),
        ("flushes", live.flushes.to_string()),
        ("checkpoints", live.checkpoints.to_string()),
    ]
}
