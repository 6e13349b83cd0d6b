//! `chattr`.

use crate::common::{Sandbox, USER};
use crate::in_both_cache_modes;

#[track_caller]
fn assert_all_refused(sandbox: &Sandbox, commands: &[&str]) {
    for command in commands {
        sandbox.try_sh(&format!("cd mnt; {command}")).fails_with("not permitted");
    }
}

const FORBIDDEN_TO_BOTH: [&str; 9] = [
    "echo new > file",
    "truncate -s 1 file",
    "fallocate -p -l 2 file",
    "rm -f file",
    "mv file moved",
    "ln file link",
    "chmod 600 file",
    "touch -d @1 file",
    "setfattr -n user.a file",
];

#[test]
fn an_immutable_file_takes_no_change() {
    in_both_cache_modes(|sandbox, options| {
        sandbox.sh("cd mnt; echo old > file; mkdir dir; touch dir/in; chattr +i file dir");
        for _before_and_after_a_remount in 0..2 {
            assert_all_refused(sandbox, &FORBIDDEN_TO_BOTH);
            assert_all_refused(
                sandbox,
                &["echo more >> file", "touch file", "touch dir/new", "rm dir/in"],
            );
            assert_eq!(
                sandbox.sh("cat mnt/file; lsattr -l mnt/file | xargs"),
                "old\nmnt/file Immutable"
            );
            sandbox.remount(options);
        }
        assert_all_refused(sandbox, &["exec 3<>file"]);
        assert_eq!(sandbox.sh("cd mnt; chattr -i file; echo more >> file; cat file"), "old\nmore");
    });
}

#[test]
fn an_append_only_file_only_grows() {
    in_both_cache_modes(|sandbox, options| {
        sandbox.sh("cd mnt; echo old > file; mkdir dir; chattr +a file dir");
        for round in 0..2 {
            assert_all_refused(sandbox, &FORBIDDEN_TO_BOTH);
            sandbox.sh(&format!("cd mnt; echo {round} >> file; touch file dir dir/new"));
            assert_all_refused(sandbox, &["rm dir/new"]);
            // Where `open` is not seen and the write is cached, it is `close` that fails.
            sandbox.try_sh("echo X | dd of=mnt/file conv=notrunc").fails_with("mnt/file");
            sandbox.remount(options);
        }
        assert_eq!(sandbox.sh("cat mnt/file"), "old\n0\n1");
    });
}

#[test]
fn checkopen_refuses_to_open_what_was_protected_since_the_mount() {
    let sandbox = Sandbox::mounted("checkopen");
    sandbox.sh("cd mnt; touch i a; chattr +i i; chattr +a a; exec 3>>a");
    assert_all_refused(&sandbox, &["exec 3>>i", "exec 3<>a"]);
    sandbox.finish();
}

#[test]
fn only_root_protects_and_unprotects() {
    in_both_cache_modes(|sandbox, _| {
        sandbox.sh_as(USER, "touch mnt/file; chattr +d mnt/file");
        sandbox.try_sh_as(USER, "chattr +i mnt/file").fails_with("not permitted");
        sandbox.sh("chattr +a mnt/file");
        sandbox.try_sh_as(USER, "chattr -a mnt/file").fails_with("not permitted");
    });
}
