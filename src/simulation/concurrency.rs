//! Many threads on the same few files, with the smallest cache and the background thread.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use fastrand::Rng;
use nix::errno::Errno::*;

use super::harness::{SETTINGS, blueprint, examine};
use super::op::{OWNER, root_cloner};
use super::{Verdict, scale};
use crate::device::MemoryDevice;
use crate::error::Result;
use crate::format::{BLOCK_BYTES, BLOCK_SIZE, FileKind, Geometry, InodeNo};
use crate::volume::{
    AttrChange, Fallocate, Follow, NewInode, RenameMode, Settings, Stamping, Volume, XattrMode,
};

const THREADS: u64 = 8;
const NAMES: [&[u8]; 4] = [b"a", b"b", b"c", b"d"];
const FILE_BLOCKS: u64 = 12;

fn shared_volume(geometry: Geometry) -> Verdict<(Arc<MemoryDevice>, Volume)> {
    let device = Arc::new(MemoryDevice::default());
    let commit_interval = Some(Duration::from_millis(4));
    let settings = Settings { commit_interval, fixed_time: None, ..SETTINGS };
    Ok((device.clone(), Volume::format(device, &blueprint(geometry), settings)?))
}

fn in_parallel(work: impl Fn(u64) + Sync) {
    let work = &work;
    std::thread::scope(|scope| {
        (0..THREADS).for_each(|thread| drop(scope.spawn(move || work(thread))))
    });
}

/// Every block is written with one repeated byte, so a reader can tell if it gets a mixture.
fn ensure_unmixed(volume: &Volume, file: InodeNo) -> Result<()> {
    let mut scratch = Vec::new();
    let (_, bytes) = volume.read(file, 0, 1 << 20, &mut scratch)?;
    assert!(bytes.chunks(BLOCK_SIZE).all(|block| block == [block[0]; BLOCK_SIZE]));
    Ok(())
}

fn act(volume: &Volume, rng: &mut Rng, dirs: [InodeNo; 2]) -> Result<()> {
    let mut place = || (dirs[rng.usize(..2)], NAMES[rng.usize(..NAMES.len())]);
    let (here, there) = (place(), place());
    let open = |(dir, name)| volume.lookup(dir, name)?.ok_or(crate::Error::from(ENOENT));
    let (offset, len) = (rng.u64(..FILE_BLOCKS) * BLOCK_BYTES, rng.u64(1..5) * BLOCK_BYTES);
    let stamping = Stamping::TIMES;
    match rng.u8(..40) {
        0..6 => {
            volume.create(here.0, here.1, NewInode::new(FileKind::File, 0o644, OWNER)).map(drop)
        }
        6 | 7 => volume.unlink(here.0, here.1),
        8 => volume.rename(here, there, RenameMode::Replace, None),
        9 => volume.rename(here, there, RenameMode::Exchange, None),
        10 => volume.link(open(here)?.number, there.0, there.1).map(drop),
        11..21 => {
            volume.write(open(here)?.number, offset, &vec![rng.u8(1..); len as usize], stamping)
        }
        21 | 22 => {
            let change = AttrChange { size: Some(offset), ..Default::default() };
            volume.set_attributes(open(here)?.number, change).map(drop)
        }
        23 | 24 => {
            let modes = [Fallocate::PunchHole, Fallocate::Allocate { keep_size: false }];
            volume.fallocate(open(here)?.number, offset, len, modes[rng.usize(..2)], stamping)
        }
        25 | 26 => {
            let (from, to) = (open(here)?, open(there)?);
            volume.copy_range((from.number, 0), (to.number, len + offset), len, stamping).map(drop)
        }
        27 => {
            let value = vec![1; rng.usize(..3000)];
            volume.set_xattr(open(here)?.number, b"user.x", &value, XattrMode::Set, 0)
        }
        28 => volume.read_dir(here.0, 0, |listed| listed.load().map(|_| true).unwrap()),
        30 if rng.u8(..4) == 0 => match rng.u8(..4) {
            0 => volume.create_snapshot(b"snapshot"),
            1 => volume.delete_snapshot(b"snapshot"),
            2 => volume.clone_tree(open(here)?.number, there.0, there.1, &root_cloner()),
            _ => {
                let path = [b".snapshots/snapshot/", here.1].concat();
                ensure_unmixed(volume, volume.resolve(dirs[0], &path, Follow::No)?.number)
            }
        },
        29 => match rng.u8(..4) {
            0 => volume.sync(),
            1 => volume.disk().trim_turn().map(drop),
            2 => volume.disk().tidy(|| true).map(drop),
            _ => volume.store().checkpoint(),
        },
        _ => ensure_unmixed(volume, open(here)?.number),
    }
}

