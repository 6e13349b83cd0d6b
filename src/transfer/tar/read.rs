//! Reading V7, ustar, GNU and pax archives, to the last byte so that every checksum is verified.

use std::collections::BTreeMap;
use std::io::{self, Read};

use nix::errno::Errno;
use tar::Header;

use super::compression::decompress;
use super::pax::{self, Record};
use super::{TAR_BLOCK, acl, decimal, malformed, padding, sparse};
use crate::error::{Error, Result};
use crate::format::{FileKind, MAX_FILE_SIZE, Timestamp};
use crate::transfer::{Fault, Node, Observer, Sink, Transfer, Xattr, names_of};
use crate::volume::Owner;

/// Bounds the memory that the extended headers of an entry can claim.
const MOST_EXTENDED_BYTES: u64 = 256 << 20;
const CHECKSUM_FIELD: std::ops::Range<usize> = 148..156;

struct Archive<R> {
    input: R,
    /// Records for all the entries that follow.
    global: BTreeMap<Vec<u8>, Vec<u8>>,
    /// Records for the next entry. GNU's long names are put among them.
    local: Vec<Record>,
    extended_bytes: u64,
    has_begun: bool,
}

/// Names are taken from the top of the tree, and `..` stops there.
pub(crate) fn read_tree(
    input: impl Read,
    sink: &mut dyn Sink,
    observer: &dyn Observer,
) -> Transfer {
    let input = decompress(input).map_err(Fault::of_source)?;
    let (global, local) = Default::default();
    let mut archive = Archive { input, global, local, extended_bytes: 0, has_begun: false };
    while let Some(header) = archive.next_entry().map_err(Fault::of_source)? {
        let name = archive.record("GNU.sparse.name").or(archive.record("path"));
        let name = name.map_or_else(|| header.path_bytes().into_owned(), <[u8]>::to_vec);
        let path = normalize(&name);
        archive
            .pass_on(&header, &path, name.ends_with(b"/"), sink, observer)
            .map_err(|fault| fault.at(&path))?;
    }
    sink.finish()
}

fn normalize(name: &[u8]) -> Vec<u8> {
    let mut names = Vec::new();
    for name in names_of(name) {
        match name {
            b"." => {}
            b".." => drop(names.pop()),
            _ => names.push(name),
        }
    }
    names.join(&b'/')
}

fn truncated() -> Error {
    Error::refused(Errno::EINVAL, "the tar is truncated; get a whole copy")
}

fn explain(error: io::Error) -> Error {
    match error.kind() {
        io::ErrorKind::UnexpectedEof => truncated(),
        _ if error.raw_os_error().is_none() => malformed(error),
        _ => error.into(),
    }
}

pub(super) fn fill(input: &mut impl Read, buf: &mut [u8]) -> Result<()> {
    input.read_exact(buf).map_err(explain)
}

