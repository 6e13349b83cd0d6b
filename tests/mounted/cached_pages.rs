//! What the kernel holds back: stores through a mapping, and with `-o writeback` all writes.

use std::fs;

use nix::sys::signal::{Signal, kill};

use crate::common::{Running, Sandbox, USER, wait_until};
use crate::support::{FAULTY, await_end};

/// Scattered, so that each needs a request of its own, and far more than the kernel sends at once.
const PAGES: usize = 1000;

/// Mount options, each with a statement that leaves the page at `at` dirty.
const WAYS: [(&str, &str); 2] = [("", "view[at] = 120"), ("writeback", "os.pwrite(fd, b'x', at)")];

/// A script that dirties `PAGES` pages of `mnt/file`, and ends when there is a file `go`. It closes
/// nothing meanwhile, as that would send the pages on.
fn dirtying(store: &str) -> String {
    format!(
        r#"/usr/bin/python3 -c "
import mmap, os, time
fd = os.open('mnt/file', os.O_RDWR | os.O_CREAT)
os.ftruncate(fd, {PAGES} * 8192)
view = mmap.mmap(fd, 0)
for at in range(0, len(view), 8192): {store}
os.mkdir('dirty')
while not os.path.exists('go'): time.sleep(.1)
os._exit(0)""#
    )
}

impl Sandbox {
    fn hold_dirty_pages(&self, prefix: &str, store: &str) -> Running {
        let holder = self.spawn(&format!("exec {prefix} {}", dirtying(store)));
        self.await_file("dirty");
        holder
    }

    #[track_caller]
    fn assert_all_pages(&self, print: &str) {
        assert_eq!(self.sh(&format!("{print} | tr -cd x | wc -c")), PAGES.to_string(), "{print}");
    }
}

#[test]
fn snapshots_clones_and_chattr_get_every_page() {
    for (options, store) in WAYS {
        for (command, file) in [
            ("satchel snapshot create mnt s", "/.snapshots/s/file"),
            ("satchel clone mnt/file mnt/copy", "/copy"),
            ("chattr +i mnt/file", "/file"),
        ] {
            let s = Sandbox::mounted(options);
            s.hold_dirty_pages("", store);
            s.sh(command);
            s.kill_daemon();
            s.assert_all_pages(&format!("satchel cat img {file}"));
        }
    }
}

#[test]
fn a_snapshot_through_a_mount_that_the_daemon_cannot_reach_gets_every_page() {
    let s = Sandbox::mounted("");
    s.hold_dirty_pages("", WAYS[0].1);
    s.sh("cd mnt; mount -t tmpfs none $PWD; satchel snapshot create . s");
    s.assert_all_pages("umount mnt; cat mnt/.snapshots/s/file");
}

