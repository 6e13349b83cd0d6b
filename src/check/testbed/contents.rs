//! All that can be read of a volume, and where reading fails.

use std::collections::BTreeMap;

use crate::error::Result;
use crate::format::{FileKind, Inode, InodeNo, checksum};
use crate::store::Reader;
use crate::volume::{SNAPSHOTS_NAME, Volume};

/// Of a longer file, only the start of the first data and the end are read.
const READ_WHOLE: u64 = 8 << 20;
const SAMPLE: u64 = 1 << 16;

#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Contents {
    pub files: BTreeMap<Vec<u8>, File>,
    /// The errno for each file that could not be read, or directory that could not be listed.
    pub errors: BTreeMap<Vec<u8>, i32>,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct File {
    pub number: InodeNo,
    pub kind: FileKind,
    /// Mode, owner, group and device.
    attributes: [u32; 4],
    /// The size, and a checksum.
    pub data: (u64, u32),
    xattrs: Vec<(Vec<u8>, Option<u32>)>,
}

impl Contents {
    pub fn of(volume: &Volume) -> Self {
        let (mut contents, mut scratch) = (Contents::default(), Vec::new());
        let root = volume.root();
        let mut work = vec![(b"/".to_vec(), root, b".".to_vec())];
        if volume.view().header().snapshots_inode().is_some() {
            work.push(([b"/", SNAPSHOTS_NAME].concat(), root, SNAPSHOTS_NAME.to_vec()));
        }
        while let Some((path, dir, name)) = work.pop() {
            let mut visit = || {
                let inode = volume.lookup(dir, &name)?.ok_or(nix::errno::Errno::ENOENT)?;
                if inode.is_dir() {
                    let above = path.strip_suffix(b"/").unwrap_or(&path);
                    let mut names = volume.names(inode.number)?;
                    names.dedup();
                    for (name, _) in names {
                        work.push(([above, b"/", &name].concat(), inode.number, name));
                    }
                }
                File::read(volume, &inode, &mut scratch)
            };
            match visit() {
                Ok(file) => drop(contents.files.insert(path, file)),
                Err(error) => drop(contents.errors.insert(path, error.errno())),
            }
        }
        contents
    }
}

impl File {
    fn read(volume: &Volume, inode: &Inode, scratch: &mut Vec<u8>) -> Result<File> {
        let Inode { number, kind, size, .. } = *inode;
        let mut sum = |at, len: u64| {
            volume.read(number, at, len as usize, scratch).map(|(_, it)| checksum(it))
        };
        let data = match kind {
            FileKind::Symlink => (size, checksum(&volume.read_link(number)?)),
            FileKind::File if size <= READ_WHOLE => (size, sum(0, size)?),
            FileKind::File => {
                let start = volume.next_data(number, 0)?.unwrap_or(0);
                let len = volume.next_hole(number, start)? - start;
                (size, sum(start, len.min(SAMPLE))? ^ sum(size - SAMPLE, SAMPLE)?)
            }
            _ => (0, 0),
        };
        let mut xattrs = Vec::new();
        for name in volume.xattr_names(number)? {
            let value =
                crate::volume::xattrs::get(&volume.view(), volume.name_hash(), inode, &name)?;
            xattrs.push((name, value.as_deref().map(checksum)));
        }
        let attributes = [inode.permissions.into(), inode.uid, inode.gid, inode.rdev];
        Ok(File { number, kind, attributes, data, xattrs })
    }
}
