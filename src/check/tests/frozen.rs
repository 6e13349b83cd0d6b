//! An image of each released format version must open, whole, for ever.
//!
//! `tests/frozen` holds them, each with a listing of its contents. Neither may ever change.

use std::collections::BTreeSet;
use std::fmt::Write;
use std::sync::Arc;

use crate::check::testbed::sample::{self, SETTINGS, find, make, make_dir, make_file, pattern};
use crate::check::testbed::{check, tamper};
use crate::data::extents;
use crate::device::{Device, MemoryDevice, Offset};
use crate::error::Result;
use crate::format::{
    BLOCK_BYTES, BlockKind, BlockNo, FileBlock, FileKind, InodeFlags, InodeNo, Superblock,
    Timestamp, checksum,
};
use crate::store::{Access, Reader};
use crate::volume::{
    AttrChange, Blueprint, DEFAULT_ACL, NewInode, Owner, SNAPSHOTS_NAME, Stamping, Volume,
    XattrMode,
};

macro_rules! frozen {
    ($name:literal) => {
        (
            include_bytes!(concat!("../../../tests/frozen/", $name, ".img.zst")),
            include_str!(concat!("../../../tests/frozen/", $name, ".txt")),
        )
    };
}

const VERSION_1: (&[u8], &str) = frozen!("v1");
const VERSION_2: (&[u8], &str) = frozen!("v2");
const VERSION_2_BASE: (&[u8], &str) = frozen!("v2-base");
const VERSION_2_LAYER: (&[u8], &str) = frozen!("v2-layer");

fn thaw(packed: &[u8]) -> Arc<MemoryDevice> {
    thaw_into(MemoryDevice::default(), packed)
}

fn thaw_into(device: MemoryDevice, packed: &[u8]) -> Arc<MemoryDevice> {
    device.write(Offset(0), &zstd::decode_all(packed).unwrap()).unwrap();
    Arc::new(device)
}

/// A line for each file: path, kind, mode, owner, links, size, device, flags, times, and the
/// CRC-32C of its contents and of each xattr.
fn listing(volume: &Volume) -> Result<String> {
    let mut lines = String::new();
    let mut pending: Vec<(String, InodeNo)> = vec![(".".into(), volume.root())];
    pending.extend(
        volume
            .lookup(volume.root(), SNAPSHOTS_NAME)?
            .map(|dir| ("./.snapshots".into(), dir.number)),
    );
    while let Some((path, number)) = pending.pop() {
        let file = volume.inode(number)?;
        let times = [file.atime, file.mtime, file.ctime, file.btime]
            .map(|time| format!("{}.{}", time.seconds, time.nanos));
        let flags = (file.flags & InodeFlags::USER).bits();
        let _ = write!(
            lines,
            "{path} {:?} {:o} {}:{} {} {} {} {flags:x} {}",
            file.kind,
            file.permissions,
            file.uid,
            file.gid,
            file.links,
            file.size,
            file.rdev,
            times.join(" ")
        );
        let contents = match file.kind {
            FileKind::File => {
                volume.read(number, 0, file.size as usize, &mut Vec::new())?.1.to_vec()
            }
            FileKind::Symlink => volume.read_link(number)?,
            _ => Vec::new(),
        };
        let _ = write!(lines, " {:08x}", checksum(&contents));
        for name in volume.xattr_names(number)?.into_iter().collect::<BTreeSet<_>>() {
            let _ = write!(
                lines,
                " {}={:08x}",
                name.escape_ascii(),
                checksum(&volume.xattr(number, &name)?.unwrap())
            );
        }
        lines.push('\n');
        if file.is_dir() {
            for (name, _) in
                volume.names(number)?.into_iter().collect::<BTreeSet<_>>().into_iter().rev()
            {
                let child = volume.lookup(number, &name)?.unwrap().number;
                // The long names are padded with zeros.
                pending.push((
                    format!("{path}/{}", name.escape_ascii().to_string().trim_start_matches('0')),
                    child,
                ));
            }
        }
    }
    Ok(lines)
}

