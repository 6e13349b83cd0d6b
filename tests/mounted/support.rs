//! What several topics need.

use std::fs;
use std::time::{Duration, Instant};

use nix::unistd::Pid;

use crate::common::{Sandbox, USER, is_running, wait_until};

pub const MIB: u64 = 1 << 20;

/// Put before a command, this makes it suffer the faults of `host_faults.c`.
pub const FAULTY: &str = "FAULTS=$PWD LD_PRELOAD=$PWD/faults.so";

/// Fills the working directory with every kind of file and attribute.
pub const POPULATE: &str = "
    mkdir -p dir/deep empty
    echo tiny >tiny
    head -c 3000000 /dev/urandom >dir/big
    echo end | dd of=sparse bs=1 seek=50M status=none
    ln dir/big dir/deep/link
    ln -s ../tiny dir/symlink
    mkfifo fifo
    mknod null c 1 3
    chown 70000:2147483647 tiny
    chmod 4751 dir/big
    setfattr -n user.note -v hello tiny
    setfacl -m u:1:rx -m d:u:1:rwx dir
    touch -d '1960-01-02 03:04:05.123456789' dir/deep
    touch -d '2100-01-02 03:04:05.987654321' sparse";

impl Sandbox {
    /// Where `USER` has an image and a mount point, and the machine lacks fusermount3.
    pub fn without_fusermount() -> Self {
        let s = Sandbox::new();
        s.sh_as(USER, "rmdir mnt; mkdir mnt; satchel mkfs img --size 1G");
        s.sh("type -ap fusermount3 fusermount").lines().for_each(|helper| s.cover(helper, ""));
        s
    }

    /// Grants `USER` this many subordinate ids, whatever the machine has granted.
    pub fn grant_ids(&self, count: u32) {
        for file in ["/etc/subuid", "/etc/subgid"] {
            self.cover(file, &format!("{USER}:300000:{count}\n"));
        }
    }

    /// Makes `rootfs.tar.gz`, a root file system that has this machine's dpkg and a few tools, and
    /// `tool.deb`, a package with a setgid file.
    pub fn build_root_file_system(&self) {
        self.sh(include_str!("root_file_system.sh"));
    }

    pub fn build_faults(&self) {
        fs::write(self.path("faults.c"), include_str!("host_faults.c")).unwrap();
        self.sh("cc -shared -fPIC -o faults.so faults.c -ldl");
    }

    /// A mount whose daemon suffers the faults that the test then switches on.
    pub fn mounted_on_faulty_host(options: &str) -> Self {
        let s = Sandbox::formatted("--size 1G");
        s.build_faults();
        s.sh(&format!("ulimit -c 0; {FAULTY} satchel mount img mnt -o log=log,{options}"));
        s
    }

    /// All that a faithful copy of a tree must keep.
    #[track_caller]
    pub fn describe(&self, dir: &str) -> String {
        self.sh(&format!(
            r"cd {dir}
            find . -printf '%p %y %m %U:%G %n %T@ %l\n' | sort
            find . -type f -print0 | sort -z | xargs -0r cksum
            find . -print0 | sort -z | xargs -0 getfattr -hd -m - -e hex"
        ))
    }

    /// Changes if the file is written to at all.
    #[track_caller]
    pub fn fingerprint(&self, file: &str) -> String {
        self.sh(&format!("stat -c '%s %y' {file}; sha256sum <{file}"))
    }

    /// A number from `satchel info` of the mount.
    #[track_caller]
    pub fn figure(&self, name: &str) -> u64 {
        let info = self.info("mnt");
        info[name].as_u64().or(info["live"][name].as_u64()).unwrap()
    }

    /// Bytes and inodes in use.
    #[track_caller]
    pub fn usage(&self) -> [u64; 2] {
        ["used_bytes", "used_inodes"].map(|name| self.figure(name))
    }

    /// The kernel lets go of deleted files in its own time.
    #[track_caller]
    pub fn await_usage(&self, usage: [u64; 2]) {
        wait_until(&format!("the usage is {usage:?} again"), || self.usage() == usage);
    }

    #[track_caller]
    pub fn await_file(&self, file: &str) {
        wait_until(&format!("{file} exists"), || self.path(file).exists());
    }

    /// Appends `data` to `file`, which stays open until the test ends. With `-o writeback` the data
    /// stays in the kernel's cache.
    pub fn write_and_hold(&self, file: &str, data: &str) {
        self.spawn(&format!(
            r#"exec perl -e 'open F, ">>", "{file}"; syswrite F, "{data}"; mkdir "held"; sleep'"#
        ));
        self.await_file("held");
        fs::remove_dir(self.path("held")).unwrap();
    }
}

#[track_caller]
pub fn await_end(process: Pid) {
    wait_until(&format!("process {process} has ended"), || !is_running(process));
}

/// Gives a process that should be waiting the chance to end too early.
#[track_caller]
pub fn assert_waits(process: Pid, seconds: u64) {
    let until = Instant::now() + Duration::from_secs(seconds);
    while Instant::now() < until {
        assert!(is_running(process), "it did not wait");
        std::thread::sleep(Duration::from_millis(20));
    }
}
