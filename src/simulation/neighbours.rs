//! A host whose cache outlives a writer, and whose locks let a second one in.

use std::io;
use std::sync::Arc;

use nix::errno::Errno;
use parking_lot::Mutex;

use super::harness::{SETTINGS, VERSION_1, blueprint, ensure_clean};
use super::op::OWNER;
use super::{Verdict, noise};
use crate::device::{Barrier, Device, Holder, Hosted, MemoryDevice, Offset};
use crate::error::Result;
use crate::format::{Features, FileKind, Geometry};
use crate::store::Access;
use crate::volume::{Blueprint, NewInode, Stamping, Volume};

#[derive(Default)]
struct Host {
    disk: MemoryDevice,
    cache: MemoryDevice,
    dirty: Vec<(Offset, Vec<u8>)>,
    /// The next flush fails, and leaves its pages in the cache as if they had been written.
    fails_flush: bool,
}

/// The host, as one process sees it.
struct Opening {
    host: Arc<Mutex<Host>>,
    pid: u32,
}

impl Device for Opening {
    fn read(&self, at: Offset, buf: &mut [u8]) -> io::Result<()> {
        self.host.lock().cache.read(at, buf)
    }

    fn write(&self, at: Offset, data: &[u8]) -> io::Result<()> {
        let mut host = self.host.lock();
        host.dirty.push((at, data.to_vec()));
        host.cache.write(at, data)
    }

    fn flush(&self, _: Barrier) -> io::Result<()> {
        let mut host = self.host.lock();
        let dirty = std::mem::take(&mut host.dirty);
        if std::mem::take(&mut host.fails_flush) {
            return Err(Errno::EIO.into());
        }
        dirty.iter().try_for_each(|(at, data)| host.disk.write(*at, data))
    }

    fn len(&self) -> u64 {
        self.host.lock().cache.len()
    }

    fn shorten(&self, _: u64) -> io::Result<()> {
        Ok(())
    }

    fn punch(&self, _: Offset, _: u64) -> io::Result<()> {
        Ok(())
    }

    fn reserve(&self, at: Offset, len: u64) -> io::Result<bool> {
        let host = self.host.lock();
        host.disk.reserve(at, len).and(host.cache.reserve(at, len))
    }

    fn hosted(&self) -> Option<&dyn Hosted> {
        Some(self)
    }
}

impl Hosted for Opening {
    fn claimant(&self) -> Holder {
        Holder { host: b"node".to_vec(), boot: [0; 16], pid: self.pid, has_local_lock: false }
    }

    fn ensure_abandoned_by(&self, _: &Holder) -> Result<()> {
        Ok(())
    }

    fn ensure_intact(&self) -> io::Result<()> {
        Ok(())
    }

    fn measure_again(&self) -> io::Result<()> {
        Ok(())
    }

    fn forget_cached(&self, len: u64) {
        let host = self.host.lock();
        let mut bytes = vec![0; len as usize];
        host.disk.read(Offset(0), &mut bytes).expect("memory never fails");
        for (at, data) in [(Offset(0), bytes)].iter().chain(&host.dirty) {
            host.cache.write(*at, data).expect("memory never fails");
        }
    }

    fn is_shared_between_machines(&self) -> bool {
        false
    }

    fn may_be_open_elsewhere(&self) -> bool {
        true
    }
}

fn format(features: Features) -> Result<(Arc<Mutex<Host>>, Volume)> {
    let host = Arc::<Mutex<Host>>::default();
    let blueprint = Blueprint { features, ..blueprint(Geometry::for_volume(1000)) };
    let device = Arc::new(Opening { host: host.clone(), pid: 1 });
    Ok((host, Volume::format(device, &blueprint, SETTINGS)?))
}

fn second(host: &Arc<Mutex<Host>>) -> Arc<Opening> {
    Arc::new(Opening { host: host.clone(), pid: 2 })
}

fn add_and_sync(volume: &Volume, name: &str) -> Result<()> {
    let new = NewInode::new(FileKind::File, 0o644, OWNER);
    let file = volume.create(volume.root(), name.as_bytes(), new)?.number;
    volume.write(file, 0, &noise(name.len() as u64, 9000), Stamping::TIMES)?;
    volume.sync()
}

/// What a power loss leaves, which must be clean.
fn durable_names(host: &Mutex<Host>) -> Verdict<Vec<String>> {
    let disk = Arc::new(host.lock().disk.clone());
    ensure_clean(disk.clone())?;
    let volume = Volume::open(disk, Access::Read, SETTINGS)?;
    let mut names = volume.names(volume.root())?;
    names.sort();
    Ok(names.into_iter().map(|(name, _)| name.escape_ascii().to_string()).collect())
}

#[test]
fn replay_does_not_trust_pages_that_a_failed_flush_has_left() -> Verdict {
    for features in [Features::CURRENT, VERSION_1] {
        let (host, first) = format(features)?;
        add_and_sync(&first, "a")?;
        host.lock().fails_flush = true;
        assert!(add_and_sync(&first, "lost").is_err());
        add_and_sync(&Volume::open(second(&host), Access::Write, SETTINGS)?, "bb")?;
        assert_eq!(durable_names(&host)?, ["a", "bb"]);
    }
    Ok(())
}

#[test]
fn a_second_writer_gets_all_that_the_first_has_synced_and_stops_it() -> Verdict {
    for features in [Features::CURRENT, VERSION_1] {
        let (host, first) = format(features)?;
        add_and_sync(&first, "a")?;
        let unopened = Volume::examine(second(&host), Access::Write, SETTINGS)?;
        // The superblock that the newcomer has read no longer leads to the records.
        first.disk().tidy(|| true)?;
        add_and_sync(&first, "meanwhile")?;
        let newcomer = unopened.open()?;
        let error = first.sync().expect_err("it has been displaced");
        assert!(
            error.to_string().contains("process 2 on node has taken the image over"),
            "{error}"
        );
        add_and_sync(&newcomer, "bb")?;
        assert!(add_and_sync(&first, "too late").is_err() && first.close().is_err());
        assert_eq!(durable_names(&host)?, ["a", "bb", "meanwhile"]);
    }
    Ok(())
}

#[test]
fn a_writer_that_came_and_went_during_an_opening_is_not_undone() -> Verdict {
    let (host, first) = format(Features::CURRENT)?;
    first.close()?;
    let unopened = Volume::examine(second(&host), Access::Write, SETTINGS)?;
    let quick =
        Volume::open(Arc::new(Opening { host: host.clone(), pid: 3 }), Access::Write, SETTINGS)?;
    add_and_sync(&quick, "a").and_then(|()| quick.close())?;
    add_and_sync(&unopened.open()?, "bb")?;
    assert_eq!(durable_names(&host)?, ["a", "bb"]);
    Ok(())
}
