//! Inodes, twelve to a block.

use zerocopy::little_endian::{I64, U16, U32, U64};
use zerocopy::{
    FromBytes, FromZeros, Immutable, IntoBytes, KnownLayout, Unaligned, transmute_mut,
    transmute_ref,
};

use super::node::Node;
use super::{BLOCK_BYTES, BODY_SIZE, Block, BlockKind, Identity, InodeNo, Timestamp};
use crate::error::Flaw;

pub(crate) const INODES_PER_BLOCK: u64 = 12;
/// Room in an inode for the root of its content tree, or for the whole of a tiny file.
pub(crate) const INLINE_BYTES: usize = 128;
pub(crate) const MAX_FILE_SIZE: u64 = i64::MAX as u64;

const XATTR_ROOT_BYTES: usize = 96;
const MAX_SYMLINK_LEN: u64 = 4095;
/// How [`Inode::is_tagged`] is stored among the flags.
const TAGGED: u32 = 1 << 28;

/// The seven kinds of POSIX file.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum FileKind {
    /// A named pipe.
    Fifo = 1,
    /// A character device.
    CharDevice = 2,
    /// A directory.
    Directory = 4,
    /// A block device.
    BlockDevice = 6,
    /// A regular file.
    File = 8,
    /// A symbolic link.
    Symlink = 10,
    /// A Unix domain socket.
    Socket = 12,
}

impl FileKind {
    /// Reads the type bits of a `st_mode`.
    pub(crate) fn from_mode(mode: u32) -> Option<Self> {
        use FileKind::*;
        [File, Directory, Symlink, Fifo, CharDevice, BlockDevice, Socket]
            .into_iter()
            .find(|kind| *kind as u32 == mode >> 12)
    }

    pub(crate) fn mode_bits(self) -> u32 {
        (self as u32) << 12
    }
}

bitflags::bitflags! {
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub(crate) struct InodeFlags: u32 {
        // These have the values of Linux's FS_*_FL.
        const IMMUTABLE = 0x10;
        const APPEND_ONLY = 0x20;
        const NO_DUMP = 0x40;
        const NO_ATIME = 0x80;

        /// `content` holds the bytes themselves, not a tree root.
        const INLINE = 1 << 24;
        /// Extents past the size are still to be dropped. The inode is among the orphans.
        const TRUNCATING = 1 << 25;
        /// Part of a snapshot.
        const FROZEN = 1 << 26;
        /// The directory of snapshots.
        const SNAPSHOTS = 1 << 27;
    }
}

impl InodeFlags {
    /// Those that `chattr` sets.
    pub const USER: Self = Self::from_bits_truncate(0xff_ffff);
    pub const PROTECTED: Self = Self::IMMUTABLE.union(Self::APPEND_ONLY);
}

/// The two trees of an inode.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum InodeTree {
    /// Entries for a directory, extents for anything else.
    Content,
    Xattrs,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Inode {
    pub number: InodeNo,
    pub generation: u32,
    /// Every entry that names it has its generation.
    pub is_tagged: bool,
    pub kind: FileKind,
    /// The twelve low bits of the mode.
    pub permissions: u16,
    pub flags: InodeFlags,
    pub uid: u32,
    pub gid: u32,
    /// 0 for an orphan, whatever it holds.
    pub links: u32,
    /// Bytes, or for a directory its entries.
    pub size: u64,
    /// Blocks of data and of both trees.
    pub blocks: u64,
    /// For a directory, where its one entry is: so none can be reached twice, or from within itself.
    /// The root is its own parent. The key is 0 for a directory that has no entry.
    pub parent: InodeNo,
    pub parent_key: u64,
    pub atime: Timestamp,
    pub mtime: Timestamp,
    pub ctime: Timestamp,
    pub btime: Timestamp,
    /// In the kernel's 32-bit encoding.
    pub rdev: u32,
    pub content: [u8; INLINE_BYTES],
    pub xattrs: [u8; XATTR_ROOT_BYTES],
}

#[derive(Clone, Copy, FromBytes, IntoBytes, KnownLayout, Immutable, Unaligned)]
#[repr(C)]
struct TimeLayout {
    seconds: I64,
    nanos: U32,
}

