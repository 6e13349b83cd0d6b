//! A B+tree node: the body of a block, or a root within an inode or the volume header.
//!
//! ```text
//! | header | item offsets, in key order → |  free  | ← items: key, length, value |
//! ```
//!
//! An insertion moves only offsets, which keeps its journal record short. All zeros is an empty leaf.
//! Above the leaves, values are child blocks, each key is the least that its child may hold, and
//! the first key is stored as 0.

use zerocopy::little_endian::{U16, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

use super::{BlockNo, decode_number};
use crate::error::Flaw;

/// Any three items fit in a block, so a split always succeeds.
pub(crate) const MAX_VALUE_LEN: usize = 1000;
pub(crate) const MAX_LEVEL: u8 = 12;

const HEADER: usize = size_of::<Header>();
const ITEM_HEAD: usize = size_of::<ItemHead>();
const OFFSET: usize = size_of::<U16>();

#[derive(Clone, Copy, FromBytes, IntoBytes, KnownLayout, Immutable, Unaligned)]
#[repr(C)]
struct Header {
    level: u8,
    spare: u8,
    count: U16,
    /// Bytes at the end that items occupy, or did.
    heap: U16,
    /// Those of them that live items occupy.
    live: U16,
}

#[derive(Clone, Copy, FromBytes, IntoBytes, KnownLayout, Immutable, Unaligned)]
#[repr(C)]
struct ItemHead {
    key: U64,
    len: U16,
}

/// The room that an item with this value takes.
pub(crate) fn item_size(value: &[u8]) -> usize {
    OFFSET + ITEM_HEAD + value.len()
}

/// Methods other than `validate` expect bytes that have passed it.
#[derive(Clone, Copy)]
pub(crate) struct Node<'a>(pub &'a [u8]);

impl<'a> Node<'a> {
    #[inline(always)]
    fn field<T: FromBytes>(self, at: usize) -> T {
        T::read_from_prefix(&self.0[at..]).expect("validated nodes keep their fields in bounds").0
    }

    fn header(self) -> Header {
        self.field(0)
    }

    fn offset(self, index: usize) -> usize {
        self.field::<U16>(HEADER + index * OFFSET).get().into()
    }

    /// 0 for a leaf.
    pub fn level(self) -> u8 {
        self.header().level
    }

    pub fn len(self) -> usize {
        self.header().count.get().into()
    }

    pub fn capacity(self) -> usize {
        self.0.len() - HEADER
    }

    /// The sum of the [`item_size`] of all items.
    pub fn used(self) -> usize {
        self.len() * OFFSET + usize::from(self.header().live.get())
    }

    pub fn key(self, index: usize) -> u64 {
        self.field::<U64>(self.offset(index)).get()
    }

    pub fn value(self, index: usize) -> &'a [u8] {
        let at = self.offset(index);
        &self.0[at + ITEM_HEAD..][..self.field::<ItemHead>(at).len.get().into()]
    }

    pub fn child(self, index: usize) -> BlockNo {
        BlockNo(self.field::<U64>(self.offset(index) + ITEM_HEAD).get())
    }

    pub fn items(self) -> impl Iterator<Item = (u64, &'a [u8])> {
        (0..self.len()).map(move |index| (self.key(index), self.value(index)))
    }

    /// The index of `key`, or else where it would go.
    pub fn search(self, key: u64) -> Result<usize, usize> {
        // Each probe of a large tree misses the processor's cache. Hashes and counters are evenly
        // spread, so a few guesses by proportion get there sooner than halving does.
        const GUESSES: u32 = 3;
        let first = usize::from(self.level() > 0);
        let (mut low, mut high) = (0, self.len());
        let (mut low_key, mut high_key) = (0, u64::MAX);
        for probe in 0.. {
            let at = match probe {
                _ if low == high => break,
                0 => high - 1,
                1 => first.min(high - 1),
                _ if probe < 2 + GUESSES => {
                    let share = (key - low_key) as f32 / (high_key - low_key) as f32;
                    (low + (share * (high - low) as f32) as usize).min(high - 1)
                }
                _ => (low + high) / 2,
            };
            match self.key(at) {
                found if found < key => (low, low_key) = (at + 1, found),
                found if found > key => (high, high_key) = (at, found),
                _ => return Ok(at),
            }
        }
        Err(low)
    }

    /// The index of the greatest key that is at most `key`.
    pub fn floor(self, key: u64) -> Option<usize> {
        self.search(key).map_or_else(|next| next.checked_sub(1), Some)
    }

    pub fn validate(self) -> Result<(), Flaw> {
        let header = self.header();
        let heap = usize::from(header.heap.get());
        Flaw::unless(header.level <= MAX_LEVEL, "a tree is impossibly deep")?;
        Flaw::unless(self.len() * OFFSET + heap <= self.capacity(), "a tree node is overfull")?;
        let mut live = 0;
        for index in 0..self.len() {
            let at = self.offset(index);
            let inside = at >= self.0.len() - heap
                && at + ITEM_HEAD <= self.0.len()
                && at + ITEM_HEAD + usize::from(self.field::<ItemHead>(at).len.get())
                    <= self.0.len();
            Flaw::unless(inside, "an item lies outside its tree node")?;
            let value = self.value(index);
            Flaw::unless(value.len() <= MAX_VALUE_LEN, "an item is too long")?;
            Flaw::unless(
                index == 0 || self.key(index - 1) < self.key(index),
                "keys are out of order",
            )?;
            if header.level > 0 {
                decode_number(value)?;
            }
            live += ITEM_HEAD + value.len();
        }
        Flaw::unless(
            live == usize::from(header.live.get()) && live <= heap,
            "a tree node miscounts its items",
        )?;
        Flaw::unless(
            header.level == 0 || self.len() > 0 && self.key(0) == 0,
            "a tree node lacks its first child",
        )
    }
}

