//! The maps of sparse files, in GNU tar's four forms and star's two. A map alternates offsets and lengths.

use std::io::Read;
use std::ops::Range;

use tar::{GnuHeader, Header};

use super::header::{has_prefix, number};
use super::pax::Record;
use super::read::fill;
use super::{TAR_BLOCK, decimal, malformed, padding};
use crate::error::Result;
use crate::transfer::FileInfo;

/// Bounds the memory that a map can claim.
const MOST_NUMBERS: usize = 1 << 25;
const PAIR_BYTES: usize = 24;
/// The byte of a block that says whether another with pairs follows, and where its own pairs lie.
const GNU_FIELDS: (usize, Range<usize>) = (482, 386..482);
const STAR_FIELDS: (usize, Range<usize>) = (355, 356..452);
const EXTENSION_FIELDS: (usize, Range<usize>) = (504, 0..504);
pub(super) const STAR_SIZE_FIELD: Range<usize> = 452..464;

fn push(map: &mut Vec<u64>, number: u64) -> Result<()> {
    map.push(number);
    if map.len() > MOST_NUMBERS { Err(malformed("a sparse map is too long")) } else { Ok(()) }
}

/// Returns whether a block with more follows.
fn take_pairs(
    map: &mut Vec<u64>,
    block: &[u8],
    (has_more, pairs): (usize, Range<usize>),
) -> Result<bool> {
    for pair in block[pairs].chunks(PAIR_BYTES).take_while(|pair| pair[PAIR_BYTES / 2] != 0) {
        pair.chunks(PAIR_BYTES / 2).try_for_each(|field| push(map, number(field)?))?;
    }
    Ok(block[has_more] != 0)
}

fn read_pairs(map: &mut Vec<u64>, input: &mut impl Read) -> Result<bool> {
    let mut block = [0; TAR_BLOCK];
    fill(input, &mut block).and_then(|()| take_pairs(map, &block, EXTENSION_FIELDS))
}

/// The old form: in the header, and in blocks that follow it.
pub(super) fn read_old_map(header: &GnuHeader, input: &mut impl Read) -> Result<Vec<u64>> {
    let mut map = Vec::new();
    let mut has_more = take_pairs(&mut map, header.as_header().as_bytes(), GNU_FIELDS)?;
    while has_more {
        has_more = read_pairs(&mut map, input)?;
    }
    Ok(map)
}

/// Like the old form, but the blocks count in `stored`, and a later star puts no pairs in the header.
pub(super) fn read_star_map(
    header: &Header,
    input: &mut impl Read,
    stored: &mut u64,
) -> Result<Vec<u64>> {
    let (mut map, bytes) = (Vec::new(), header.as_bytes());
    let has_pairs = !has_prefix(header) && bytes[STAR_FIELDS.1.start + 10] != 0;
    let mut has_more = !has_pairs || take_pairs(&mut map, bytes, STAR_FIELDS)?;
    while has_more {
        *stored = stored
            .checked_sub(TAR_BLOCK as u64)
            .ok_or_else(|| malformed("a sparse map has no end"))?;
        has_more = read_pairs(&mut map, input)?;
    }
    Ok(map)
}

/// Pax 0.0 has a record for each number, and 0.1 has one for all.
pub(super) fn map_in_records(records: &[Record]) -> Result<Vec<u64>> {
    let is_map = |key: &[u8]| {
        matches!(key, b"GNU.sparse.offset" | b"GNU.sparse.numbytes" | b"GNU.sparse.map")
    };
    let values = records.iter().filter(|(key, value)| is_map(key) && !value.is_empty());
    values.flat_map(|(_, value)| value.split(|byte| *byte == b',')).map(decimal).collect()
}

/// Pax 1.0: lines before the data, the first with the count of pairs. Takes them off `stored`.
pub(super) fn read_leading_map(input: &mut impl Read, stored: &mut u64) -> Result<Vec<u64>> {
    let (mut numbers, mut line) = (Vec::<u64>::new(), Vec::new());
    loop {
        let mut block = [0; TAR_BLOCK];
        *stored = stored
            .checked_sub(TAR_BLOCK as u64)
            .filter(|_| line.len() < TAR_BLOCK)
            .ok_or_else(|| malformed("a sparse map has no end"))?;
        fill(input, &mut block)?;
        for byte in block {
            if byte != b'\n' {
                line.push(byte);
                continue;
            }
            push(&mut numbers, decimal(&std::mem::take(&mut line))?)?;
            if numbers.len() as u64 > numbers[0].saturating_mul(2) {
                return Ok(numbers.split_off(1));
            }
        }
    }
}

/// Gives `info`, which has its size, the data of a map that must account for `stored` bytes.
pub(super) fn apply(info: &mut FileInfo, map: &[u64], stored: u64) -> Result<()> {
    let impossible = || malformed("a sparse map does not fit its file");
    let (pairs, odd) = map.as_chunks::<2>();
    let mut end = 0;
    for &[offset, len] in pairs.iter().filter(|[_, len]| *len > 0) {
        let fits = |new_end: &u64| offset >= end && *new_end <= info.size;
        end = offset.checked_add(len).filter(fits).ok_or_else(impossible)?;
        info.push_data(offset..end);
    }
    if odd.is_empty() && info.data_bytes() == stored { Ok(()) } else { Err(impossible()) }
}

/// In form 1.0. GNU tar takes the length of the file from the last pair.
pub(super) fn leading_map(info: &FileInfo) -> Vec<u8> {
    let mut text = format!("{}\n", info.data.len() + 1);
    for range in info.data.iter().chain([&(info.size..info.size)]) {
        text += &format!("{}\n{}\n", range.start, range.end - range.start);
    }
    let mut bytes = text.into_bytes();
    bytes.resize(bytes.len() + padding(bytes.len() as u64), 0);
    bytes
}
