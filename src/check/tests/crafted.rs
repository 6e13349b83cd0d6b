//! Images that are wrong on purpose, and have valid checksums.

use std::sync::Arc;

use fastrand::Rng;
use zerocopy::{FromZeros, IntoBytes};

use crate::alloc::Transaction;
use crate::check::testbed::sample::{self, SETTINGS};
use crate::check::testbed::{check, exercise, fuzz, read, repair, tamper};
use crate::data::extents;
use crate::device::MemoryDevice;
use crate::error::Result;
use crate::format::node::{MAX_LEVEL, Node, NodeMut};
use crate::format::{
    Block, BlockKind, BlockNo, Entry, Extent, FileBlock, FileKind, Geometry, GroupNo, Inode,
    InodeFlags, InodeNo, InodeTree, MAX_FILE_SIZE, NameHash, Run, Superblock, VolumeTree, checksum,
    encode_number,
};
use crate::store::{Access, Reader};
use crate::tree::{edit_inode_tree, edit_volume_tree};
use crate::volume::{Volume, directory, inodes};

/// One transaction on the small sample that keeps none of the volume's rules.
struct Forger<'a, 'w> {
    txn: &'a mut Transaction<'w>,
    hash: NameHash,
}

impl Forger<'_, '_> {
    fn inode(&self, path: &str) -> Inode {
        let root = inodes::load(self.txn, self.txn.header().root_inode()).unwrap();
        path.split_terminator('/').fold(root, |dir, name| {
            let number = match name {
                ".snapshots" => self.txn.header().snapshots_inode().unwrap(),
                _ => {
                    directory::find(self.txn, self.hash, &dir, name.as_bytes())
                        .unwrap()
                        .unwrap()
                        .inode
                }
            };
            inodes::load(self.txn, number).unwrap()
        })
    }

    fn edit(&mut self, path: &str, change: impl FnOnce(&mut Inode)) -> Result<()> {
        let mut inode = self.inode(path);
        change(&mut inode);
        inodes::store(self.txn, &inode)
    }

    fn put(&mut self, path: &str, tree: InodeTree, key: u64, value: &[u8]) -> Result<()> {
        let mut inode = self.inode(path);
        edit_inode_tree(self.txn, &mut inode, tree, |tree| tree.put(key, value))?;
        inodes::store(self.txn, &inode)
    }

    /// Returns the key.
    fn name(&mut self, dir: &str, name: &[u8], target: &str) -> Result<u64> {
        let (target, key) = (self.inode(target), self.hash.entry_key(name) + 1);
        let generation = target.is_tagged.then_some(target.generation);
        let entry = Entry { key, inode: target.number, kind: target.kind, generation, name };
        self.put(dir, InodeTree::Content, key, &entry.encode())?;
        Ok(key)
    }

    fn first_run(&self, path: &str) -> Run {
        extents::floor(self.txn, &self.inode(path), FileBlock(0)).unwrap().unwrap().run
    }

    fn edit_slice(&mut self, path: &str, change: fn(&mut Extent)) -> Result<()> {
        let mut extent = extents::floor(self.txn, &self.inode(path), FileBlock(0))?.unwrap();
        change(&mut extent);
        self.put(path, InodeTree::Content, 0, &extent.encode())
    }

    /// Puts other bytes into the one block of a file's frame, with a checksum to match.
    fn refill_frame(&mut self, path: &str, bytes: &[u8]) -> Result<()> {
        let extent = extents::floor(self.txn, &self.inode(path), FileBlock(0))?.unwrap();
        let mut block = Block::new_zeroed();
        block.as_mut_bytes()[..bytes.len()].copy_from_slice(bytes);
        let crc = checksum(block.as_bytes()).into();
        self.txn.log_data(extent.run.start, Arc::new(block), crc)?;
        self.txn.salt_data(extent.run, extent.salt)
    }