/// A free slot is all zeros.
#[derive(FromBytes, IntoBytes, KnownLayout, Immutable, Unaligned)]
#[repr(C)]
struct Layout {
    mode: U16,
    spare_encoding: U16,
    flags: U32,
    uid: U32,
    gid: U32,
    links: U32,
    generation: U32,
    size: U64,
    blocks: U64,
    parent: U64,
    parent_key: U64,
    times: [TimeLayout; 4],
    rdev: U32,
    spare: U32,
    content: [u8; INLINE_BYTES],
    xattrs: [u8; XATTR_ROOT_BYTES],
}

#[derive(FromBytes, IntoBytes, KnownLayout, Immutable, Unaligned)]
#[repr(C)]
struct Body {
    slots: [Layout; INODES_PER_BLOCK as usize],
    spare: [u8; BODY_SIZE - INODES_PER_BLOCK as usize * size_of::<Layout>()],
}

const _: () = assert!(size_of::<Layout>() == 336 && std::mem::offset_of!(Layout, content) == 112);

fn slots(block: &Block) -> &[Layout] {
    let body: &Body = transmute_ref!(block.body());
    &body.slots
}

pub(super) fn validate_roots(block: &Block) -> Result<(), Flaw> {
    slots(block).iter().try_for_each(|slot| {
        if slot.flags.get() & InodeFlags::INLINE.bits() == 0 {
            Node(&slot.content[..]).validate()?;
        }
        Node(&slot.xattrs[..]).validate()
    })
}

impl InodeNo {
    /// Which block of the inode table holds this inode.
    pub fn table_index(self) -> u64 {
        self.0 / INODES_PER_BLOCK
    }

    pub fn table_identity(self) -> Identity {
        Identity::new(BlockKind::Inodes, self.table_index())
    }

    fn slot(self) -> usize {
        (self.0 % INODES_PER_BLOCK) as usize
    }
}

impl Inode {
    /// An empty inode with no name and no number yet.
    pub fn new(kind: FileKind, permissions: u16, uid: u32, gid: u32, now: Timestamp) -> Self {
        Inode {
            number: InodeNo(0),
            generation: 0,
            is_tagged: false,
            kind,
            permissions,
            flags: InodeFlags::empty(),
            uid,
            gid,
            links: 0,
            size: 0,
            blocks: 0,
            parent: InodeNo(0),
            parent_key: 0,
            atime: now,
            mtime: now,
            ctime: now,
            btime: now,
            rdev: 0,
            content: [0; INLINE_BYTES],
            xattrs: [0; XATTR_ROOT_BYTES],
        }
    }

    /// With the same attributes and inline data, and with no number, links, entries, extents or xattrs.
    pub fn blank_copy(&self) -> Inode {
        Inode {
            flags: self.flags & (InodeFlags::USER | InodeFlags::INLINE),
            size: if self.is_dir() { 0 } else { self.size },
            atime: self.atime,
            mtime: self.mtime,
            btime: self.btime,
            rdev: self.rdev,
            content: if self.is_inline() { self.content } else { [0; INLINE_BYTES] },
            ..Inode::new(self.kind, self.permissions, self.uid, self.gid, self.ctime)
        }
    }

    pub fn is_dir(&self) -> bool {
        self.kind == FileKind::Directory
    }

    pub fn is_inline(&self) -> bool {
        self.flags.contains(InodeFlags::INLINE)
    }

    /// Whether it has work left to finish, and so is listed among the orphans.
    pub fn is_orphan(&self) -> bool {
        self.links == 0 || self.flags.contains(InodeFlags::TRUNCATING)
    }

    pub fn is_protected(&self) -> bool {
        self.flags.intersects(InodeFlags::PROTECTED)
    }

    /// Whether it is the directory of snapshots or lies below that.
    pub fn is_in_snapshots(&self) -> bool {
        self.flags.intersects(InodeFlags::FROZEN | InodeFlags::SNAPSHOTS)
    }

    /// What `stat` shows as the size.
    pub fn apparent_size(&self) -> u64 {
        if self.is_dir() { self.blocks.clamp(1, 1 << 50) * BLOCK_BYTES } else { self.size }
    }

    /// What `stat` shows as the blocks. Archivers take a file with none for one large hole.
    pub fn sectors(&self) -> u64 {
        self.blocks * (BLOCK_BYTES / 512)
            + u64::from(self.is_inline() && self.kind == FileKind::File)
    }

