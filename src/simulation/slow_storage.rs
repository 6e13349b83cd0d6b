//! Storage on which a request takes as long as a test lets it.

use std::io;
use std::sync::Arc;

use parking_lot::{Condvar, Mutex};
use rustc_hash::FxHashSet;

use super::faults::Host;
use super::harness::{Harness, SETTINGS};
use super::op::{create, write};
use super::{Verdict, noise};
use crate::device::{Barrier, CHUNK_BYTES, Device, Latency, MemoryDevice, Offset};
use crate::format::{Features, Geometry, InodeNo};
use crate::store::Access;
use crate::volume::{AttrChange, Settings, Volume};

#[derive(Default)]
struct Traffic {
    loaded: FxHashSet<u64>,
    is_stalled: bool,
    waiting: usize,
}

struct Slow {
    image: MemoryDevice,
    traffic: Mutex<Traffic>,
    changed: Condvar,
}

impl Device for Slow {
    fn load(&self, at: Offset, len: u64) -> io::Result<()> {
        let chunks = at.0 / CHUNK_BYTES..(at.0 + len).div_ceil(CHUNK_BYTES);
        let mut traffic = self.traffic.lock();
        if !chunks.clone().all(|chunk| traffic.loaded.contains(&chunk)) {
            traffic.waiting += 1;
            self.changed.notify_all();
            self.changed.wait_while(&mut traffic, |traffic| traffic.is_stalled);
            traffic.waiting -= 1;
            traffic.loaded.extend(chunks);
            self.changed.notify_all();
        }
        Ok(())
    }

    fn latency(&self) -> Latency {
        Latency::High
    }

    fn has_cached(&self, at: Offset) -> bool {
        self.traffic.lock().loaded.contains(&(at.0 / CHUNK_BYTES))
    }

    fn read(&self, at: Offset, buf: &mut [u8]) -> io::Result<()> {
        self.load(at, buf.len() as u64).and_then(|()| self.image.read(at, buf))
    }

    fn write(&self, at: Offset, data: &[u8]) -> io::Result<()> {
        self.image.write(at, data)
    }

    fn flush(&self, _: Barrier) -> io::Result<()> {
        Ok(())
    }

    fn len(&self) -> u64 {
        self.image.len()
    }

    fn shorten(&self, len: u64) -> io::Result<()> {
        self.image.shorten(len)
    }

    fn punch(&self, at: Offset, len: u64) -> io::Result<()> {
        self.image.punch(at, len)
    }

    fn reserve(&self, at: Offset, len: u64) -> io::Result<bool> {
        self.image.reserve(at, len)
    }
}

const LEN: usize = 24 << 20;

/// A long file, and after it the inodes of others.
fn open_slowly() -> Verdict<(Arc<Slow>, Volume, [InodeNo; 2])> {
    let mut harness = Harness::format(Geometry::for_volume(1 << 16), SETTINGS)?;
    harness.run_all(&[create("long"), write("long", 0, 1, LEN)])?;
    harness.run_all(&(0..1000).map(|name| create(&name.to_string())).collect::<Vec<_>>())?;
    let files = [harness.subject.find("long")?.number, harness.subject.find("999")?.number];
    harness.close()?;
    let (image, traffic) = (harness.device.recorder.live().clone(), Mutex::default());
    let device = Arc::new(Slow { image, traffic, changed: Condvar::new() });
    let volume =
        Volume::open(device.clone(), Access::Write, Settings { cache_bytes: 8 << 20, ..SETTINGS })?;
    Ok((device, volume, files))
}

#[test]
fn a_stream_is_read_ahead() -> Verdict {
    let (device, volume, [long, _]) = open_slowly()?;
    let (expected, mut scratch) = (noise(1, LEN), Vec::new());
    for at in (0..LEN / 2).step_by(1 << 16) {
        assert!(
            volume.read(long, at as u64, 1 << 16, &mut scratch)?.1 == &expected[at..][..1 << 16]
        );
        // Only a read starts loads, and only while few are under way. So a reader that outran them
        // would end with nothing ahead of it.
        while volume.store().is_reading_ahead() {
            std::thread::yield_now();
        }
    }
    let (loaded, chunks) = (device.traffic.lock().loaded.len(), LEN / CHUNK_BYTES as usize);
    assert!((chunks / 2 + 12..chunks).contains(&loaded), "{loaded} chunks of {chunks}");
    Ok(())
}

#[test]
fn a_wait_for_metadata_holds_up_no_commit() -> Verdict {
    let (device, volume, [_, far]) = open_slowly()?;
    let root = volume.root();
    let touch =
        |number| volume.set_attributes(number, AttrChange { uid: Some(7), ..Default::default() });
    touch(root)?;
    device.traffic.lock().is_stalled = true;
    std::thread::scope(|scope| {
        let waiters = [
            scope.spawn(|| volume.inode(far)),
            scope.spawn(|| touch(far)),
            scope.spawn(|| volume.link(far, root, b"link").map(|it| (*it).clone())),
        ];
        let patience = std::time::Duration::from_secs(60);
        let are_waiting = !device
            .changed
            .wait_while_for(&mut device.traffic.lock(), |it| it.waiting < 3, patience)
            .timed_out();
        let (done, is_done) = std::sync::mpsc::channel();
        scope.spawn(move || done.send(touch(root).is_ok()));
        let went_on = is_done.recv_timeout(patience);
        device.traffic.lock().is_stalled = false;
        device.changed.notify_all();
        assert!(
            are_waiting
                && went_on == Ok(true)
                && waiters.into_iter().all(|it| it.join().unwrap().is_ok())
        );
    });
    Ok(())
}

#[test]
fn the_journal_makes_a_remote_host_fetch_nothing() -> Verdict {
    let partial_writes = |is_remote| -> Verdict<u64> {
        let host = Host { is_remote, ..Host::default() };
        let geometry = Geometry { total_blocks: 1 << 16, journal_blocks: 1024 };
        let settings = Settings { cache_bytes: 8 << 20, ..SETTINGS };
        let mut harness = Harness::format_with(Features::CURRENT, host, geometry, settings)?;
        let before = harness.device.partial_writes_to_holes();
        harness.run_all(&[create("log")])?;
        harness
            .run_all(&(0..300).map(|it| write("log", it * 1500, it, 1500)).collect::<Vec<_>>())?;
        Ok(harness.device.partial_writes_to_holes() - before)
    };
    assert!(partial_writes(false)? > 20);
    assert_eq!(partial_writes(true)?, 0);
    Ok(())
}