    fn extent(&mut self, path: &str, first: u64, run: Run, unwritten: bool) -> Result<()> {
        self.put(
            path,
            InodeTree::Content,
            first,
            &Extent { unwritten, ..Extent::written(FileBlock(first), run) }.encode(),
        )
    }

    /// Gives `path` a tree of inner nodes whose children are all the one node below.
    fn deep_tree(&mut self, path: &str, fan_out: u64, has_loop: bool) -> Result<()> {
        let mut inode = self.inode(path);
        let identity = inode.tree_identity(InodeTree::Content);
        let mut below = Node(&inode.content).child(0);
        for level in 1..MAX_LEVEL {
            let (at, block) = self.txn.create_block(identity)?;
            let child = encode_number(if has_loop { at.0 } else { below.0 });
            NodeMut(block.body_mut()).fill(level, (0..fan_out).map(|key| (key << 54, &child[..])));
            below = at;
        }
        NodeMut(&mut inode.content).fill(MAX_LEVEL, [(0, &encode_number(below.0)[..])]);
        inodes::store(self.txn, &inode)
    }
}

type Forgery = fn(&mut Forger<'_, '_>) -> Result<()>;

fn forge(image: MemoryDevice, forgery: Forgery) -> MemoryDevice {
    let device = Arc::new(image);
    let volume = Volume::open(device.clone(), Access::Write, SETTINGS).unwrap();
    volume.disk().update(|txn| forgery(&mut Forger { txn, hash: volume.name_hash() })).unwrap();
    volume.close().unwrap();
    (*device).clone()
}

/// Each case is a forgery, and words that the check must then say.
fn assert_caught(cases: &[(Forgery, &str)]) {
    let sound = sample::small().unwrap();
    for (index, (forgery, words)) in cases.iter().enumerate() {
        println!("case {index}: {words}");
        let image = forge(sound.clone(), *forgery);
        let problems = check(&image).unwrap().problems;
        assert!(format!("{problems:?}").contains(words), "{problems:#?}");
        exercise(&image);
        // Nothing here touches this file, so it must come through, somewhere.
        let survivor = &read(&sound).unwrap().files[&b"/docs/page7"[..]];
        assert!(read(&repair(&image).unwrap().0).unwrap().files.values().any(|it| it == survivor));
    }
}

#[test]
fn impossible_names() {
    assert_caught(&[
        (|it| it.name("a", b"../../etc/passwd", "copy").map(drop), "impossible name"),
        (|it| it.name("a", b"nul\0byte", "copy").map(drop), "impossible name"),
        (|it| it.name("a", b"..", "docs").map(drop), "impossible name"),
        (|it| it.name("a", b"", "copy").map(drop), "impossible name"),
        (|it| it.name("a", &[b'x'; 256], "copy").map(drop), "impossible name"),
        (|it| it.name("a", b"plain", "copy").map(drop), "/a/plain: the name is there twice"),
        (|it| it.name("", b".snapshots", "a/plain").map(drop), "/.snapshots: the name is taken"),
        (
            |it| {
                let entry = Entry {
                    key: 256,
                    inode: InodeNo(7),
                    kind: FileKind::File,
                    generation: None,
                    name: b"x",
                };
                it.put("a", InodeTree::Content, entry.key, &entry.encode())
            },
            "/a/x: its entry has the wrong key",
        ),
        (|it| it.edit("short", |link| link.content[1] = 0), "/short: its target holds a NUL"),
        (|it| it.put("copy", InodeTree::Xattrs, 0, b"\0\0\0\0\x01x"), "an xattr has the wrong key"),
        (
            |it| it.put("copy", InodeTree::Xattrs, 0, b"\xff\xff\0\0\x01x"),
            "lacks part of its value",
        ),
    ]);
}

#[test]
fn a_name_with_a_slash_is_never_listed() {
    let image = forge(sample::small().unwrap(), |it| it.name("a", b"../x", "copy").map(drop));
    assert_eq!(read(&image).unwrap().errors, [(b"/a".to_vec(), libc::EIO)].into());
}

