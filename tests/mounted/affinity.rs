//! Where the workers run. What the daemon is told of the machine's load is made up.

use std::fs;

use nix::sys::signal::Signal;

use crate::common::{Sandbox, USER, wait_until};

/// The kernel caches no xattr, so each call is a request.
const STREAM: &str = "/usr/bin/python3 -c 'import os\nwhile True: os.listxattr(\"mnt\")'";

fn allowed_cores(status: &str) -> String {
    status.lines().find_map(|line| line.strip_prefix("Cpus_allowed_list:\t")).unwrap().into()
}

/// A file of `/proc` for each worker.
fn of_workers(s: &Sandbox, file: &str) -> Vec<String> {
    let threads = fs::read_dir(format!("/proc/{}/task", s.daemon())).unwrap().flatten();
    let workers = threads.map(|thread| thread.path()).filter(|thread| {
        fs::read_to_string(thread.join("comm")).is_ok_and(|name| name.starts_with("fuser-"))
    });
    workers.map(|worker| fs::read_to_string(worker.join(file)).unwrap()).collect()
}

#[test]
fn on_a_busy_machine_the_workers_join_a_caller_until_it_stops() {
    let s = Sandbox::formatted("");
    s.cover("/proc/loadavg", "9999.00 9999.00 9999.00 9999/9999 1\n");
    s.cover("/proc/stat", "cpu  1 1 1 1 1\ncpu0 1 1 1 1 1\n");
    s.mount("");
    let are_on = |cores: &str| of_workers(&s, "status").iter().all(|it| allowed_cores(it) == cores);
    let all = allowed_cores(&s.sh("cat /proc/self/status"));
    for core in [all.split([',', '-']).next(), all.rsplit([',', '-']).next()].map(Option::unwrap) {
        let caller = s.spawn(&format!("exec taskset -c {core} {STREAM}"));
        wait_until("the workers are on the caller's core", || are_on(core));
        caller.signal(Signal::SIGKILL);
        caller.finish();
        wait_until("the workers may run anywhere", || are_on(&all));
    }
    s.finish();
}

#[test]
fn with_a_core_to_spare_one_worker_alone_enters_the_idle_class() {
    let s = Sandbox::new();
    s.cover("/proc/loadavg", "0.00 0.00 0.00 1/100 1\n");
    // A plain user's worker cannot leave the class, so a moment of following shows.
    s.sh_as(USER, "rmdir mnt; mkdir mnt; satchel mkfs img; satchel mount img mnt");
    let followers = usize::from(s.sh("nproc") != "1");
    let in_idle_class = || {
        let policy = |stat: &&String| stat.split(' ').nth(40) == Some("5");
        of_workers(&s, "stat").iter().filter(policy).count()
    };
    assert_eq!(in_idle_class(), 0);
    let caller = s.spawn_as(USER, &format!("exec {STREAM}"));
    wait_until("a worker has followed", || in_idle_class() == followers);
    caller.signal(Signal::SIGKILL);
    caller.finish();
    s.sh_as(USER, "echo served >mnt/file");
    assert_eq!(in_idle_class(), followers);
    s.sh_as(USER, "satchel umount mnt; satchel check img");
}
