//! Verifying an image, and repairing it.
//!
//! The checker has its own walk of the trees and its own reading of the invariants, so that a
//! mistake in the volume is not repeated here. It shares the decoders and the journal's replay.
//! Its time and memory follow what is in use, and never the size of the volume.

mod claims;
mod data;
mod defect;
mod inode;
mod inode_index;
mod names;
mod paths;
mod repair;
mod report;

mod space;
mod strays;
mod survey;
mod table;
#[cfg(any(test, fuzzing))]
pub(crate) mod testbed;
#[cfg(test)]
mod tests;
mod walk;

use std::sync::Arc;

use self::data::BadData;
use self::defect::{HEADER, Remedy, Subject};
use self::paths::Paths;
pub(crate) use self::repair::repair;
pub(crate) use self::report::{Finding, Report};
use self::strays::Strays;
use self::survey::Survey;
use crate::device::Device;
use crate::error::Result;
use crate::format::BLOCK_BYTES;
use crate::store::{Access, read_base_name};
use crate::volume::{Settings, Volume};

/// Each pass reads a block once, so a larger cache would gain nothing.
const CACHE_BYTES: u64 = 1 << 20;

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct CheckOptions {
    /// Also verify the contents of all files.
    pub data: bool,
}

/// Told how the work is going.
pub(crate) trait Watcher {
    /// A new pass starts, which will take this many steps.
    fn begin(&self, _pass: &'static str, _steps: u64) {}
    fn advance(&self, _steps: u64) {}
    /// A repair is about to start. It may be interrupted, so what it learns is passed on at once.
    fn found(&self, _damage: &Report) {}
    fn did(&self, _action: &Finding) {}
}

impl Watcher for () {}

/// Writes nothing. Fails only if there is no whole image to check, or the host cannot read it.
pub(crate) fn check(device: Arc<dyn Device>, options: &CheckOptions) -> Result<Report> {
    check_watched(device, options, &())
}

/// Like [`check`].
pub(crate) fn check_watched(
    device: Arc<dyn Device>,
    options: &CheckOptions,
    watcher: &dyn Watcher,
) -> Result<Report> {
    examine_with_bases(device, options, watcher).map(|examined| examined.report)
}

/// If a base is damaged in its metadata, or in data that the layer uses, the report is the base's.
fn examine_with_bases(
    device: Arc<dyn Device>,
    options: &CheckOptions,
    watcher: &dyn Watcher,
) -> Result<Examined> {
    let of_base = |report| Examined { report, ..Default::default() };
    if let Some(report) = damage_of_bases(&*device, &CheckOptions::default(), watcher)? {
        return Ok(of_base(report));
    }
    let examined = examine(device.clone(), options, watcher)?;
    let inherited =
        examined.bad.has_inherited().then(|| damage_of_bases(&*device, options, watcher));
    Ok(inherited.transpose()?.flatten().map_or(examined, of_base))
}

/// Checks the bases of a layer from the bottom up, as far as they are sound.
fn damage_of_bases(
    device: &dyn Device,
    options: &CheckOptions,
    watcher: &dyn Watcher,
) -> Result<Option<Report>> {
    let Some(base) = device.base() else { return Ok(None) };
    let mut report = check_watched(base, options, watcher)?;
    let name = read_base_name(device)?.unwrap_or_default();
    for problem in report.problems.iter_mut().filter(|_| !report.is_of_base) {
        problem.what = format!("in the base {}: {}", String::from_utf8_lossy(&name), problem.what);
    }
    Ok((!report.is_clean()).then_some(Report { is_of_base: true, ..report }))
}

#[derive(Default)]
struct Examined {
    report: Report,
    /// The files that a repair leaves in place without being sure of them.
    doubts: Vec<Finding>,
    strays: Strays,
    bad: BadData,
}

fn open(device: Arc<dyn Device>, access: Access) -> Result<Volume> {
    let settings = Settings { cache_bytes: CACHE_BYTES, commit_interval: None, fixed_time: None };
    Volume::open(device, access, settings)
}

fn examine(
    device: Arc<dyn Device>,
    options: &CheckOptions,
    watcher: &dyn Watcher,
) -> Result<Examined> {
    let volume = open(device, Access::Inspect)?;
    volume.ensure_whole()?;
    let (no_strays, mut strays) = (Strays::default(), Strays::default());
    let mut survey = Survey::of_metadata(&volume, &no_strays, watcher)?;
    if survey.defects.0.iter().any(|defect| defect.remedy != Remedy::Reopen) {
        strays = Strays::scan(&survey.source, &survey.segments, watcher)?;
        if !strays.is_empty() {
            drop(survey);
            survey = Survey::of_metadata(&volume, &strays, watcher)?;
        }
    }
    let bad = if options.data { survey.find_bad_data()? } else { BadData::default() };
    survey.conclude(bad.clone())?;
    let paths = Paths::find(&survey, survey.defects.0.iter().map(|defect| &defect.subject))?;
    let doubts = (survey.defects.0.iter().filter(|defect| defect.remedy == Remedy::Warn))
        .map(|defect| {
            paths.finding(&defect.subject, format_args!("kept as it is, but {}", defect.what))
        })
        .collect();
    Ok(Examined { report: report(&survey, &paths), doubts, strays, bad })
}

fn report(survey: &Survey<'_>, paths: &Paths) -> Report {
    let defects = &survey.defects.0;

    let mut problems: Vec<Finding> = Vec::new();
    for (index, defect) in defects.iter().enumerate() {
        let earlier = &defects[..index];
        let is_repeated = earlier
            .last()
            .is_some_and(|last| (&last.subject, &last.what) == (&defect.subject, &defect.what));
        // A lost header is wrong in all that it says.
        let is_implied = survey.is_header_lost
            && defect.subject == Subject::structure(HEADER)
            && earlier.iter().any(|other| other.subject == defect.subject);
        if !is_repeated && !is_implied {
            problems.push(paths.finding(&defect.subject, &defect.what));
        }
    }
    Report {
        problems,
        inodes: survey.inodes.count,
        used_bytes: survey.used_blocks() * BLOCK_BYTES,
        orphans: survey.inodes.orphans.len() as u64,
        has_journal: survey.source.volume.store().opened().in_use,
        is_of_base: false,
    }
}
