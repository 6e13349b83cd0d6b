//! Reading V7, ustar, GNU, star and pax archives, to the last byte so that every checksum is verified.

use std::collections::BTreeMap;
use std::io::{self, Read};

use nix::errno::Errno;
use tar::Header;

use super::compression::{Compression, decompress, peek};
use super::header::{self, number};
use super::pax::{self, Record};
use super::{TAR_BLOCK, acl, decimal, malformed, padding, sparse};
use crate::error::{Error, Result};
use crate::format::{FileKind, MAX_FILE_SIZE, Timestamp, foreign};
use crate::transfer::{
    FileInfo, Observer, Omission, Sink, Transfer, TransferError, Xattr, names_of,
};
use crate::volume::Owner;

/// Bounds the memory that the extended headers of an entry can claim.
const MOST_EXTENDED_BYTES: u64 = 256 << 20;

struct Archive<'o, R> {
    input: R,
    observer: &'o dyn Observer,
    /// The input has a trailer of its own, so that none of it can be missing.
    is_whole: bool,
    /// That of the entry that is being read.
    path: Vec<u8>,
    /// Records for all the entries that follow.
    global: BTreeMap<Vec<u8>, Vec<u8>>,
    /// Records for the next entry.
    local: Vec<Record>,
    /// What other kinds of header say of it, in the same form. The records count for more.
    vendors: BTreeMap<Vec<u8>, Vec<u8>>,
    extended_bytes: u64,
    has_entries: bool,
}

/// Names are taken from the top of the tree, and `..` stops there. The sink is not finished.
pub(in crate::transfer) fn read_tree(
    input: impl Read,
    sink: &mut dyn Sink,
    observer: &dyn Observer,
) -> Transfer {
    let (compression, input) =
        decompress(input).map_err(|error| TransferError::of_source(explain(error)))?;
    read_decompressed(input, compression != Compression::None, sink, observer)
}

/// If the input `is_whole` for certain, a missing end marker is worth no warning.
pub(in crate::transfer) fn read_decompressed(
    input: impl Read,
    is_whole: bool,
    sink: &mut dyn Sink,
    observer: &dyn Observer,
) -> Transfer {
    let input = ensure_tar(input).map_err(TransferError::of_source)?;
    let (global, local, vendors, path) = Default::default();
    let mut archive = Archive {
        input,
        observer,
        is_whole,
        path,
        global,
        local,
        vendors,
        extended_bytes: 0,
        has_entries: false,
    };
    while let Some(header) = archive.next_entry().map_err(TransferError::of_source)? {
        let name = archive.record("GNU.sparse.name").or(archive.record("path"));
        let name = name.map_or_else(|| header::path(&header), <[u8]>::to_vec);
        archive.path = normalize(&name);
        archive
            .pass_on(&header, name.ends_with(b"/"), sink)
            .map_err(|failure| failure.at(&archive.path))?;
    }
    Ok(())
}

/// Several file systems start with zeros, as an empty tar does.
pub(in crate::transfer) fn ensure_tar(input: impl Read) -> Result<impl Read> {
    let (start, input) = peek(input, foreign::TELLING_BYTES).map_err(explain)?;
    if !header::is_header(&start[..start.len().min(TAR_BLOCK)]) {
        foreign::refuse(&start, "a tar")?;
        if start.len() < TAR_BLOCK || start[..TAR_BLOCK] != [0; TAR_BLOCK] {
            return Err(not_a_tar());
        }
    }
    Ok(input)
}

