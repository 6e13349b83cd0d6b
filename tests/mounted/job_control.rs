//! `satchel run` under a scheduler or a terminal. Nothing that is meant for the image may miss it.

use nix::sys::signal::{Signal, killpg};

use crate::common::{Running, Sandbox, USER};
use crate::life_cycle::assert_closed;
use crate::support::await_end;

const IDLE: &str = "while :; do sleep .02; done";
/// Defines a shell function that lists the descendants of a process.
const BELOW: &str =
    "below() { for it in $(cat /proc/$1/task/*/children); do echo $it; below $it; done; }";

/// Runs a test as a plain user, once with a visible mount and once with a private one.
fn in_both_ways(test: impl Fn(&Sandbox, &str)) {
    for flag in ["", "--private"] {
        let s = Sandbox::new();
        s.sh_as(USER, "rmdir mnt; mkdir mnt; satchel mkfs img");
        test(&s, &format!("satchel run {flag}"));
        assert_closed(&s);
        assert_eq!(s.sh("ls -A mnt"), "", "written to the host");
    }
}

/// Returns once the bash script has made the file `ready`.
fn start(s: &Sandbox, run: &str, script: &str) -> Running {
    std::fs::write(s.path("job.sh"), script).unwrap();
    let job = s.spawn_as(USER, &format!("exec env --default-signal {run} img mnt -- bash job.sh"));
    s.await_file("ready");
    s.sh("rm ready");
    job
}

fn signal_every_process(s: &Sandbox, job: &Running, signal: &str) {
    // Some are gone by the time that their turn comes.
    s.try_sh(&format!("{BELOW}; kill -{signal} {0} $(below {0})", job.pid()));
}

#[test]
fn a_checkpoint_lands_in_the_image_whatever_signal_reaches_every_process() {
    in_both_ways(|s, run| {
        for name in "TERM INT HUP QUIT USR1 USR2 XCPU XFSZ ALRM PIPE ABRT SEGV RTMIN+3".split(' ') {
            let job = start(
                s,
                run,
                &format!(
                    "ulimit -c 0; trap '>ready; caught=1' {name}; >ready
                    until [[ $caught && -e go ]]; do sleep .02; done; echo {name} >mnt/saved"
                ),
            );
            signal_every_process(s, &job, name);
            s.await_file("ready");
            signal_every_process(s, &job, name);
            s.sh("touch go");
            job.finish().succeeds();
            assert_eq!(s.sh("rm -f go ready; satchel cat img saved"), name);
        }
    });
}

#[test]
fn a_child_can_save_its_work_after_a_signal_has_ended_the_command() {
    in_both_ways(|s, run| {
        // Its work takes longer than unsignalled children get, and a second signal would end it.
        let save = "sleep 4 && echo saved >mnt/file; exit";
        let script = format!("(trap '{save}' TERM; >ready; {IDLE}) & wait");
        let to_group =
            |_: &Sandbox, job: &Running, _: &str| killpg(job.pid(), Signal::SIGTERM).unwrap();
        for signal in [signal_every_process, to_group] {
            let job = start(s, run, &script);
            signal(s, &job, "TERM");
            assert_eq!(job.finish().status, 143);
            assert_eq!(s.sh("satchel cat img file; satchel rm img file"), "saved");
        }
    });
}

#[test]
fn children_that_outlive_the_command_are_ended_before_the_unmount() {
    in_both_ways(|s, run| {
        let script = "(trap '' TERM; while :; do echo >>mnt/deaf; sleep .02; done) & echo $! >pids
            setsid -f bash -c 'trap \"echo saved >mnt/file; exit\" TERM; echo $$ >>pids; >ready
                while :; do sleep .02; done' 2>&-
            until [ -e go ]; do sleep .02; done; exit 5";
        let job = start(s, &format!("{run} --kill-after 2"), script);
        s.sh("touch go");
        job.finish().is_refused(5, &["`bash`", "left behind"]);
        s.sh("for pid in $(cat pids); do test ! -e /proc/$pid; done");
        assert_eq!(s.sh("satchel cat img file"), "saved");
    });
}

#[test]
fn a_mount_that_the_command_made_and_children_that_it_did_not_are_spared() {
    let s = Sandbox::formatted("");
    let ran = s.try_sh(
        "sleep 600 & echo $! >pid; exec satchel run img mnt -- satchel mount --create second other",
    );
    assert_eq!((ran.status, &*ran.stderr), (0, ""));
    s.sh("kill $(cat pid); touch other/file; satchel umount other; satchel stat second file");
}

#[test]
fn the_command_keeps_its_mount_to_its_end_when_run_is_killed() {
    in_both_ways(|s, run| {
        for victim in ["run", "keeper", "group"] {
            let job = start(
                s,
                run,
                &format!(
                    "echo $PPID >keeper; setsid bash -c \
                        'trap \"echo {victim} >mnt/file; exit\" TERM; >ready; {IDLE}' & wait"
                ),
            );
            let daemon = s.daemon();
            match victim {
                "run" => job.signal(Signal::SIGKILL),
                "keeper" => drop(s.sh("kill -9 $(cat keeper)")),
                _ => killpg(job.pid(), Signal::SIGKILL).unwrap(),
            }
            assert_eq!(job.finish().status, 137);
            await_end(daemon);
            assert_closed(s);
            assert_eq!(s.sh("satchel cat img file"), victim);
        }
    });
}

