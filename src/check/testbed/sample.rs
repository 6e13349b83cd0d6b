//! A small volume that has every kind of block, for tests and fuzzers to damage.

use std::sync::Arc;

use crate::data::Level;
use crate::device::{Device, MemoryDevice};
use crate::error::Result;
use crate::format::{BLOCK_BYTES, BLOCK_SIZE, FileKind, InodeNo, Timestamp};
use crate::store::Access;
use crate::volume::{
    Blueprint, Cloner, Credentials, Fallocate, Follow, NewInode, Owner, Recoding, Settings,
    Stamping, Volume, XattrMode,
};

pub(crate) const SETTINGS: Settings = Settings {
    cache_bytes: 4 << 20,
    commit_interval: None,
    fixed_time: Some(Timestamp { seconds: 1_700_000_000, nanos: 0 }),
};

const OWNER: Owner = Owner { uid: 1000, gid: 1000 };

pub(crate) fn format(device: Arc<dyn Device>, size: u64) -> Result<Volume> {
    let blueprint =
        Blueprint { uuid: [1; 16], hash_key: [2; 16], owner: OWNER, ..Blueprint::new(size)? };
    Volume::format(device, &blueprint, SETTINGS)
}

/// Bytes that differ for each seed and each block, and are never zero.
pub(crate) fn pattern(seed: usize, len: usize) -> Vec<u8> {
    (0..len)
        .map(|at| ((at / BLOCK_SIZE * 7 + at * (seed % 13 + 1) + seed) % 255 + 1) as u8)
        .collect()
}

pub(crate) fn find(volume: &Volume, path: &str) -> Result<InodeNo> {
    Ok(volume.resolve(volume.root(), path.as_bytes(), Follow::No)?.number)
}

pub(crate) fn make(volume: &Volume, path: &str, new: NewInode<'_>) -> Result<InodeNo> {
    let (dir, name) = volume.resolve_parent(volume.root(), path.as_bytes())?;
    Ok(volume.create(dir.number, name, new)?.number)
}

pub(crate) fn make_dir(volume: &Volume, path: &str) -> Result<InodeNo> {
    make(volume, path, NewInode::new(FileKind::Directory, 0o755, OWNER))
}

pub(crate) fn make_file(volume: &Volume, path: &str, data: &[u8]) -> Result<InodeNo> {
    let file = make(volume, path, NewInode::new(FileKind::File, 0o644, OWNER))?;
    volume.write(file, 0, data, Stamping::TIMES).map(|()| file)
}

/// Files that share a frame, two that share a slice, and one that has lost the middle of its own.
fn add_compressed(volume: &Volume) -> Result<()> {
    make_dir(volume, "packed")?;
    for (name, seed) in [("one", 1), ("two", 2), ("twin", 2)] {
        make_file(volume, &format!("packed/{name}"), &pattern(seed, 700))?;
    }
    let long = make_file(volume, "packed/long", &pattern(9, 3 * BLOCK_SIZE + 9))?;
    volume.compact(Recoding::Compress(Level::DEFAULT), &mut |_| {})?;
    volume.fallocate(long, BLOCK_BYTES, BLOCK_BYTES, Fallocate::PunchHole, Stamping::TIMES)
}

/// One of each kind of file, with trees of one level of blocks.
pub(crate) fn add_variety(volume: &Volume) -> Result<()> {
    add_compressed(volume)?;
    for dir in ["a", "a/b", "a/b/c", "docs"] {
        make_dir(volume, dir)?;
    }
    make_file(volume, "a/b/c/tiny", b"inline")?;
    let plain = make_file(volume, "a/plain", &pattern(1, 3 * BLOCK_SIZE + 5))?;
    volume.link(plain, find(volume, "docs")?, b"link")?;
    volume.set_xattr(plain, b"user.note", &pattern(2, 1500), XattrMode::Set, 0)?;
    let copy = make_file(volume, "copy", b"")?;
    volume.copy_range((plain, 0), (copy, 0), 2 * BLOCK_BYTES, Stamping::TIMES)?;
    let reserved = make_file(volume, "reserved", &pattern(3, 200))?;
    let allocate = Fallocate::Allocate { keep_size: true };
    volume.fallocate(reserved, 0, 3 * BLOCK_BYTES, allocate, Stamping::TIMES)?;
    make(volume, "short", NewInode::symlink(b"a/plain", OWNER))?;
    make(volume, "long", NewInode::symlink(&[b'x'; 300], OWNER))?;
    make(volume, "pipe", NewInode::new(FileKind::Fifo, 0o600, OWNER))?;
    make(
        volume,
        "null",
        NewInode { rdev: 259, ..NewInode::new(FileKind::CharDevice, 0o666, OWNER) },
    )?;
    add_scattered(volume, "sparse", 6)?;
    (0..8).try_for_each(|n| make_file(volume, &format!("docs/page{n}"), &pattern(n, 40)).map(drop))
}

