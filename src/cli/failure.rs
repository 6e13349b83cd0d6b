//! A failed command: one line that names the object, the cause and the remedy.

use std::fmt;
use std::io::{self, Write};
use std::path::Path;
use std::process::ExitCode;

use super::text;
use crate::error::Error;

pub(super) type Outcome<T = ExitCode> = Result<T, Failure>;

#[derive(Debug)]
pub(super) struct Failure {
    /// Empty for a quiet exit.
    message: String,
    status: u8,
}

impl Failure {
    pub fn new(message: impl fmt::Display) -> Self {
        Failure { message: message.to_string(), status: 1 }
    }

    pub fn usage(message: impl fmt::Display) -> Self {
        Self::new(message).with_status(2)
    }

    pub fn about(object: impl AsRef<Path>, cause: impl fmt::Display) -> Self {
        Self::new(format_args!("{}: {cause}", text::escape_path(object.as_ref())))
    }

    /// For a failed write to standard output. A closed pipe is no failure.
    pub fn of_output(error: io::Error) -> Self {
        match error.kind() {
            io::ErrorKind::BrokenPipe => Self::new("").with_status(0),
            _ => Self::about("standard output", Error::from(error)),
        }
    }

    pub fn with_status(self, status: u8) -> Self {
        Failure { status, ..self }
    }

    pub fn report(&self) -> ExitCode {
        if !self.message.is_empty() {
            // In one piece, as many jobs may share a log.
            let _ = io::stderr().write_all(format!("satchel: {self}\n").as_bytes());
        }
        self.status.into()
    }

    /// For a forked process, which must not return into its parent's work.
    pub fn exit(&self) -> ! {
        self.report();
        std::process::exit(self.status.into())
    }
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&text::one_line(&self.message))
    }
}

pub(super) trait About<T> {
    /// Names the object that an error is about.
    fn about(self, object: impl AsRef<Path>) -> Outcome<T>;
}

impl<T, E: Into<Error>> About<T> for Result<T, E> {
    fn about(self, object: impl AsRef<Path>) -> Outcome<T> {
        self.map_err(|error| Failure::about(object, error.into()))
    }
}

/// Prints text and a newline to standard output, without the panic of `println!`.
pub(super) fn print(text: impl fmt::Display) -> Outcome<()> {
    writeln!(io::stdout(), "{text}").map_err(Failure::of_output)
}
