//! The command line: one file for each command, and no file system logic.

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
            Command::Cache(args) => args.run(),
            Command::Upgrade(args) => args.run(),
        }
    }
}

/// The whole of the `satchel` binary. Not part of the library's API.
#[doc(hidden)]
pub fn run_command_line() -> ExitCode {
    crate::sys::ignore_file_size_signal();
    crate::device::lock::on_long_wait(|notice| _ = failure::Failure::new(notice).report());
    let args: Vec<_> = std::env::args_os().collect();
    helper::run(&args)
        .unwrap_or_else(|| CommandLine::parse_from(args).command.run())
        .unwrap_or_else(|failure| failure.report())
}
