//! The local cache.

use crate::support::Site;

const READ_ALL: &str = "satchel run $WEB/img mnt --private -- diff -r mnt tree";

#[test]
fn a_second_mount_fetches_nothing_and_many_at_once_fetch_it_once() {
    let site = Site::served();
    site.run(READ_ALL);
    let (_, once) = site.traffic();
    site.run(READ_ALL);
    assert_eq!(site.traffic(), (1, 0));
    assert_eq!(
        site.run("stat -c %a cache/satchel cache/satchel/*; satchel cache info | grep -c /img$"),
        "700\n600\n1"
    );
    site.run(&format!("satchel cache clear; for n in $(seq 16); do {READ_ALL} & all+=($!); done; for job in ${{all[@]}}; do wait $job; done"));
    let (_, together) = site.traffic();
    assert!((once..once + once / 2).contains(&together), "{together} against {once}");
}

#[test]
fn a_cache_that_is_spoilt_or_cut_gives_no_wrong_bytes() {
    let site = Site::served();
    site.run(&format!(
        "{READ_ALL}; file=$(echo cache/satchel/*)
         dd if=/dev/zero of=$file bs=8k seek=1 count=500 conv=notrunc status=none; truncate -s 9M $file; {READ_ALL}
         satchel run $WEB/img mnt -- sh -ec \"diff -r mnt/dir tree/dir; : >$file; cmp mnt/big tree/big\"
         head -c 1M /dev/urandom >$file; {READ_ALL}"
    ));
}

#[test]
fn it_keeps_to_its_limit() {
    let site = Site::served();
    site.run(&format!("cp www/img www/other; export SATCHEL_CACHE_SIZE=14M; satchel check --data $WEB/other; {READ_ALL}"));
    assert_eq!(site.run("satchel cache info | tail -n +2 | grep -o '[a-z]*$'"), "img");
    let kib = site.run(&format!(
        "satchel cache clear; SATCHEL_CACHE_SIZE=3M {READ_ALL}; du -sk cache | cut -f1"
    ));
    assert!((2000..6000).contains(&kib.parse().unwrap()), "{kib}");
}

#[test]
fn a_full_or_read_only_cache_breaks_nothing() {
    let site = Site::served();
    site.run(&format!(
        "mkdir cache; mount -t tmpfs -o size=1M none cache; {READ_ALL}; {READ_ALL}
         mount -o remount,ro cache; {READ_ALL}; satchel run $WEB/img mnt -o cache=1M -- diff -r mnt tree"
    ));
}
