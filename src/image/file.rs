//! An open file in an image.

use std::io::{self, Read, Seek, SeekFrom, Write};
use std::sync::Arc;

use nix::errno::Errno;

use super::Metadata;
use crate::error::{Error, Result};
use crate::format::{FileKind, InodeNo, MAX_FILE_SIZE};
use crate::volume::{AttrChange, Pinned, Stamping, Volume};

const LARGEST_READ: usize = 1 << 20;

/// An open regular file, with a position for [`Read`], [`Write`] and [`Seek`].
///
/// It is not buffered: each write is a transaction, so wrap it in a [`io::BufWriter`] for small ones.
pub struct File {
    volume: Arc<Volume>,
    number: InodeNo,
    position: u64,
}

impl File {
    pub(crate) fn new(volume: &Arc<Volume>, inode: Pinned<'_>) -> Result<File> {
        match inode.kind {
            FileKind::File => {
                Ok(File { volume: volume.clone(), number: inode.keep().number, position: 0 })
            }
            FileKind::Directory => Err(Errno::EISDIR.into()),
            _ => Err(Error::refused(Errno::EINVAL, "not a regular file")),
        }
    }

    /// Reads at `offset`, leaving the position alone. Fills `buf` unless the file ends first, and
    /// returns how many bytes it read.
    pub fn read_at(&self, buf: &mut [u8], offset: u64) -> Result<usize> {
        let (mut done, mut scratch) = (0, Vec::new());
        for part in buf.chunks_mut(LARGEST_READ) {
            let (_, bytes) = self.volume.read(
                self.number,
                offset.saturating_add(done as u64),
                part.len(),
                &mut scratch,
            )?;
            part[..bytes.len()].copy_from_slice(bytes);
            done += bytes.len();
            if bytes.len() < part.len() {
                break;
            }
        }
        Ok(done)
    }

    /// Writes all of `data` at `offset`, leaving the position alone. A gap before it becomes a hole.
    /// A long write that fails may have written its first part.
    pub fn write_all_at(&self, data: &[u8], offset: u64) -> Result<()> {
        self.volume.write(self.number, offset, data, Stamping::TIMES)
    }

    /// Truncates the file, or lengthens it with a hole.
    pub fn set_len(&self, len: u64) -> Result<()> {
        let change =
            AttrChange { size: Some(len), mtime: Some(self.volume.now()), ..Default::default() };
        self.volume.set_attributes(self.number, change).map(drop)
    }

    /// The file's attributes as they are now.
    pub fn metadata(&self) -> Result<Metadata> {
        Ok(Metadata::of(&self.volume.inode(self.number)?))
    }

    /// Waits until this file, and all else done in the image so far, would survive a power loss.
    pub fn sync(&self) -> Result<()> {
        self.volume.sync()
    }
}

impl Read for File {
    fn read(&mut self, buf: &mut [u8]) -> io::Result<usize> {
        let count = self.read_at(buf, self.position)?;
        self.position += count as u64;
        Ok(count)
    }
}

impl Write for File {
    /// Writes no more than one transaction holds, so that an error means that nothing was written.
    fn write(&mut self, data: &[u8]) -> io::Result<usize> {
        let count = data.len().min(self.volume.largest_write_at(self.position));
        self.write_all_at(&data[..count], self.position)?;
        self.position += count as u64;
        Ok(count)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Seek for File {
    fn seek(&mut self, to: SeekFrom) -> io::Result<u64> {
        let position = match to {
            SeekFrom::Start(position) => Some(position),
            SeekFrom::Current(distance) => self.position.checked_add_signed(distance),
            SeekFrom::End(distance) => self.metadata()?.size.checked_add_signed(distance),
        };
        self.position =
            position.filter(|position| *position <= MAX_FILE_SIZE).ok_or(Errno::EINVAL)?;
        Ok(self.position)
    }
}

impl Drop for File {
    fn drop(&mut self) {
        self.volume.disk().writer().stop_streaming(self.number);
        self.volume.unpin(self.number, 1);
    }
}

impl std::fmt::Debug for File {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("File")
            .field("inode", &self.number.0)
            .field("position", &self.position)
            .finish()
    }
}