#[test]
fn cycles_and_wrong_links() {
    assert_caught(&[
        (
            |it| it.name("a/b/c", b"up", "a").map(drop),
            "/a/b/c/up: the directory says it is elsewhere",
        ),
        (|it| it.name("a/b", b"top", "").map(drop), "/a/b/top: it names the top of a tree"),
        (
            |it| {
                let (key, below) = (it.name("a/b/c", b"up", "a")?, it.inode("a/b/c").number);
                it.edit("a", |dir| (dir.parent, dir.parent_key) = (below, key))
            },
            "lies within itself",
        ),
        (|it| it.edit("a/b", |dir| dir.parent = dir.number), "says it is elsewhere"),
        (|it| it.edit("", |root| root.parent = InodeNo(3)), "/: it has the wrong parent"),
        (|it| it.edit("", |root| root.links = 0), "/: its count of links is 0"),
        (|it| it.edit("docs", |dir| dir.links = 0), "/docs: its count of links is 0"),
        (|it| it.edit("a/plain", |file| file.links = 1), "links is 1 and should be 2"),
        (|it| it.edit("a", |dir| dir.links = u32::MAX), "/a: its count of links"),
        (|it| it.edit("pipe", |file| file.kind = FileKind::Socket), "another kind of file"),
        (
            |it| it.name(".snapshots/first", b"leak", "copy").map(drop),
            "both in a snapshot and outside",
        ),
        (|it| it.name(".snapshots", b"file", "copy").map(drop), "it is not a snapshot"),
        (
            |it| it.edit(".snapshots/first/copy", |file| file.flags = InodeFlags::empty()),
            "writable",
        ),
        (|it| it.edit("a", |dir| dir.flags = InodeFlags::FROZEN), "marked as part of a snapshot"),
        (
            |it| it.edit("a", |dir| dir.flags = InodeFlags::SNAPSHOTS),
            "as the directory of snapshots",
        ),
    ]);
}

#[test]
fn overlapping_extents() {
    assert_caught(&[
        (|it| it.extent("a/plain", 1, it.first_run("long"), false), "its extents overlap"),
        (|it| it.extent("sparse", 1, it.first_run("reserved"), false), "may be another file's"),
        (|it| it.extent("sparse", 1, it.first_run("reserved"), true), "have another use"),
        (
            |it| {
                it.extent("sparse", 1, Run::new(Node(&it.inode("docs").content).child(0), 1), false)
            },
            "/sparse: bytes 4096-8191 lie in blocks that hold metadata",
        ),
        (|it| it.extent("sparse", 1, Run::new(BlockNo(0), 1), false), "outside the usable blocks"),
        (
            |it| it.extent("pipe", 0, it.first_run("reserved"), false),
            "/pipe: it has blocks past its end",
        ),
        (
            |it| it.edit("long", |link| link.size += 1),
            "/long: its target is missing or holds a NUL",
        ),
        (|it| it.edit("long", |link| link.content.fill(0)), "/long: its target is missing"),
    ]);
}

#[test]
fn crafted_frames() {
    fn bomb(it: &mut Forger<'_, '_>) -> Result<()> {
        // No size in its header, a huge window, and 1000 blocks that each repeat a byte 128 Ki times.
        let blocks = [[2, 0, 0x10, 7]; 1000].concat();
        it.refill_frame(
            "packed/one",
            &[&[0x28, 0xb5, 0x2f, 0xfd, 0, 0xa8], &blocks[..], &[1, 0, 0]].concat(),
        )
    }
    const UNDECODABLE: &str =
        "/packed/twin: bytes 0-699 lie in a compressed frame that cannot be decoded";
    assert_caught(&[
        (bomb, UNDECODABLE),
        (|it| it.refill_frame("packed/one", b"no frame"), UNDECODABLE),
        (|it| it.refill_frame("packed/one", &zstd::bulk::compress(b"short", 1)?), UNDECODABLE),
        (|it| it.edit_slice("packed/twin", |it| it.run.len += 1), "/packed/twin: bytes 0-699"),
        (
            |it| {
                it.edit_slice("packed/twin", |it| {
                    it.slice.iter_mut().for_each(|it| it.frame_len += 1)
                })
            },
            UNDECODABLE,
        ),
        (
            |it| {
                it.edit_slice("packed/one", |it| {
                    it.slice.iter_mut().for_each(|it| it.offset = u32::MAX)
                })
            },
            "an impossible place in its frame",
        ),
        (
            |it| {
                it.edit_slice("packed/one", |it| {
                    it.slice.iter_mut().for_each(|it| it.frame_len = 1 << 30)
                })
            },
            "an impossible place in its frame",
        ),
    ]);
    let errors = read(&forge(sample::small().unwrap(), bomb)).unwrap().errors;
    assert_eq!(errors[&b"/packed/long"[..]], libc::EIO);
}

