//! The bodies of the fuzz targets.

use std::sync::LazyLock;

use zerocopy::{FromZeros, IntoBytes};

use super::{exercise, sample, tamper};
use crate::device::MemoryDevice;
use crate::format::node::{Node, NodeMut};
use crate::format::record::{Change, RecordHeader, for_each_span};
use crate::format::{
    BLOCK_SIZE, Block, BlockKind, BlockNo, Checksummer, Entry, Extent, Geometry, GroupNo,
    INODES_PER_BLOCK, InodeNo, InodeTree, JournalPos, SUPERBLOCK_BYTES, SharedRun, Superblock,
    XattrHead, checksum,
};
use crate::volume::inodes::decode_free_range;

const GEOMETRY: Geometry = Geometry { total_blocks: 1 << 20, journal_blocks: 64 };

/// Fills `target` from the start of `input`, as far as that goes.
fn fill(target: &mut [u8], input: &[u8]) {
    let len = target.len().min(input.len());
    target[..len].copy_from_slice(&input[..len]);
}

/// Gives the same bytes to every decoder. What one accepts must survive encoding it again.
pub fn decoders(input: &[u8]) {
    decode_superblock(input);
    decode_record(input);
    if let Some((key, value)) = input.split_first_chunk() {
        decode_item(u64::from_le_bytes(*key), value);
    }
    if input.len() >= 8 && Node(input).validate().is_ok() {
        edit_node(&mut input.to_vec());
    }
    let (at, checksummer, mut block) =
        (BlockNo(0), Checksummer::of_volume(&[0; 16]), Block::new_zeroed());
    fill(block.as_mut_bytes(), input);
    block.set_checksum(checksummer);
    match block.validate(at, checksummer).map(|identity| identity.kind) {
        Ok(BlockKind::Inodes) => (0..INODES_PER_BLOCK).for_each(|slot| decode_inode(&block, slot)),
        Ok(BlockKind::VolumeHeader) => {
            block.volume_header_mut().roots.iter_mut().for_each(|root| edit_node(root))
        }
        Ok(kind) if kind > BlockKind::Inodes => edit_node(block.body_mut()),
        _ => {}
    }
}

fn decode_superblock(input: &[u8]) {
    let mut sector = [0; SUPERBLOCK_BYTES];
    fill(&mut sector, input);
    Superblock::renew_checksum(&mut sector);
    if let Ok(superblock) = Superblock::decode(&sector, BlockNo(0)) {
        assert_eq!(
            Superblock::decode(&superblock.encode(), BlockNo(0)).ok(),
            Some(superblock.clone())
        );
        let geometry = superblock.geometry;
        let last = geometry.usable(GroupNo(geometry.group_count() - 1));
        assert_eq!(geometry.validate_run(last), Ok(last));
        assert!(geometry.usable_blocks() < geometry.total_blocks);
    }
}

fn decode_record(mut input: &[u8]) {
    RecordHeader::peek(input, 0, JournalPos(0));
    let mut block = [0; BLOCK_SIZE];
    while let Ok(Some(change)) = Change::take(&mut input, GEOMETRY) {
        if let Change::Block { spans, .. } = change {
            for_each_span(spans, |at, bytes| block[at..][..bytes.len()].copy_from_slice(bytes))
                .expect("the spans of an accepted change are valid");
        }
    }
}

fn decode_item(key: u64, value: &[u8]) {
    let _ = decode_free_range(key, value);
    if let Ok(entry) = Entry::decode(key, value) {
        assert_eq!(entry.encode(), value);
    }
    if let Ok(extent) = Extent::decode(key, value, GEOMETRY) {
        assert_eq!(extent.encode(), value);
    }
    if let Ok(shared) = SharedRun::decode(key, value, GEOMETRY) {
        assert_eq!(shared.encode(), value);
    }
    if let Ok(head) = XattrHead::decode(value) {
        assert_eq!(XattrHead::encode_with_value(head.name, head.value_start)[4..], value[4..]);
    }
}

fn decode_inode(block: &Block, slot: u64) {
    let Ok(Some(inode)) = block.inode(InodeNo(slot)) else { return };
    let mut again = block.clone();
    again.set_inode(&inode);
    assert_eq!(again.inode(inode.number), Ok(Some(inode.clone())));
    assert!(inode.sectors() >= inode.blocks && inode.apparent_size() <= i64::MAX as u64);
    for tree in [InodeTree::Content, InodeTree::Xattrs] {
        edit_node(&mut inode.root(tree).to_vec());
    }
}

