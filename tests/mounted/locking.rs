//! One writer, or any number of readers.

use crate::common::{Ran, Running, Sandbox, scaled, wait_until};
use crate::support::{FAULTY, assert_waits};

/// Runs the scripts as nearly at once as can be, and returns the winners and the losers.
fn race(s: &Sandbox, scripts: impl Iterator<Item = String>) -> (Vec<Ran>, Vec<Ran>) {
    let gate = std::fs::File::create(s.path("gate")).unwrap();
    gate.lock().unwrap();
    let racers: Vec<_> =
        scripts.map(|script| s.spawn(&format!("flock -s gate true; {script}"))).collect();
    gate.unlock().unwrap();
    racers.into_iter().map(Running::finish).partition(|ran| ran.status == 0)
}

#[test]
fn one_of_twenty_racing_mounts_wins_whatever_name_it_uses() {
    let s = Sandbox::formatted("");
    s.sh("ln img hard; ln -s img soft; mkdir m{0..19}");
    let names = ["img", "hard", "soft"];
    let (winners, losers) =
        race(&s, (0..20).map(|n| format!("satchel mount {} m{n}", names[n % 3])));
    assert_eq!(winners.len(), 1);
    losers.into_iter().for_each(|ran| ran.is_refused(1, &["in use by"]));
    s.sh("satchel umount $(findmnt -nt fuse.satchel -o TARGET | grep $PWD)");
    s.check();
}

#[test]
fn one_of_many_mounts_racing_for_a_dead_mount_point_wins() {
    let s = Sandbox::mounted("");
    for _ in 0..scaled(10, 100) {
        s.kill_daemon();
        let (winners, _) = race(&s, (0..10).map(|_| "satchel mount img mnt".into()));
        assert_eq!(winners.len(), 1);
        s.sh("touch mnt/file");
    }
    s.finish();
    assert!(!s.is_mounted());
}

#[test]
fn racing_creators_all_find_one_whole_image() {
    let s = Sandbox::new();
    s.sh("mkdir m{0..9}");
    let mount = |n| format!("satchel run --create img m{n} -o ro -- satchel info m{n} | grep uuid");
    for _ in 0..scaled(5, 50) {
        let (winners, losers) = race(&s, (0..10).map(mount));
        losers.into_iter().for_each(|ran| drop(ran.succeeds()));
        assert!(winners.iter().all(|ran| ran.stdout == winners[0].stdout));
        assert_eq!(s.sh("rm img; ls -A | grep -v '^m'"), "bin\ngate");
    }
}

#[test]
fn commands_that_write_refuse_a_mounted_image_and_name_its_holder() {
    let s = Sandbox::mounted("");
    s.sh("echo kept >mnt/file; mkdir other; touch host");
    let (holder, point) = (format!("process {}", s.daemon()), s.path("mnt"));
    for (command, status) in [
        ("mount img other", 1),
        ("mount img other -o ro", 1),
        ("mount img other -o nolock", 1),
        ("mkfs --force img", 1),
        ("check --repair img", 8),
        ("put img host /host", 1),
        ("compact img", 1),
    ] {
        s.try_sh(&format!("satchel {command}"))
            .is_refused(status, &[&holder, point.to_str().unwrap(), "unmount"]);
    }
    s.remount("");
    assert_eq!(s.sh("ls mnt; cat mnt/file"), "file\nkept");
}

#[test]
fn a_holder_that_is_no_mount_is_named() {
    let s = Sandbox::formatted("--size 16M");
    let before = s.fingerprint("img");
    let holder = s.spawn("exec flock -F img sleep 600");
    assert_eq!(s.daemon(), holder.pid());
    s.try_sh("satchel mount img mnt")
        .is_refused(1, &[&format!("in use by process {}", holder.pid()), "try again"]);
    assert_eq!(s.fingerprint("img"), before);
}

