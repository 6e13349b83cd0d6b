//! The command line: one file for each command, and no file system logic.

mod check;
mod failure;
mod mkfs;
mod offline;
mod size;
mod text;

use std::process::ExitCode;

use clap::{Parser, Subcommand};

use self::failure::Outcome;

/// A whole POSIX file system in one ordinary file, mounted through FUSE without root
#[derive(Parser)]
#[command(name = "satchel", version)]
struct CommandLine {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    Mkfs(mkfs::Args),

    Check(check::Args),

    #[command(flatten)]
    Offline(offline::Command),
}

impl Command {
    fn run(self) -> Outcome {
        match self {
            Command::Mkfs(args) => args.run(),

            Command::Check(args) => args.run(),

            Command::Offline(command) => command.run(),
        }
    }
}

/// The whole of the `satchel` binary. Not part of the library's API.
#[doc(hidden)]
pub fn run_command_line() -> ExitCode {
    crate::sys::ignore_file_size_signal();
    CommandLine::parse().command.run().unwrap_or_else(|failure| failure.report())
}