#[test]
fn a_command_that_nobody_can_end_finds_a_dead_mount_and_not_the_host() {
    in_both_ways(|s, run| {
        let script = "echo $PPID >keeper; echo kept >mnt/file; >ready
            until [ -e go ]; do sleep .02; done; touch mnt/late 2>error; >tried";
        let job = start(s, run, script);
        let daemon = s.daemon();
        s.sh(&format!("both=\"{} $(cat keeper)\"; kill -STOP $both; kill -9 $both", job.pid()));
        await_end(daemon);
        s.sh("touch go");
        s.await_file("tried");
        s.sh("grep 'not connected' error");
        assert_eq!(s.sh_as(USER, &format!("{run} img mnt -- cat mnt/file")), "kept");
    });
}

#[test]
fn auto_unmount_waits_for_the_command() {
    let s = Sandbox::formatted("");
    let script = r"kill -9 $(satchel info mnt | sed -n s/.*process//p); flock img true
        for try in $(seq 200); do touch mnt/late 2>&- || :; done";
    s.try_sh(&format!("satchel run img mnt -o auto_unmount -- sh -c '{script}'"))
        .is_refused(1, &["daemon", "SIGKILL"]);
    assert_eq!(s.sh("ls -A mnt"), "");
}

#[test]
fn a_working_directory_that_the_mount_covers_is_the_images() {
    in_both_ways(|s, run| {
        s.sh_as(
            USER,
            &format!("cd mnt; {run} ../img . -- sh -c 'mkdir sub; >top'; mkdir sub bare"),
        );
        s.sh_as(USER, &format!("cd mnt/sub; {run} ~/img .. -- touch below ../again"));
        s.try_sh_as(USER, &format!("cd mnt/bare; {run} ~/img ~/mnt -- touch lost"))
            .is_refused(1, &["mnt/bare: ", "working directory"]);
        s.sh("rmdir mnt/*; for file in top again sub/below; do satchel stat img $file; done");
    });
}

#[test]
fn the_command_ignores_and_blocks_the_signals_that_it_would_without_run() {
    in_both_ways(|s, run| {
        for how in ["", "--ignore-signal=HUP,INT,PIPE,XFSZ,CHLD --block-signal=USR1"] {
            let masks = |prefix: &str| {
                let show = "grep -E '^Sig(Ign|Blk)' /proc/self/status";
                s.sh_as(USER, &format!("env --default-signal {how} {prefix} {show}"))
            };
            assert_eq!(masks(&format!("{run} img mnt --")), masks(""));
        }
        let script = format!(
            "exec env --default-signal bash -c 'trap \"exit 1\" HUP; trap \"exit 7\" TERM; >ready; {IDLE}'"
        );
        let job = start(s, &format!("nohup {run}"), &script);
        job.signal(Signal::SIGHUP);
        job.signal(Signal::SIGTERM);
        assert_eq!(job.finish().status, 7);
    });
}

/// Runs its first argument in bash on a terminal, and at the file `ready` does what the second says.
const TERMINAL: &str = r#"
import os, pty, signal, sys, time
shell, terminal = pty.fork()
if shell == 0:
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    signal.signal(signal.SIGHUP, signal.SIG_DFL)
    os.execvp("bash", ["bash", "-c", sys.argv[1]])
while not os.path.exists("ready"):
    time.sleep(.01)
os.remove("ready")
os.write(terminal, b"\x03") if sys.argv[2] == "interrupt" else os.close(terminal)
print(os.waitstatus_to_exitcode(os.waitpid(shell, 0)[1]))
"#;

#[test]
fn ctrl_c_stops_the_calling_script_only_if_it_ends_the_command() {
    in_both_ways(|s, run| {
        std::fs::write(s.path("terminal.py"), TERMINAL).unwrap();
        let on_terminal = |script: &str, then: &str, event: &str| {
            std::fs::write(s.path("job.pl"), format!("{script}; open F, '>ready'; sleep")).unwrap();
            let line = format!("{run} img mnt -- perl job.pl{then}");
            s.sh_as(USER, &format!("/usr/bin/python3 terminal.py '{line}' {event}"))
        };
        assert_eq!(on_terminal("", "; exit $?", "interrupt"), "-2");
        assert_closed(s);
        assert_eq!(on_terminal("$SIG{INT} = sub { exit 130 }", "; exit $?", "interrupt"), "130");
        assert_eq!(on_terminal("$SIG{HUP} = sub { exit 4 }", "", "hang-up"), "4");
        let status = |script: &str| {
            let command = format!("env --default-signal {run} img mnt -- bash -c '{script}'");
            s.sh_as(USER, &format!("perl -e 'system @ARGV; print $?' {command}"))
        };
        assert_eq!(status("kill -INT $$"), (130 << 8).to_string());
        assert_eq!(status("kill -40 $$"), (168 << 8).to_string());
    });
}
