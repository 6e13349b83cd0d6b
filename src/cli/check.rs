use std::path::PathBuf;

use indicatif::{ProgressBar, ProgressStyle};
use serde_json::{Value, json};

use super::failure::{About, Outcome, print};
use super::text;
use crate::check::{self, CheckOptions, Finding, Report, Watcher};
use crate::device::FileOptions;
use crate::image::open_device;

// The exit statuses of fsck(8).
const CLEAN: u8 = 0;
const REPAIRED: u8 = 1;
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

impl Args {
    pub fn run(self) -> Outcome {
        self.check().map(Into::into).map_err(|failure| failure.with_status(COULD_NOT_CHECK))
    }

    fn check(&self) -> Outcome<u8> {
        let options = CheckOptions { data: self.data || self.repair };
        let file = FileOptions { writable: self.repair, ..Default::default() };
        let device = open_device(&self.image, file).about(&self.image)?;
        let console = Console::new(self.json);
        let (before, actions, after) = if self.repair {
            let repair = check::repair(device, &options, &console).about(&self.image)?;
            (repair.before, repair.actions, repair.after)
        } else {
            (check::check_watched(device, &options, &console).about(&self.image)?, Vec::new(), None)
        };
        console.bar.finish_and_clear();

        let now = after.as_ref().unwrap_or(&before);
        let (status, verdict) = match (now.is_clean(), after.is_some()) {
            (true, false) => (CLEAN, "clean"),
            (true, true) => (REPAIRED, "repaired"),
            (false, false) => (DAMAGED, "damaged"),
            (false, true) => (DAMAGED, "still damaged"),
        };
        if self.json {
            console.say(json!({
                "status": if status == DAMAGED { "damaged" } else { verdict },
                "problems": to_json(&before.problems),
                "actions": to_json(&actions),
                "remaining": to_json(&now.problems),
                "inodes": now.inodes,
                "used_bytes": now.used_bytes,
                "orphans": now.orphans,
                "unreplayed_journal": now.has_journal,
            }));
        } else {
            console.found(now);
            let image = text::escape_path(&self.image);
            console.say(format_args!("{image}: {verdict}; {}", summary(now, self.repair)));
        }
        Ok(status)
    }
}

fn summary(report: &Report, was_repaired: bool) -> String {
    match (report.is_clean(), was_repaired) {
        _ if report.is_of_base => {
            return "restore its base from a copy, and check again".to_owned();
        }
        (false, false) => return "run `satchel check --repair`, on a copy if you can".to_owned(),
        (false, true) => return "copy out what can be read with `satchel unpack`".to_owned(),
        (true, _) => {}
    }
    let used = indicatif::BinaryBytes(report.used_bytes);
    let mut line = format!("inodes: {}, used: {used}", report.inodes);
    if report.has_journal {
        line += "; not closed, so the next writer will replay the journal";
    }
    if report.orphans > 0 {
        line += &format!("; deletions left for the next writer: {}", report.orphans);
    }
    line
}

fn to_json(findings: &[Finding]) -> Value {
    let one = |finding: &Finding| {
        let paths: Vec<_> = finding.paths.iter().map(|path| text::escape(path)).collect();
        json!({ "object": finding.object, "paths": paths, "message": finding.what })
    };
    findings.iter().map(one).collect()
}

/// Findings on standard output as they come, and a bar on standard error if that is a terminal.
struct Console {
    bar: ProgressBar,
    is_json: bool,
    has_failed: std::cell::Cell<bool>,
}

impl Console {
    fn new(is_json: bool) -> Self {
        let style = ProgressStyle::with_template("{msg:26} {wide_bar} {percent:>3}% {eta:>4}")
            .expect("the template is well formed");
        let bar = ProgressBar::no_length()
            .with_style(style)
            .with_finish(indicatif::ProgressFinish::AndClear);
        Console { bar, is_json, has_failed: false.into() }
    }

    /// A reader that has gone stops neither a repair nor the exit status from telling the truth.
    fn say(&self, line: impl std::fmt::Display) {
        if !self.has_failed.get()
            && let Err(failure) = self.bar.suspend(|| print(line))
        {
            failure.report();
            self.has_failed.set(true);
        }
    }

    fn tell(&self, prefix: &str, finding: &Finding) {
        if self.is_json {
            return;
        }
        let what = text::one_line(&finding.what);
        if finding.paths.is_empty() {
            self.say(format_args!("{prefix}{}: {what}", finding.object));
        }
        for path in &finding.paths {
            self.say(format_args!("{prefix}{}: {what}", text::escape(path)));
        }
    }
}

impl Watcher for Console {
    fn begin(&self, pass: &'static str, steps: u64) {
        self.bar.reset();
        self.bar.set_length(steps);
        self.bar.set_message(pass);
    }

    fn advance(&self, steps: u64) {
        self.bar.inc(steps);
    }

    fn found(&self, damage: &Report) {
        damage.problems.iter().for_each(|problem| self.tell("", problem));
    }

    fn did(&self, action: &Finding) {
        self.tell("repair: ", action);
    }
}
