//! Mounting, unmounting and signals.

use nix::sys::signal::{Signal, kill};

use crate::common::{Sandbox, USER, is_running, scaled, wait_until};
use crate::support::{FAULTY, POPULATE, assert_waits, await_end};

const ENDING: [Signal; 3] = [Signal::SIGINT, Signal::SIGTERM, Signal::SIGHUP];

#[track_caller]
pub fn assert_closed(s: &Sandbox) {
    assert!(!s.is_mounted());
    s.sh("flock -n img true");
    assert_eq!(s.info("img")["needs_replay"], false);
}

#[test]
fn a_copy_taken_right_after_a_bare_unmount_is_complete() {
    let s = Sandbox::formatted("--size 64M");
    s.sh(&format!("mkdir tree view; cd tree; {POPULATE}; rm sparse; seq 20000 | split -l 500"));
    let expected = s.describe("tree");
    for round in 0..scaled(25, 100) {
        s.mount("");
        s.sh(&format!(
            "rm -rf mnt/*; cp -a tree mnt/{round}; fusermount3 -u mnt; cp img copy
            satchel check --data copy; satchel mount copy view"
        ));
        assert_eq!(s.describe(&format!("view/{round}")), expected);
        assert_eq!(s.sh("ls view; satchel umount view"), round.to_string());
    }
}

