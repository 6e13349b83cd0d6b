//! The names and arguments by which mkfs(8), fsck(8), mount(8) and mount.fuse call this binary.

use std::ffi::OsString;
use std::fs::File;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use clap::{Parser, Subcommand};
use nix::sched::{CloneFlags, setns};

use super::failure::{About, Failure, Outcome};
use super::mount::Mount;
use super::{Command, check, mkfs, size};
use crate::fuse::{self, MountOptions};

/// The exit status of fsck(8) for bad arguments. The usual 2 would ask for a reboot.
const FSCK_USAGE: u8 = 16;

/// Runs the command, if it is in one of these forms.
pub(super) fn run(args: &[OsString]) -> Option<Outcome> {
    Some(match Path::new(args.first()?).file_name()?.to_str()? {
        "mkfs.satchel" => Mkfs::run(args),
        "fsck.satchel" => Fsck::run(args),
        "mount.satchel" | "mount.fuse.satchel" => MountHelper::parse_from(args).run(),
        _ if is_from_mount_fuse(args) => MountHelper::parse_from(args).run(),
        _ => return None,
    })
}

/// `satchel SOURCE TARGET -o OPTIONS`
fn is_from_mount_fuse(args: &[OsString]) -> bool {
    let [_, source, _, flag, _] = args else { return false };
    let is_command = |word: &str| Command::has_subcommand(word) || word == "help";
    flag == "-o" && !source.to_str().is_some_and(|word| is_command(word) || word.starts_with('-'))
}

#[derive(Parser)]
#[command(name = "mkfs.satchel", version, about = "Make an empty satchel image")]
struct Mkfs {
    #[command(flatten)]
    mkfs: mkfs::Args,
    /// The same as --size, but a plain number counts blocks of 1 KiB
    #[arg(conflicts_with = "size")]
    blocks: Option<String>,
    /// Ignored
    #[arg(short = 'q', short_alias = 'v')]
    _quiet: bool,
}

impl Mkfs {
    fn run(args: &[OsString]) -> Outcome {
        let Mkfs { mut mkfs, blocks, .. } = Mkfs::parse_from(args);
        if let Some(blocks) = blocks {
            let unit = if blocks.bytes().all(|byte| byte.is_ascii_digit()) { "K" } else { "" };
            mkfs.size = Some(size::parse_volume(&(blocks + unit)).map_err(Failure::usage)?);
        }
        mkfs.run()
    }
}

#[derive(Parser)]
#[command(name = "fsck.satchel", version, about = "Verify a satchel image", long_about = None)]
struct Fsck {
    #[command(flatten)]
    check: check::Args,
    /// The same as --repair
    #[arg(short = 'y')]
    yes: bool,
    /// Write nothing, which is the default
    #[arg(short = 'n', conflicts_with_all = ["yes", "repair"])]
    _no: bool,
    /// Also -p and -r. These only verify, as a repair may drop what is damaged
    #[arg(short = 'a', short_aliases = ['p', 'r'], action = clap::ArgAction::Count)]
    _automatic: u8,
    /// Also -v and -t. Ignored: the check is always a full one
    #[arg(short = 'f', short_aliases = ['v', 't'], action = clap::ArgAction::Count)]
    _force: u8,
}

impl Fsck {
    fn run(args: &[OsString]) -> Outcome {
        // `-C` and `-C3` ask for a progress bar, which a terminal gets anyway.
        let args = args.iter().filter(|arg| !arg.as_encoded_bytes().starts_with(b"-C"));
        match Fsck::try_parse_from(args) {
            Ok(Fsck { mut check, yes, .. }) => {
                check.repair |= yes;
                check.run()
            }
            Err(error) => {
                let _ = error.print();
                Ok(if error.use_stderr() { FSCK_USAGE.into() } else { ExitCode::SUCCESS })
            }
        }
    }
}

/// Mount a satchel image for mount(8). `satchel mount --help` lists the options
#[derive(Parser)]
#[command(name = "mount.satchel", version)]
struct MountHelper {
    /// An image file or block device
    image: PathBuf,
    /// The mount point
    dir: PathBuf,
    /// Mount options, or `remount` and the new flags; may be repeated
    #[arg(short, value_name = "OPTION,...")]
    options: Vec<String>,
    /// Ignore options that are not understood
    #[arg(short)]
    sloppy: bool,
    /// Check the options, but mount nothing
    #[arg(short)]
    fake: bool,
    /// Mount in this namespace, such as /proc/PID/ns/mnt
    #[arg(short = 'N')]
    namespace: Option<PathBuf>,
    /// Also -v. Ignored
    #[arg(short = 'n', short_alias = 'v', action = clap::ArgAction::Count)]
    _no_mtab: u8,
    /// Ignored
    #[arg(short = 't', value_name = "TYPE")]
    _type: Option<String>,
}

impl MountHelper {
    fn run(mut self) -> Outcome {
        self.options = self
            .options
            .iter()
            .flat_map(|list| fuse::split_options(list))
            .map(str::to_owned)
            .collect();
        let is_remount = self.options.iter().any(|option| option == "remount");
        let options = self.effective_options();
        let mount = Mount { image: self.image, dir: self.dir, create: false, options };
        let options = mount.parse_options()?;
        if self.fake {
            return Ok(ExitCode::SUCCESS);
        }
        if let Some(namespace) = &self.namespace {
            setns(File::open(namespace).about(namespace)?, CloneFlags::CLONE_NEWNS)
                .about(namespace)?;
        }
        if is_remount {
            fuse::remount(&mount.dir, &options).about(&mount.dir)?;
        } else if !fuse::share_mount(&mount.image, &mount.dir, &options).about(&mount.dir)? {
            mount.leave_daemon()?;
        }
        Ok(ExitCode::SUCCESS)
    }

    /// The options, after the defaults of mount(8).
    fn effective_options(&self) -> Vec<String> {
        let is_for_users = self.options.iter().any(|option| {
            matches!(option.split('=').next(), Some("user" | "users" | "owner" | "group"))
        });
        let is_trusted = nix::unistd::geteuid().is_root() && !is_for_users;
        let defaults = ["suid", "dev"].into_iter().filter(|_| is_trusted);
        // ext4's words for leaving the device as it is, which a read-only mount always does.
        let given = self.options.iter().map(|option| match option.as_str() {
            "norecovery" | "noload" => "ro",
            other => other,
        });
        let given = given.filter(|option| {
            // A remount repeats what the kernel shows of the mount.
            let is_echo = matches!(option.split('=').next(), Some("user_id" | "group_id"));
            let is_understood = || MountOptions::default().apply(option, size::parse).is_ok();
            *option != "remount" && !is_echo && (!self.sloppy || is_understood())
        });
        defaults.chain(given).map(str::to_owned).collect()
    }
}
