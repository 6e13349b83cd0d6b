//! The values that the trees hold, and the keys of those that are found by name.

use siphasher::sip::SipHasher13;
use zerocopy::little_endian::{U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned, transmute};

use super::{BlockNo, FileKind, Geometry, InodeNo, Run};
use crate::error::Flaw;

pub(crate) const MAX_NAME_LEN: usize = 255;
pub(crate) const MAX_XATTR_LEN: usize = 1 << 16;
/// Names with the same hash take consecutive slots.
pub(crate) const COLLISION_SLOTS: u64 = 256;
/// The keys that one xattr has for the pieces of its value.
pub(crate) const XATTR_PIECES: u64 = 256;

pub(super) const WRONG_LENGTH: Flaw = Flaw("an item has the wrong length");
/// In the kind of an entry that has a generation.
const TAGGED: u8 = 0x80;

pub(crate) fn encode_number(number: u64) -> [u8; 8] {
    number.to_le_bytes()
}

pub(crate) fn decode_number(value: &[u8]) -> Result<u64, Flaw> {
    value.try_into().map(u64::from_le_bytes).map_err(|_| WRONG_LENGTH)
}

/// Keyed for each volume, so that nobody can prepare colliding names.
#[derive(Clone, Copy)]
pub(crate) struct NameHash(SipHasher13);

impl NameHash {
    pub fn new(key: &[u8; 16]) -> Self {
        NameHash(SipHasher13::new_with_key(key))
    }

    /// The first key for a directory entry. Keys serve as readdir offsets, so they stay positive
    /// as signed numbers and leave the lowest to `.` and `..`.
    pub fn entry_key(self, name: &[u8]) -> u64 {
        (self.0.hash(name) >> 2).max(COLLISION_SLOTS) & !(COLLISION_SLOTS - 1)
    }

    /// The first key for an xattr.
    pub fn xattr_key(self, name: &[u8]) -> u64 {
        (self.0.hash(name) >> 2) & !(COLLISION_SLOTS * XATTR_PIECES - 1)
    }
}

fn validate_name(name: &[u8]) -> Result<(), Flaw> {
    let plain =
        !matches!(name, b"" | b"." | b"..") && !name.iter().any(|byte| matches!(byte, b'/' | 0));
    Flaw::unless(plain && name.len() <= MAX_NAME_LEN, "a directory holds an impossible name")
}

/// Blocks that several extents point to. A used block in no such run has one owner.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct SharedRun {
    pub run: Run,
    pub owners: u64,
}

#[derive(FromBytes, IntoBytes, KnownLayout, Immutable, Unaligned)]
#[repr(C)]
struct SharedRunLayout {
    len: U32,
    owners: U64,
}

impl SharedRun {
    pub fn encode(self) -> [u8; 12] {
        transmute!(SharedRunLayout {
            len: (self.run.len as u32).into(),
            owners: self.owners.into()
        })
    }

    pub fn decode(key: u64, value: &[u8], geometry: Geometry) -> Result<Self, Flaw> {
        let layout = SharedRunLayout::ref_from_bytes(value).map_err(|_| WRONG_LENGTH)?;
        let run = geometry.validate_run(Run::new(BlockNo(key), layout.len.get().into()))?;
        Flaw::unless((2..1 << 62).contains(&layout.owners.get()), "impossible reference count")?;
        Ok(SharedRun { run, owners: layout.owners.get() })
    }
}

/// A name in a directory.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Entry<'a> {
    pub key: u64,
    pub inode: InodeNo,
    pub kind: FileKind,
    /// That of the inode, so that a stale entry cannot name the next file to get its number.
    pub generation: Option<u32>,
    pub name: &'a [u8],
}

#[derive(FromBytes, IntoBytes, KnownLayout, Immutable, Unaligned)]
#[repr(C)]
struct EntryLayout {
    inode: U64,
    kind: u8,
}

impl<'a> Entry<'a> {
    /// The same, borrowing from elsewhere.
    pub fn with_name(self, name: &[u8]) -> Entry<'_> {
        let Entry { key, inode, kind, generation, .. } = self;
        Entry { key, inode, kind, generation, name }
    }

    /// Whether this is an entry that an inode of `generation` could have been given.
    pub fn suits(self, generation: u32, is_tagged: bool) -> bool {
        self.generation.map_or(!is_tagged, |recorded| recorded == generation)
    }

    pub fn encode(self) -> Vec<u8> {
        let kind = self.kind as u8 | self.generation.map_or(0, |_| TAGGED);
        let generation = self.generation.map(U32::new);
        let layout = EntryLayout { inode: self.inode.0.into(), kind };
        [layout.as_bytes(), generation.as_slice().as_bytes(), self.name].concat()
    }

    pub fn decode(key: u64, value: &'a [u8]) -> Result<Self, Flaw> {
        let (layout, rest) = EntryLayout::ref_from_prefix(value).map_err(|_| WRONG_LENGTH)?;
        let (generation, name) = if layout.kind & TAGGED == 0 {
            (None, rest)
        } else {
            let (generation, name) = U32::read_from_prefix(rest).map_err(|_| WRONG_LENGTH)?;
            (Some(generation.get()), name)
        };
        let inode = InodeNo(layout.inode.get());
        let kind = FileKind::from_mode(u32::from(layout.kind & !TAGGED) << 12)
            .ok_or(Flaw("an entry has an unknown file type"))?;
        validate_name(name)?;
        Flaw::unless(
            (InodeNo::FIRST..InodeNo::END).contains(&inode),
            "an entry has an impossible inode number",
        )?;
        Flaw::unless((COLLISION_SLOTS..1 << 62).contains(&key), "an entry has an impossible key")?;
        Ok(Entry { key, inode, kind, generation, name })
    }
}

/// The first item of an xattr. What it lacks of the value follows under the next keys.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct XattrHead<'a> {
    pub name: &'a [u8],
    pub value_len: usize,
    pub value_start: &'a [u8],
}

#[derive(FromBytes, IntoBytes, KnownLayout, Immutable, Unaligned)]
#[repr(C)]
struct XattrLayout {
    value_len: U32,
    name_len: u8,
}

impl<'a> XattrHead<'a> {
    /// The whole xattr, to be cut into items of the greatest length.
    pub fn encode_with_value(name: &[u8], value: &[u8]) -> Vec<u8> {
        [
            XattrLayout { value_len: (value.len() as u32).into(), name_len: name.len() as u8 }
                .as_bytes(),
            name,
            value,
        ]
        .concat()
    }

    pub fn decode(value: &'a [u8]) -> Result<Self, Flaw> {
        let (layout, rest) = XattrLayout::ref_from_prefix(value).map_err(|_| WRONG_LENGTH)?;
        let (name, value_start) =
            rest.split_at_checked(layout.name_len.into()).ok_or(WRONG_LENGTH)?;
        let value_len = layout.value_len.get() as usize;
        Flaw::unless(!name.is_empty() && !name.contains(&0), "an xattr has an impossible name")?;
        Flaw::unless(
            (value_start.len()..=MAX_XATTR_LEN).contains(&value_len),
            "an xattr has an impossible length",
        )?;
        Ok(XattrHead { name, value_len, value_start })
    }
}

#[cfg(test)]
mod tests {
    use super::NameHash;

    #[test]
    fn names_get_the_keys_that_the_format_document_gives() {
        let hash = NameHash::new(&std::array::from_fn(|index| index as u8));
        assert_eq!(hash.entry_key(b"hello.txt"), 0x178e_9445_8642_5400);
        assert_eq!(hash.xattr_key(b"user.comment"), 0x33e5_5c9a_abb8_0000);
    }
}