/// Items are only ever added and removed, never changed in place: a crafted node may overlap them.
pub(crate) struct NodeMut<'a>(pub &'a mut [u8]);

impl NodeMut<'_> {
    pub fn get(&self) -> Node<'_> {
        Node(self.0)
    }

    fn header(&mut self) -> &mut Header {
        Header::mut_from_prefix(self.0).expect("every node has room for its header").0
    }

    /// Replaces the contents with `items`, which must fit.
    pub fn fill<'v>(&mut self, level: u8, items: impl IntoIterator<Item = (u64, &'v [u8])>) {
        self.0.fill(0);
        self.header().level = level;
        for (index, (key, value)) in items.into_iter().enumerate() {
            self.place(index, if level > 0 && index == 0 { 0 } else { key }, value);
        }
    }

    /// Returns false, with nothing changed, if there is no room.
    #[must_use]
    pub fn insert(&mut self, index: usize, key: u64, value: &[u8]) -> bool {
        let node = self.get();
        if node.used() + item_size(value) > node.capacity() {
            return false;
        }
        if node.len() * OFFSET + usize::from(node.header().heap.get()) + item_size(value)
            > node.capacity()
        {
            // Not by `fill`: the first item's key must stay, as the new one may go before it.
            let scattered = self.0.to_vec();
            self.fill(Node(&scattered).level(), []);
            for (index, (key, value)) in Node(&scattered).items().enumerate() {
                self.place(index, key, value);
            }
        }
        self.place(index, key, value);
        true
    }

    fn place(&mut self, index: usize, key: u64, value: &[u8]) {
        let (count, size) = (self.get().len(), (ITEM_HEAD + value.len()) as u16);
        let header = self.header();
        header.count += 1;
        header.heap += size;
        header.live += size;
        let heap = usize::from(header.heap.get());
        let at = self.0.len() - heap;
        let head = ItemHead { key: key.into(), len: (value.len() as u16).into() };
        self.0[at..][..ITEM_HEAD].copy_from_slice(head.as_bytes());
        self.0[at + ITEM_HEAD..][..value.len()].copy_from_slice(value);
        let slot = HEADER + index * OFFSET;
        self.0.copy_within(slot..HEADER + count * OFFSET, slot + OFFSET);
        self.0[slot..][..OFFSET].copy_from_slice(&(at as u16).to_le_bytes());
    }

    pub fn remove(&mut self, index: usize) {
        let node = self.get();
        let (count, at, size) =
            (node.len(), node.offset(index), ITEM_HEAD + node.value(index).len());
        let heap_start = self.0.len() - usize::from(node.header().heap.get());
        let is_outermost = at == heap_start
            && (0..count).all(|other| other == index || node.offset(other) >= at + size);
        let slot = HEADER + index * OFFSET;
        self.0.copy_within(slot + OFFSET..HEADER + count * OFFSET, slot);
        let header = self.header();
        header.count -= 1;
        header.live -= size as u16;
        if is_outermost && header.heap.get() - size as u16 >= header.live.get() {
            header.heap -= size as u16;
        }
    }
}