#[test]
fn threads_that_fight_over_a_few_files_leave_a_clean_image() -> Verdict {
    // The smaller volume is often full.
    for (total_blocks, may_fill) in [(2000, false), (Geometry::MIN_BLOCKS, true)] {
        let journal_blocks = if may_fill { 140 } else { 8 };
        let (device, volume) = shared_volume(Geometry { total_blocks, journal_blocks })?;
        let new_dir = NewInode::new(FileKind::Directory, 0o755, OWNER);
        let dirs = [volume.root(), volume.create(volume.root(), b"dir", new_dir)?.number];
        let succeeded = AtomicU64::new(0);
        let ops = 3000 * scale("SATCHEL_MODEL_ROUNDS", 1);
        in_parallel(|thread| {
            let mut rng = Rng::with_seed(thread);
            for _ in 0..ops {
                match act(&volume, &mut rng, dirs) {
                    Ok(()) => drop(succeeded.fetch_add(1, Relaxed)),
                    Err(error) if error.is(ENOENT) || error.is(EEXIST) => {}
                    Err(error) => assert!(may_fill && error.is(ENOSPC), "{error}"),
                }
            }
        });
        assert!(succeeded.into_inner() > THREADS * ops / 4);
        assert!(volume.pinned_inodes().is_empty() && !volume.has_orphans());
        let before_closing = super::tree_state::TreeState::of(&volume, &[])?;
        volume.close()?;
        examine(&device)?.ensure_is(&before_closing)?;
    }
    Ok(())
}

#[test]
fn threads_can_all_overwrite_on_a_full_volume() -> Verdict {
    let (device, volume) = shared_volume(Geometry::for_volume(Geometry::MIN_BLOCKS))?;
    let new = NewInode::new(FileKind::File, 0o644, OWNER);
    let create = |thread| Ok(volume.create(volume.root(), &[b'a' + thread as u8], new)?.number);
    let files = (0..THREADS).map(create).collect::<Result<Vec<InodeNo>>>()?;
    let write = |thread: u64, block: u64, blocks: usize| {
        let data = vec![1; blocks * BLOCK_SIZE];
        volume.write(files[thread as usize], block * BLOCK_BYTES, &data, Stamping::TIMES)
    };
    let filled = (0..).take_while(|count| write(count % THREADS, count / THREADS, 1).is_ok());
    let blocks = filled.count() as u64 / THREADS;
    in_parallel(|thread| {
        let mut rng = Rng::with_seed(thread);
        for _ in 0..500 {
            write(thread, rng.u64(..=blocks - 4), rng.usize(1..=4)).unwrap();
        }
    });
    volume.close()?;
    examine(&device).map(drop)
}

#[test]
fn crossing_renames_never_make_a_loop_of_directories() -> Verdict {
    let (device, volume) = shared_volume(Geometry::for_volume(1000))?;
    let new = NewInode::new(FileKind::Directory, 0o755, OWNER);
    let mut dirs = vec![volume.root()];
    for name in NAMES {
        dirs.push(volume.create(volume.root(), name, new)?.number);
    }
    in_parallel(|thread| {
        let mut rng = Rng::with_seed(thread);
        for _ in 0..2000 {
            let name = NAMES[rng.usize(..NAMES.len())];
            let [from, to] = [(); 2].map(|()| (dirs[rng.usize(..dirs.len())], name));
            if let Err(error) = volume.rename(from, to, RenameMode::Replace, None) {
                assert!(error.is(ENOENT) || error.is(EINVAL), "{error}");
            }
        }
    });
    volume.close()?;
    assert_eq!(examine(&device)?.0.len(), dirs.len());
    Ok(())
}

#[test]
fn the_background_thread_flushes_each_change_and_wakes_after_tidying() -> Verdict {
    let (_, volume) = shared_volume(Geometry::for_volume(1000))?;
    let store = volume.store();
    // The limit only keeps a failure from hanging.
    let eventually = |is_done: &dyn Fn() -> bool| {
        (0..12_000).any(|_| {
            is_done() || {
                std::thread::sleep(Duration::from_millis(10));
                false
            }
        })
    };
    for name in &NAMES[..2] {
        volume.create(volume.root(), name, NewInode::new(FileKind::File, 0o644, OWNER))?;
        assert!(eventually(&|| store.flushed() >= store.committed()));
        assert!(eventually(&|| store.checkpointed() >= store.committed()));
    }
    Ok(())
}
