//! The default mount holds no error, size or free space back.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::MetadataExt;

use nix::sys::statvfs::statvfs;

use crate::common::{Sandbox, USER, wait_until};
use crate::support::MIB;

fn small_mount(options: &str) -> Sandbox {
    let s = Sandbox::formatted("--size 16M");
    s.mount(options);
    s
}

/// Writes until the volume is full, and returns how many bytes were accepted.
fn fill(file: &mut File) -> u64 {
    let mut accepted = 0;
    loop {
        match file.write(&[7; 300_000]) {
            Ok(count) => accepted += count as u64,
            Err(error) => {
                assert_eq!(error.raw_os_error(), Some(libc::ENOSPC));
                return accepted;
            }
        }
    }
}

#[test]
fn each_writer_gets_its_own_error_and_its_file_holds_just_what_was_accepted() {
    let s = small_mount("");
    let paths = [0, 1, 2, 3].map(|n| s.path(format!("mnt/{n}")));
    let files = paths.each_ref().map(|path| File::create(path).unwrap());
    let accepted = std::thread::scope(|scope| {
        files.map(|mut file| scope.spawn(move || fill(&mut file))).map(|it| it.join().unwrap())
    });
    assert!(accepted.iter().sum::<u64>() < 16 * MIB && s.figure("free_bytes") <= 4 * 4096);
    for _before_and_after_a_remount in 0..2 {
        for (path, accepted) in paths.iter().zip(accepted) {
            assert!(fs::read(path).unwrap() == vec![7; accepted as usize]);
        }
        s.remount("");
    }
    s.try_sh("printf '%s\\n' $(seq 20000) >mnt/0.new").fails_with("No space");
}

#[test]
fn space_is_free_as_soon_as_a_closed_file_is_unlinked() {
    for options in ["", "threads=1", "threads=16"] {
        let s = small_mount(options);
        let (path, free) = (s.path("mnt/file"), || statvfs(&s.path("mnt")).unwrap().blocks_free());
        let (empty, room) = (free(), fill(&mut File::create(&path).unwrap()));
        s.sh("rm mnt/file");
        // In a process of its own, as the children of other tests hold this one's files for a moment.
        s.sh(&format!(
            r#"/usr/bin/python3 -c "
import os
for round in range(40):
    fd = os.open('mnt/file', os.O_WRONLY | os.O_CREAT)
    assert os.write(fd, bytes({room} - 65536)) == {room} - 65536
    os.close(fd); os.unlink('mnt/file')
    assert round % 2 or os.statvfs('mnt').f_bfree >= {empty} - 1""#
        ));
        s.finish();
    }
}

#[test]
fn an_open_file_shows_its_blocks_at_once() {
    let s = small_mount("");
    let mut log = File::options().create(true).append(true).open(s.path("mnt/log")).unwrap();
    assert_eq!(log.metadata().unwrap().blocks(), 0);
    log.write_all(&[1; 1 << 20]).unwrap();
    assert_eq!(log.metadata().unwrap().blocks() * 512 / MIB, 1);
}

#[test]
fn a_listing_shows_the_new_parent_of_a_directory_that_has_moved() {
    let s = small_mount("");
    s.sh("mkdir -p mnt/p/a mnt/q/b");
    let listed_parent = |dir: &str| {
        let mut dir = nix::dir::Dir::from_fd(File::open(s.path(dir)).unwrap().into()).unwrap();
        dir.iter().flatten().find(|entry| entry.file_name() == c"..").unwrap().ino()
    };
    let [p, q] = ["mnt/p/a", "mnt/q/b"].map(listed_parent);
    let (from, to) = (s.path("mnt/p/a"), s.path("mnt/q/b"));
    let cwd = rustix::fs::CWD;
    rustix::fs::renameat_with(cwd, from, cwd, to, rustix::fs::RenameFlags::EXCHANGE).unwrap();
    assert_eq!(["mnt/p/a", "mnt/q/b"].map(listed_parent), [p, q]);
    s.sh("mv mnt/p/a mnt/q");
    assert_eq!(listed_parent("mnt/q/a"), q);
}

#[test]
fn reading_cached_files_again_sends_no_request_to_a_read_only_mount() {
    let s = Sandbox::new();
    s.sh("mkdir tree; for n in $(seq 200); do seq $n >tree/$n; done; satchel pack tree img");
    s.mount("ro,writeback");
    let requests_after_reading = || {
        s.sh("cat mnt/* >/dev/null; stat mnt/* >/dev/null");
        let counts = s.info("mnt")["live"]["requests"].take();
        ["open", "read", "flush", "release", "getattr", "lookup"].map(|kind| counts[kind].clone())
    };
    requests_after_reading();
    assert_eq!(requests_after_reading(), requests_after_reading());
}

#[test]
fn a_plain_users_idle_thread_takes_no_request_once_following_has_ended() {
    let s = Sandbox::new();
    s.sh("echo '0 0 0 1/100 1' >load; mount --bind load /proc/loadavg; chmod 777 mnt");
    s.sh_as(USER, "prlimit --nice=0 satchel mount --create img mnt; seq 1000000 >mnt/big");
    if s.sh("nproc") == "1" {
        s.sh_as(USER, r#"perl -e '-e "mnt/$_" for 1..5000'"#);
        return assert_eq!(idle_thread(&s), None, "nothing follows on one core");
    }
    wait_until("a worker follows", || {
        s.sh_as(USER, r#"perl -e '-e "mnt/$$-$_" for 1..5000'"#);
        idle_thread(&s).is_some()
    });
    s.sh("echo '0 0 0 999/1000 1' 1<>load");
    let thread = idle_thread(&s).unwrap();
    let look = |file| s.sh(&format!("cat {thread}/{file}"));
    let futex = libc::SYS_futex.to_string();
    wait_until("it has stepped back", || look("syscall").split(' ').next() == Some(&futex));
    let before = look("schedstat");
    s.sh_as(USER, "for n in $(seq 20); do dd if=mnt/big of=mnt/copy bs=1M status=none; done");
    assert_eq!(look("schedstat"), before);
}

/// The directory in /proc of the daemon's thread that is in the idle scheduling class.
fn idle_thread(s: &Sandbox) -> Option<String> {
    let found =
        s.sh(&format!("awk '$41 == 5 {{print FILENAME}}' /proc/{}/task/*/stat", s.daemon()));
    found.strip_suffix("/stat").map(str::to_owned)
}