#[test]
fn absurd_sizes_and_depths() {
    assert_caught(&[
        (|it| it.edit("copy", |file| file.size = u64::MAX), "impossible size"),
        (|it| it.edit("long", |link| link.size = 1 << 40), "impossible size"),
        (|it| it.edit("a/b/c/tiny", |file| file.size = 129), "impossible size"),
        (|it| it.edit("a/b/c/tiny", |file| file.size = 2), "it has data past its end"),
        (|it| it.edit("a/plain", |file| file.size = 1), "it has blocks past its end"),
        (|it| it.edit("docs", |dir| dir.size = MAX_FILE_SIZE), "/docs: its count of entries"),
        (|it| it.edit("copy", |file| file.blocks = (1 << 52) - 1), "/copy: its count of blocks"),
        (
            |it| it.edit("docs", |dir| dir.flags = InodeFlags::TRUNCATING),
            "a flag that it cannot have",
        ),
        (|it| it.extent("copy", u64::MAX, it.first_run("long"), false), "past the longest file"),
        (|it| it.deep_tree("sparse", 200, false), "does not fit its place"),
        (|it| it.deep_tree("docs", 200, false), "does not fit its place"),
        (|it| it.deep_tree("docs", 1, true), "does not fit its place"),
    ]);
}

#[test]
fn wrong_lists_and_counts() {
    fn put(it: &mut Forger<'_, '_>, tree: VolumeTree, key: u64, value: &[u8]) -> Result<()> {
        edit_volume_tree(it.txn, tree, |tree| tree.put(key, value))
    }
    fn header(it: &mut Forger<'_, '_>, change: fn(&mut crate::format::VolumeHeader)) -> Result<()> {
        change(it.txn.header_mut());
        Ok(())
    }
    assert_caught(&[
        (|it| put(it, VolumeTree::FreeInodes, 4, &encode_number(3)), "free inodes: it disagrees"),
        (|it| put(it, VolumeTree::Orphans, 4, &[]), "orphans: it disagrees"),
        (|it| put(it, VolumeTree::InodeMap, u64::MAX, &encode_number(90)), "impossible inodes"),
        (|it| put(it, VolumeTree::InodeMap, 1, &encode_number(u64::MAX)), "inodes 12 to 23"),
        (|it| header(it, |header| header.roots[VolumeTree::InodeMap as usize].fill(0)), "it lacks"),
        (
            |it| header(it, |header| header.roots[VolumeTree::SharedRuns as usize].fill(0)),
            "they disagree",
        ),
        (|it| header(it, |header| header.root.set(7)), "does not name the root"),
        (|it| header(it, |header| header.snapshots.set(0)), "does not name the root"),
        (|it| header(it, |header| header.used_blocks.set(0)), "count of used blocks"),
        (|it| header(it, |header| header.used_inodes.set(1 << 55)), "count of inodes"),
        (|it| header(it, |header| header.shared_blocks.set(0)), "count of shared blocks"),
        (|it| header(it, |header| header.protected_inodes.set(1)), "count of protected inodes"),
        (|it| header(it, |header| header.summary_blocks.set(1 << 38)), "count of summary blocks"),
        (
            |it| it.txn.create_block(InodeNo(0).table_identity()).map(drop),
            "marks 1 blocks that nothing uses",
        ),
        (|it| it.txn.free_data(it.first_run("long")), "and omits 1"),
        (
            |it| {
                let slot = it.txn.geometry().summary(GroupNo(0));
                it.txn.modify(slot.block, slot.identity)?.summaries_mut()[0].checksums_ready.set(0);
                Ok(())
            },
            "omits a table of checksums",
        ),
    ]);
}

