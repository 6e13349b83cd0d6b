//! `copy` and `diff`, of images and of mounts.

use crate::common::{Sandbox, USER, scaled};
use crate::support::{MIB, POPULATE};

#[test]
fn a_copy_keeps_everything_and_needs_no_base() {
    let s = Sandbox::mounted("");
    s.sh(&format!(
        "cd mnt; {POPULATE}; seq 200000 >text; chattr +d text; satchel snapshot create . old"
    ));
    s.sh("satchel umount mnt; satchel compact img --compress; mv img base; satchel seal base; satchel fork base img");
    s.mount("");
    s.sh("cd mnt; echo more >>text; satchel clone dir twin; chattr +i tiny; satchel snapshot create . new");
    let everything =
        || ["mnt", "mnt/.snapshots/old", "mnt/.snapshots/new"].map(|dir| s.describe(dir));
    let (before, usage) = (everything(), s.usage());
    s.sh("satchel copy mnt live");
    s.await_usage(usage);
    assert!(s.try_sh("satchel copy mnt mnt/inside").stderr.contains("in the mount itself"));
    assert!(s.try_sh("satchel copy mnt live").stderr.contains("--force"));
    s.sh("satchel umount mnt; satchel copy img offline; rm base");
    for copy in ["live", "offline"] {
        s.sh(&format!("mv {copy} img"));
        let info = s.info("img");
        assert!(
            info["image_bytes"].as_u64().unwrap() < 4 * MIB && info["compressed_bytes"] != 0,
            "{info}"
        );
        s.mount("ro");
        assert_eq!(everything(), before);
        assert_eq!(
            s.sh("lsattr mnt/tiny mnt/text | tr -d -; satchel snapshot list mnt | wc -l"),
            "i mnt/tiny\nd mnt/text\n2"
        );
        s.finish();
    }
}

#[test]
fn a_copy_leaves_out_what_is_dead_in_frames() {
    let s = Sandbox::new();
    s.sh("mkdir tree; for n in $(seq 100); do head -c 9000 /dev/urandom >tree/$n; done
          satchel pack tree img; satchel rm img $(seq 2 100); satchel copy img copy
          satchel check --data copy; satchel cat copy 1 | cmp - tree/1");
    assert!(s.info("copy")["image_bytes"].as_u64().unwrap() < MIB / 2);
}

#[test]
fn each_copy_of_a_database_that_is_being_written_is_one_moment() {
    let s = Sandbox::new();
    let (copies, check) = (scaled(10, 100), "pragma integrity_check; select sum(n) from t");
    let verdicts = s.sh_as(
        USER,
        &format!(
            "rmdir mnt; mkdir mnt; satchel mkfs img; satchel mount img mnt
            for mode in wal delete; do
                sqlite3 mnt/$mode \"pragma journal_mode=$mode; create table t(n, pad)\" >/dev/null
                while [ ! -e stop ]; do echo 'begin; insert into t values(1, randomblob(3000));
                    insert into t values(-1, randomblob(50)); commit;'; done | sqlite3 mnt/$mode &
            done
            until [ $(stat -c %s mnt/delete) -gt 99999 -a $(stat -c %s mnt/wal-wal || echo 0) -gt 99999 ]; do :; done 2>/dev/null
            for n in $(seq {copies}); do
                satchel copy mnt copy --force; satchel check --data copy >/dev/null
                rm -rf out; satchel unpack copy out; sqlite3 out/wal '{check}'; sqlite3 out/delete '{check}'
            done | sort | uniq -c
            touch stop; wait; satchel umount mnt"
        ),
    );
    let twice = (2 * copies).to_string();
    assert_eq!(verdicts.split_whitespace().collect::<Vec<_>>(), [&twice, "0", &twice, "ok"]);
}

#[test]
fn a_copy_that_fails_leaves_nothing() {
    let s = Sandbox::mounted("");
    s.sh("head -c 9M /dev/urandom >mnt/file; mkdir small; mount -t tmpfs -o size=2M none small");
    let usage = s.usage();
    assert!(s.try_sh("satchel copy mnt small/copy").stderr.contains("small/copy: No space"));
    s.await_usage(usage);
    assert_eq!(s.sh("ls -A small"), "");
    s.finish();
}

#[test]
fn diff_lists_each_path_that_differs_and_reads_no_shared_data() {
    let s = Sandbox::mounted("");
    s.sh(&format!("cd mnt; {POPULATE}; head -c 20M /dev/urandom >large; cp -a large same; satchel snapshot create . old"));
    s.sh("satchel diff mnt::old mnt; satchel umount mnt; mv img base; satchel seal base; satchel fork base img");
    s.mount("");
    s.sh("cd mnt; touch -a tiny; chattr +d sparse; rm -r dir/deep; mkdir -p empty/new; touch empty/new/$'a\\nb'
          printf 12345678 | dd of=large bs=1 seek=19000000 conv=notrunc status=none; touch -r same large");
    let expected = "M /dir\nD /dir/deep\nD /dir/deep/link\nM /empty\nA /empty/new\nA /empty/new/a\\nb\nM /large\nM /sparse";
    let diff = |trees: &str| s.sh(&format!("satchel diff {trees} && exit 9; test $? = 1"));
    s.remount("");
    for trees in ["mnt::old mnt", "base mnt", "base::old img"] {
        assert_eq!(diff(trees), expected);
    }
    assert!(s.info("mnt")["live"]["requests"]["read"].as_u64().unwrap() < 20);
    s.finish();
    for trees in ["img::old img", "base img"] {
        assert_eq!(diff(trees), expected);
        let read =
            s.sh(&format!("satchel diff {trees} >/dev/null || sed -n 's/^rchar: //p' /proc/$$/io"));
        assert!(read.parse::<u64>().unwrap() < MIB, "{read}");
    }
    assert!(
        diff("img base --json")
            .starts_with(r#"[{"change":"modified","path":"/dir"},{"change":"added""#)
    );
    s.sh("satchel copy img copy; satchel diff img copy");
    for trouble in ["img::none img", "img missing"] {
        s.sh(&format!("satchel diff {trouble} 2>/dev/null && exit 9; test $? = 2"));
    }
}
