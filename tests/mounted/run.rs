//! `satchel run`.

use nix::sys::signal::Signal;

use crate::common::Sandbox;
use crate::life_cycle::assert_closed;
use crate::support::{FAULTY, await_end};

#[test]
fn the_commands_streams_and_status_are_passed_on() {
    let s = Sandbox::new();
    for (script, status) in [("true", 0), ("exit 42", 42), ("kill -9 $$", 137)] {
        let ran = s.try_sh(&format!(
            "echo in | satchel run --create img mnt -- sh -c 'tee -a mnt/file; echo e >&2; {script}'"
        ));
        assert_eq!((ran.status, &*ran.stdout, &*ran.stderr), (status, "in\n", "e\n"));
        assert_closed(&s);
    }
    assert_eq!(s.sh("satchel run img mnt -o ro -- cat mnt/file"), "in\nin\nin");
}

#[test]
fn a_command_that_cannot_start_fails_as_in_a_shell() {
    let s = Sandbox::formatted("");
    s.try_sh("satchel run img mnt -- ./missing").is_refused(127, &["./missing"]);
    s.try_sh("satchel run img mnt -- ./img").is_refused(126, &["./img"]);
    assert_closed(&s);
}

#[test]
fn the_status_arrives_even_if_the_caller_ignores_its_children() {
    let s = Sandbox::formatted("");
    let ran =
        s.try_sh("timeout -s 9 60 env --ignore-signal=CHLD satchel run img mnt -- sh -c 'exit 7'");
    assert_eq!(ran.status, 7, "{ran}");
}

#[test]
fn signals_reach_the_command_while_the_mount_still_works() {
    let s = Sandbox::formatted("");
    for name in ["INT", "TERM", "HUP", "QUIT", "USR1", "USR2"] {
        let run = s.spawn(&format!(
            r#"exec env --default-signal satchel run img mnt -- sh -c '
                trap "touch mnt/{name}; exit 9" {name}; touch {name}; while :; do sleep .01; done'"#
        ));
        s.await_file(name);
        run.signal(format!("SIG{name}").parse().unwrap());
        assert_eq!(run.finish().status, 9);
        assert_closed(&s);
        s.sh(&format!("satchel run img mnt -- test -e mnt/{name}"));
    }
}

#[test]
fn a_process_left_behind_does_not_keep_the_image_open() {
    let s = Sandbox::formatted("");
    let ran = s.try_sh(
        r#"satchel run img mnt -- sh -c '
            perl -e "open F, q(>mnt/file); syswrite F, q(unsent); mkdir q(held); sleep" &
            until [ -e held ]; do sleep .01; done'
        flock -n img true"#,
    );
    ran.is_refused(0, &["mnt: ", "still using"]);
    assert_closed(&s);
    assert_eq!(s.sh("satchel run img mnt -- cat mnt/file"), "unsent");
}

#[test]
fn killing_run_unmounts() {
    let s = Sandbox::formatted("");
    let run = s.spawn("exec satchel run img mnt -- sh -c 'echo kept >mnt/file; >ready; sleep 600'");
    s.await_file("ready");
    let daemon = s.daemon();
    run.signal(Signal::SIGKILL);
    await_end(daemon);
    assert_closed(&s);
    assert_eq!(s.sh("satchel run img mnt -- cat mnt/file"), "kept");
}

#[test]
fn the_command_may_unmount_or_move_the_mount() {
    let s = Sandbox::formatted("");
    s.sh("satchel run img mnt -- umount mnt; flock -n img true");
    s.sh("mkdir -p old/mnt; satchel run img old/mnt -- mv old new; rmdir new/mnt");
    assert_closed(&s);
}

#[test]
fn losing_the_daemon_or_the_last_flush_is_a_failure() {
    let s = Sandbox::formatted("");
    s.try_sh(r"satchel run img mnt -- sh -c 'kill -9 $(satchel info mnt | sed -n s/.*process//p)'")
        .is_refused(1, &["img: ", "daemon", "SIGKILL"]);
    assert!(!s.is_mounted());
    s.build_faults();
    s.try_sh(&format!("{FAULTY} satchel run img mnt -- touch failing-flush mnt/file"))
        .is_refused(1, &["flush", "satchel check"]);
    assert!(!s.is_mounted());
}
