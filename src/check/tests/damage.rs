//! Rot: blocks that are flipped, zeroed or overwritten by one that was meant for another place.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use fastrand::Rng;
use zerocopy::IntoBytes;

use crate::check::Finding;
use crate::check::testbed::contents::Contents;
use crate::check::testbed::{check, read, repair, sample, tamper};
use crate::device::{Device, MemoryDevice};
use crate::format::node::Node;
use crate::format::{
    BLOCK_SIZE, BlockKind, BlockNo, FileKind, GroupNo, Identity, SUPERBLOCK_BYTES, Superblock,
};
use crate::volume::{Fallocate, Stamping};

#[derive(Clone, Copy, Debug)]
enum Harm {
    FlippedBit,
    Zeroed,
    /// Overwritten by another block, of the same kind if there is one.
    Misplaced,
}

/// A used block, told apart as finely as its repair differs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Sort {
    Superblock,
    Data,
    Table(BlockKind),
    Leaf(BlockKind),
    Inner(BlockKind),
}

pub(super) type Target = (BlockNo, Sort, Option<Identity>);

pub(super) fn targets(image: &MemoryDevice) -> Vec<Target> {
    let sort = |at, identity: Option<Identity>| match identity.map(|identity| identity.kind) {
        None => Sort::Data,
        Some(kind) if kind <= BlockKind::Inodes => Sort::Table(kind),
        Some(kind) if Node(tamper::block(image, at).body()).level() == 0 => Sort::Leaf(kind),
        Some(kind) => Sort::Inner(kind),
    };
    let used = tamper::used_blocks(image).into_iter().map(|(at, it)| (at, sort(at, it), it));
    let is_written = |(at, ..): &Target| tamper::block(image, *at).as_bytes() != [0; BLOCK_SIZE];
    Superblock::COPIES
        .map(|at| (at, Sort::Superblock, None))
        .into_iter()
        .chain(used.filter(is_written))
        .collect()
}

fn harm(image: &MemoryDevice, (at, sort, _): Target, how: Harm, all: &[Target], rng: &mut Rng) {
    let mut block = tamper::block(image, at);
    match how {
        Harm::FlippedBit => {
            let len = if sort == Sort::Superblock { SUPERBLOCK_BYTES } else { BLOCK_SIZE };
            block.as_mut_bytes()[rng.usize(..len)] ^= 1 << rng.u8(..8);
        }
        Harm::Zeroed => block.as_mut_bytes().fill(0),
        Harm::Misplaced => {
            let mut others: Vec<_> =
                all.iter().map(|it| (it.1, tamper::block(image, it.0))).collect();
            others.retain(|(_, other)| other.as_bytes() != block.as_bytes());
            rng.shuffle(&mut others);
            let alike = others.iter().position(|(other, _)| *other == sort);
            block = others.swap_remove(alike.unwrap_or(0)).1;
        }
    }
    tamper::put(image, at, block.as_bytes());
}

fn paths_in(findings: &[Finding]) -> BTreeSet<&[u8]> {
    findings.iter().flat_map(|finding| &finding.paths).map(Vec::as_slice).collect()
}

/// The path itself, and all directories above it.
fn lineage(path: &[u8]) -> impl Iterator<Item = &[u8]> {
    (0..path.len()).filter(|at| path[*at] == b'/').map(|at| &path[..at.max(1)]).chain([path])
}

/// Right data or EIO: nothing wrong, and nothing silently missing. Returns the paths that fail.
fn assert_right_or_eio(image: &MemoryDevice, expected: &Contents) -> BTreeSet<Vec<u8>> {
    let found = read(image).unwrap_or_else(|error| Contents {
        errors: [(b"/".to_vec(), error.errno())].into(),
        ..Default::default()
    });
    assert!(found.errors.values().all(|errno| *errno == libc::EIO), "{:?}", found.errors);
    assert!(found.files.keys().all(|path| expected.files.contains_key(path)));
    for (path, file) in &expected.files {
        match found.files.get(path) {
            Some(found) => assert_eq!(found, file, "{}", path.escape_ascii()),
            None => assert!(lineage(path).any(|above| found.errors.contains_key(above))),
        }
    }
    found.errors.into_keys().collect()
}

/// Repairs, and demands that each file is right in its place, or else is accounted for.
fn assert_repairs(image: &MemoryDevice, expected: &Contents) -> Contents {
    let (image, repair) = repair(image).unwrap();
    assert!(!repair.before.is_clean(), "the damage went unnoticed");
    let (found, named) = (read(&image).unwrap(), paths_in(&repair.actions));
    assert_eq!(found.errors, BTreeMap::new());
    let objects: BTreeSet<_> = repair.actions.iter().map(|action| &action.object).collect();
    for (path, file) in &expected.files {
        let is_accounted_for = match found.files.get(path) {
            Some(found) => found == file || named.contains(&path[..]),
            // Only the header says that there is a directory of snapshots.
            None if path == b"/.snapshots" => {
                repair.before.problems.iter().any(|it| it.object == "the volume header")
            }
            None => lineage(path).any(|above| {
                named.contains(above)
                    || objects.contains(&format!("inode {}", expected.files[above].number))
            }),
        };
        assert!(is_accounted_for, "{}: {:#?}", path.escape_ascii(), repair.actions);
    }
    found
}