    pub fn tree_identity(&self, tree: InodeTree) -> Identity {
        let kind = match tree {
            InodeTree::Content if self.is_dir() => BlockKind::Directory,
            InodeTree::Content => BlockKind::Extents,
            InodeTree::Xattrs => BlockKind::Xattrs,
        };
        Identity { kind, owner: self.number.0, generation: self.generation }
    }

    /// An inline file has an empty content tree.
    pub fn root(&self, tree: InodeTree) -> &[u8] {
        match tree {
            InodeTree::Content if self.is_inline() => &[0; INLINE_BYTES],
            InodeTree::Content => &self.content,
            InodeTree::Xattrs => &self.xattrs,
        }
    }

    fn encode(&self) -> Layout {
        Layout {
            mode: (self.kind.mode_bits() as u16 | self.permissions).into(),
            spare_encoding: 0.into(),
            flags: (self.flags.bits() | if self.is_tagged { TAGGED } else { 0 }).into(),
            uid: self.uid.into(),
            gid: self.gid.into(),
            links: self.links.into(),
            generation: self.generation.into(),
            size: self.size.into(),
            blocks: self.blocks.into(),
            parent: self.parent.0.into(),
            parent_key: self.parent_key.into(),
            times: [self.atime, self.mtime, self.ctime, self.btime]
                .map(|time| TimeLayout { seconds: time.seconds.into(), nanos: time.nanos.into() }),
            rdev: self.rdev.into(),
            spare: 0.into(),
            content: self.content,
            xattrs: self.xattrs,
        }
    }

    fn validate(self) -> Result<Self, Flaw> {
        let size_limit = match self.kind {
            FileKind::File | FileKind::Symlink if self.is_inline() => INLINE_BYTES as u64,
            _ if self.is_inline() => return Err(Flaw("inline data in a file that has no data")),
            FileKind::File | FileKind::Directory => MAX_FILE_SIZE,
            FileKind::Symlink => MAX_SYMLINK_LEN,
            _ => 0,
        };
        Flaw::unless(self.size <= size_limit, "impossible size")?;
        Flaw::unless(
            self.size > 0 || self.kind != FileKind::Symlink && !self.is_inline(),
            "impossibly empty",
        )?;
        Flaw::unless(self.blocks < 1 << 52, "impossible block count")?;
        Ok(self)
    }
}

impl Block {
    /// Decodes `number` from its block of the inode table. `None` is a free slot.
    pub fn inode(&self, number: InodeNo) -> Result<Option<Inode>, Flaw> {
        let slot = &slots(self)[number.slot()];
        if slot.mode == 0 {
            return Ok(None);
        }
        let time = |index: usize| {
            let TimeLayout { seconds, nanos } = slot.times[index];
            Timestamp::new(seconds.get(), nanos.get()).ok_or(Flaw("impossible time"))
        };
        let inode = Inode {
            number,
            generation: slot.generation.get(),
            is_tagged: slot.flags.get() & TAGGED != 0,
            kind: FileKind::from_mode(slot.mode.get().into()).ok_or(Flaw("unknown file type"))?,
            permissions: slot.mode.get() & 0o7777,
            flags: InodeFlags::from_bits(slot.flags.get() & !TAGGED)
                .ok_or(Flaw("unknown flags"))?,
            uid: slot.uid.get(),
            gid: slot.gid.get(),
            links: slot.links.get(),
            size: slot.size.get(),
            blocks: slot.blocks.get(),
            parent: InodeNo(slot.parent.get()),
            parent_key: slot.parent_key.get(),
            atime: time(0)?,
            mtime: time(1)?,
            ctime: time(2)?,
            btime: time(3)?,
            rdev: slot.rdev.get(),
            content: slot.content,
            xattrs: slot.xattrs,
        };
        inode.validate().map(Some)
    }

    pub fn holds(&self, inode: &Inode) -> bool {
        slots(self)[inode.number.slot()].as_bytes() == inode.encode().as_bytes()
    }

    pub fn has_inodes(&self) -> bool {
        slots(self).iter().any(|slot| slot.mode != 0)
    }

    pub fn set_inode(&mut self, inode: &Inode) {
        *self.slot_mut(inode.number) = inode.encode();
    }

    pub fn clear_inode(&mut self, number: InodeNo) {
        self.slot_mut(number).zero();
    }

    fn slot_mut(&mut self, number: InodeNo) -> &mut Layout {
        let body: &mut Body = transmute_mut!(self.body_mut());
        &mut body.slots[number.slot()]
    }
}
