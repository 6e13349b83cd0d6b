use std::path::PathBuf;

use indicatif::{ProgressBar, ProgressStyle};
use serde_json::{Value, json};

use super::failure::{About, Failure, Outcome, print};
use super::text;
use crate::check::{self, CheckOptions, Finding, Report, Watcher};
use crate::device::FileOptions;
use crate::image::open_device;

// The exit statuses of fsck(8).
const CLEAN: u8 = 0;
const DAMAGED: u8 = 4;
const COULD_NOT_CHECK: u8 = 8;

/// Verify an image, and repair it if asked
///
/// Exits with 0 if the image is clean, 1 if it was repaired, 4 if damage is left, and 8 if it
/// could not be checked.
#[derive(clap::Args)]
pub(super) struct Args {
    /// An image that is not mounted for writing
    pub image: PathBuf,
    /// Also verify the contents of every file
    #[arg(long)]
    pub data: bool,
    /// Mend what is damaged, and say what was lost; implies --data
    #[arg(long)]
    pub repair: bool,
    /// Print the report as JSON
    #[arg(long)]
    pub json: bool,
}

/// Drawn on standard error, if that is a terminal.
struct Bar(ProgressBar);

impl Watcher for Bar {
    fn begin(&self, pass: &'static str, steps: u64) {
        self.0.reset();
        self.0.set_length(steps);
        self.0.set_message(pass);
    }

    fn advance(&self, steps: u64) {
        self.0.inc(steps);
    }
}

impl Bar {
    fn new() -> Self {
        let style = ProgressStyle::with_template("{msg:26} {wide_bar} {percent:>3}% {eta:>4}")
            .expect("the template is well formed");
        Bar(ProgressBar::no_length().with_style(style))
    }
}

impl Drop for Bar {
    fn drop(&mut self) {
        self.0.finish_and_clear();
    }
}

impl Args {
    pub fn run(self) -> Outcome {
        self.check().map(Into::into).map_err(|failure| failure.with_status(COULD_NOT_CHECK))
    }

    fn check(&self) -> Outcome<u8> {
        let options = CheckOptions { data: self.data || self.repair };
        let device = open_device(&self.image, FileOptions::default()).about(&self.image)?;
        let report = check::check_watched(device, &options, &Bar::new()).about(&self.image)?;
        let status = if report.is_clean() { CLEAN } else { DAMAGED };
        let printed = if self.json { print(to_json(&report)) } else { self.print_report(&report) };
        // The verdict matters more than whether anyone read the report.
        printed.err().as_ref().map(Failure::report);
        Ok(status)
    }

    fn print_report(&self, report: &Report) -> Outcome<()> {
        report.problems.iter().try_for_each(print_finding)?;
        let verdict = match report.problems.len() {
            0 => "clean".to_owned(),
            _ => "damaged; run `satchel check --repair`".to_owned(),
        };
        print(format_args!("{}: {verdict}", text::escape_path(&self.image)))
    }
}

fn print_finding(finding: &Finding) -> Outcome<()> {
    let what = text::one_line(&finding.what);
    if finding.paths.is_empty() {
        return print(format_args!("{}: {what}", finding.object));
    }
    finding.paths.iter().try_for_each(|path| print(format_args!("{}: {what}", text::escape(path))))
}

fn findings_to_json(findings: &[Finding]) -> Value {
    let one = |finding: &Finding| {
        let paths: Vec<_> = finding.paths.iter().map(|path| text::escape(path)).collect();
        json!({ "object": finding.object, "paths": paths, "message": finding.what })
    };
    findings.iter().map(one).collect()
}

fn to_json(report: &Report) -> Value {
    json!({ "clean": report.is_clean(), "problems": findings_to_json(&report.problems) })
}