#[test]
fn the_daemon_keeps_nothing_of_its_caller() {
    let s = Sandbox::formatted("");
    s.sh("mkdir cwd; mount -t tmpfs tmpfs cwd
        (cd cwd; satchel mount ../img ../mnt 3>&1 4>file 2>&1 | cat)
        umount cwd");
    let session = nix::unistd::getsid(Some(s.daemon())).unwrap();
    assert_ne!(session, nix::unistd::getsid(None).unwrap());
    s.unmount();
    assert_closed(&s);
}

#[test]
fn a_signal_flushes_and_unmounts() {
    let s = Sandbox::formatted("");
    for signal in ENDING {
        let daemon = s.spawn("exec env --default-signal satchel mount -f img mnt");
        wait_until("it is mounted", || s.is_mounted());
        s.sh(&format!("echo {signal} >>mnt/file"));
        daemon.signal(signal);
        let ran = daemon.finish();
        assert_eq!((ran.status, &*ran.stderr), (0, ""));
        assert_closed(&s);
    }
    assert_eq!(s.sh("satchel run img mnt -- cat mnt/file"), "SIGINT\nSIGTERM\nSIGHUP");
}

#[test]
fn a_signal_that_the_caller_ignores_does_not_unmount() {
    let s = Sandbox::formatted("");
    let daemon = s.spawn("exec env --ignore-signal=HUP,INT satchel mount -f img mnt");
    wait_until("it is mounted", || s.is_mounted());
    // The kernel drops a signal that is ignored and not blocked, so nothing can come of it later.
    let mask = |name: &str| {
        let mask = s.sh(&format!("sed -n 's/^{name}:\t//p' /proc/{}/status", daemon.pid()));
        u64::from_str_radix(&mask, 16).unwrap() & 0b11
    };
    assert_eq!((mask("SigIgn"), mask("SigBlk")), (0b11, 0));
    daemon.signal(Signal::SIGHUP);
    daemon.signal(Signal::SIGINT);
    s.sh("echo kept >mnt/file; mountpoint mnt");
    daemon.signal(Signal::SIGTERM);
    daemon.finish().succeeds();
    assert_eq!(s.sh("satchel cat img file"), "kept");
}

#[test]
fn open_files_outlive_the_first_signal_and_keep_their_data_at_the_second() {
    let s = Sandbox::mounted("");
    s.write_and_hold("mnt/cached", "unsent");
    let late = s.spawn("cd mnt; touch ../inside; until [ -e $HOME/go ]; do sleep .01; done; >late");
    s.await_file("inside");
    let daemon = s.daemon();
    kill(daemon, Signal::SIGTERM).unwrap();
    wait_until("it is unmounted", || !s.is_mounted());
    s.sh("touch go");
    late.finish().succeeds();
    assert!(is_running(daemon));
    kill(daemon, Signal::SIGTERM).unwrap();
    await_end(daemon);
    assert_closed(&s);
    s.mount("");
    assert_eq!(s.sh("cat mnt/late mnt/cached"), "unsent");
}

#[test]
fn a_signal_finds_a_mount_that_has_moved() {
    let s = Sandbox::formatted("");
    s.sh("mkdir -p old/mnt; satchel mount img old/mnt; mv old new");
    let daemon = s.daemon();
    kill(daemon, Signal::SIGTERM).unwrap();
    await_end(daemon);
    s.sh("rmdir new/mnt");
}

#[test]
fn a_signal_leaves_a_mount_on_top_alone() {
    let s = Sandbox::mounted("");
    let below = s.daemon();
    s.sh("satchel mount --create top mnt; touch mnt/on-top");
    kill(below, Signal::SIGTERM).unwrap();
    await_end(below);
    assert_eq!(s.sh("ls mnt"), "on-top");
}

#[test]
fn a_busy_mount_stays_and_works() {
    let s = Sandbox::mounted("");
    s.try_sh("exec 3>mnt/file; satchel umount mnt").is_refused(1, &["mnt: ", "busy", "close"]);
    s.try_sh("cd mnt; satchel umount .").is_refused(1, &["busy"]);
    s.sh("echo fine >mnt/file");
    s.finish();
}

#[test]
fn unmounting_waits_for_the_daemon_whatever_became_of_the_images_name() {
    for (image, meddle) in [("img", ":"), ("img", "mv img moved"), ("mnt/img", "touch mnt/img")] {
        let s = Sandbox::new();
        s.build_faults();
        s.sh(&format!("{FAULTY} satchel mount --create {image} mnt; {meddle}; sync mnt"));
        s.sh("touch stalled-write");
        let unmount = s.spawn("exec satchel umount mnt");
        assert_waits(unmount.pid(), 1);
        s.sh("rm stalled-write");
        unmount.finish().succeeds();
    }
}

#[test]
fn unmounting_waits_for_a_daemon_that_is_still_deleting() {
    let s = Sandbox::mounted_on_faulty_host("");
    // The last close hands the daemon work that nobody waits for.
    s.sh("seq 99999 >mnt/file; exec 3<mnt/file; rm mnt/file; sync mnt; touch stalled-write");
    s.sh("umount mnt");
    let next = s.spawn("exec satchel mount img mnt");
    assert_waits(next.pid(), 5);
    s.sh("rm stalled-write");
    next.finish().succeeds();
}

#[test]
fn unmounting_says_so_if_the_image_is_still_served_elsewhere() {
    let s = Sandbox::mounted("");
    s.sh("mkdir other; mount --bind mnt other");
    s.try_sh("satchel umount mnt").is_refused(1, &["still serves", "unmount it there"]);
    s.sh("touch other/file; satchel umount other");
    assert_closed(&s);
}

#[test]
fn a_dead_mount_is_explained_and_can_be_unmounted() {
    let s = Sandbox::mounted("");
    s.kill_daemon();
    for command in ["info mnt", "resize mnt 2G", "snapshot create mnt a", "snapshot list mnt"] {
        s.try_sh(&format!("satchel {command}")).is_refused(1, &["has gone", "mount the image"]);
    }
    s.sh("ln -s mnt link; satchel umount link/");
    assert!(!s.is_mounted());
}

#[test]
fn auto_unmount_clears_the_mount_point_after_a_kill() {
    let s = Sandbox::formatted("");
    s.sh("chmod 666 img; chmod 777 mnt");
    for user in [0, USER] {
        s.sh_as(user, "satchel mount img mnt -o auto_unmount");
        s.kill_daemon();
        wait_until("it is unmounted", || !s.is_mounted());
    }
}

#[test]
fn create_formats_only_a_missing_image() {
    let s = Sandbox::new();
    s.sh("umask 027; satchel mount --create img mnt; echo kept >mnt/file; satchel umount mnt");
    assert_eq!(s.sh("satchel mount --create img mnt; cat mnt/file; stat -c %a img"), "kept\n640");
    assert_eq!(s.figure("size_bytes"), 1 << 40);
    s.try_sh("satchel mount --create gone/img bin").is_refused(1, &["gone/img: No such file"]);
}

#[test]
fn create_makes_the_mount_point_too() {
    let s = Sandbox::new();
    s.sh("satchel mount --create img new/mnt; touch new/mnt/one; satchel umount new/mnt");
    assert_eq!(s.sh("satchel run --create img other/mnt -- ls other/mnt"), "one");
}

#[test]
fn paths_may_hold_any_character() {
    let s = Sandbox::new();
    for user in [0, USER] {
        s.sh_as(
            user,
            r#"name=$' a,b\nc\\040\t\xff busy-'$UID
            mkdir -- "-$name"
            satchel mount --create -- "$name.img" "-$name"
            echo kept >"-$name/file"
            satchel info "$name.img" | grep -q 'state: *mounted'
            satchel umount -- "-$name"
            flock -n "$name.img" true
            satchel run "$name.img" "./-$name" -- grep -q kept "./-$name/file"
            rmdir -- "-$name""#,
        );
    }
}

#[test]
fn info_describes_an_image_and_its_mount() {
    let s = Sandbox::formatted("--size 512MiB --label $'a\\e[2Jb'");
    let idle = s.info("img");
    assert_eq!(idle["label"], "a\x1b[2Jb");
    assert_eq!(idle["size_bytes"], 512 << 20);
    assert!(idle["live"].is_null());
    assert!(!s.sh("satchel info img").contains('\x1b'));
    s.mount("");
    s.sh("mkdir mnt/dir; head -c 1M /dev/urandom >mnt/dir/file");
    for target in ["mnt", "mnt/dir", "img"] {
        let info = s.info(target);
        assert_eq!((&info["uuid"], &info["used_inodes"]), (&idle["uuid"], &3.into()));
        assert_eq!(info["live"]["pid"], s.daemon().as_raw());
        assert_eq!(info["live"]["requests"]["mkdir"], 1);
        assert!(info["live"]["bytes_written"].as_u64().unwrap() >= 1 << 20);
    }
}

#[test]
fn a_closed_pipe_is_a_quiet_exit_and_a_full_disk_is_not() {
    let s = Sandbox::formatted("");
    s.sh("satchel snapshot create img one; mkfifo pipe");
    for command in ["info img", "info --json img", "snapshot list img", "compact img"] {
        let ran = s.try_sh(&format!("exec 3<>pipe 4>pipe 3<&-; satchel {command} >&4"));
        assert_eq!((ran.status, &*ran.stderr), (0, ""), "{command}");
        s.try_sh(&format!("satchel {command} >/dev/full")).is_refused(1, &["standard output"]);
    }
}

#[test]
fn an_idle_mount_neither_writes_nor_wakes() {
    let s = Sandbox::mounted("");
    s.sh("seq 100000 | split -l 1000 - mnt/part; rm mnt/partaa");
    let daemon = s.daemon();
    let activity = || s.sh(&format!("grep ctxt /proc/{daemon}/task/*/status; stat -c %y img"));
    // Longer than any of the daemon's timers.
    wait_until("six seconds pass without a wake-up", || {
        let before = activity();
        (0..12).all(|_| {
            std::thread::sleep(std::time::Duration::from_millis(500));
            activity() == before
        })
    });
}

#[test]
fn an_image_that_is_mounted_once_names_its_mount() {
    let s = Sandbox::mounted("");
    s.sh("satchel umount img");
    assert_closed(&s);
    let said = s.sh("mkdir other; satchel mount img mnt -o ro; satchel mount img other -o ro; ! satchel umount img 2>&1");
    assert!(said.contains("/mnt and ") && s.is_mounted(), "{said}");
    s.sh("satchel umount other; satchel umount img; ! satchel umount img");
}
