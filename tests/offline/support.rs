//! A scratch directory to run shell commands in, and a tree that has everything.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::os::unix::fs::{FileExt, MetadataExt, PermissionsExt};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Output};

use nix::unistd::{Whence, lseek};
use tempfile::TempDir;

pub const NOBODY: u32 = 65534;
pub const TAR_KEEPING_ALL: &str = "tar --acls --xattrs --xattrs-include='*' --numeric-owner";

const EVERYTHING: &str = r#"
mkdir -p tree/dir/sub tree/empty tree/shared tree/locked/inner && cd tree
echo tiny > tiny; : > nothing; seq 1000 > dir/small; seq 700000 > dir/sub/large
for n in $(seq 150); do seq $((n * 20)) > dir/file$n; done
truncate -s 1T hole; truncate -s 3M tail; echo head | dd of=tail conv=notrunc status=none
for n in $(seq 40); do printf $n | dd of=islands bs=64k seek=$n conv=notrunc status=none; done
echo linked > locked/inner/first; ln locked/inner/first second; ln second dir/third
ln -s tiny short; ln -s /no/such/$(printf %0300d 0) long; ln -P short short2
mkfifo fifo; mknod char c 1 3; mknod block b 4095 1048575; ln char char2
long=$(printf %0255d 7); mkdir $long; echo x > $long/$long; ln $long/$long zlink
echo x > "$(printf 'bad\377\nname\033[2J')"; echo x > ' -é\'
chown 70000:2147483647 tiny; chown -h 12:34 short; chown 4000000000:5 dir/small
chmod 6755 tiny; chmod 1777 empty; chgrp 77 shared; chmod 2770 shared; chmod 400 dir/sub/large
echo plain > shared/before; chgrp 0 shared/before
setfacl -m u:1234:rw,g:4321:r dir/small; setfacl -m u:1234:r fifo; setfacl -dm u:99:rwx shared
setfattr -n user.binary -v 0x000a0aff3d0a dir/sub/large; setfattr -n 'user.a=%b' dir
setfattr -hn trusted.link -v yes short; setfattr -n user.top -v "$(seq 500)" .
setfattr -n security.capability -v 0x0100000200200000000000000000000000000000 tiny
touch -d '1960-02-03 04:05:06.25' tiny; touch -d '2300-01-01 00:00:00.123456789' dir
touch -hd '2001-01-01 00:00:00.5' short; chmod 555 dir/sub; chmod 0 locked; chmod 750 .
"#;

pub struct Scratch(TempDir);

impl Scratch {
    pub fn new() -> Self {
        assert!(nix::unistd::geteuid().is_root(), "these tests need root");
        let dir = TempDir::new().unwrap();
        fs::set_permissions(dir.path(), fs::Permissions::from_mode(0o777)).unwrap();
        Scratch(dir)
    }

    /// With a tree of every type and attribute but sockets, in `tree`.
    pub fn with_everything() -> Self {
        let scratch = Self::new();
        scratch.run(EVERYTHING);
        scratch
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    fn command(&self, script: &str, binary_dir: &Path) -> Command {
        let mut command = Command::new("bash");
        let path = format!("{}:{}", binary_dir.display(), std::env::var("PATH").unwrap());
        command.args(["-eo", "pipefail", "-c", script]).current_dir(self.0.path());
        command.env("PATH", path).env("LC_ALL", "C").env_remove("SOURCE_DATE_EPOCH");
        command
    }

    pub fn attempt(&self, script: &str) -> Output {
        let binary = Path::new(env!("CARGO_BIN_EXE_satchel"));
        self.command(script, binary.parent().unwrap()).output().unwrap()
    }

    /// A plain user may not be able to reach the build directory.
    pub fn attempt_as_nobody(&self, script: &str) -> Output {
        self.run(r#"[ -d bin ] || install -D "$(command -v satchel)" bin/satchel"#);
        self.command(script, &self.path("bin")).uid(NOBODY).gid(NOBODY).output().unwrap()
    }

    /// Returns the output of a script that must succeed.
    #[track_caller]
    pub fn run(&self, script: &str) -> String {
        let output = self.attempt(script);
        assert!(output.status.success(), "{script}\n{}", text(&output.stderr));
        text(&output.stdout)
    }

    /// The script must succeed, with one line on standard error that says `cause`.
    #[track_caller]
    pub fn warns(&self, script: &str, cause: &str) {
        let said = self.run(&format!("{{ {script}; }} 2>&1"));
        assert!(said.contains(cause) && said.lines().count() == 1, "{script}\n{said}");
    }

    /// The script must fail with status 1 and one line that says `cause`.
    #[track_caller]
    pub fn refuses(&self, script: &str, cause: &str) {
        let output = self.attempt(script);
        let error = text(&output.stderr);
        assert_eq!(output.status.code(), Some(1), "{script}\n{error}");
        assert!(error.contains(cause) && error.lines().count() == 1, "{script}\n{error}");
    }

    #[track_caller]
    pub fn assert_same(&self, expected: &str, actual: &str) {
        let [expected, actual] = [expected, actual].map(|top| describe(&self.path(top)));
        assert!(expected.keys().eq(actual.keys()), "{:?}\n{:?}", expected.keys(), actual.keys());
        for (path, facts) in expected {
            assert_eq!(facts, actual[&path], "{path:?}");
        }
    }
}

pub fn text(bytes: &[u8]) -> String {
    String::from_utf8_lossy(bytes).into_owned()
}

/// Every attribute that a copy can keep but atime, which reading changes.
fn describe(top: &Path) -> BTreeMap<PathBuf, String> {
    let (mut described, mut first_names) = (BTreeMap::new(), BTreeMap::new());
    let mut waiting = vec![PathBuf::from(".")];
    while let Some(name) = waiting.pop() {
        let path = top.join(&name);
        let stat = path.symlink_metadata().unwrap();
        let xattrs: BTreeMap<_, _> = xattr::list(&path)
            .unwrap()
            .map(|key| (key.clone(), xattr::get(&path, key).unwrap()))
            .collect();
        let first_name = first_names.entry(stat.ino()).or_insert(name.clone());
        let mut facts = format!(
            "{:o} {:?} {first_name:?} {xattrs:?} {:?}",
            stat.mode(),
            (stat.uid(), stat.gid(), stat.nlink(), stat.rdev(), stat.mtime(), stat.mtime_nsec()),
            path.read_link().ok(),
        );
        if stat.is_dir() {
            let listing = path.read_dir().unwrap();
            waiting.extend(listing.map(|entry| name.join(entry.unwrap().file_name())));
            waiting.sort();
        } else if stat.is_file() {
            facts += &format!(" {} {:?}", stat.len(), data_of(&File::open(path).unwrap()));
        }
        described.insert(name, facts);
    }
    described
}

/// Each part that is not a hole, with its checksum.
fn data_of(file: &File) -> Vec<(i64, i64, u32)> {
    let (mut parts, mut end) = (Vec::new(), 0);
    while let Ok(start) = lseek(file, end, Whence::SeekData) {
        end = lseek(file, start, Whence::SeekHole).unwrap();
        let mut data = vec![0; (end - start) as usize];
        file.read_exact_at(&mut data, start as u64).unwrap();
        parts.push((start, end, crc_fast::crc32_iscsi(&data)));
    }
    parts
}
