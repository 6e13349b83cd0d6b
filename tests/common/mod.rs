//! Real mounts for tests. Start with [`Sandbox::mounted`].
//!
//! Each test thread moves into a mount namespace of its own, so tests neither see nor keep alive
//! each other's mounts, and may mount over anything. Threads and commands that it starts follow it.

// Each test binary uses a part of this.
#![allow(dead_code)]

mod namespace;
mod process;

use std::cell::RefCell;
use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::rc::Rc;
use std::time::{Duration, Instant};

use nix::mount::{MntFlags, umount2};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use tempfile::TempDir;

use self::namespace::Namespace;
pub use self::process::{Ran, Running, is_running};

/// The user and group `nobody`.
pub const USER: u32 = 65534;
/// The user and group `daemon`.
pub const OTHER_USER: u32 = 1;

/// Whether the big cases run at full size.
pub fn is_soak() -> bool {
    std::env::var_os("SATCHEL_SOAK").is_some()
}

/// The size of a case: `quick` under `cargo test`, and `full` under `make soak`.
pub fn scaled<T>(quick: T, full: T) -> T {
    if is_soak() { full } else { quick }
}

/// How long anything may take before it counts as hung.
fn patience() -> Duration {
    Duration::from_secs(scaled(240, 3600))
}

#[track_caller]
pub fn wait_until(what: &str, mut is_so: impl FnMut() -> bool) {
    let start = Instant::now();
    while !is_so() {
        assert!(start.elapsed() < patience() / 4, "gave up waiting until {what}");
        pause(start);
    }
}

/// Sleeps between two looks, for longer as a wait goes on: on a slow machine, looking delays the event.
fn pause(start: Instant) {
    let (least, most) = (Duration::from_millis(2), Duration::from_millis(100));
    std::thread::sleep((start.elapsed() / 8).clamp(least, most));
}

/// A temporary directory, open to every user, for the image `img`, its mount point `mnt` and the
/// daemon's `log`. Scripts run in it, with `satchel` on their path. Dropping it removes its mounts,
/// and dropping a test's last one ends every process that the test started.
pub struct Sandbox {
    namespace: Rc<Namespace>,
    root: TempDir,
    covered: RefCell<Vec<PathBuf>>,
}

impl Sandbox {
    /// With no image yet.
    pub fn new() -> Self {
        let namespace = Namespace::enter();
        let parent = std::env::temp_dir().canonicalize().unwrap();
        let root = tempfile::Builder::new().prefix("satchel-test-").tempdir_in(parent).unwrap();
        let sandbox = Sandbox { namespace, root, covered: RefCell::default() };
        fs::set_permissions(sandbox.root(), Permissions::from_mode(0o777)).unwrap();
        for dir in ["mnt", "bin"] {
            fs::create_dir(sandbox.path(dir)).unwrap();
        }
        // Other users may have no way into the build directory.
        fs::write(sandbox.path("bin/satchel"), "").unwrap();
        namespace::bind(Path::new(env!("CARGO_BIN_EXE_satchel")), &sandbox.path("bin/satchel"));
        sandbox
    }

    /// With an image made by `satchel mkfs img ARGUMENTS`.
    #[track_caller]
    pub fn formatted(arguments: &str) -> Self {
        let sandbox = Self::new();
        sandbox.sh(&format!("satchel mkfs img {arguments}"));
        sandbox
    }

    /// With a 1 GiB image, mounted with these options (which may be none).
    #[track_caller]
    pub fn mounted(options: &str) -> Self {
        let sandbox = Self::formatted("--size 1G");
        sandbox.mount(options);
        sandbox
    }

    pub fn root(&self) -> &Path {
        self.root.path()
    }

    /// Such as `path("mnt/file")`.
    pub fn path(&self, relative: impl AsRef<Path>) -> PathBuf {
        self.root().join(relative)
    }

    /// Puts a file with this text in place of one of the machine's, for as long as the sandbox lasts.
    pub fn cover(&self, file: impl AsRef<Path>, text: &str) {
        let mut covered = self.covered.borrow_mut();
        let stand_in = self.path(format!("bin/cover-{}", covered.len()));
        fs::write(&stand_in, text).unwrap();
        fs::set_permissions(&stand_in, Permissions::from_mode(0o666)).unwrap();
        namespace::bind(&stand_in, file.as_ref());
        covered.push(file.as_ref().to_owned());
    }

