//! Pax records, `LENGTH KEY=VALUE\n`, and the times and xattr names in them.

use std::collections::BTreeMap;

use base64::prelude::{BASE64_STANDARD_NO_PAD, Engine};
use percent_encoding::percent_decode;

use super::{decimal, malformed};
use crate::error::Result;
use crate::format::Timestamp;

pub(super) const XATTR_PREFIX: &[u8] = b"SCHILY.xattr.";
const LIBARCHIVE_PREFIX: &[u8] = b"LIBARCHIVE.xattr.";

const NANOS_PER_SECOND: i128 = 1_000_000_000;

pub(super) type Record = (Vec<u8>, Vec<u8>);

pub(super) fn parse(mut bytes: &[u8]) -> Result<Vec<Record>> {
    let mut records = Vec::new();
    while bytes.first().is_some_and(|byte| *byte != 0) {
        let (record, rest) =
            split_record(bytes).ok_or_else(|| malformed("a pax record is malformed"))?;
        records.push(record);
        bytes = rest;
    }
    Ok(records)
}

fn split_record(bytes: &[u8]) -> Option<(Record, &[u8])> {
    let space = bytes.iter().position(|byte| *byte == b' ')?;
    let (record, rest) = bytes.split_at_checked(decimal(&bytes[..space]).ok()?)?;
    let body = record.get(space + 1..)?.strip_suffix(b"\n")?;
    let equals = body.iter().position(|byte| *byte == b'=')?;
    Some(((body[..equals].to_vec(), body[equals + 1..].to_vec()), rest))
}

pub(super) fn append(records: &mut Vec<u8>, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) {
    let body = [b" ", key.as_ref(), b"=", value.as_ref(), b"\n"].concat();
    // The length counts its own digits.
    let digits = |number: usize| number.ilog10() as usize + 1;
    let len = body.len() + digits(body.len() + digits(body.len()));
    records.extend(len.to_string().bytes().chain(body));
}

/// The fraction of a negative time counts backwards: -1.25 is 0.75 after second -2.
pub(super) fn parse_time(text: &[u8]) -> Result<Timestamp> {
    let (whole, fraction) = match text.iter().position(|byte| *byte == b'.') {
        Some(point) => (&text[..point], &text[point + 1..]),
        None => (text, &b""[..]),
    };
    let nine_digits = fraction.iter().chain(&[b'0'; 9]).take(9);
    let nanos: i128 = decimal(&whole.iter().chain(nine_digits).copied().collect::<Vec<u8>>())?;
    let seconds = nanos.div_euclid(NANOS_PER_SECOND).try_into();
    Ok(Timestamp {
        seconds: seconds.map_err(|_| malformed("a time is out of range"))?,
        nanos: nanos.rem_euclid(NANOS_PER_SECOND) as u32,
    })
}

pub(super) fn show_time(time: Timestamp) -> String {
    let nanos = i128::from(time.seconds) * NANOS_PER_SECOND + i128::from(time.nanos);
    let (sign, nanos) = (if nanos < 0 { "-" } else { "" }, nanos.abs());
    format!("{sign}{}.{:09}", nanos / NANOS_PER_SECOND, nanos % NANOS_PER_SECOND)
}

/// A key cannot hold `=`, so GNU tar escapes that and its own escape character.
pub(super) fn xattr_key(name: &[u8]) -> Vec<u8> {
    let escaped = name.iter().flat_map(|byte| match byte {
        b'%' => b"%25",
        b'=' => b"%3D",
        _ => std::slice::from_ref(byte),
    });
    XATTR_PREFIX.iter().chain(escaped).copied().collect()
}

/// Libarchive writes each in its own form and in the common one, with more escapes than that has.
pub(super) fn xattrs<'r>(
    records: impl Iterator<Item = (&'r Vec<u8>, &'r Vec<u8>)>,
) -> Result<BTreeMap<Vec<u8>, Vec<u8>>> {
    let (records, mut xattrs) = (records.collect::<BTreeMap<_, _>>(), BTreeMap::new());
    let has_twin = |key: &[u8]| {
        records.contains_key(&[LIBARCHIVE_PREFIX, &key[XATTR_PREFIX.len()..]].concat())
    };
    for (key, value) in &records {
        if let Some(name) = key.strip_prefix(LIBARCHIVE_PREFIX) {
            let unpadded = value.split(|byte| *byte == b'=').next().unwrap_or_default();
            let value = BASE64_STANDARD_NO_PAD
                .decode(unpadded)
                .map_err(|_| malformed("an xattr is not in base64"))?;
            xattrs.insert(percent_decode(name).collect(), value);
        } else if let Some(name) = xattr_name(key).filter(|_| !has_twin(key)) {
            xattrs.insert(name, value.to_vec());
        }
    }
    Ok(xattrs)
}

fn xattr_name(key: &[u8]) -> Option<Vec<u8>> {
    let (mut rest, mut name) = (key.strip_prefix(XATTR_PREFIX)?, Vec::new());
    loop {
        let byte;
        (byte, rest) = match rest {
            [b'%', b'2', b'5', rest @ ..] => (b'%', rest),
            [b'%', b'3', b'D', rest @ ..] => (b'=', rest),
            [byte, rest @ ..] => (*byte, rest),
            [] => return Some(name),
        };
        name.push(byte);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn records_of_every_length_are_read_back() {
        for len in 0..1100 {
            let (mut bytes, value) = (Vec::new(), vec![b'\n'; len]);
            append(&mut bytes, xattr_key(b"user.a=%3D"), &value);
            append(&mut bytes, "k", &value);
            let records = parse(&bytes).unwrap();
            assert_eq!(xattr_name(&records[0].0).unwrap(), b"user.a=%3D");
            assert_eq!(records[1], (b"k".to_vec(), value));
        }
    }

    #[test]
    fn negative_fractions_count_backwards() {
        for (text, seconds, nanos) in [
            ("-1.25", -2, 750_000_000),
            ("-0.5", -1, 500_000_000),
            ("7", 7, 0),
            ("1.0000000019", 1, 1),
        ] {
            let time = Timestamp { seconds, nanos };
            assert_eq!(parse_time(text.as_bytes()).unwrap(), time);
            assert_eq!(parse_time(show_time(time).as_bytes()).unwrap(), time);
        }
    }
}
