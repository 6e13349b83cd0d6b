//! `satchel snapshot`.

use crate::common::{Sandbox, USER};
use crate::support::POPULATE;

#[test]
fn a_snapshot_keeps_its_moment_and_can_be_restored() {
    let s = Sandbox::mounted("");
    s.sh(&format!("cd mnt; {POPULATE}"));
    let expected = s.describe("mnt");
    s.sh("satchel snapshot create mnt before; echo changed >mnt/dir/big; rm mnt/tiny; >mnt/new");
    assert_eq!(s.describe("mnt/.snapshots/before"), expected);
    for target in ["mnt", "img"] {
        s.try_sh(&format!("satchel snapshot restore {target} before")).is_refused(1, &["unmount"]);
    }
    s.unmount();
    s.sh("satchel snapshot create img after; satchel snapshot restore img before");
    s.sh("satchel snapshot delete img before; satchel compact img; satchel resize img 100M");
    s.check();
    s.mount("");
    assert_eq!(s.describe("mnt"), expected);
    assert_eq!(s.sh("echo writable >mnt/tiny; cat mnt/.snapshots/after/dir/big"), "changed");
}

#[test]
fn a_database_that_was_open_can_be_read_from_a_snapshot() {
    let s = Sandbox::mounted("");
    for mode in ["delete", "wal"] {
        s.sh(&format!(
            "sqlite3 mnt/{mode} 'pragma journal_mode={mode}' 'create table t(x)' \
            'insert into t values (7)' '.system satchel snapshot create mnt {mode}'"
        ));
        assert_eq!(s.sh(&format!("sqlite3 mnt/.snapshots/{mode}/{mode} 'select x from t'")), "7");
    }
}

#[test]
fn what_is_left_of_a_deleted_snapshot_never_turns_into_another_file() {
    let s = Sandbox::mounted("");
    s.sh("mkdir mnt/dir; echo old >mnt/dir/file; satchel snapshot create mnt s");
    s.try_sh(
        "cd mnt/.snapshots/s/dir; cat file >&2; satchel snapshot delete ~/mnt s
        for n in $(seq 30); do echo new >~/mnt/$n; done; cat file >&2",
    )
    .fails_with("old\ncat: file: Stale");
    s.finish();
}

