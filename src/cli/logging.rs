//! Where a daemon's log goes.

use std::io::Write;
use std::path::Path;

use log::{Level, Log, Metadata, Record};

use super::failure::{About, Outcome};
use super::text;
use crate::sys;

/// fuser warns of every request that is answered with its default, which is no news to a user.
const DEFAULT_FILTER: &str = "warn,fuser=error";

pub(super) enum Destination<'a> {
    StandardError,
    File(&'a Path),
    Syslog,
}

/// These would tell of signed URLs and of headers, so no filter can let them through.
const SILENCED: [&str; 2] = ["ureq", "rustls"];

struct Logger {
    /// It also writes, unless the log goes to syslog.
    filter: env_logger::Logger,
    to_syslog: bool,
}

impl Log for Logger {
    fn enabled(&self, metadata: &Metadata<'_>) -> bool {
        self.filter.enabled(metadata)
            && !SILENCED.iter().any(|it| metadata.target().starts_with(it))
    }

    fn log(&self, record: &Record<'_>) {
        let priority = match record.level() {
            Level::Error => libc::LOG_ERR,
            Level::Warn => libc::LOG_WARNING,
            Level::Info => libc::LOG_INFO,
            Level::Debug | Level::Trace => libc::LOG_DEBUG,
        };
        match self.enabled(record.metadata()) && self.filter.matches(record) {
            true if self.to_syslog => {
                sys::syslog(priority, &text::one_line(&record.args().to_string()))
            }
            true => self.filter.log(record),
            false => {}
        }
    }

    fn flush(&self) {}
}

pub(super) fn start(destination: Destination<'_>) -> Outcome<()> {
    let mut builder =
        env_logger::Builder::from_env(env_logger::Env::default().default_filter_or(DEFAULT_FILTER));
    builder.format(|line, record| {
        writeln!(
            line,
            "{} {} {}",
            line.timestamp(),
            record.level(),
            text::one_line(&record.args().to_string())
        )
    });
    if let Destination::File(path) = destination {
        let file = std::fs::File::options().create(true).append(true).open(path).about(path)?;
        builder.target(env_logger::Target::Pipe(Box::new(file)));
    }
    let filter = builder.build();
    log::set_max_level(filter.filter());
    let to_syslog = matches!(destination, Destination::Syslog);
    let _ = log::set_boxed_logger(Box::new(Logger { filter, to_syslog }));
    Ok(())
}
