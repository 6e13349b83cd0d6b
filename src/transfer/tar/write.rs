//! Writing a pax archive as GNU tar does, with owners as numbers.

use std::io::Write;

use nix::errno::Errno;
use tar::{EntryType, Header};

use super::{TAR_BLOCK, acl, padding, pax, sparse};
use crate::error::{Error, Result};
use crate::format::{FileKind, Timestamp};
use crate::transfer::{Contents, FileInfo, Observer, Omission, Sink, Transfer, split_path};

/// The greatest values that the octal fields hold.
const MOST_ID: u32 = 0o7777777;
const MOST_SIZE_OR_TIME: u64 = 0o77777777777;
const NAME_FIELD_BYTES: usize = 100;

pub(crate) struct TarSink<'a> {
    output: &'a mut dyn Write,
    observer: &'a dyn Observer,
    buffer: Vec<u8>,
}

/// A header, and the records for what does not fit in it.
struct Entry {
    header: Header,
    records: Vec<u8>,
}

impl Entry {
    fn new(kind: EntryType, name: &[u8]) -> Self {
        let mut entry = Entry { header: Header::new_ustar(), records: Vec::new() };
        entry.header.set_entry_type(kind);
        entry.header.set_mode(0o644);
        entry.header.set_uid(0);
        entry.header.set_gid(0);
        entry.header.set_size(0);
        entry.header.as_old_mut().name = entry.name_field("path", name);
        entry
    }

    fn name_field(&mut self, key: &str, name: &[u8]) -> [u8; NAME_FIELD_BYTES] {
        if name.len() > NAME_FIELD_BYTES {
            pax::append(&mut self.records, key, name);
        }
        std::array::from_fn(|at| name.get(at).copied().unwrap_or(0))
    }

    fn set_link_name(&mut self, name: &[u8]) {
        self.header.as_old_mut().linkname = self.name_field("linkpath", name);
    }

    fn set_attributes(&mut self, info: &FileInfo) {
        let Entry { header, records } = self;
        header.set_mode(info.permissions.into());
        for (key, id) in [("uid", info.owner.uid), ("gid", info.owner.gid)] {
            if id > MOST_ID {
                pax::append(records, key, id.to_string());
            }
        }
        header.set_uid(info.owner.uid.into());
        header.set_gid(info.owner.gid.into());
        let seconds = info.mtime.seconds.clamp(0, MOST_SIZE_OR_TIME as i64);
        header.set_mtime(seconds as u64);
        if info.mtime != (Timestamp { seconds, nanos: 0 }) {
            pax::append(records, "mtime", pax::show_time(info.mtime));
        }
        if info.atime != info.mtime {
            pax::append(records, "atime", pax::show_time(info.atime));
        }
        for (name, value) in &info.xattrs {
            pax::append(records, pax::xattr_key(name), value);
            if let Some((key, _)) = acl::KEYS.iter().find(|(_, xattr)| xattr == name) {
                pax::append(records, key, acl::to_text(value));
            }
        }
    }
}

fn archive_name(path: &[u8], is_dir: bool) -> Vec<u8> {
    [&b"./"[..], path, if is_dir && !path.is_empty() { b"/" } else { b"" }].concat()
}

impl<'a> TarSink<'a> {
    /// `output` should be buffered.
    pub fn new(output: &'a mut dyn Write, observer: &'a dyn Observer) -> Self {
        TarSink { output, observer, buffer: Vec::new() }
    }

    fn write_entry(&mut self, Entry { mut header, records }: Entry) -> Result<()> {
        if !records.is_empty() {
            let mut extended = Entry::new(EntryType::XHeader, b"./PaxHeaders/next");
            extended.header.set_size(records.len() as u64);
            self.write_entry(extended)?;
            self.output.write_all(&records)?;
            self.pad(records.len() as u64)?;
        }
        header.set_cksum();
        Ok(self.output.write_all(header.as_bytes())?)
    }

    fn pad(&mut self, len: u64) -> Result<()> {
        Ok(self.output.write_all(&[0; TAR_BLOCK][..padding(len)])?)
    }

    fn omit_socket(&mut self, path: &[u8]) -> Transfer {
        let why = Error::refused(Errno::EOPNOTSUPP, "a tar cannot hold a socket");
        self.observer.omitted(Omission::Socket, path, &why);
        Ok(())
    }
}

impl Sink for TarSink<'_> {
    fn add(&mut self, path: &[u8], info: &FileInfo, contents: Contents<'_>) -> Transfer {
        let kind = match info.kind {
            FileKind::File => EntryType::Regular,
            FileKind::Directory => EntryType::Directory,
            FileKind::Symlink => EntryType::Symlink,
            FileKind::CharDevice => EntryType::Char,
            FileKind::BlockDevice => EntryType::Block,
            FileKind::Fifo => EntryType::Fifo,
            FileKind::Socket => return self.omit_socket(path),
        };
        let name = archive_name(path, info.is_dir());
        let (mut entry, map) = if info.has_holes() {
            // A reader that knows no sparse files leaves the map and data under this name.
            let stand_in = [b"./GNUSparseFile.0/", split_path(path).1].concat();
            let mut entry = Entry::new(kind, &stand_in[..stand_in.len().min(NAME_FIELD_BYTES)]);
            pax::append(&mut entry.records, "GNU.sparse.major", "1");
            pax::append(&mut entry.records, "GNU.sparse.minor", "0");
            pax::append(&mut entry.records, "GNU.sparse.name", name);
            pax::append(&mut entry.records, "GNU.sparse.realsize", info.size.to_string());
            (entry, sparse::leading_map(info))
        } else {
            (Entry::new(kind, &name), Vec::new())
        };
        // Past the octal range this is written in base 256, which all readers of pax know.
        entry.header.set_size(map.len() as u64 + info.data_bytes());
        entry.header.set_device_major(libc::major(info.rdev.into()))?;
        entry.header.set_device_minor(libc::minor(info.rdev.into()))?;
        entry.set_link_name(&info.target);
        entry.set_attributes(info);
        self.write_entry(entry)?;
        self.output.write_all(&map)?;
        info.for_each_chunk(contents, &mut self.buffer, |_, chunk| {
            Ok(self.output.write_all(chunk)?)
        })?;
        Ok(self.pad(info.data_bytes())?)
    }

    fn link(&mut self, path: &[u8], original: &[u8], info: &FileInfo) -> Transfer {
        if info.kind == FileKind::Socket {
            return self.omit_socket(path);
        }
        let mut entry = Entry::new(EntryType::Link, &archive_name(path, false));
        entry.set_link_name(&archive_name(original, false));
        // Some readers apply a link's own attributes to the file.
        entry.set_attributes(info);
        Ok(self.write_entry(entry)?)
    }

    fn finish(&mut self) -> Transfer {
        self.output.write_all(&[0; 2 * TAR_BLOCK])?;
        Ok(self.output.flush()?)
    }
}