pub(in crate::transfer) fn normalize(name: &[u8]) -> Vec<u8> {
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

pub(in crate::transfer) fn explain(error: io::Error) -> Error {
    match error.kind() {
        io::ErrorKind::UnexpectedEof => truncated(),
        _ if error.raw_os_error().is_none() => malformed(error),
        _ => error.into(),
    }
}

pub(super) fn fill(input: &mut impl Read, buf: &mut [u8]) -> Result<()> {
    input.read_exact(buf).map_err(explain)
}

fn not_a_tar() -> Error {
    Error::Unsupported(
        "not a tar; give a directory, or a tar that is plain, gzip, zstd, xz or bzip2".into(),
    )
}

fn unknown_sparse_form() -> Error {
    Error::Unsupported("its form of sparse file is unknown".into())
}

impl<R: Read> Archive<'_, R> {
    fn warn(&self, what: Omission, why: impl Into<String>) {
        self.observer.omitted(what, &self.path, &Error::Unsupported(why.into()));
    }

    /// Reads on past an end marker, so that tars that were joined lose nothing.
    fn next_header(&mut self) -> Result<Option<Header>> {
        let (mut block, mut saw_end) = (Vec::with_capacity(TAR_BLOCK), false);
        loop {
            block.clear();
            self.input.by_ref().take(TAR_BLOCK as u64).read_to_end(&mut block).map_err(explain)?;
            if header::is_header(&block) {
                if saw_end && self.has_entries {
                    self.warn(
                        Omission::Joined,
                        "another tar follows its end marker, and was read too",
                    );
                }
                self.has_entries = true;
                return Ok(Some(Header::from_byte_slice(&block).clone()));
            }
            match (block.len() == TAR_BLOCK, block.iter().all(|byte| *byte == 0)) {
                (true, true) => saw_end = true,
                (true, false) if !saw_end => {
                    return Err(malformed("a header has a wrong checksum"));
                }
                (false, false) if !saw_end => return Err(truncated()),
                _ if !self.local.is_empty() || !self.vendors.is_empty() => return Err(truncated()),
                (_, false) if !self.has_entries => return Err(not_a_tar()),
                (_, false) => {
                    let rest = io::copy(&mut self.input, &mut io::sink()).map_err(explain)?;
                    let why = format!(
                        "{} bytes after its end marker are no tar, and were ignored",
                        rest + block.len() as u64
                    );
                    self.warn(Omission::End, why);
                    return Ok(None);
                }
                (false, true) => {
                    if !saw_end && !self.is_whole {
                        self.warn(
                            Omission::End,
                            "it has no end marker, and may be truncated after its last file",
                        );
                    }
                    return Ok(None);
                }
            }
        }
    }

    /// The next header that stands for a file, with the records before it gathered.
    fn next_entry(&mut self) -> Result<Option<Header>> {
        (self.local, self.vendors, self.path, self.extended_bytes) = Default::default();
        while let Some(header) = self.next_header()? {
            let kind = header.as_old().linkflag[0];
            if !b"xXgLKVA".contains(&kind) {
                return Ok(Some(header));
            }
            let mut body = self.read_extended(number(&header.as_old().size)?)?;
            match kind {
                b'x' | b'X' => self.local = pax::parse(&body)?,
                b'g' => self.global.extend(pax::parse(&body)?),
                b'L' | b'K' => {
                    body.truncate(header::until_nul(&body).len());
                    let key = if kind == b'L' { "path" } else { "linkpath" };
                    self.vendors.insert(key.into(), body);
                }
                // Solaris puts a type and a count before the text.
                b'A' => {
                    let text = body.split(|byte| *byte == 0).nth(1).unwrap_or_default();
                    self.vendors.extend(acl::records_of_solaris(text));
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
        local
            .or(self.vendors.get(key.as_ref()))
            .or(self.global.get(key.as_ref()))
            .map(Vec::as_slice)
            .filter(|value| !value.is_empty())
    }

    fn number<T: TryFrom<i128> + std::str::FromStr>(&self, key: &str, field: &[u8]) -> Result<T> {
        self.record(key).map_or_else(|| number(field), decimal)
    }

    fn link_name(&self, header: &Header) -> Vec<u8> {
        let short = || header.link_name_bytes().unwrap_or_default().into_owned();
        self.record("linkpath").map_or_else(short, <[u8]>::to_vec)
    }

    fn pass_on(&mut self, header: &Header, ends_in_slash: bool, sink: &mut dyn Sink) -> Transfer {
        let flag = header.as_old().linkflag[0];
        let kind = self.kind(flag, ends_in_slash).map_err(TransferError::of_source)?;
        // Only these have data, whatever size the others state.
        let mut stored: u64 = match (flag, kind) {
            (b'1', _) => self.number("size", &[]),
            (b'D', _) | (_, None | Some(FileKind::File)) => {
                self.number("size", &header.as_old().size)
            }
            _ => Ok(0),
        }
        .map_err(TransferError::of_source)?;
        let padding = padding(stored) as u64;
        if let Some(kind) = kind {
            let info =
                self.describe(header, kind, &mut stored).map_err(TransferError::of_source)?;
            if flag == b'1' {
                sink.link(&self.path, &normalize(&self.link_name(header)), &info)?;
            } else {
                sink.add(&self.path, &info, &mut |_, buf| {
                    stored -= buf.len() as u64;
                    fill(&mut self.input, buf)
                })?;
            }
        }
        self.skip(stored).map_err(TransferError::of_source)?;
        // `umoci insert` ends a tar with the last byte of its last file.
        let skipped = io::copy(&mut self.input.by_ref().take(padding), &mut io::sink());
        skipped.map(drop).map_err(|error| TransferError::of_source(explain(error)))
    }

    /// `None` for an entry that stands for no file.
    fn kind(&self, flag: u8, ends_in_slash: bool) -> Result<Option<FileKind>> {
        Ok(Some(match flag {
            b'0' | 0 | b'7' if ends_in_slash => FileKind::Directory,
            b'0' | 0 | b'1' | b'7' | b'S' => FileKind::File,
            b'2' => FileKind::Symlink,
            b'3' => FileKind::CharDevice,
            b'4' => FileKind::BlockDevice,
            b'5' | b'D' => FileKind::Directory,
            b'6' => FileKind::Fifo,
            b'M' => {
                return Err(Error::Unsupported(
                    "it goes on from another volume; join them with `tar -M` first".into(),
                ));
            }
            b'I' => {
                return Err(Error::Unsupported(
                    "the tar has only its attributes, and not its data".into(),
                ));
            }
            b'E' | b'N' => {
                let what = if flag == b'E' {
                    "an extended attribute of Solaris"
                } else {
                    "an old list of renamings"
                };
                self.warn(Omission::ForeignEntry, format!("it is {what}"));
                return Ok(None);
            }
            // As POSIX asks.
            _ => {
                let why = format!(
                    "its type `{}` is unknown, so it is stored as a regular file",
                    flag.escape_ascii()
                );
                self.warn(Omission::UnknownType, why);
                FileKind::File
            }
        }))
    }

    /// Reads a sparse map too, and leaves in `stored` the bytes that follow.
    fn describe(&mut self, header: &Header, kind: FileKind, stored: &mut u64) -> Result<FileInfo> {
        let fields = header.as_old();
        let owner =
            Owner { uid: self.number("uid", &fields.uid)?, gid: self.number("gid", &fields.gid)? };
        let mtime = match self.record("mtime") {
            Some(text) => pax::parse_time(text)?,
            None => Timestamp { seconds: number(&fields.mtime)?, nanos: 0 },
        };
        let mut info =
            FileInfo::new(kind, number::<u32>(&fields.mode)? as u16 & 0o7777, owner, mtime);
        info.atime = self.record("atime").map_or(Ok(mtime), pax::parse_time)?;
        info.xattrs = self.xattrs()?;
        if let Some(flags) = self.record("SCHILY.fflags") {
            self.warn(Omission::Flags, flags.escape_ascii().to_string());
        }
        match kind {
            FileKind::Symlink => info.target = self.link_name(header),
            FileKind::CharDevice | FileKind::BlockDevice => info.rdev = self.device(header)?,
            FileKind::File => {
                let (size, map) = self.size_and_map(header, stored)?;
                info.size = Some(size).filter(|size| *size <= MAX_FILE_SIZE).ok_or(Errno::EFBIG)?;
                sparse::apply(&mut info, &map, *stored)?;
            }
            _ => {}
        }
        Ok(info)
    }

    fn device(&self, header: &Header) -> Result<u32> {
        let [major, minor] = header::device_fields(header);
        let major: u32 = self.number("SCHILY.devmajor", major)?;
        let minor: u32 = self.number("SCHILY.devminor", minor)?;
        let too_large = |_| Error::refused(Errno::EOVERFLOW, "Linux has no such device number");
        libc::makedev(major, minor).try_into().map_err(too_large)
    }

    fn size_and_map(&mut self, header: &Header, stored: &mut u64) -> Result<(u64, Vec<u64>)> {
        if header.as_old().linkflag == *b"S" {
            return match header.as_gnu() {
                Some(gnu) => {
                    Ok((number(&gnu.realsize)?, sparse::read_old_map(gnu, &mut self.input)?))
                }
                None if header::is_ustar(header) => {
                    let size = self
                        .number("SCHILY.realsize", &header.as_bytes()[sparse::STAR_SIZE_FIELD])?;
                    Ok((size, sparse::read_star_map(header, &mut self.input, stored)?))
                }
                None => Err(unknown_sparse_form()),
            };
        }
        let Some(size) = self.record("GNU.sparse.realsize").or(self.record("GNU.sparse.size"))
        else {
            return Ok((*stored, vec![0, *stored]));
        };
        let size = decimal(size)?;
        match self.record("GNU.sparse.major") {
            None | Some(b"0") => Ok((size, sparse::map_in_records(&self.local)?)),
            Some(b"1") => Ok((size, sparse::read_leading_map(&mut self.input, stored)?)),
            Some(_) => Err(unknown_sparse_form()),
        }
    }

    /// An ACL that is there as an xattr wins over its text, whose names would need looking up.
    fn xattrs(&self) -> Result<Vec<Xattr>> {
        let records = self.global.iter().chain(self.local.iter().map(|(key, value)| (key, value)));
        let mut xattrs = pax::xattrs(records)?;
        for (key, name) in acl::KEYS {
            if let Some(text) = self.record(key).filter(|_| !xattrs.contains_key(name)) {
                let value = acl::from_text(text, &|why| self.warn(Omission::Acl, why));
                xattrs.extend(value.map(|value| (name.to_vec(), value)));
            }
        }
        if self.record("SCHILY.acl.ace").is_some() {
            self.warn(Omission::Acl, "it is one of NFSv4");
        }
        if let Some(context) = self.record("RHT.security.selinux") {
            xattrs.entry(b"security.selinux".into()).or_insert_with(|| [context, b"\0"].concat());
        }
        Ok(xattrs.into_iter().collect())
    }
}