fn assert_whole_and_writable(
    device: Arc<MemoryDevice>,
    expected: &str,
    version: u32,
    has_orphans: bool,
) {
    assert!(check(&device).unwrap().is_clean());
    for access in [Access::Read, Access::Write] {
        let volume = Volume::open(device.clone(), access, SETTINGS).unwrap();
        assert_eq!(volume.has_orphans(), access == Access::Read && has_orphans);
        listing(&volume)
            .unwrap()
            .lines()
            .zip(expected.lines().chain(["the end"]))
            .for_each(|(found, expected)| assert_eq!(found, expected));
        assert_eq!(listing(&volume).unwrap().len(), expected.len());
        volume.close().unwrap();
    }
    let volume = Volume::open(device.clone(), Access::Write, SETTINGS).unwrap();
    volume.restore_snapshot(b"first").unwrap();
    make_file(&volume, "new", &pattern(1, 10_000)).unwrap();
    volume.compact(crate::volume::Recoding::Keep, &mut |_| {}).unwrap();
    volume.close().unwrap();
    assert!(check(&device).unwrap().is_clean());
    assert_eq!(tamper::superblock(&device).version(), version);
}

#[test]
fn version_1_opens_whole_and_can_be_written() {
    assert_whole_and_writable(thaw(VERSION_1.0), VERSION_1.1, 1, true);
}

#[test]
fn version_1_is_whole_after_an_upgrade() {
    let device = thaw(VERSION_1.0);
    assert_eq!(Volume::upgrade(device.clone(), SETTINGS).unwrap(), 1);
    assert_eq!(Volume::upgrade(device.clone(), SETTINGS).unwrap(), 2);
    assert_whole_and_writable(device, VERSION_1.1, 2, false);
}

#[test]
fn version_2_opens_whole_and_can_be_written() {
    assert_whole_and_writable(thaw(VERSION_2.0), VERSION_2.1, 2, true);
}

#[test]
fn a_layer_of_version_2_and_its_base_open_whole() {
    let base = thaw(VERSION_2_BASE.0);
    let layer = thaw_into(MemoryDevice::on(base.clone()), VERSION_2_LAYER.0);
    let (below, above) = (tamper::superblock(&base), tamper::superblock(&layer));
    assert!(below.is_sealed && above.is_layer() && below.seal_id == above.base_seal_id);
    assert_whole_and_writable(layer, VERSION_2_LAYER.1, 2, false);
    assert_eq!(
        listing(&Volume::open(base, Access::Read, SETTINGS).unwrap()).unwrap(),
        VERSION_2_BASE.1
    );
}

#[test]
fn each_has_a_journal_to_replay_and_every_kind_of_block() {
    for (packed, _) in [VERSION_1, VERSION_2] {
        let volume = Volume::open(thaw(packed), Access::Read, SETTINGS).unwrap();
        let blocks = (0..volume.store().device().len() / BLOCK_BYTES).map(BlockNo);
        let kinds: BTreeSet<BlockKind> =
            blocks.filter_map(|at| Some(volume.store().read_home(at).ok()?.1.kind)).collect();
        assert_eq!(kinds.len(), BlockKind::Xattrs as usize, "{kinds:?}");
        assert!(volume.store().opened().in_use);
    }
}

#[test]
fn version_2_has_all_that_version_1_lacks() {
    let volume = Volume::open(thaw(VERSION_2.0), Access::Read, SETTINGS).unwrap();
    let (view, superblock) = (volume.view(), volume.store().opened());
    assert!(superblock.moved_journal.is_some() && view.header().frame_blocks.get() > 0);
    let logged = volume.inode(find(&volume, "logged").unwrap()).unwrap();
    let extent = extents::floor(&view, &logged, FileBlock(0)).unwrap().unwrap();
    let (mut at_home, mut scratch) = ([0; 6], Vec::new());
    volume.store().device().read(extent.run.start.offset(), &mut at_home).unwrap();
    drop(view);
    assert!(
        volume.read(logged.number, 0, 6, &mut scratch).unwrap().1 == b"logged"
            && at_home != *b"logged"
    );
}