/// A header's number: octal, or big-endian two's complement if the first bit is set.
fn number<T: TryFrom<i128>>(field: &[u8]) -> Result<T> {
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

fn not_a_tar(start: &[u8]) -> Error {
    let tool = match start {
        [0xfd, b'7', b'z', b'X', b'Z', ..] => Some("xz"),
        [b'B', b'Z', b'h', ..] => Some("bzip2"),
        [0x04, 0x22, 0x4d, 0x18, ..] => Some("lz4"),
        _ => None,
    };
    Error::Unsupported(match tool {
        Some(tool) => {
            format!("it is compressed with {tool}; pipe `{tool} -dc` into `satchel pack -`")
        }
        None => "not a tar; give a directory, or a tar that is plain, gzip or zstd".into(),
    })
}

impl<R: Read> Archive<R> {
    /// Reads on past an end marker, so that tars that were joined lose nothing.
    fn next_header(&mut self) -> Result<Option<Header>> {
        let (mut block, mut saw_end) = (Vec::with_capacity(TAR_BLOCK), false);
        loop {
            block.clear();
            self.input.by_ref().take(TAR_BLOCK as u64).read_to_end(&mut block).map_err(explain)?;
            let has_begun = std::mem::replace(&mut self.has_begun, true);
            match (block.len() == TAR_BLOCK, block.iter().all(|byte| *byte == 0)) {
                (true, true) => saw_end = true,
                (true, false) if has_right_checksum(&block) => {
                    return Ok(Some(Header::from_byte_slice(&block).clone()));
                }
                (false, true) if saw_end && self.local.is_empty() => return Ok(None),
                _ if !has_begun => return Err(not_a_tar(&block)),
                (true, false) => return Err(malformed("a header has a wrong checksum")),
                (false, _) => return Err(truncated()),
            }
        }
    }

    /// The next header that stands for a file, with the records before it gathered.
    fn next_entry(&mut self) -> Result<Option<Header>> {
        (self.local, self.extended_bytes) = (Vec::new(), 0);
        while let Some(header) = self.next_header()? {
            let kind = header.as_old().linkflag[0];
            if !b"xXgLKV".contains(&kind) {
                return Ok(Some(header));
            }
            let mut body = self.read_extended(number(&header.as_old().size)?)?;
            match kind {
                b'x' | b'X' => self.local.extend(pax::parse(&body)?),
                b'g' => self.global.extend(pax::parse(&body)?),
                b'L' | b'K' => {
                    body.truncate(body.iter().position(|byte| *byte == 0).unwrap_or(body.len()));
                    let key = if kind == b'L' { "path" } else { "linkpath" };
                    self.local.insert(0, (key.into(), body));
                }
                _volume_label => {}
            }
        }
        Ok(None)
    }

    fn read_extended(&mut self, len: u64) -> Result<Vec<u8>> {
        self.extended_bytes = self.extended_bytes.saturating_add(len);
        if self.extended_bytes > MOST_EXTENDED_BYTES {
            return Err(malformed("an extended header is too long"));
        }
        let mut body = vec![0; len as usize];
        fill(&mut self.input, &mut body)?;
        self.skip(padding(len) as u64).map(|()| body)
    }

    fn skip(&mut self, len: u64) -> Result<()> {
        let skipped = io::copy(&mut self.input.by_ref().take(len), &mut io::sink());
        if skipped.map_err(explain)? == len { Ok(()) } else { Err(truncated()) }
    }

    /// An empty value cancels a record.
    fn record(&self, key: impl AsRef<[u8]>) -> Option<&[u8]> {
        let local =
            self.local.iter().rfind(|(known, _)| known == key.as_ref()).map(|found| &found.1);
        local.or(self.global.get(key.as_ref())).map(Vec::as_slice).filter(|value| !value.is_empty())
    }

    fn number<T: TryFrom<i128> + std::str::FromStr>(&self, key: &str, field: &[u8]) -> Result<T> {
        self.record(key).map_or_else(|| number(field), decimal)
    }

    fn link_name(&self, header: &Header) -> Vec<u8> {
        let short = || header.link_name_bytes().unwrap_or_default().into_owned();
        self.record("linkpath").map_or_else(short, <[u8]>::to_vec)
    }

    fn pass_on(
        &mut self,
        header: &Header,
        path: &[u8],
        ends_in_slash: bool,
        sink: &mut dyn Sink,
        observer: &dyn Observer,
    ) -> Transfer {
        let flag = header.as_old().linkflag[0];
        // The size in the header of a link or directory stands for no data.
        let size = if flag == b'1' || flag == b'5' { &[][..] } else { &header.as_old().size };
        let mut stored: u64 = self.number("size", size).map_err(Fault::of_source)?;
        let padding = padding(stored) as u64;
        let node = self.describe(header, ends_in_slash, &mut stored).map_err(Fault::of_source)?;
        if flag == b'1' {
            sink.link(path, &normalize(&self.link_name(header)), &node)?;
        } else {
            sink.add(path, &node, &mut |_, buf| {
                observer.advanced(buf.len() as u64);
                fill(&mut self.input, buf)
            })?;
            stored -= node.data_bytes();
        }
        self.skip(stored.saturating_add(padding)).map_err(Fault::of_source)
    }

    /// Reads a sparse map too, and leaves in `stored` the bytes that follow.
    fn describe(&mut self, header: &Header, ends_in_slash: bool, stored: &mut u64) -> Result<Node> {
        let fields = header.as_old();
        let kind = match fields.linkflag[0] {
            b'0' | 0 if ends_in_slash => FileKind::Directory,
            b'0' | 0 | b'1' | b'7' | b'S' => FileKind::File,
            b'2' => FileKind::Symlink,
            b'3' => FileKind::CharDevice,
            b'4' => FileKind::BlockDevice,
            b'5' | b'D' => FileKind::Directory,
            b'6' => FileKind::Fifo,
            flag => {
                let why =
                    format!("tar entries of type `{}` are not supported", flag.escape_ascii());
                return Err(Error::Unsupported(why));
            }
        };
        let owner =
            Owner { uid: self.number("uid", &fields.uid)?, gid: self.number("gid", &fields.gid)? };
        let mtime = match self.record("mtime") {
            Some(text) => pax::parse_time(text)?,
            None => Timestamp { seconds: number(&fields.mtime)?, nanos: 0 },
        };
        let mut node = Node::new(kind, number::<u32>(&fields.mode)? as u16 & 0o7777, owner, mtime);
        node.atime = self.record("atime").map_or(Ok(mtime), pax::parse_time)?;
        node.xattrs = self.xattrs()?;
        match kind {
            FileKind::Symlink => node.target = self.link_name(header),
            FileKind::CharDevice | FileKind::BlockDevice => node.rdev = self.device(header)?,
            FileKind::File => {
                let (size, map) = self.size_and_map(header, stored)?;
                node.size = Some(size).filter(|size| *size <= MAX_FILE_SIZE).ok_or(Errno::EFBIG)?;
                sparse::apply(&mut node, &map, *stored)?;
            }
            _ => {}
        }
        Ok(node)
    }

    fn device(&self, header: &Header) -> Result<u32> {
        let fields = header.as_ustar().map(|ustar| (ustar.dev_major, ustar.dev_minor));
        let fields = fields.or(header.as_gnu().map(|gnu| (gnu.dev_major, gnu.dev_minor)));
        let (major, minor) = fields.unwrap_or_default();
        let major: u32 = self.number("SCHILY.devmajor", &major)?;
        let minor: u32 = self.number("SCHILY.devminor", &minor)?;
        let too_large = |_| Error::refused(Errno::EOVERFLOW, "Linux has no such device number");
        libc::makedev(major, minor).try_into().map_err(too_large)
    }

    fn size_and_map(&mut self, header: &Header, stored: &mut u64) -> Result<(u64, Vec<u64>)> {
        if let Some(gnu) = header.as_gnu().filter(|gnu| gnu.typeflag == *b"S") {
            return Ok((number(&gnu.realsize)?, sparse::read_old_map(gnu, &mut self.input)?));
        }
        let Some(size) = self.record("GNU.sparse.realsize").or(self.record("GNU.sparse.size"))
        else {
            return Ok((*stored, vec![0, *stored]));
        };
        let size = decimal(size)?;
        match self.record("GNU.sparse.major") {
            None | Some(b"0") => Ok((size, sparse::map_in_records(&self.local)?)),
            Some(b"1") => Ok((size, sparse::read_leading_map(&mut self.input, stored)?)),
            Some(_) => Err(Error::Unsupported("its form of sparse file is unknown".into())),
        }
    }

    /// An ACL that is there as an xattr wins over its text, whose names would need looking up.
    fn xattrs(&self) -> Result<Vec<Xattr>> {
        let records = self.global.iter().chain(self.local.iter().map(|(key, value)| (key, value)));
        let mut xattrs: BTreeMap<_, _> = records
            .filter_map(|(key, value)| Some((pax::xattr_name(key)?, value.clone())))
            .collect();
        for (key, name) in acl::KEYS {
            if let Some(text) = self.record(key).filter(|_| !xattrs.contains_key(name)) {
                xattrs.insert(name.to_vec(), acl::from_text(text)?);
            }
        }
        if let Some(context) = self.record("RHT.security.selinux") {
            xattrs.entry(b"security.selinux".into()).or_insert_with(|| [context, b"\0"].concat());
        }
        Ok(xattrs.into_iter().collect())
    }
}
