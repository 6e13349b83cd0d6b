//! `kill -9` of the daemon.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use crate::common::{Sandbox, scaled, wait_until};

const WRITERS: u64 = 3;
/// Older files are deleted, so that their blocks are reused.
const KEPT_FILES: usize = 600;

fn content(number: u64) -> Vec<u8> {
    let mut random = fastrand::Rng::with_seed(number);
    let most = 1 << random.usize(4..19);
    let mut bytes = vec![0; random.usize(..most)];
    random.fill(&mut bytes);
    bytes
}

fn place(mount: &Path, number: u64) -> PathBuf {
    mount.join(format!("{}/{number}", number % 7))
}

/// `Ok` means that the file was closed, and has its name.
fn write_numbered(mount: &Path, number: u64) -> io::Result<()> {
    let path = place(mount, number);
    let first_name =
        if number.is_multiple_of(2) { path.clone() } else { mount.join(number.to_string()) };
    let mut file = File::create(&first_name)?;
    content(number).chunks(30_000).try_for_each(|chunk| file.write_all(chunk))?;
    nix::unistd::close(file)?;
    fs::rename(first_name, path)
}

#[test]
fn no_closed_file_is_lost_however_often_the_daemon_is_killed() {
    let s = Sandbox::mounted("");
    let (mount, mut random) = (s.path("mnt"), fastrand::Rng::with_seed(1));
    s.sh("mkdir mnt/{0..6}");
    let (mut noted, mut total) = (Vec::new(), 0);
    let rounds = scaled(12, 200);
    for round in 0..rounds {
        let churn = s.spawn("while :; do seq 50000 >>mnt/log; cp mnt/log mnt/old; >mnt/log; done");
        let (closed, goal) = (AtomicUsize::new(0), random.usize(1..200));
        std::thread::scope(|scope| {
            let write = |writer: u64| {
                let numbers = (round * WRITERS + writer) << 32..;
                let written = numbers.take_while(|number| write_numbered(&mount, *number).is_ok());
                written.inspect(|_| _ = closed.fetch_add(1, SeqCst)).collect::<Vec<_>>()
            };
            let writers: Vec<_> = (0..WRITERS).map(|n| scope.spawn(move || write(n))).collect();
            wait_until("files are written", || closed.load(SeqCst) >= goal);
            s.kill_daemon();
            noted.extend(writers.into_iter().flat_map(|writer| writer.join().unwrap()));
        });
        churn.finish();
        total += closed.into_inner();
        s.check();
        s.mount("");
        for number in &noted {
            let found = fs::read(place(&mount, *number)).unwrap();
            assert!(found == content(*number), "file {number} differs after round {round}");
        }
        random.shuffle(&mut noted);
        for number in noted.drain(KEPT_FILES.min(noted.len())..) {
            fs::remove_file(place(&mount, number)).unwrap();
        }
    }
    s.finish();
    assert_eq!(s.log(), "");
    println!("{rounds} kills, {total} closed files, none lost");
}

#[test]
fn no_space_leaks_through_churn_and_a_kill_with_a_deleted_file_open() {
    let s = Sandbox::mounted("");
    let empty = s.usage();
    s.sh(&format!(
        "for n in 1 2 3; do
            mkdir mnt/$n; seq 200000 | split -l 700 - mnt/$n/; rm mnt/$n/*[a-m]
            truncate -s 100 mnt/$n/*n
        done
        seq 1000000 >mnt/open; exec 3<mnt/open; rm mnt/open; kill -9 {}",
        s.daemon()
    ));
    s.mount("");
    s.sh("rm -r mnt/*");
    s.await_usage(empty);
    s.finish();
}