#[test]
fn every_block_with_every_harm_gives_right_data_or_eio_and_is_repaired() {
    let (sound, mut rng) = (sample::large().unwrap(), Rng::with_seed(4));
    let (expected, all) = (read(&sound).unwrap(), targets(&sound));
    let mut cases = BTreeMap::<Sort, u32>::new();
    for target @ (at, sort, identity) in all.iter().copied() {
        for how in [Harm::FlippedBit, Harm::Zeroed, Harm::Misplaced] {
            println!("block {at}, {sort:?}, {identity:?}: {how:?}");
            *cases.entry(sort).or_default() += 1;
            let image = sound.clone();
            harm(&image, target, how, &all, &mut rng);
            let unreadable = assert_right_or_eio(&image, &expected);
            if sort == Sort::Data {
                let problems = check(&image).unwrap().problems;
                assert_eq!(paths_in(&problems), unreadable.iter().map(Vec::as_slice).collect());
            }

            let found = assert_repairs(&image, &expected);
            let owner = identity.map_or(0, |identity| identity.owner);
            let kept: BTreeMap<_, _> =
                found.files.values().map(|file| (file.number, file)).collect();
            for (path, file) in &expected.files {
                let is_damaged = match sort {
                    Sort::Data => unreadable.contains(path),
                    Sort::Table(BlockKind::Inodes) => file.number.table_index() == owner,
                    Sort::Leaf(BlockKind::Extents | BlockKind::Xattrs) => file.number.0 == owner,
                    _ => false,
                };
                let (in_place, anywhere) = (found.files.get(path), kept.get(&file.number).copied());
                if sort == Sort::Table(BlockKind::Checksums) && unreadable.contains(path) {
                    assert_eq!((in_place, anywhere), (None, Some(file)), "{}", path.escape_ascii());
                } else if !is_damaged {
                    assert_eq!(anywhere, Some(file), "{}", path.escape_ascii());
                } else if file.kind != FileKind::Directory && sort != Sort::Leaf(BlockKind::Xattrs)
                {
                    assert_eq!(in_place, None, "{} is still in its place", path.escape_ascii());
                }
            }
            if !matches!(
                sort,
                Sort::Data
                    | Sort::Table(BlockKind::Inodes | BlockKind::Checksums)
                    | Sort::Leaf(BlockKind::Extents | BlockKind::Xattrs | BlockKind::Directory)
            ) {
                assert!(found == expected, "what can be worked out again loses nothing");
            }
        }
    }
    println!("{} cases: {cases:?}", cases.values().sum::<u32>());
    // Superblock and data, five tables, the leaves of seven trees, the inner nodes of three.
    assert_eq!(cases.len(), 2 + 5 + 7 + 3, "{cases:?}");
}

#[test]
fn several_blocks_at_once_are_repaired() {
    let (sound, mut rng) = (sample::large().unwrap(), Rng::with_seed(5));
    let (expected, all) = (read(&sound).unwrap(), targets(&sound));
    for round in 0..96 {
        let image = sound.clone();
        // One superblock is spared. Every other round takes some of the fixed tables too.
        let fixed = all[1..6].iter().filter(|_| round % 2 == 0 && rng.bool()).copied();
        let victims =
            [fixed.collect(), rng.choose_multiple(all[1..].iter().copied(), 1 + round % 12)]
                .concat();
        println!("losing {:?}", victims.iter().map(|it| (it.0.0, it.1)).collect::<Vec<_>>());
        victims.into_iter().for_each(|victim| harm(&image, victim, Harm::Zeroed, &all, &mut rng));
        assert_right_or_eio(&image, &expected);
        assert_repairs(&image, &expected);
    }
}

#[test]
fn rot_in_flushed_records_is_reported_and_repaired() {
    let sound = sample::crashed().unwrap();
    let (superblock, before) =
        (tamper::superblock(&sound), read(&sample::small().unwrap()).unwrap());
    let (expected, mut len) = (read(&sound).unwrap(), 0);
    tamper::forge_journal(&sound, |records| len = records.len());
    // The last record only tells of the flush.
    for within in (0..len as u64 - 48).step_by(211) {
        let (image, mut byte) = (sound.clone(), [0]);
        let at = superblock.journal().start.offset() + within;
        image.read(at, &mut byte).unwrap();
        image.write(at, &[byte[0] ^ 4]).unwrap();
        assert_eq!(read(&image).unwrap_err().errno(), libc::EIO);
        let (image, repair) = repair(&image).unwrap();
        assert_eq!(repair.before.problems[0].object, "the journal");
        let found = read(&image).unwrap();
        for (path, file) in
            before.files.iter().filter(|(path, it)| expected.files.get(*path) == Some(it))
        {
            assert_eq!(found.files.get(path), Some(file));
        }
    }
}