/// A file with this many extents, which all share one block.
fn add_scattered(volume: &Volume, path: &str, extents: u64) -> Result<()> {
    let file = make_file(volume, path, &pattern(extents as usize, BLOCK_SIZE))?;
    (1..extents).try_for_each(|n| {
        volume
            .copy_range((file, 0), (file, 2 * n * BLOCK_BYTES), BLOCK_BYTES, Stamping::TIMES)
            .map(drop)
    })
}

/// Enough to give every tree blocks of its own, and those of inodes a level above their leaves.
pub(crate) fn add_bulk(volume: &Volume) -> Result<()> {
    let many = make_dir(volume, "many")?;
    let name = |n: usize| format!("{n:0>200}");
    for n in 0..160 {
        make_file(
            volume,
            &format!("many/{}", name(n)),
            &pattern(n, if n % 16 == 0 { 500 } else { 50 }),
        )?;
    }
    make_dir(volume, "many/below")?;
    make_file(volume, "many/below/file", &pattern(4, 900))?;
    add_scattered(volume, "scattered", 900)?;
    volume.set_xattr(
        find(volume, "copy")?,
        b"user.large",
        &pattern(5, 20_000),
        XattrMode::Set,
        0,
    )?;
    // Every other block gets another owner.
    let whole = make_file(volume, "whole", &pattern(6, 24 * BLOCK_SIZE))?;
    let halves = make_file(volume, "halves", b"")?;
    for at in (0..24).step_by(2).map(|block| block * BLOCK_BYTES) {
        volume.copy_range((whole, at), (halves, at), BLOCK_BYTES, Stamping::TIMES)?;
    }
    volume.create_snapshot(b"first")?;
    let credentials = Credentials { capabilities: u64::MAX, ..Default::default() };
    volume.clone_tree(
        find(volume, "a")?,
        volume.root(),
        b"clone",
        &Cloner { credentials, ..Default::default() },
    )?;
    volume.write(whole, 3 * BLOCK_BYTES, b"since the snapshot", Stamping::TIMES)?;
    for _ in 0..24 {
        volume.create_unnamed(many, NewInode::new(FileKind::File, 0o600, OWNER))?.keep();
    }
    // These leave freed blocks that still look valid, and holes among the inode numbers.
    (1..160).step_by(9).try_for_each(|n| volume.unlink(many, name(n).as_bytes()))
}

fn closed(fill: impl FnOnce(&Volume) -> Result<()>) -> Result<MemoryDevice> {
    let device = Arc::new(MemoryDevice::default());
    let volume = format(device.clone(), 16 << 20)?;
    fill(&volume)?;
    volume.close()?;
    Ok((*device).clone())
}

pub(crate) fn small() -> Result<MemoryDevice> {
    closed(|volume| add_variety(volume).and_then(|()| volume.create_snapshot(b"first")))
}

/// Closed, but with orphans left.
pub(crate) fn large() -> Result<MemoryDevice> {
    closed(|volume| add_variety(volume).and_then(|()| add_bulk(volume)))
}

/// The large one, sealed, with a layer over it that has changed a little of each kind.
pub(crate) fn layer() -> Result<MemoryDevice> {
    let base = Arc::new(large()?);
    Volume::set_sealed(base.clone(), true, SETTINGS)?;
    let blueprint = Blueprint::layer_on(
        &Volume::open(base.clone(), Access::Read, SETTINGS)?,
        b"base".to_vec(),
    )?;
    let device = Arc::new(MemoryDevice::on(base));
    let volume =
        Volume::format(device.clone(), &Blueprint { uuid: [3; 16], ..blueprint }, SETTINGS)?;
    add_to_layer(&volume).and_then(|()| volume.close())?;
    Ok((*device).clone())
}

pub(crate) fn add_to_layer(volume: &Volume) -> Result<()> {
    make_file(volume, "many/own", &pattern(10, 2 * BLOCK_SIZE))?;
    for path in ["scattered", "packed/long", "a/plain"] {
        volume.write(find(volume, path)?, 100, b"in the layer", Stamping::TIMES)?;
    }
    volume.set_xattr(find(volume, "copy")?, b"user.own", b"value", XattrMode::Set, 0)?;
    volume.unlink(volume.root(), b"halves")
}

/// The small one, with flushed changes that are only in the journal.
pub(crate) fn crashed() -> Result<MemoryDevice> {
    let device = Arc::new(small()?);
    let volume = Volume::open(device.clone(), Access::Write, SETTINGS)?;
    make_dir(&volume, "later")?;
    make_file(&volume, "later/file", &pattern(7, 2 * BLOCK_SIZE))?;
    volume.write(find(&volume, "reserved")?, 10, b"changed", Stamping::TIMES)?;
    volume.unlink(volume.root(), b"long")?;
    volume.sync()?;
    Ok((*device).clone())
}
