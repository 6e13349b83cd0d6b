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

/// Passes to syslog what the inner logger's filter lets through.
struct Syslog(env_logger::Logger);

impl Log for Syslog {
    fn enabled(&self, metadata: &Metadata<'_>) -> bool {
        self.0.enabled(metadata)
    }

    fn log(&self, record: &Record<'_>) {
        let priority = match record.level() {
            Level::Error => libc::LOG_ERR,
            Level::Warn => libc::LOG_WARNING,
            Level::Info => libc::LOG_INFO,
            Level::Debug | Level::Trace => libc::LOG_DEBUG,
        };
        if self.0.matches(record) {
            sys::syslog(priority, &text::one_line(&record.args().to_string()));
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
    let logger = builder.build();
    log::set_max_level(logger.filter());
    let _ = log::set_boxed_logger(if matches!(destination, Destination::Syslog) {
        Box::new(Syslog(logger))
    } else {
        Box::new(logger)
    });
    Ok(())
}
