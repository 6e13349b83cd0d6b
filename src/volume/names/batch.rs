//! Many new files in one transaction, which is what makes copying small ones in fast.

use super::namespace::{check_name, load_dir_to_change, touch};
use crate::alloc::{Placement, Transaction};
use crate::data::{Pace, extents, sharing};
use crate::error::Result;
use crate::format::{Extent, FileBlock, Inode, InodeFlags, InodeNo, Timestamp};
use crate::volume::{NewInode, Volume, directory, inodes};
use nix::errno::Errno;

pub(crate) struct NewFile {
    pub dir: InodeNo,
    pub name: Vec<u8>,
    pub new: NewInode<'static>,
    pub size: u64,
    pub atime: Timestamp,
    pub mtime: Timestamp,
    pub body: Body,
}

/// The data of a new file.
pub(crate) enum Body {
    /// All of it, if that fits into the inode.
    Inline(Vec<u8>),
    /// These of the blocks that come with the batch.
    Blocks(std::ops::Range<FileBlock>),
    /// Blocks that are in the volume already. With `is_shared` the file becomes a further owner of
    /// them; without, it takes over the ownership that the caller had.
    Stored { extents: Vec<Extent>, is_shared: bool },
}

fn give(
    txn: &mut Transaction<'_>,
    file: &mut Inode,
    extent: Extent,
    is_shared: bool,
) -> Result<()> {
    if is_shared {
        sharing::share(txn, extent, Pace::AtOnce)?;
    }
    extents::insert(txn, file, extent)
}

impl Volume {
    /// Creates all the files, or none.
    pub fn create_files(&self, files: &[NewFile], blocks: &[u8]) -> Result<()> {
        let (mut staged, now) = (self.disk.stage(), self.now());
        staged.write(Placement::anywhere(), blocks)?;
        staged.commit(|txn, staged| {
            for siblings in files.chunk_by(|a, b| a.dir == b.dir) {
                let mut dir = load_dir_to_change(txn, siblings[0].dir)?;
                for file in siblings {
                    check_name(&file.name, Errno::EEXIST)?;
                    let mut inode = self.new_child(txn, &dir, file.new, now)?;
                    (inode.size, inode.atime, inode.mtime) = (file.size, file.atime, file.mtime);
                    fill(txn, &mut inode, &file.body, staged)?;
                    directory::attach(txn, self.hash, &mut dir, &file.name, &mut inode)?;
                    inodes::store(txn, &inode)?;
                }
                touch(&mut dir, now);
                inodes::store(txn, &dir)?;
            }
            Ok(())
        })
    }

    /// Gives an empty file its size and its data, which is inline or stored, however much that is.
    pub fn fill_file(&self, file: InodeNo, size: u64, body: &Body) -> Result<()> {
        let (mut rest, is_shared) = match body {
            Body::Stored { extents, is_shared } => (&extents[..], *is_shared),
            _ => (&[][..], false),
        };
        loop {
            rest = self.disk.update(|txn| {
                let (mut file, mut rest) = (Inode { size, ..inodes::load(txn, file)? }, rest);
                if let Body::Inline(_) = body {
                    fill(txn, &mut file, body, &[])?;
                }
                while let Some(extent) = rest.split_off_first() {
                    give(txn, &mut file, *extent, is_shared)?;
                    if txn.is_large() {
                        break;
                    }
                }
                inodes::store(txn, &file).map(|()| rest)
            })?;
            if rest.is_empty() {
                return Ok(());
            }
        }
    }
}

fn fill(txn: &mut Transaction<'_>, file: &mut Inode, body: &Body, staged: &[Extent]) -> Result<()> {
    match body {
        Body::Inline(bytes) => {
            file.content[..bytes.len()].copy_from_slice(bytes);
            file.flags.set(InodeFlags::INLINE, !bytes.is_empty());
            Ok(())
        }
        Body::Blocks(own) => {
            let mut parts = staged.iter().filter_map(|extent| extent.clip(own.start, own.end));
            parts.try_for_each(|part| {
                extents::adopt(
                    txn,
                    file,
                    Extent { first: FileBlock(part.first - own.start), ..part },
                )
            })
        }
        Body::Stored { extents, is_shared } => {
            extents.iter().try_for_each(|extent| give(txn, file, *extent, *is_shared))
        }
    }
}