#[test]
fn snapshots_come_and_go_at_once_despite_the_kernels_caches() {
    let s = Sandbox::mounted("");
    s.sh("cd mnt; echo one >file; test ! -e .snapshots
        satchel snapshot create . a; test $(ls .snapshots) = a; test ! -e .snapshots/b
        satchel snapshot create . b; test $(ls .snapshots | wc -l) = 2; grep one .snapshots/b/file
        satchel snapshot delete . b; test $(ls .snapshots) = a; test ! -e .snapshots/b/file
        echo two >file
        satchel snapshot create . b; grep two .snapshots/b/file
        satchel snapshot delete . a; satchel snapshot delete . b; test ! -e .snapshots");
    s.finish();
}

#[test]
fn a_snapshot_is_read_only_even_for_root() {
    let s = Sandbox::mounted("");
    s.sh("mkdir mnt/dir; seq 10000 >mnt/file; satchel snapshot create mnt s");
    let expected = s.describe("mnt/.snapshots");
    for change in [
        "echo x | dd of=file conv=notrunc",
        "echo x >>file",
        ">file",
        "truncate -s 1 file",
        "fallocate -p -l 4096 file",
        "touch file",
        "chmod 0 file",
        "chown 1 dir",
        "chattr +i file",
        "setfattr -n user.a -v b file",
        "rm file",
        "rmdir dir",
        "mkdir new",
        "mkdir ../new",
        "ln file link",
        "ln file ../../link",
        "mv file other",
        "mv ../s ../t",
        "mv ../../file .",
        "mv ../../.snapshots ../../other",
    ] {
        let ran = s.try_sh(&format!("cd mnt/.snapshots/s; {change}"));
        assert_ne!(ran.status, 0, "{ran}");
    }
    assert_eq!(s.describe("mnt/.snapshots"), expected);
    s.remount("");
    assert_eq!(s.describe("mnt/.snapshots"), expected);
}

#[test]
fn snapshots_are_hidden_from_listings_and_return_their_space() {
    let s = Sandbox::mounted("");
    let empty = s.usage();
    s.sh("mkdir mnt/dir; seq 100000 >mnt/dir/file; satchel snapshot create mnt a");
    s.sh("satchel snapshot create mnt b");
    assert_eq!(s.sh("find mnt; ls -A mnt/.snapshots/b"), "mnt\nmnt/dir\nmnt/dir/file\ndir");
    s.sh("find mnt -mindepth 1 -delete; seq 100000 | cmp - mnt/.snapshots/a/dir/file");
    s.sh("exec 3<mnt/.snapshots/a/dir/file
        satchel snapshot delete mnt a; satchel snapshot delete mnt b
        seq 100000 | cmp - /dev/fd/3");
    s.await_usage(empty);
    s.finish();
}

#[test]
fn the_list_is_the_same_mounted_or_not() {
    let s = Sandbox::mounted("");
    assert_eq!(s.sh("satchel snapshot list mnt; satchel snapshot list --json mnt"), "[]");
    s.sh(r"satchel snapshot create mnt z; satchel snapshot create img $'a\e\n'");
    let list = |target| s.sh(&format!("satchel snapshot list {target}"));
    let json: serde_json::Value = serde_json::from_str(&list("--json mnt")).unwrap();
    assert_eq!([&json[0]["name"], &json[1]["name"]], ["z", "a\x1b\n"]);
    let mounted = list("mnt");
    assert!(mounted.lines().count() == 2 && !mounted.contains('\x1b'));
    assert_eq!(list("img"), mounted);
    s.unmount();
    assert_eq!(list("img"), mounted);
}

#[test]
fn only_root_and_the_mounts_owner_manage_snapshots() {
    let s = Sandbox::mounted("allow_other");
    s.sh("chmod 777 mnt; echo x | tee mnt/{open,secret}; chmod 600 mnt/secret");
    s.sh("satchel snapshot create mnt s");
    for command in ["snapshot create mnt t", "snapshot delete mnt s", "resize mnt 2G"] {
        s.try_sh_as(USER, &format!("satchel {command}")).is_refused(1, &["only root"]);
    }
    s.sh_as(USER, "satchel snapshot list mnt | grep ^s; cat mnt/.snapshots/s/open");
    s.try_sh_as(USER, "cat mnt/.snapshots/s/secret").fails_with("denied");
}

#[test]
fn bad_names_change_nothing() {
    let s = Sandbox::mounted("");
    s.sh("mkdir mnt/dir; satchel snapshot create mnt s");
    let before = s.usage();
    for command in ["create mnt/dir t", "list mnt/dir"] {
        s.try_sh(&format!("satchel snapshot {command}")).is_refused(1, &["give the mount point"]);
    }
    for target in ["mnt", "img"] {
        for (action, name, cause) in [
            ("create", "s", "exists"),
            ("delete", "t", "no such snapshot"),
            ("create", "''", "not a valid"),
            ("create", "..", "not a valid"),
            ("create", "a/b", "not a valid"),
            ("create", "$(printf %0256d)", "not a valid"),
            ("create", "$(printf %09000d)", "not a valid"),
        ] {
            s.try_sh(&format!("satchel snapshot {action} {target} {name}")).is_refused(1, &[cause]);
        }
        if s.is_mounted() {
            s.unmount();
        }
    }
    s.try_sh("satchel snapshot restore img t").is_refused(1, &["no such snapshot"]);
    s.mount("ro");
    s.try_sh("satchel snapshot create mnt t").is_refused(1, &["Read-only"]);
    assert_eq!(s.usage(), before);
}
