//! `chattr`.

use crate::common::{Sandbox, USER};
use crate::{in_both_cache_modes, python};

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
            assert_all_refused(sandbox, &["echo X | dd of=file conv=notrunc"]);
            sandbox.remount(options);
        }
        assert_eq!(sandbox.sh("cat mnt/file"), "old\n0\n1");
    });
}

#[test]
fn what_is_protected_or_in_a_snapshot_cannot_be_opened_for_changing() {
    in_both_cache_modes(|sandbox, _| {
        sandbox.sh(
            "cd mnt; touch i a s; satchel snapshot create . s; chattr +i i; chattr +a a; exec 3>>a",
        );
        assert_all_refused(sandbox, &["exec 3>>i", "exec 3<>a"]);
        sandbox.try_sh("exec 3<>mnt/.snapshots/s/s").fails_with("Read-only");
    });
}

#[test]
fn a_store_through_a_mapping_of_a_protected_file_shows_to_no_later_reader() {
    in_both_cache_modes(|sandbox, _| {
        sandbox.sh(&python(
            "for flag in 'ia':
    path = 'mnt/' + flag
    fd = os.open(path, os.O_RDWR | os.O_APPEND | os.O_CREAT | os.O_NOATIME)
    os.write(fd, b'original')
    assert os.system(f'chattr +A +{flag} {path}') == 0
    view = mmap.mmap(fd, 0)
    view[:] = b'tampered'
    assert open(path).read() == 'original'
    view[:] = b'tampered'
    try: view.flush(); exit('the store was accepted')
    except PermissionError: pass",
        ));
        assert_eq!(sandbox.sh("chattr -ia mnt/*; cat mnt/*"), "originaloriginal");
    });
}

#[test]
fn a_long_append_to_an_append_only_file_arrives_whole() {
    in_both_cache_modes(|sandbox, options| {
        sandbox.sh("head -c 32M /dev/urandom >data; touch mnt/log; chattr +a mnt/log
            dd if=data of=mnt/log bs=1M oflag=append conv=notrunc");
        sandbox.remount(options);
        sandbox.sh("cmp data mnt/log");
    });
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
