//! Mounting under limits on processes and memory.

use std::collections::BTreeSet;

use crate::common::{Ran, Sandbox};

/// The user `games`. The limit counts all of a user's processes, so no other test may be this one.
const LIMITED_USER: u32 = 5;

/// Makes `pthread_create` fail from the `$FAILING`th ordinary thread on, as when another process has
/// taken the room since the daemon looked.
const FAILING_THREADS: &str = r#"
#define _GNU_SOURCE
#include <dlfcn.h>
#include <errno.h>
#include <pthread.h>
#include <stdlib.h>

int pthread_create(pthread_t *thread, const pthread_attr_t *how, void *(*run)(void *), void *with) {
    static _Atomic int started;
    size_t stack;
    pthread_attr_getstacksize(how, &stack);
    if (stack >= 1 << 20 && ++started >= atoi(getenv("FAILING")))
        return EAGAIN;
    return ((typeof(pthread_create) *)dlsym(RTLD_NEXT, "pthread_create"))(thread, how, run, with);
}"#;

/// Returns the number of workers, or 0 after a clean refusal that names `cause`.
#[track_caller]
fn works_or_is_refused(s: &Sandbox, user: u32, mounted: Ran, cause: &str) -> u32 {
    let mut workers = 0;
    if mounted.status == 0 {
        let count = s.sh(&format!("cat /proc/{}/task/*/comm | grep -c ^fuser-", s.daemon()));
        workers = count.parse().unwrap();
        s.sh_as(user, "seq 200000 >mnt/file; sync mnt/file; seq 200000 | cmp - mnt/file");
        s.sh_as(user, "satchel umount mnt");
        assert_eq!(s.info("img")["needs_replay"], false);
    } else {
        mounted.is_refused(1, &[cause]);
    }
    assert!(!s.is_mounted());
    s.sh("flock -n img true; satchel check img");
    workers
}

#[track_caller]
fn assert_none_some_and_all(workers: impl Iterator<Item = u32>) {
    let seen: BTreeSet<_> = workers.collect();
    assert!(
        seen.contains(&0) && seen.last() >= Some(&4) && seen.range(1..4).count() > 0,
        "{seen:?}"
    );
}

#[test]
fn few_processes_mean_fewer_workers_or_a_clean_failure() {
    let s = Sandbox::new();
    s.sh_as(LIMITED_USER, "rmdir mnt; mkdir mnt; satchel mkfs img");
    let limited = |limit: u32, command: &str| {
        s.try_sh_as(LIMITED_USER, &format!("exec prlimit --nproc={limit} satchel {command}"))
    };
    assert_none_some_and_all((1..20).chain([100]).map(|limit| {
        let ran = limited(limit, "run img mnt -- touch mnt/made");
        if ran.status != 0 {
            ran.is_refused(1, &["limit on processes"]);
        }
        let mounted = limited(limit, "mount img mnt -o threads=4,nopoll");
        works_or_is_refused(&s, LIMITED_USER, mounted, "limit on processes")
    }));
    s.sh("satchel stat img made; test ! -e mnt/made");
}

#[test]
fn little_memory_means_fewer_workers_or_a_clean_failure() {
    let s = Sandbox::formatted("");
    for kind in ["as", "data"] {
        assert_none_some_and_all([50, 80, 100, 120, 160, 240, 320, 1000].into_iter().map(|mib| {
            let mount = "satchel mount img mnt -o threads=4,nopoll";
            let mounted = s.try_sh(&format!("prlimit --{kind}={} {mount}", mib << 20));
            works_or_is_refused(&s, 0, mounted, "address space")
        }));
    }
}

#[test]
fn any_thread_may_fail_to_start() {
    let s = Sandbox::formatted("");
    std::fs::write(s.path("threads.c"), FAILING_THREADS).unwrap();
    s.sh("cc -shared -fPIC -o threads.so threads.c -ldl");
    assert_none_some_and_all((1..16).map(|nth| {
        let failing = format!("FAILING={nth} LD_PRELOAD=$PWD/threads.so");
        let mounted = s.try_sh(&format!("{failing} satchel mount img mnt -o threads=4"));
        works_or_is_refused(&s, 0, mounted, "limit on processes")
    }));
}