fn freeze(suffix: &str, volume: &Volume) -> Result<()> {
    let device = volume.store().device();
    let mut bytes = vec![0; device.len() as usize];
    device.read(Offset(0), &mut bytes)?;
    let stem = format!(
        "{}/tests/frozen/v{}{suffix}",
        env!("CARGO_MANIFEST_DIR"),
        Superblock::NEWEST_VERSION
    );
    std::fs::write(format!("{stem}.img.zst"), zstd::encode_all(&bytes[..], 19)?)?;
    Ok(std::fs::write(format!("{stem}.txt"), listing(volume)?)?)
}

/// How the frozen images of the current version were made.
#[test]
#[ignore = "writes to tests/frozen; run it once for each new format version"]
fn freeze_the_current_version() -> Result<()> {
    let (device, owner) =
        (Arc::new(MemoryDevice::default()), Owner { uid: 70_000, gid: i32::MAX as u32 });
    let volume = sample::format(device.clone(), 256 << 20)?;
    sample::add_variety(&volume)?;
    sample::add_bulk(&volume)?;
    // Enough gaps among the inode numbers to give their tree a block.
    let gaps = make_dir(&volume, "gaps")?;
    (0..80).try_for_each(|n| make_file(&volume, &format!("gaps/n{n}"), b"").map(drop))?;
    (0..80).step_by(2).try_for_each(|n| volume.unlink(gaps, format!("n{n}").as_bytes()))?;
    volume.store().checkpoint()?;

    // The rest stays in the journal, in room that leaves the gaps alone.
    let rules: [(u32, u32); 5] =
        [(0x7_0001, !0), (0x5_0002, 1234), (0x5_0004, !0), (0x5_0010, !0), (0x20, !0)];
    let acl: Vec<u8> = [2]
        .into_iter()
        .chain(rules.into_iter().flat_map(|(rule, id)| [rule, id]))
        .flat_map(u32::to_le_bytes)
        .collect();
    volume.set_xattr(make_dir(&volume, "shared")?, DEFAULT_ACL, &acl, XattrMode::Set, 0)?;
    let locked = make_file(&volume, "shared/locked", &pattern(8, 5000))?;
    let (atime, mtime) = (Timestamp::new(-1 << 33, 1), Timestamp::new(1 << 33, 999_999_999));
    volume.set_attributes(
        locked,
        AttrChange { atime, mtime, permissions: Some(0o6750), ..Default::default() },
    )?;
    volume.set_flags(locked, InodeFlags::USER)?;
    make(
        &volume,
        "disk",
        NewInode { rdev: 2049, ..NewInode::new(FileKind::BlockDevice, 0o660, owner) },
    )?;
    volume.create(
        volume.root(),
        b"socket \xff\n",
        NewInode::new(FileKind::Socket, 0o777, owner),
    )?;
    let logged = make_file(&volume, "logged", &pattern(12, 5000))?;
    volume.sync()?;
    volume.write(logged, 0, b"logged", Stamping::TIMES)?;
    volume.write(find(&volume, "shared/../a/plain")?, 100, b"not yet flushed", Stamping::TIMES)?;

    freeze("", &volume)?;

    let base = Arc::new((*device).clone());
    Volume::set_sealed(base.clone(), true, SETTINGS)?;
    let sealed = Volume::open(base.clone(), Access::Read, SETTINGS)?;
    freeze("-base", &sealed)?;
    let name = format!("v{}-base.img", Superblock::NEWEST_VERSION);
    let layer = Volume::format(
        Arc::new(MemoryDevice::on(base)),
        &Blueprint::layer_on(&sealed, name.into())?,
        SETTINGS,
    )?;
    sample::add_to_layer(&layer)?;
    layer.store().checkpoint()?;
    make_file(&layer, "only in the journal", &pattern(11, 5000))?;
    freeze("-layer", &layer)
}
