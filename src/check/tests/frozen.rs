//! An image of each released format version must open, whole, for ever.
//!
//! `tests/frozen` holds them, each with a listing of its contents. Neither may ever change.

use std::collections::BTreeSet;
use std::fmt::Write;
use std::sync::Arc;

use crate::check::testbed::sample::{self, SETTINGS, find, make, make_dir, make_file, pattern};
use crate::check::testbed::{check, tamper};
use crate::device::{Device, MemoryDevice, Offset};
use crate::error::Result;
use crate::format::{
    BLOCK_BYTES, BlockKind, BlockNo, FileKind, InodeFlags, InodeNo, Superblock, Timestamp, checksum,
};
use crate::store::Access;
use crate::volume::{
    AttrChange, DEFAULT_ACL, NewInode, Owner, SNAPSHOTS_NAME, Stamping, Volume, XattrMode,
};

const VERSION_1: (&[u8], &str) = (
    include_bytes!("../../../tests/frozen/v1.img.zst"),
    include_str!("../../../tests/frozen/v1.txt"),
);

fn thaw(packed: &[u8]) -> Arc<MemoryDevice> {
    let device = Arc::new(MemoryDevice::default());
    device.write(Offset(0), &zstd::decode_all(packed).unwrap()).unwrap();
    device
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

fn assert_whole_and_writable(device: Arc<MemoryDevice>, expected: &str, version: u32) {
    assert!(check(&device).unwrap().is_clean());
    for access in [Access::Read, Access::Write] {
        let volume = Volume::open(device.clone(), access, SETTINGS).unwrap();
        assert_eq!(volume.has_orphans(), access == Access::Read && version == 1);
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
    assert_whole_and_writable(thaw(VERSION_1.0), VERSION_1.1, 1);
}

#[test]
fn version_1_is_whole_after_an_upgrade() {
    let device = thaw(VERSION_1.0);
    assert_eq!(Volume::upgrade(device.clone(), SETTINGS).unwrap(), 1);
    assert_eq!(Volume::upgrade(device.clone(), SETTINGS).unwrap(), 2);
    assert_whole_and_writable(device, VERSION_1.1, 2);
}

#[test]
fn version_1_has_a_journal_to_replay_and_every_kind_of_block() {
    let volume = Volume::open(thaw(VERSION_1.0), Access::Read, SETTINGS).unwrap();
    let blocks = (0..volume.store().device().len() / BLOCK_BYTES).map(BlockNo);
    let kinds: BTreeSet<BlockKind> =
        blocks.filter_map(|at| Some(volume.store().read_home(at).ok()?.1.kind)).collect();
    assert_eq!(kinds.len(), BlockKind::Xattrs as usize, "{kinds:?}");
    assert!(volume.store().opened().in_use);
}

/// How the frozen image of the current version was made.
#[test]
#[ignore = "writes to tests/frozen; run it once for each new format version"]
fn freeze_the_current_version() -> Result<()> {
    let (device, owner) =
        (Arc::new(MemoryDevice::default()), Owner { uid: 70_000, gid: i32::MAX as u32 });
    let volume = sample::format(device.clone(), 16 << 20)?;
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
    volume.sync()?;
    volume.write(find(&volume, "shared/../a/plain")?, 100, b"not yet flushed", Stamping::TIMES)?;

    let mut bytes = vec![0; device.len() as usize];
    device.read(Offset(0), &mut bytes)?;
    let stem =
        format!("{}/tests/frozen/v{}", env!("CARGO_MANIFEST_DIR"), Superblock::NEWEST_VERSION);
    std::fs::write(format!("{stem}.img.zst"), zstd::encode_all(&bytes[..], 19)?)?;
    Ok(std::fs::write(format!("{stem}.txt"), listing(&volume)?)?)
}