#[test]
fn a_snapshot_gets_every_page_of_many_files_while_another_is_stored_to() {
    for user in [0, USER] {
        let s = Sandbox::new();
        s.sh("chmod 777 mnt");
        s.sh_as(user, "satchel mount --create img mnt");
        // The busy file is the first to be dirty, so the kernel takes it first.
        s.spawn(&format!(
            r#"exec setpriv --reuid {user} --regid {user} --clear-groups /usr/bin/python3 -c "
import mmap, os
def mapped(name, pages):
    fd = os.open('mnt/' + name, os.O_RDWR | os.O_CREAT)
    os.ftruncate(fd, pages * 8192)
    return mmap.mmap(fd, 0)
busy, views = mapped('busy', 500), [mapped(f'file{{n}}', {PAGES} // 10) for n in range(10)]
for view in [busy] + views: view[::8192] = b'x' * (len(view) // 8192)
os.mkdir('dirty')
while True: busy[::8192] = b'y' * 500""#
        ));
        s.await_file("dirty");
        s.sh_as(user, "satchel snapshot create mnt s");
        s.kill_daemon();
        s.assert_all_pages("for n in {0..9}; do satchel cat img /.snapshots/s/file$n; done");
    }
}

#[test]
fn a_remount_to_read_only_gets_every_page() {
    for (options, store) in WAYS {
        let s = Sandbox::mounted(options);
        s.sh("ln -s bin/satchel mount.satchel; >go");
        s.sh(&format!(
            "{}; ./mount.satchel img mnt -o remount,ro; cp --sparse=always img copy",
            dirtying(store)
        ));
        s.assert_all_pages("satchel cat copy file");
    }
}

#[test]
fn an_archiver_finds_every_page_of_a_file_that_was_one_hole() {
    let s = Sandbox::mounted("");
    s.hold_dirty_pages("", WAYS[0].1);
    assert_ne!(s.sh("stat -c %b mnt/file"), "0");
    s.assert_all_pages("{ tar -C mnt -Sc file || test $? = 1; } | tar -xO");
}

#[test]
fn an_unmount_straight_after_the_writers_end_keeps_every_page() {
    for (options, store) in WAYS {
        let s = Sandbox::formatted("");
        s.sh(&format!(">go; satchel run img mnt -o '{options}' -- {}", dirtying(store)));
        s.assert_all_pages("satchel cat img file");

        // Root ends the mount of a user, which is closed to root.
        s.sh("rmdir dirty; rm img; chmod 777 mnt");
        s.sh_as(USER, &format!("satchel mount --create img mnt -o '{options}'"));
        let as_user = format!("setpriv --reuid {USER} --regid {USER} --clear-groups");
        s.sh(&format!("{as_user} {}; satchel umount mnt", dirtying(store)));
        s.assert_all_pages("satchel cat img file");
    }
}

#[test]
fn signals_keep_every_page_that_is_stored_before_the_last() {
    for (options, store) in WAYS {
        for ends_by_signal in [false, true] {
            let s = Sandbox::mounted(options);
            // The pages become dirty only after the first signal has detached the mount.
            let late = format!("os.path.ismount('mnt') and wait(); {store}");
            let script = dirtying(&late).replace(
                "fd = ",
                "def wait():\n  os.mkdir('open')\n  while os.path.ismount('mnt'): time.sleep(.01)\nfd = ",
            );
            let (daemon, _writer) = (s.daemon(), s.spawn(&format!("exec {script}")));
            s.await_file("open");
            kill(daemon, Signal::SIGTERM).unwrap();
            s.await_file("dirty");
            if ends_by_signal {
                kill(daemon, Signal::SIGTERM).unwrap();
            } else {
                s.sh(">go");
            }
            await_end(daemon);
            s.assert_all_pages("satchel cat img file");
        }
    }
}

fn kill_everything_while_the_daemon_fetches_pages(user: u32, is_hidden: bool) {
    for (options, store) in WAYS {
        let s = Sandbox::new();
        s.build_faults();
        s.sh("chmod 777 mnt");
        s.sh_as(user, &format!("{FAULTY} satchel mount --create img mnt -o '{options}'"));
        let as_user = format!("setpriv --reuid {user} --regid {user} --clear-groups");
        let (daemon, writer) = (s.daemon(), s.hold_dirty_pages(&as_user, store));
        let hide = if is_hidden { "mount -t tmpfs none $PWD;" } else { "" };
        let command = s.spawn(&format!(
            ">stalled-write; cd mnt; {hide} exec {as_user} satchel snapshot create . s"
        ));
        // Only the dirty pages make the daemon write, and only the snapshot makes the kernel send them.
        wait_until("a worker is stuck on a page", || s.path("write-has-stalled").exists());
        let children = fs::read_to_string(format!("/proc/{daemon}/task/{daemon}/children"));
        s.sh(&format!(
            "kill -9 {} {daemon} {} {}",
            children.unwrap_or_default(),
            writer.pid(),
            command.pid()
        ));
        [daemon, writer.pid(), command.pid()].into_iter().for_each(await_end);
        if is_hidden {
            s.sh("umount mnt");
        }
        s.sh_as(user, "satchel mount img mnt");
        s.finish();
    }
}

#[test]
fn killing_a_whole_job_while_the_daemon_fetches_pages_leaves_nothing_hanging() {
    kill_everything_while_the_daemon_fetches_pages(0, false);
}

#[test]
fn such_a_kill_leaves_nothing_hanging_for_a_plain_user() {
    kill_everything_while_the_daemon_fetches_pages(USER, false);
}

#[test]
fn such_a_kill_leaves_nothing_hanging_if_the_daemon_cannot_reach_its_mount() {
    kill_everything_while_the_daemon_fetches_pages(0, true);
}