#[test]
fn a_killed_daemon_leaves_no_lock_and_its_mount_is_cleared() {
    let s = Sandbox::mounted("");
    for round in 0..10 {
        let daemon = s.daemon();
        s.sh(&format!("echo {round} >>mnt/file; kill -9 {daemon}; satchel mount img mnt"));
    }
    s.sh("seq 0 9 | cmp - mnt/file");
    s.finish();
    assert!(!s.is_mounted());
}

#[test]
fn a_dead_mount_is_cleared_by_a_command_that_overtakes_its_own_ending_thread() {
    let s = Sandbox::mounted("");
    let core = s.sh("taskset -pc $$ | grep -o '[0-9]*$'");
    for _ in 0..5 {
        s.kill_daemon();
        // Only the first thread is real-time, so it runs as soon as the one that it joins wakes it.
        s.sh(&format!("chrt --reset-on-fork --fifo 1 taskset -c {core} satchel mount img mnt"));
    }
    s.finish();
}

#[test]
fn a_mount_waits_for_a_daemon_that_is_shutting_down() {
    let s = Sandbox::mounted_on_faulty_host("");
    s.sh("echo kept >mnt/file; touch stalled-flush; umount mnt");
    let next = s.spawn("exec satchel mount img mnt");
    assert_waits(next.pid(), 5);
    wait_until("it says why it waits", || next.stderr().contains("minutes for process"));
    s.sh("rm stalled-flush");
    next.finish().succeeds();
    assert_eq!(s.sh("cat mnt/file"), "kept");
}

#[test]
fn a_host_without_locks_needs_an_explicit_override() {
    let s = Sandbox::formatted("--size 16M");
    s.build_faults();
    s.sh("touch no-locks");
    let before = s.fingerprint("img");
    for command in ["mount img mnt", "info img"] {
        s.try_sh(&format!("{FAULTY} satchel {command}"))
            .is_refused(1, &["no locks", "-o nolock", "SATCHEL_NOLOCK=1"]);
    }
    assert_eq!(s.fingerprint("img"), before);
    s.sh(&format!("{FAULTY} satchel mount img mnt -o nolock; echo kept >mnt/file"));
    // With no lock to wait for, unmounting must still wait for the daemon.
    s.sh("touch stalled-write");
    let unmount = s.spawn(&format!("{FAULTY} exec satchel umount mnt"));
    assert_waits(unmount.pid(), 1);
    s.sh("rm stalled-write");
    unmount.finish().succeeds();
    s.sh(&format!("SATCHEL_NOLOCK=1 {FAULTY} satchel check img"));
}

#[test]
fn many_read_only_mounts_agree_and_change_nothing() {
    let s = Sandbox::formatted("--size 64M");
    s.sh("mkdir m{0..23}; satchel run img mnt -- sh -c 'seq 200000 | split -l 5000 - mnt/part'");
    let before = s.fingerprint("img");
    let read = |n| format!("satchel mount img m{n} -o ro; cat m{n}/* | cmp - <(seq 200000)");
    let (_, losers) = race(&s, (0..24).map(read));
    losers.into_iter().for_each(|ran| drop(ran.succeeds()));
    s.try_sh("satchel mount img mnt").is_refused(1, &["in use"]);
    s.sh("satchel check img; for dir in m{0..23}; do satchel umount $dir; done; flock -n img true");
    assert_eq!(s.fingerprint("img"), before);
}

#[test]
fn a_stopped_daemon_makes_no_command_wait_for_ever() {
    let s = Sandbox::mounted("");
    s.sh(&format!("kill -STOP {}", s.daemon()));
    let threads = format!("cat /proc/{}/task/*/stat | grep -vc ') T '", s.daemon());
    wait_until("it has stopped", || s.try_sh(&threads).stdout == "0\n");
    s.try_sh("satchel mkdir img dir").is_refused(1, &["in use by process"]);
    s.try_sh("satchel mount --create other mnt").is_refused(1, &["does not answer"]);
}
