//! Where blocks go, and that costs follow the work and not the size of the volume.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use fastrand::Rng;

use super::Verdict;
use super::harness::{SETTINGS, blueprint, ensure_clean};
use super::op::OWNER;
use crate::data::extents;
use crate::device::{Barrier, Device, MemoryDevice, Offset};
use crate::format::{FileBlock, FileKind, Geometry, InodeNo};
use crate::store::Access;
use crate::volume::{NewInode, Settings, Stamping, Volume};

const TEBIBYTE_BLOCKS: u64 = 1 << 28;
const CHUNK: usize = 128 << 10;

/// Counts reads, and stores no zeros, so that large files cost no memory.
#[derive(Default)]
struct Frugal {
    memory: MemoryDevice,
    reads: AtomicU64,
}

impl Device for Frugal {
    fn read(&self, at: Offset, buf: &mut [u8]) -> io::Result<()> {
        self.reads.fetch_add(1, Relaxed);
        self.memory.read(at, buf)
    }

    fn write(&self, at: Offset, data: &[u8]) -> io::Result<()> {
        if !ZEROS.starts_with(data) {
            return self.memory.write(at, data);
        }
        self.punch(at, data.len() as u64).and(self.reserve(at, data.len() as u64).map(drop))
    }

    fn flush(&self, _: Barrier) -> io::Result<()> {
        Ok(())
    }

    fn len(&self) -> u64 {
        self.memory.len()
    }

    fn shorten(&self, len: u64) -> io::Result<()> {
        self.memory.shorten(len)
    }

    fn punch(&self, at: Offset, len: u64) -> io::Result<()> {
        self.memory.punch(at, len)
    }

    fn reserve(&self, at: Offset, len: u64) -> io::Result<bool> {
        self.memory.reserve(at, len)
    }
}

static ZEROS: [u8; CHUNK] = [0; CHUNK];

fn volume_of(blocks: u64) -> Verdict<(Arc<Frugal>, Volume)> {
    let (device, blueprint) =
        (Arc::new(Frugal::default()), blueprint(Geometry::for_volume(blocks)));
    let volume =
        Volume::format(device.clone(), &blueprint, Settings { cache_bytes: 1 << 26, ..SETTINGS })?;
    Ok((device, volume))
}

fn create(volume: &Volume, number: usize) -> Verdict<InodeNo> {
    let new = NewInode::new(FileKind::File, 0o644, OWNER);
    Ok(volume.create(volume.root(), number.to_string().as_bytes(), new)?.number)
}

/// The most extents of any of `writers` files of 256 MiB that are written in turns, each with its
/// chunks shuffled in groups of `disorder`.
fn most_extents(writers: usize, disorder: usize) -> Verdict<usize> {
    let (device, volume) = volume_of(TEBIBYTE_BLOCKS)?;
    let (mut rng, mut files) = (Rng::with_seed(0), Vec::new());
    for number in 0..writers {
        let mut offsets: Vec<u64> = (0..256 << 20).step_by(CHUNK).collect();
        offsets.chunks_mut(disorder).for_each(|group| rng.shuffle(group));
        files.push((create(&volume, number)?, offsets));
    }
    for turn in 0..files[0].1.len() {
        for (file, offsets) in &files {
            volume.write(*file, offsets[turn], &ZEROS, Stamping::TIMES)?;
        }
    }
    volume.close()?;
    ensure_clean(device)?;
    let mut most = 0;
    for (file, _) in files {
        let file = volume.inode(file)?;
        let all = extents::within(&volume.view(), &file, FileBlock(0), FileBlock::END, usize::MAX)?;
        most = most.max(all.len());
    }
    println!("{writers} writers, in disorder {disorder}: {most} extents");
    Ok(most)
}

#[test]
fn large_files_have_few_extents() -> Verdict {
    // A file of this size spans three groups, and is written in 2048 chunks.
    assert!(most_extents(1, 1)? <= 4);
    assert!(most_extents(4, 1)? <= 24);
    assert!(most_extents(1, 4)? <= 32);
    assert!(most_extents(4, 4)? <= 32);
    Ok(())
}

#[test]
fn freed_space_is_used_again_before_the_image_grows() -> Verdict {
    let (device, volume) = volume_of(TEBIBYTE_BLOCKS)?;
    let mut lengths = Vec::new();
    for _ in 0..10 {
        let file = create(&volume, 0)?;
        for offset in (0..16 << 20).step_by(CHUNK) {
            volume.write(file, offset, &ZEROS, Stamping::TIMES)?;
        }
        // The image also reaches past this, for the journal of a busy volume.
        lengths.push(crate::alloc::tables::used_end(&volume.view())?.offset().0);
        volume.unlink(volume.root(), b"0")?;
        volume.sync()?;
    }
    assert!(lengths.iter().all(|len| *len < lengths[0] + (1 << 20)), "{lengths:?}");
    volume.close()?;
    assert!(device.len() < 1 << 20);
    Ok(())
}

#[test]
fn small_appends_write_at_most_three_times_their_size() -> Verdict {
    let (_, volume) = volume_of(TEBIBYTE_BLOCKS)?;
    let (file, data) = (create(&volume, 0)?, super::noise(1, 4 << 20));
    for (offset, piece) in (0..).step_by(512).zip(data.chunks(512)) {
        volume.write(file, offset, piece, Stamping::TIMES)?;
    }
    volume.close()?;
    let written = volume.store().counters.bytes_written.get();
    assert!(written <= 3 * data.len() as u64, "{written}");
    assert!(volume.read(file, 0, data.len(), &mut Vec::new())?.1 == data);
    Ok(())
}

#[test]
fn overwriting_pages_moves_nothing_unless_they_are_shared() -> Verdict {
    let (device, volume) = volume_of(TEBIBYTE_BLOCKS)?;
    let (file, mut rng) = (create(&volume, 0)?, Rng::with_seed(0));
    volume.write(file, 0, &super::noise(1, 4 << 20), Stamping::TIMES)?;
    let mut overwrite_and_map = |count| -> Verdict<_> {
        for _ in 0..count {
            volume.write(
                file,
                rng.u64(..512) * 8192,
                &super::noise(rng.u64(..), 8192),
                Stamping::TIMES,
            )?;
        }
        let inode = volume.inode(file)?;
        Ok(extents::within(&volume.view(), &inode, FileBlock(0), FileBlock::END, usize::MAX)?)
    };
    let before = overwrite_and_map(0)?;
    assert_eq!(overwrite_and_map(2000)?, before);
    volume.create_snapshot(b"old")?;
    assert_ne!(overwrite_and_map(1)?, before);
    volume.close()?;
    ensure_clean(device)
}

#[test]
fn opening_takes_a_handful_of_reads_at_any_size() -> Verdict {
    for (is_closed, most) in [(true, 4), (false, 12)] {
        let (device, volume) = volume_of(TEBIBYTE_BLOCKS)?;
        let mode = crate::volume::Fallocate::Allocate { keep_size: false };
        volume.fallocate(create(&volume, 0)?, 0, 100 << 30, mode, Stamping::TIMES)?;
        volume.store().checkpoint()?;
        volume.write(create(&volume, 1)?, 0, &ZEROS, Stamping::TIMES)?;
        if is_closed {
            volume.close()?;
        }
        device.reads.store(0, Relaxed);
        let volume = Volume::open(device.clone(), Access::Write, SETTINGS)?;
        let reads = device.reads.load(Relaxed);
        println!("closed: {is_closed}: {reads} reads");
        assert!(reads <= most, "{reads} reads");
        assert!(volume.lookup(volume.root(), b"1")?.is_some());
    }
    Ok(())
}