#[test]
fn an_extent_at_the_far_end_of_a_petabyte() {
    let image = sample::small().unwrap();
    let mut superblock = tamper::superblock(&image);
    superblock.geometry.total_blocks = Geometry::MAX_BLOCKS;
    Superblock::COPIES.into_iter().for_each(|at| tamper::put(&image, at, &superblock.encode()));
    let image = forge(image, |it| {
        let far = it.txn.geometry().usable(GroupNo(8_000_000));
        it.extent("reserved", 0, Run { len: 1, ..far }, true)
    });
    assert!(format!("{:?}", check(&image).unwrap()).contains("past the end of the image"));
    exercise(&image);
}

#[test]
fn a_tagged_inode_that_would_get_no_tag_today_is_given_a_name_that_suits_it() {
    exercise(&forge(sample::small().unwrap(), |it| it.edit("docs", |dir| dir.is_tagged = true)));

    let image = sample::small().unwrap();
    let mut superblock = tamper::superblock(&image);
    superblock.features.remove(crate::format::Features::IDENTITIES);
    superblock.hash_key[0] ^= 1;
    Superblock::COPIES.into_iter().for_each(|at| tamper::put(&image, at, &superblock.encode()));
    exercise(&image);
}

#[test]
fn a_report_on_a_very_deep_tree_stays_short() {
    let device = Arc::new(MemoryDevice::default());
    let volume = sample::format(device.clone(), 64 << 20).unwrap();
    let new = crate::volume::NewInode::new(FileKind::Directory, 0o755, Default::default());
    (0..50_000).fold(volume.root(), |dir, _| volume.create(dir, b"d", new).unwrap().number);
    volume.close().unwrap();
    assert!(check(&device).unwrap().is_clean());
    let is_table = |identity: crate::format::Identity| identity.kind == BlockKind::Inodes;
    let blocks = tamper::used_blocks(&device);
    let (at, _) = blocks.iter().rfind(|(_, identity)| identity.is_some_and(is_table)).unwrap();
    tamper::put(&device, *at, b"rot");
    let problems = repair(&device).unwrap().1.before.problems;
    let paths: Vec<_> = problems.iter().flat_map(|problem| &problem.paths).collect();
    assert!(
        !paths.is_empty() && paths.iter().all(|it| it.starts_with(b"<inode ") && it.len() < 5000)
    );
}

#[test]
fn random_forgeries() {
    let mut rng = Rng::with_seed(7);
    for round in 0..1000 {
        let input: Vec<u8> = (0..1 + 5 * (1 + round % 6)).map(|_| rng.u8(..)).collect();
        let outcome = std::panic::catch_unwind(|| fuzz::open_and_walk(&input));
        assert!(outcome.is_ok(), "{input:?}");
    }
}

#[test]
fn the_decoders_take_every_block_of_a_sample_with_any_byte_changed() {
    let (image, mut rng) = (sample::small().unwrap(), Rng::with_seed(8));
    for at in tamper::used_blocks(&image).into_iter().map(|(at, _)| at).chain(Superblock::COPIES) {
        for _ in 0..200 {
            let mut input = tamper::block(&image, at).as_bytes().to_vec();
            // The target takes its input for block 0.
            input[8..16].fill(0);
            let reach = 1 << rng.u32(6..=12);
            input[rng.usize(..reach)] = rng.u8(..);
            fuzz::decoders(&input);
        }
    }
}
