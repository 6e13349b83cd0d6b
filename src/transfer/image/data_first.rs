//! Filling a draft: all the data as it comes, and then all the metadata, which so lies together.
//!
//! Meanwhile the descriptions of the files wait in memory, compressed to some tens of bytes each.

use std::io::{self, Read, Write};

use serde::{Deserialize, Serialize};

use super::ImageSink;
use super::batch::Data;
use crate::alloc::Need;
use crate::data::{Encoded, Framer, Level, Packer, Piece, Stored};
use crate::error::Result;
use crate::format::{BLOCK_BYTES, FileBlock, INLINE_BYTES};
use crate::transfer::{Contents, FileInfo, Sink, Transfer, TransferError};
use crate::volume::{Body, Volume};

#[derive(Serialize, Deserialize)]
enum Deferred {
    Inline(Vec<u8>),
    /// Each with the file block at which it starts.
    Pieces(Vec<(u64, Piece)>),
    LinkTo(Vec<u8>),
}

pub(in crate::transfer) struct DataFirst<'a> {
    volume: &'a Volume,
    names: ImageSink<'a>,
    framer: Framer,
    packer: Packer<'a>,
    /// By the numbers of the frames.
    stored: Vec<Stored>,
    /// Any piece may be wanted again, so the packer stays an owner of each until the end.
    shares: bool,
    deferred: io::BufWriter<zstd::Encoder<'static, Vec<u8>>>,
    buffer: Vec<u8>,
}

impl<'a> DataFirst<'a> {
    pub fn new(volume: &'a Volume, names: ImageSink<'a>, level: Option<Level>) -> Result<Self> {
        Ok(DataFirst {
            volume,
            names,
            framer: Framer::new(level, volume.store().geometry())?,
            packer: Packer::new(volume.disk())?,
            stored: Vec::new(),
            shares: level.is_some(),
            deferred: io::BufWriter::new(zstd::Encoder::new(Vec::new(), 1)?),
            buffer: Vec::new(),
        })
    }

    fn store(&mut self, next: fn(&mut Framer) -> Result<Option<Encoded>>) -> Result<()> {
        self.packer.store_all(|| next(&mut self.framer), Need::Growth, &mut self.stored)
    }

    /// Fills the buffer with the bytes from `start` to `end`, of which `ranges` are not holes.
    fn read(
        &mut self,
        ranges: &[std::ops::Range<u64>],
        start: u64,
        end: u64,
        contents: Contents<'_>,
    ) -> Transfer {
        self.buffer.resize((end - start) as usize, 0);
        let mut filled = 0;
        let ranges = &ranges[ranges.partition_point(|range| range.end <= start)..];
        for range in ranges.iter().take_while(|range| range.start < end) {
            let (from, to) = (range.start.max(start), range.end.min(end));
            let part = (from - start) as usize..(to - start) as usize;
            self.buffer[std::mem::replace(&mut filled, part.end)..part.start].fill(0);
            contents(from, &mut self.buffer[part]).map_err(TransferError::of_source)?;
        }
        self.buffer[filled..].fill(0);
        Ok(())
    }

    fn take_data(&mut self, info: &FileInfo, contents: Contents<'_>) -> Transfer<Deferred> {
        if info.size <= INLINE_BYTES as u64 && !info.has_holes() {
            self.read(&info.data, 0, info.size, contents)?;
            return Ok(Deferred::Inline(self.buffer.clone()));
        }
        let (mut pieces, step) = (Vec::new(), self.framer.piece_len());
        let no_block_between = |a: &std::ops::Range<u64>, b: &std::ops::Range<u64>| {
            FileBlock::at_or_after(a.end) >= FileBlock::containing(b.start)
        };
        for row in info.data.chunk_by(no_block_between) {
            let end = row[row.len() - 1].end;
            for start in (FileBlock::containing(row[0].start).offset()..end).step_by(step) {
                self.read(row, start, end.min(start + step as u64), contents)?;
                pieces.push((start / BLOCK_BYTES, self.framer.add(&self.buffer)));
                self.store(Framer::next_due)?;
            }
        }
        Ok(Deferred::Pieces(pieces))
    }

    fn defer(&mut self, path: &[u8], info: &FileInfo, what: Deferred) -> Transfer {
        let record = postcard::to_stdvec(&(path, info, what)).map_err(io::Error::other)?;
        self.deferred.write_all(&record.len().to_le_bytes())?;
        Ok(self.deferred.write_all(&record)?)
    }

    fn create(&mut self, path: &[u8], info: &FileInfo, what: Deferred) -> Transfer {
        let body = match what {
            Deferred::LinkTo(original) => return self.names.link(path, &original, info),
            Deferred::Inline(bytes) => Body::Inline(bytes),
            Deferred::Pieces(pieces) => {
                let extents = |(first, piece): (u64, Piece)| {
                    self.stored[piece.frame as usize].extents(piece, FileBlock(first))
                };
                Body::Stored {
                    extents: pieces.into_iter().flat_map(extents).collect(),
                    is_shared: self.shares,
                }
            }
        };
        self.names.add_with(path, info, Data::Ready(body))
    }
}

impl Sink for DataFirst<'_> {
    fn add(&mut self, path: &[u8], info: &FileInfo, contents: Contents<'_>) -> Transfer {
        let data = self.take_data(info, contents)?;
        self.defer(path, info, data)
    }

    fn link(&mut self, path: &[u8], original: &[u8], info: &FileInfo) -> Transfer {
        self.defer(path, info, Deferred::LinkTo(original.to_vec()))
    }

    /// The order of a listing.
    fn rank(&self, name: &[u8]) -> u64 {
        self.volume.name_hash().entry_key(name)
    }

    fn finish(&mut self) -> Transfer {
        self.store(Framer::next_left)?;
        self.deferred.flush()?;
        self.deferred.get_mut().do_finish()?;
        let deferred = std::mem::take(self.deferred.get_mut().get_mut());
        let mut deferred = io::BufReader::new(zstd::Decoder::with_buffer(&deferred[..])?);
        let (mut len, mut record) = ([0; size_of::<usize>()], Vec::new());
        while !io::BufRead::fill_buf(&mut deferred)?.is_empty() {
            deferred.read_exact(&mut len)?;
            record.resize(usize::from_le_bytes(len), 0);
            deferred.read_exact(&mut record)?;
            let (path, info, what): (Vec<u8>, FileInfo, Deferred) =
                postcard::from_bytes(&record).map_err(io::Error::other)?;
            self.create(&path, &info, what).map_err(|failure| failure.at(&path))?;
        }
        self.names.finish()?;
        Ok(self.packer.release(if self.shares { &self.stored } else { &[] })?)
    }
}
