//! Hosts that are full, slow, shared or failing, and images that others meddle with.

use std::fs;
use std::os::unix::fs::MetadataExt;

use crate::common::{Sandbox, USER};
use crate::support::{FAULTY, MIB};

/// With `img` on a small host of its own, and `faulty` for a satchel that suffers `faults`.
fn on_small_host(faults: &str) -> Sandbox {
    let s = Sandbox::new();
    s.build_faults();
    s.sh(&format!(
        r#"mkdir host; mount -t tmpfs -o size=32M,mode=777 tmpfs host; ln -s host/img img
        printf '#!/bin/sh\n{FAULTY} exec satchel "$@"' >bin/faulty; chmod 755 bin/faulty
        touch log {faults}; chmod 666 log; chown {USER} mnt"#
    ));
    s
}

const FILL_HOST: &str = "cat /dev/zero >>host/ballast 2>/dev/null || :";

#[test]
fn a_plain_user_can_empty_an_image_on_a_full_host() {
    for faults in ["", "no-fallocate"] {
        let s = on_small_host(faults);
        s.sh_as(
            USER,
            &format!(
                "faulty mkfs host/img; faulty mount img mnt -o log=log
            mkdir mnt/d; for n in $(seq 1500); do echo $n >mnt/d/$n; done
            head -c 8M /dev/zero | tee mnt/cut >mnt/big; satchel snapshot create mnt old
            {FILL_HOST}
            perl -e 'utime $_, $_, \"mnt/big\" or die $! for 1..8000'
            rm mnt/d/*[02468]; satchel umount mnt; {FILL_HOST}
            faulty mount img mnt -o log=log
            truncate -s 0 mnt/cut; satchel snapshot delete mnt old; {FILL_HOST}
            rm -r mnt/d; satchel umount mnt; {FILL_HOST}
            faulty rm img big; faulty compact img"
            ),
        );
        s.check();
        assert!(fs::metadata(s.path("img")).unwrap().blocks() * 512 < MIB, "{faults}");
    }
}

#[test]
fn an_image_that_has_filled_its_host_opens_for_deleting() {
    let s = on_small_host("no-fallocate");
    s.sh("faulty mkfs host/img; faulty mount img mnt -o log=log");
    s.try_sh("cat /dev/zero >mnt/big").fails_with("No space");
    s.kill_daemon();
    s.sh(&format!("{FILL_HOST}; faulty mount img mnt -o log=log"));
    s.sh("rm mnt/big; head -c 24M /dev/zero >mnt/next");
    s.finish();
}

#[test]
fn preallocating_takes_the_space_or_fails() {
    for faults in ["", "no-fallocate"] {
        let s = on_small_host(faults);
        s.try_sh("faulty mkfs host/img --size 64M --preallocate").is_refused(1, &["No space"]);
        s.sh("test ! -e host/img; faulty mkfs host/img --size 8M --preallocate; faulty resize img 16M");
        assert!(fs::metadata(s.path("img")).unwrap().blocks() * 512 >= 16 * MIB);
        s.sh(&format!("{FILL_HOST}; faulty run img mnt -- sh -c 'head -c 12M /dev/zero >mnt/a'"));
        s.try_sh("faulty resize img 24M").is_refused(1, &["No space"]);
        s.check();
    }
}

#[test]
fn a_closed_image_carries_no_large_journal() {
    let s = Sandbox::formatted("");
    let len = || fs::metadata(s.path("img")).unwrap().len();
    for unmount in ["satchel umount mnt", "umount mnt"] {
        s.mount("");
        let daemon = s.daemon();
        s.sh(&format!(
            r#"echo small >mnt/file; perl -e 'utime $_, $_, "mnt/file" or die $! for 1..8000'
            test $(stat -c %s img) -gt {}; {unmount}"#,
            32 * MIB
        ));
        crate::support::await_end(daemon);
        assert!(len() <= MIB, "{unmount} leaves {} bytes", len());
        s.check();
    }
}

#[test]
fn meddling_with_a_mounted_image_fails_fsync_and_the_unmount() {
    for (harm, cause) in [
        ("rm img", "deleted or replaced"),
        ("cp img new; mv new img", "deleted or replaced"),
        ("truncate -s 0 img", "cut short"),
        ("truncate -s -4096 img", "cut short"),
        ("satchel mkfs new; dd if=new of=img conv=notrunc", "overwritten"),
    ] {
        for work in ["sync mnt/old", ":"] {
            let s = Sandbox::mounted("");
            s.sh(&format!("head -c 1M /dev/urandom >mnt/old; sync mnt/old; {harm}"));
            if work != ":" {
                s.try_sh(work).fails_with("Input/output error");
            }
            s.try_sh("satchel umount mnt").is_refused(1, &[cause]);
        }
    }
}

#[test]
fn renaming_a_mounted_image_does_no_harm() {
    let s = Sandbox::mounted("");
    s.sh("mv img moved; echo kept >mnt/file; sync mnt/file; satchel umount mnt");
    assert_eq!(s.sh("satchel cat moved file"), "kept");
}

#[test]
fn a_second_writer_that_the_lock_lets_in_is_refused_or_stops_the_first() {
    let s = Sandbox::mounted("");
    s.build_faults();
    s.sh("touch local-locks; echo one >mnt/before; sync mnt/before");
    s.try_sh(&format!("{FAULTY} satchel mkdir img /other")).is_refused(1, &["in use by process"]);
    s.sh(&format!("echo two >mnt/between; SATCHEL_TAKEOVER=1 {FAULTY} satchel mkdir img /other"));
    assert_ne!(s.try_sh("echo three >mnt/after; sync mnt/after").stderr, "");
    s.try_sh("satchel umount mnt").is_refused(1, &["taken the image over"]);
    s.check();
    assert_eq!(s.sh("satchel ls img"), "before\nbetween\nother");
}

#[test]
fn flushes_go_on_while_a_punch_is_stuck() {
    let s = Sandbox::mounted_on_faulty_host("commit=3");
    s.sh("for file in $(seq 20) later; do head -c 1M /dev/zero >mnt/$file; done; touch stalled-punch");
    // A punch sticks only if some change is still to be flushed, so there is one to make each second.
    let busy = s.spawn(
        r#"perl -e 'while (-e "stalled-punch") { unlink "mnt/" . (time - $^T + 1); utime $n++, 0, "mnt/later" }'"#,
    );
    s.await_file("flushed-meanwhile");
    s.sh("rm stalled-punch");
    busy.finish().succeeds();
    s.finish();
}

#[test]
fn a_bad_sector_costs_only_its_block() {
    let s = Sandbox::mounted("");
    s.build_faults();
    s.sh("seq 9999 | tee want mnt/a >mnt/b; sync mnt");
    s.kill_daemon();
    let bad = |block: &str, command: &str| {
        s.try_sh(&format!("BAD_BLOCK={block} {FAULTY} satchel {command}"))
    };
    for unused in ["0", "1", "60"] {
        bad(unused, "cat img a | cmp - want").succeeds();
    }
    let map: serde_json::Value = serde_json::from_str(&s.sh("satchel map img b --json")).unwrap();
    let block = map["extents"][0]["start"].to_string();
    bad(&block, "cat img b").is_refused(1, &["cannot read"]);
    assert!(bad(&block, "check --data img || test $? = 4").succeeds().contains("/b: bytes 0-4095"));
    bad(&block, "check --repair img || test $? = 1").succeeds();
    s.sh("satchel cat img a | cmp - want; satchel ls img lost+found | grep damaged-b");
}

#[test]
fn what_is_left_of_a_damaged_image_can_be_read_without_writing_to_it() {
    for harm in ["printf X | dd of=img bs=1 seek=8262 conv=notrunc", "truncate -s -1M img"] {
        let s = Sandbox::formatted("");
        s.sh("seq 99999 >want; satchel put img want old; head -c 2M /dev/urandom | satchel put img - tail");
        // A quiet volume would checkpoint.
        s.build_faults();
        s.sh(&format!(
            "{FAULTY} satchel mount img mnt; touch mnt/new; sync mnt; touch stalled-write"
        ));
        s.kill_daemon();
        s.sh(harm);
        let before = s.fingerprint("img");
        assert_ne!(s.try_sh("satchel mount img mnt -o ro").stderr, "");
        for command in ["cat img old", "get img old -"] {
            let ran = s.try_sh(&format!("satchel {command} | cmp - want"));
            assert!(ran.stderr.contains("warning"), "{}", ran.stderr);
            ran.succeeds();
        }
        s.mount("salvage");
        s.sh("cmp mnt/old want");
        s.try_sh("touch mnt/file").fails_with("Read-only");
        s.unmount();
        assert_eq!(s.fingerprint("img"), before);
    }
}

#[test]
fn version_1_stays_so_until_it_is_upgraded() {
    let s = Sandbox::new();
    fs::write(s.path("img.zst"), include_bytes!("../frozen/v1.img.zst")).unwrap();
    s.sh("zstd -d img.zst; satchel run img mnt -- cp -a mnt/a mnt/more; satchel compact img");
    s.mount("");
    let expected = s.describe("mnt");
    assert_eq!(s.figure("format_version"), 1);
    s.try_sh("satchel upgrade img").is_refused(1, &["unmount it first"]);
    s.unmount();
    assert_eq!(s.sh("satchel upgrade img"), "img: upgraded from format version 1 to 2");
    assert_eq!(s.sh("satchel upgrade img"), "img: already in format version 2");
    s.mount("");
    assert_eq!((s.figure("format_version"), s.describe("mnt")), (2, expected));
    s.finish();
}
