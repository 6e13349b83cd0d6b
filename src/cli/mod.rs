//! The command line: one file for each command, and no file system logic.

#[cfg(feature = "net")]
mod cache;
mod check;
mod clone;
mod compact;
mod copy;
mod diff;
mod failure;
mod fork;
mod helper;
mod info;
mod logging;
mod mkfs;
mod mount;
mod offline;
mod progress;
mod resize;
mod run;
mod seal;
mod size;
mod snapshot;
mod target;
mod text;
mod umount;
mod upgrade;

use std::ffi::OsString;
use std::process::ExitCode;

use clap::{Parser, Subcommand};

use self::failure::{Failure, Outcome};
use crate::device::url::redact_within;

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
    Mount(mount::Args),
    Umount(umount::Args),
    Run(run::Args),
    Info(info::Args),
    Check(check::Args),
    #[command(flatten)]
    Offline(offline::Command),
    Resize(resize::Args),
    Compact(compact::Args),
    Clone(clone::Args),
    Snapshot(snapshot::Args),
    Seal(seal::Args),
    Fork(fork::Args),
    Copy(copy::Args),
    Diff(diff::Args),
    #[cfg(feature = "net")]
    Cache(cache::Args),
    Upgrade(upgrade::Args),
}

impl Command {
    fn run(self) -> Outcome {
        match self {
            Command::Mkfs(args) => args.run(),
            Command::Mount(args) => args.run(),
            Command::Umount(args) => args.run(),
            Command::Run(args) => args.run(),
            Command::Info(args) => args.run(),
            Command::Check(args) => args.run(),
            Command::Offline(command) => command.run(),
            Command::Resize(args) => args.run(),
            Command::Compact(args) => args.run(),
            Command::Clone(args) => args.run(),
            Command::Snapshot(args) => args.run(),
            Command::Seal(args) => args.run(),
            Command::Fork(args) => args.run(),
            Command::Copy(args) => args.run(),
            Command::Diff(args) => args.run(),
            #[cfg(feature = "net")]
            Command::Cache(args) => args.run(),
            Command::Upgrade(args) => args.run(),
        }
    }
}

/// Exits if the arguments are wrong, or ask for help.
fn parse(args: &[OsString]) -> CommandLine {
    CommandLine::try_parse_from(args).unwrap_or_else(|error| {
        let safe = redact_within(error.to_string(), args.iter().filter_map(|arg| arg.to_str()));
        if safe == error.to_string() {
            error.exit();
        }
        Failure::usage(safe.lines().next().unwrap_or_default()).exit()
    })
}

/// The whole of the `satchel` binary. Not part of the library's API.
#[doc(hidden)]
pub fn run_command_line() -> ExitCode {
    crate::sys::ignore_file_size_signal();
    crate::error::advise_on_commands();
    crate::daemons::on_long_wait(|notice| _ = Failure::new(notice).report());
    let args: Vec<_> = std::env::args_os().collect();
    helper::run(&args)
        .unwrap_or_else(|| parse(&args).command.run())
        .unwrap_or_else(|failure| failure.report())
}
