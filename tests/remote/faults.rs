//! Servers that refuse, misbehave, fail and come back.

use crate::common::wait_until;
use crate::support::Site;

#[test]
fn each_refusal_gets_one_line_with_its_cause() {
    let site = Site::served();
    site.run("touch www/empty; cp tree/big www/noise");
    for (url, words) in [
        ("$WEB/denied", "access is denied (HTTP 403)"),
        ("$WEB/missing", "no such image (HTTP 404)"),
        ("$WEB/whole/img", "does not serve ranges"),
        ("$WEB/wrong", "wrong Content-Range"),
        ("$WEB/loop", "redirects without end"),
        ("$WEB/empty", "empty"),
        ("$WEB/noise", "not a satchel image"),
        ("$OWN/img", "Connection refused"),
        ("http://", "not a valid URL"),
        ("s3://bucket", "s3://BUCKET/KEY"),
    ] {
        site.refuses(&format!("SATCHEL_RETRY_SECONDS=0.1 satchel mount {url} mnt"), words);
    }
    assert!(!site.is_mounted());
}

#[test]
fn requests_that_fail_or_are_cut_are_tried_again() {
    let site = Site::new();
    site.start_faulty_server();
    for fault in ["cut", "drop", "429", "503"] {
        site.run(&format!("echo {fault} ok ok ok ok >faults; satchel cache clear; satchel run $OWN/img mnt -- diff -r mnt tree"));
    }
}

#[test]
fn bytes_that_were_spoilt_on_their_way_are_fetched_again() {
    let site = Site::new();
    site.start_faulty_server();
    site.run("satchel run $OWN/img mnt -- sh -ec 'head -c 1 mnt/big >/dev/null; echo flip >faults; cmp mnt/big tree/big'; test ! -e faults");
}

#[test]
fn a_mount_gives_eio_while_its_server_is_gone_and_then_recovers() {
    let site = Site::served();
    site.run(
        "SATCHEL_RETRY_SECONDS=0.5 satchel mount $WEB/img mnt -o log=log; cmp mnt/dir/1 tree/dir/1",
    );
    site.sh("server=$(cat nginx.pid); kill -9 $server; while grep -qs 'State:.[^Z]' /proc/$server/status; do :; done");
    site.refuses("cat mnt/big >/dev/null", "Input/output error");
    assert!(site.log().contains("cannot be reached"), "{}", site.log());
    site.start_nginx();
    site.run("diff -r mnt tree; satchel umount mnt");
}

#[test]
fn reads_that_hang_hold_up_nobody_else() {
    let site = Site::new();
    let server = site.start_faulty_server();
    site.run("SATCHEL_RETRY_SECONDS=600 satchel mount $OWN/img mnt -o threads=1,nopoll; cat mnt/dir/1 >/dev/null; echo hang >faults");
    let reader = |skip| {
        site.spawn(&format!(
            "dd if=mnt/big of=/dev/null bs=4k skip={skip} count=1 iflag=direct status=none"
        ))
    };
    let readers = [1200, 1500, 1800].map(reader);
    wait_until("all three wait for the server", || {
        site.path("hanging").read_dir().is_ok_and(|it| it.count() >= 3)
    });
    site.run("cmp mnt/dir/1 tree/dir/1; dd if=mnt/dir/1 iflag=direct status=none | cmp - tree/dir/1; rm faults");
    site.sh(&format!(
        "kill -9 {0}; while grep -qs 'State:.[^Z]' /proc/{0}/status; do :; done",
        server.pid()
    ));
    site.start_faulty_server();
    readers.into_iter().for_each(|reader| drop(reader.finish().succeeds()));
    site.unmount();
}

#[test]
fn an_image_that_is_replaced_gives_eio_and_never_the_new_bytes() {
    for server in ["$WEB", "$OWN"] {
        let site = Site::served();
        site.start_faulty_server();
        site.run(&format!(
            "satchel mount {server}/img mnt -o log=log; head -c 1 mnt/big >/dev/null
             head -c 12M /dev/urandom >tree/big; satchel pack tree new; touch -d tomorrow new; mv new www/img"
        ));
        site.refuses("cat mnt/big >/dev/null", "Input/output error");
        assert!(site.log().contains("has been replaced"), "{}", site.log());
        site.run(&format!("satchel umount mnt; satchel cat {server}/img big | cmp - tree/big"));
        assert_eq!(site.run("ls cache/satchel | wc -l"), "1");
    }
}
