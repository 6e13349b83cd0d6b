//! Commands that cannot hang a test.

use std::fs::{self, File};
use std::io::{Read, Seek};
use std::os::fd::AsRawFd;
use std::os::unix::fs::MetadataExt;
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::time::Instant;

use nix::sys::signal::{Signal, kill, killpg};
use nix::sys::stat::{major, minor};
use nix::unistd::Pid;

/// A command in the background. Its output goes to files, so it never waits for a reader.
pub struct Running {
    child: Child,
    script: String,
    output: [File; 2],
}

impl Running {
    #[track_caller]
    pub fn start(mut command: Command, script: &str) -> Self {
        let output = [(); 2].map(|()| tempfile::tempfile().unwrap());
        command.stdout(output[0].try_clone().unwrap()).stderr(output[1].try_clone().unwrap());
        let child = command.stdin(Stdio::null()).process_group(0).spawn().unwrap();
        Running { child, script: script.to_owned(), output }
    }

    /// The shell, or the program that it has become through `exec`.
    pub fn pid(&self) -> Pid {
        Pid::from_raw(self.child.id() as i32)
    }

    /// What it has written to standard error so far.
    pub fn stderr(&self) -> String {
        fs::read_to_string(format!("/proc/self/fd/{}", self.output[1].as_raw_fd())).unwrap()
    }

    #[track_caller]
    pub fn signal(&self, signal: Signal) {
        kill(self.pid(), signal).unwrap();
    }

    #[track_caller]
    pub fn finish(mut self) -> Ran {
        let start = Instant::now();
        let status = loop {
            match self.child.try_wait().unwrap() {
                Some(status) => break status.code().or(status.signal().map(|signal| 128 + signal)),
                None if start.elapsed() > super::patience() => break None,
                None => super::pause(start),
            }
        };
        let [stdout, stderr] = self.output.each_mut().map(|file| {
            let mut bytes = Vec::new();
            file.rewind().and_then(|()| file.read_to_end(&mut bytes)).unwrap();
            String::from_utf8_lossy(&bytes).into_owned()
        });
        let Some(status) = status else {
            let _ = killpg(self.pid(), Signal::SIGKILL);
            panic!("this hung: {}\n{stdout}{stderr}", self.script);
        };
        Ran { script: self.script, status, stdout, stderr }
    }
}

/// A command that has ended.
pub struct Ran {
    script: String,
    /// As a shell gives it: 128 and more for a signal.
    pub status: i32,
    pub stdout: String,
    pub stderr: String,
}

impl Ran {
    /// Returns the output without its last newline.
    #[track_caller]
    pub fn succeeds(self) -> String {
        assert!(self.status == 0, "expected success\n{self}");
        self.stdout.strip_suffix('\n').unwrap_or(&self.stdout).to_owned()
    }

    /// Any failure, whose message holds `cause`.
    #[track_caller]
    pub fn fails_with(self, cause: &str) {
        assert!(self.status != 0 && self.stderr.contains(cause), "expected {cause:?}\n{self}");
    }

    /// A failure of satchel itself: this status, and one line that holds all these words.
    #[track_caller]
    pub fn is_refused(&self, status: i32, words: &[&str]) {
        let is_one_line = self.stderr.starts_with("satchel: ") && self.stderr.lines().count() == 1;
        assert!(
            self.status == status && is_one_line && words.iter().all(|w| self.stderr.contains(w)),
            "expected status {status} and one line with {words:?}\n{self}"
        );
    }
}

impl std::fmt::Display for Ran {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let Ran { script, status, stdout, stderr } = self;
        write!(f, "script: {script}\nstatus: {status}\nstdout: {stdout}\nstderr: {stderr}")
    }
}

/// Whether any thread of the process has yet to end.
pub fn is_running(pid: Pid) -> bool {
    fs::read_to_string(format!("/proc/{pid}/status"))
        .is_ok_and(|status| !(status.contains("State:\tZ") && status.contains("Threads:\t1\n")))
}

pub fn lock_holder(file: &Path) -> Option<Pid> {
    let file = fs::metadata(file).ok()?;
    let wanted = format!(" {:02x}:{:02x}:{} ", major(file.dev()), minor(file.dev()), file.ino());
    let locks = fs::read_to_string("/proc/locks").ok()?;
    let (before, _) = locks.split_once(&wanted)?;
    before.rsplit(' ').next()?.parse().ok().map(Pid::from_raw)
}