#[test]
fn a_damaged_file_keeps_the_rest_of_its_data_in_lost_and_found() {
    let device = Arc::new(MemoryDevice::default());
    let volume = sample::format(device.clone(), 16 << 20).unwrap();
    let mut data = sample::pattern(1, 4 * BLOCK_SIZE + 10);
    sample::make_file(&volume, "report", &data).unwrap();
    volume.close().unwrap();
    let blocks: Vec<_> = targets(&device).into_iter().filter(|it| it.1 == Sort::Data).collect();
    for index in [1, 4] {
        tamper::put(&device, blocks[index].0, b"rot");
        data[index * BLOCK_SIZE..].iter_mut().take(BLOCK_SIZE).for_each(|byte| *byte = 0);
    }
    let (image, repair) = repair(&device).unwrap();
    assert_eq!(
        format!("{:?}", repair.actions[0]),
        "inode 3 /report: lost bytes 4096-8191, 16384-16393; the rest is in \
         /lost+found/#3-damaged-report, with zeros for them"
    );
    let volume = crate::check::open(Arc::new(image), crate::store::Access::Read).unwrap();
    let file = sample::find(&volume, "lost+found/#3-damaged-report").unwrap();
    assert_eq!(volume.read(file, 0, 1 << 20, &mut Vec::new()).unwrap().1, data);
    assert!(sample::find(&volume, "report").is_err());
}

#[test]
fn a_file_whose_checksums_are_lost_does_not_keep_its_name() {
    let device = Arc::new(MemoryDevice::default());
    let volume = sample::format(device.clone(), 16 << 20).unwrap();
    sample::make_file(&volume, "report", &sample::pattern(1, 4 * BLOCK_SIZE)).unwrap();
    volume.close().unwrap();
    let all = targets(&device);
    for sort in [Sort::Data, Sort::Table(BlockKind::Checksums)] {
        tamper::put(&device, all.iter().find(|it| it.1 == sort).unwrap().0, &[0; BLOCK_SIZE]);
    }
    let paths: Vec<_> = read(&repair(&device).unwrap().0).unwrap().files.into_keys().collect();
    assert_eq!(paths, [&b"/"[..], b"/lost+found", b"/lost+found/#3-unverified-report"]);
}

#[test]
fn a_full_volume_is_repaired() {
    let device = Arc::new(MemoryDevice::default());
    let volume = sample::format(device.clone(), 2 << 20).unwrap();
    let made =
        (0..).take_while(|n| sample::make_file(&volume, &format!("{n:0>120}"), b"x").is_ok());
    assert!(made.count() > 2000 && volume.usage().available_blocks <= 1);
    volume.close().unwrap();
    let expected = read(&device).unwrap();
    let one_of_each: BTreeMap<_, _> = targets(&device).into_iter().map(|it| (it.1, it.0)).collect();
    for at in one_of_each.into_values() {
        let image = (*device).clone();
        tamper::put(&image, at, &[0; BLOCK_SIZE]);
        assert!(assert_repairs(&image, &expected).files.len() + 12 >= expected.files.len());
    }
}

#[test]
fn a_lost_header_and_summary_lose_nothing_in_later_groups() {
    let device = Arc::new(MemoryDevice::default());
    let volume = sample::format(device.clone(), 1 << 40).unwrap();
    let (geometry, filler) =
        (volume.store().geometry(), sample::make_file(&volume, "filler", b"").unwrap());
    volume
        .fallocate(filler, 0, 260 << 20, Fallocate::Allocate { keep_size: false }, Stamping::TIMES)
        .unwrap();
    sample::add_variety(&volume).unwrap();
    sample::add_bulk(&volume).unwrap();
    volume.close().unwrap();
    let expected = read(&device).unwrap();
    let (header, summary) = (geometry.volume_header(), geometry.summary(GroupNo(0)).block);
    let bitmap = |group| geometry.bitmap(GroupNo(group)).0;
    for lost in
        [vec![summary], vec![bitmap(2)], vec![header, summary], vec![header, bitmap(0), summary]]
    {
        let image = (*device).clone();
        lost.iter().for_each(|at| tamper::put(&image, *at, &[0; BLOCK_SIZE]));
        assert!(assert_repairs(&image, &expected) == expected, "{lost:?}");
    }
}

#[test]
fn a_lost_inner_node_of_the_inode_map_loses_nothing() {
    let device = Arc::new(MemoryDevice::default());
    let volume = sample::format(device.clone(), 64 << 20).unwrap();
    for n in 0..32_000 {
        sample::make_file(&volume, &n.to_string(), b"").unwrap();
    }
    volume.close().unwrap();
    let expected = read(&device).unwrap();
    let inner = targets(&device).into_iter().find(|it| it.1 == Sort::Inner(BlockKind::InodeMap));
    tamper::put(&device, inner.unwrap().0, b"rot");
    assert!(assert_repairs(&device, &expected) == expected);
}