/// Takes each item of a valid leaf out and puts it back, which must change no item.
fn edit_node(bytes: &mut [u8]) {
    let items =
        |node: Node<'_>| node.items().map(|(key, it)| (key, it.to_vec())).collect::<Vec<_>>();
    let before = items(Node(bytes));
    let mut node = NodeMut(bytes);
    for (index, (key, value)) in before.iter().enumerate() {
        decode_item(*key, value);
        node.remove(index);
        assert!(node.insert(index, *key, value));
        assert_eq!(node.get().validate(), Ok(()));
    }
    assert_eq!(items(node.get()), before);
}

/// A sample, and the blocks of it that are worth changing.
struct Base {
    image: MemoryDevice,
    checksummer: Checksummer,
    targets: Vec<BlockNo>,
}

impl Base {
    fn new(image: MemoryDevice) -> Self {
        let metadata = tamper::used_blocks(&image).into_iter().filter(|(_, it)| it.is_some());
        let targets = Superblock::COPIES.into_iter().chain(metadata.map(|(at, _)| at)).collect();
        Base {
            checksummer: Checksummer::of_volume(&tamper::superblock(&image).uuid),
            image,
            targets,
        }
    }
}

static SMALL: LazyLock<Base> =
    LazyLock::new(|| Base::new(sample::small().expect("it can be made")));
static LARGE: LazyLock<Base> =
    LazyLock::new(|| Base::new(sample::large().expect("it can be made")));
static CRASHED: LazyLock<MemoryDevice> =
    LazyLock::new(|| sample::crashed().expect("it can be made"));

/// One change, as five bytes of the input describe it.
#[derive(Clone, Copy)]
struct Edit {
    target: usize,
    offset: usize,
    how: u8,
    value: u8,
}

impl Edit {
    fn apply(self, bytes: &mut [u8]) {
        // Most of a block is unused, so half of the edits count only the bytes that are not zero.
        let set = || (0..bytes.len()).filter(|at| bytes[*at] != 0);
        let near_set = (self.how & 8 != 0).then(|| set().nth(self.offset % set().count().max(1)));
        let at = near_set.flatten().unwrap_or(self.offset % bytes.len());
        let field = &mut bytes[at..];
        match self.how % 8 {
            0 | 1 => field[0] = self.value,
            2 => field[0] ^= 1 << (self.value % 8),
            3 => field[0] = field[0].wrapping_add(self.value % 8).wrapping_sub(4),
            4 => fill(field, &(u64::MAX >> (self.value % 64)).to_le_bytes()),
            5 => fill(field, &(1u64 << (self.value % 64)).to_le_bytes()),
            _ => fill(field, &[0; 16][..usize::from(self.value % 16)]),
        }
    }
}

/// Edits a sample as `input` says, re-seals the checksums, and then reads, writes, checks and
/// repairs it. The first byte picks the sample.
pub fn open_and_walk(input: &[u8]) {
    let Some((&choice, edits)) = input.split_first() else { return };
    let edits = edits.as_chunks().0.iter().map(|&[target, low, high, how, value]| Edit {
        target: target.into(),
        offset: u16::from_le_bytes([low, high]).into(),
        how,
        value,
    });
    let image = if choice % 8 == 1 {
        let image = CRASHED.clone();
        tamper::forge_journal(&image, |records| edits.for_each(|edit| edit.apply(records)));
        image
    } else {
        // The large one takes long and reaches much code, so a fuzzer would soon try nothing else.
        let base =
            if choice == u8::MAX && checksum(input).is_multiple_of(16) { &*LARGE } else { &*SMALL };
        let image = base.image.clone();
        for edit in edits {
            let at = base.targets[edit.target % base.targets.len()];
            match edit.how {
                0xf0.. => tamper::put(&image, at, &[0; BLOCK_SIZE]),
                _ => tamper::forge(&image, base.checksummer, at, |block| {
                    edit.apply(block.as_mut_bytes())
                }),
            }
        }
        image
    };
    exercise(&image);
}