    /// A bash script that stops at the first failure, not yet started. Beware that bash lets
    /// `! command` and all but the last of `a && b` fail without stopping.
    pub fn script(&self, script: &str) -> Command {
        let mut command = Command::new("bash");
        let path = format!("{}:/usr/sbin:/sbin:{}", self.path("bin").display(), env_path());
        command.args(["-euo", "pipefail", "-c", script]).current_dir(self.root());
        command.env("PATH", path).env("HOME", self.root()).env("LC_ALL", "C").env("TZ", "UTC");
        command.env(namespace::MARK, &self.namespace.name);
        command.env_remove("RUST_LOG").env_remove("BASH_ENV");
        command
    }

    #[track_caller]
    pub fn spawn(&self, script: &str) -> Running {
        Running::start(self.script(script), script)
    }

    /// Runs a script that may fail.
    #[track_caller]
    pub fn try_sh(&self, script: &str) -> Ran {
        self.spawn(script).finish()
    }

    /// Runs a script that must succeed, and returns its output without the last newline.
    #[track_caller]
    pub fn sh(&self, script: &str) -> String {
        self.try_sh(script).succeeds()
    }

    /// As the user and group `id`, who may open /dev/fuse.
    #[track_caller]
    pub fn spawn_as(&self, id: u32, script: &str) -> Running {
        self.namespace.open_fuse_device_to_all();
        let mut command = self.script(script);
        std::os::unix::process::CommandExt::uid(&mut command, id);
        std::os::unix::process::CommandExt::gid(&mut command, id);
        Running::start(command, script)
    }

    #[track_caller]
    pub fn try_sh_as(&self, id: u32, script: &str) -> Ran {
        self.spawn_as(id, script).finish()
    }

    #[track_caller]
    pub fn sh_as(&self, id: u32, script: &str) -> String {
        self.try_sh_as(id, script).succeeds()
    }

    #[track_caller]
    pub fn mount(&self, options: &str) {
        self.sh(&format!("satchel mount img mnt -o 'log=log,{options}'"));
    }

    #[track_caller]
    pub fn unmount(&self) {
        // A child that another test is starting holds this process's open files for a moment.
        wait_until("the mount is not busy", || {
            let ran = self.try_sh("satchel umount mnt");
            let is_busy = ran.stderr.contains("the mount is busy");
            if !is_busy {
                ran.succeeds();
            }
            !is_busy
        });
    }

    /// Unmounts, checks the image, and mounts it again.
    #[track_caller]
    pub fn remount(&self, options: &str) {
        self.finish();
        self.mount(options);
    }

    /// The unmounted image must be sound, file contents included.
    #[track_caller]
    pub fn check(&self) {
        self.sh("satchel check --data img");
    }

    /// Unmounts, and checks the image.
    #[track_caller]
    pub fn finish(&self) {
        self.unmount();
        self.check();
    }

    pub fn is_mounted(&self) -> bool {
        namespace::mounts().iter().any(|mount| mount.point == self.path("mnt"))
    }

    /// `satchel info --json` of `img` or `mnt`.
    #[track_caller]
    pub fn info(&self, target: &str) -> serde_json::Value {
        serde_json::from_str(&self.sh(&format!("satchel info --json {target}"))).unwrap()
    }

    /// The process that has `img` locked.
    #[track_caller]
    pub fn daemon(&self) -> Pid {
        let mut holder = None;
        wait_until("a daemon holds the image", || {
            holder = process::lock_holder(&self.path("img"));
            holder.is_some()
        });
        holder.unwrap()
    }

    /// `kill -9`, which leaves a dead mount for the next [`Sandbox::mount`] to clear.
    #[track_caller]
    pub fn kill_daemon(&self) {
        let daemon = self.daemon();
        kill(daemon, Signal::SIGKILL).unwrap();
        wait_until("the daemon has ended", || !is_running(daemon));
    }

    /// What the daemons of [`Sandbox::mount`] have logged.
    pub fn log(&self) -> String {
        fs::read_to_string(self.path("log")).unwrap_or_default()
    }
}

impl Drop for Sandbox {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("The daemon's log:\n{}", self.log());
        }
        self.covered.take().iter().for_each(|file| _ = umount2(file, MntFlags::MNT_DETACH));
        for mount in namespace::mounts().iter().rev() {
            if mount.point.starts_with(self.root()) {
                // Forcing cuts a FUSE connection, which ends its daemon and frees its callers. It
                // would also cut a network file system that holds the binary.
                let mut flags = MntFlags::MNT_DETACH;
                flags.set(MntFlags::MNT_FORCE, mount.point != self.path("bin/satchel"));
                let _ = umount2(&mount.point, flags);
            }
        }
    }
}

fn env_path() -> String {
    std::env::var("PATH").unwrap_or_else(|_| "/usr/bin:/bin".into())
}
