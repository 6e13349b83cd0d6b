//! The fields of a header on which archivers differ.

use std::ops::Range;

use tar::Header;

use super::{TAR_BLOCK, malformed};
use crate::error::Result;

const CHECKSUM_FIELD: Range<usize> = 148..156;
const MAGIC_FIELD: Range<usize> = 257..263;
const DEVICE_FIELDS: [Range<usize>; 2] = [329..337, 337..345];
const PREFIX_FIELD: Range<usize> = 345..500;
/// Star keeps two times in the rest of that field.
const STAR_PREFIX_FIELD: Range<usize> = 345..475;

/// A header's number: octal, or big-endian two's complement if the first bit is set.
pub(super) fn number<T: TryFrom<i128>>(field: &[u8]) -> Result<T> {
    let value = match field {
        [first @ 0x80..=0xff, rest @ ..] => {
            let high = i128::from((first << 1).cast_signed() >> 1);
            Some(rest.iter().fold(high, |value, byte| value << 8 | i128::from(*byte)))
        }
        _ => match field.split(|byte| *byte == 0).next().unwrap_or_default().trim_ascii() {
            [] => Some(0),
            digits => {
                str::from_utf8(digits).ok().and_then(|text| i128::from_str_radix(text, 8).ok())
            }
        },
    };
    let value = value.and_then(|value| value.try_into().ok());
    value.ok_or_else(|| malformed("a number in a header is malformed or out of range"))
}

/// Some old archivers summed signed bytes.
fn has_right_checksum(block: &[u8]) -> bool {
    let sum = |value: fn(u8) -> i64| -> i64 {
        let counted =
            |(at, byte): (usize, &u8)| if CHECKSUM_FIELD.contains(&at) { b' ' } else { *byte };
        block.iter().enumerate().map(counted).map(value).sum()
    };
    number(&block[CHECKSUM_FIELD]).is_ok_and(|stored: i64| {
        stored == sum(i64::from) || stored == sum(|byte| byte.cast_signed().into())
    })
}

pub(super) fn is_header(block: &[u8]) -> bool {
    block.len() == TAR_BLOCK && has_right_checksum(block)
}

/// Whether it has the magic of POSIX, with whatever version.
pub(super) fn is_ustar(header: &Header) -> bool {
    header.as_bytes()[MAGIC_FIELD] == *b"ustar\0"
}

pub(super) fn until_nul(field: &[u8]) -> &[u8] {
    field.split(|byte| *byte == 0).next().unwrap_or_default()
}

pub(super) fn has_prefix(header: &Header) -> bool {
    is_ustar(header) && header.as_bytes()[PREFIX_FIELD.start] != 0
}

pub(super) fn path(header: &Header) -> Vec<u8> {
    let (bytes, name) = (header.as_bytes(), until_nul(&header.as_old().name));
    let is_time = |field: &[u8]| field[0].is_ascii_digit() && field[11] == b' ';
    let is_star = bytes.ends_with(b"tar\0")
        && bytes[PREFIX_FIELD.end - 24..PREFIX_FIELD.end].chunks(12).all(is_time);
    let prefix = until_nul(&bytes[if is_star { STAR_PREFIX_FIELD } else { PREFIX_FIELD }]);
    if has_prefix(header) { [prefix, b"/", name].concat() } else { name.to_vec() }
}

/// Those of the major and the minor number.
pub(super) fn device_fields(header: &Header) -> [&[u8]; 2] {
    DEVICE_FIELDS.map(|field| &header.as_bytes()[field])
}
