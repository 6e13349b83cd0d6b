//! Describing a tree in a volume: directories before their contents, and names in order.

use nix::errno::Errno;
use rustc_hash::FxHashMap;

use crate::error::Result;
use crate::format::{FileKind, Inode, InodeNo};
use crate::transfer::{FileInfo, Observer, Omission, Sink, Transfer, TransferError, step_to};
use crate::volume::{Owner, Volume};

struct Level {
    dir: InodeNo,
    path_len: usize,
    /// Those still to visit, last first.
    names: Vec<(Vec<u8>, FileKind)>,
}

struct Walk<'a> {
    volume: &'a Volume,
    sink: &'a mut dyn Sink,
    observer: &'a dyn Observer,
    levels: Vec<Level>,
    first_names: FxHashMap<InodeNo, Vec<u8>>,
    scratch: Vec<u8>,
}

/// A sink that can do without a damaged file gets all the others.
pub(crate) fn read_tree(
    volume: &Volume,
    top: &Inode,
    sink: &mut dyn Sink,
    observer: &dyn Observer,
) -> Transfer {
    let (levels, first_names, scratch) = Default::default();
    let mut walk = Walk { volume, sink, observer, levels, first_names, scratch };
    let mut path = Vec::new();
    walk.visit(&path, top)?;
    while let Some(level) = walk.levels.last_mut() {
        let Some((name, _)) = level.names.pop() else {
            walk.levels.pop();
            continue;
        };
        step_to(&mut path, level.path_len, &name);
        let found =
            volume.lookup(level.dir, &name).and_then(|found| Ok(found.ok_or(Errno::ENOENT)?));
        match found.map_err(TransferError::of_source).and_then(|inode| walk.visit(&path, &inode)) {
            Err(failure) if failure.error.is_corrupt() && walk.sink.can_skip() => {
                observer.omitted(Omission::DamagedFile, &path, &failure.error)
            }
            visited => visited.map_err(|failure| failure.at(&path))?,
        }
    }
    walk.sink.finish()
}

impl Walk<'_> {
    fn visit(&mut self, path: &[u8], inode: &Inode) -> Transfer {
        let info = describe(self.volume, inode).map_err(TransferError::of_source)?;
        if let Some(original) = self.first_names.get(&inode.number) {
            return self.sink.link(path, original, &info);
        }
        self.sink.add(path, &info, &mut |offset, buf| {
            let (_, bytes) =
                self.volume.read(inode.number, offset, buf.len(), &mut self.scratch)?;
            if bytes.len() < buf.len() {
                return Err(Errno::ENODATA.into());
            }
            buf.copy_from_slice(bytes);
            self.observer.advanced(buf.len() as u64);
            Ok(())
        })?;
        if inode.is_dir() {
            let mut names = self.volume.names(inode.number).map_err(TransferError::of_source)?;
            names.sort_unstable_by(|a, b| b.cmp(a));
            self.levels.push(Level { dir: inode.number, path_len: path.len(), names });
        } else if inode.links > 1 {
            self.first_names.insert(inode.number, path.to_vec());
        }
        Ok(())
    }
}

pub(in crate::transfer) fn describe(volume: &Volume, inode: &Inode) -> Result<FileInfo> {
    let (number, owner) = (inode.number, Owner { uid: inode.uid, gid: inode.gid });
    let mut info = FileInfo::new(inode.kind, inode.permissions, owner, inode.mtime);
    (info.atime, info.rdev) = (inode.atime, inode.rdev);
    info.xattrs = volume.all_xattrs(number)?;
    match inode.kind {
        FileKind::Symlink => info.target = volume.read_link(number)?,
        FileKind::File => {
            info.size = inode.size;
            let mut end = 0;
            while let Some(start) = volume.next_data(number, end)? {
                end = volume.next_hole(number, start)?.max(start + 1);
                info.push_data(start..end);
            }
        }
        _ => {}
    }
    Ok(info)
}
