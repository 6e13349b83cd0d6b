//! Gathering pieces of files into frames, and compressing those on all cores. No I/O.
//!
//! What comes out depends only on the pieces and their order, never on the threads.

use std::collections::VecDeque;
use std::collections::hash_map::Entry;
use std::io;
use std::sync::Arc;
use std::sync::mpsc::{Receiver, Sender, SyncSender, channel, sync_channel};

use parking_lot::Mutex;
use rustc_hash::FxHashMap;
use serde::{Deserialize, Serialize};
use zstd::bulk::Compressor;

use crate::alloc::Reserve;
use crate::error::Result;
use crate::format::{BLOCK_SIZE, Geometry};

/// A longer frame compresses better, but a read of any byte decodes it all, and a bad block costs it all.
const FRAME_BLOCKS: u64 = 64;
const FRAMES_PER_THREAD: usize = 8;

/// A compression level of zstd.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Level(pub i32);

impl Level {
    pub const DEFAULT: Level = Level(3);
    pub const HIGHEST: Level = Level(22);
}

/// Where some bytes went. Frames are numbered in the order in which they come out.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Piece {
    pub frame: u32,
    pub offset: u32,
    pub len: u32,
}

/// A frame that is ready to be stored.
pub(crate) struct Encoded {
    pub blocks: Vec<u8>,
    /// `None` if the blocks are plain. Each piece then starts on a block.
    pub decoded_len: Option<u32>,
}

#[derive(Default)]
struct Gathered {
    bytes: Vec<u8>,
    /// If compressing saves no block, it is still worth a frame.
    must_be_framed: bool,
}

type Job = (Gathered, SyncSender<io::Result<Encoded>>);

pub(crate) struct Framer {
    /// `None` if nothing is to be compressed. It is used only if no thread could be started.
    compressor: Option<Compressor<'static>>,
    frame_len: usize,
    open: Gathered,
    open_number: u32,
    jobs: Sender<Job>,
    threads: usize,
    closed: VecDeque<Receiver<io::Result<Encoded>>>,
    /// A secret key leaves no way to craft two pieces with one digest.
    digest_key: [u8; 32],
    known: FxHashMap<[u8; 16], Piece>,
}

fn pad(mut bytes: Vec<u8>) -> Vec<u8> {
    bytes.resize(bytes.len().next_multiple_of(BLOCK_SIZE), 0);
    bytes
}

fn encode(compressor: Option<&mut Compressor<'_>>, gathered: Gathered) -> io::Result<Encoded> {
    let Gathered { bytes, must_be_framed } = gathered;
    if let Some(compressor) = compressor {
        let blocks = pad(compressor.compress(&bytes)?);
        if must_be_framed || blocks.len() < bytes.len() {
            return Ok(Encoded { blocks, decoded_len: Some(bytes.len() as u32) });
        }
    }
    Ok(Encoded { blocks: pad(bytes), decoded_len: None })
}

/// Leaves out the zeros at the end of the last block, which a reader supplies.
fn trim(bytes: &[u8]) -> &[u8] {
    let least = (bytes.len() - 1) / BLOCK_SIZE * BLOCK_SIZE + 1;
    &bytes[..least + bytes[least..].iter().rposition(|byte| *byte != 0).map_or(0, |last| last + 1)]
}

impl Framer {
    /// Without a level, it neither compresses nor looks for equal pieces.
    pub fn new(level: Option<Level>, geometry: Geometry) -> Result<Self> {
        let new_compressor = || level.map(|level| Compressor::new(level.0)).transpose();
        let (jobs, queue) = channel::<Job>();
        let (queue, mut threads) = (Arc::new(Mutex::new(queue)), 0);
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        while level.is_some() && threads < cores {
            let (queue, mut compressor) = (queue.clone(), new_compressor()?);
            let work = move || {
                for (gathered, answer) in std::iter::from_fn(|| queue.lock().recv().ok()) {
                    let _ = answer.send(encode(compressor.as_mut(), gathered));
                }
            };
            if std::thread::Builder::new().name("satchel-zstd".into()).spawn(work).is_err() {
                break;
            }
            threads += 1;
        }
        Ok(Framer {
            compressor: new_compressor()?,
            // On a small volume, a frame must fit into the reserve for copies.
            frame_len: FRAME_BLOCKS.min(2 * Reserve::largest_write(geometry)) as usize * BLOCK_SIZE,
            open: Gathered::default(),
            open_number: 0,
            jobs,
            threads,
            closed: VecDeque::new(),
            digest_key: *blake3::hash(uuid::Uuid::new_v4().as_bytes()).as_bytes(),
            known: FxHashMap::default(),
        })
    }

    /// Files are to be cut into pieces of this length, so that equal ones are cut alike.
    pub fn piece_len(&self) -> usize {
        self.frame_len
    }

    fn digest(&self, bytes: &[u8]) -> [u8; 16] {
        blake3::keyed_hash(&self.digest_key, bytes).as_bytes().as_chunks().0[0]
    }

    /// Takes a stretch of a file that starts on a block and is not empty, unless an equal one is known.
    pub fn add(&mut self, bytes: &[u8]) -> Piece {
        let bytes = trim(bytes);
        if self.compressor.is_none() {
            return self.append(bytes);
        }
        let digest = self.digest(bytes);
        self.known.get(&digest).copied().unwrap_or_else(|| {
            let piece = self.append(bytes);
            self.known.insert(digest, piece);
            piece
        })
    }

    /// Takes bytes that are kept exactly as they are, in a frame whatever that saves.
    pub fn add_exactly(&mut self, bytes: &[u8]) -> Piece {
        let piece = self.append(bytes);
        self.open.must_be_framed = true;
        piece
    }

    /// Gives the next number to a frame that is stored already. None may be open or under way.
    pub fn number_stored_frame(&mut self) -> u32 {
        self.open_number += 1;
        self.open_number - 1
    }

    /// Makes a piece of such a frame known.
    pub fn learn(&mut self, piece: Piece, bytes: &[u8]) {
        if let Entry::Vacant(unknown) = self.known.entry(self.digest(trim(bytes))) {
            unknown.insert(piece);
        }
    }

    fn append(&mut self, bytes: &[u8]) -> Piece {
        if self.compressor.is_none() {
            self.open.bytes = pad(std::mem::take(&mut self.open.bytes));
        }
        if self.open.bytes.len() + bytes.len() > self.frame_len {
            self.close();
        }
        let offset = self.open.bytes.len();
        self.open.must_be_framed |= offset > 0;
        self.open.bytes.reserve_exact(self.frame_len.saturating_sub(offset));
        self.open.bytes.extend_from_slice(bytes);
        Piece { frame: self.open_number, offset: offset as u32, len: bytes.len() as u32 }
    }

    fn close(&mut self) {
        if self.open.bytes.is_empty() {
            return;
        }
        let (gathered, (answer, encoded)) = (std::mem::take(&mut self.open), sync_channel(1));
        if self.threads == 0 {
            let _ = answer.send(encode(self.compressor.as_mut(), gathered));
        } else {
            let _ = self.jobs.send((gathered, answer));
        }
        self.closed.push_back(encoded);
        self.open_number += 1;
    }

    /// The next frame, if enough others are under way to keep the threads busy meanwhile.
    pub fn next_due(&mut self) -> Result<Option<Encoded>> {
        if self.closed.len() > self.threads * FRAMES_PER_THREAD { self.next() } else { Ok(None) }
    }

    /// The next frame, once there are no more pieces.
    pub fn next_left(&mut self) -> Result<Option<Encoded>> {
        self.close();
        self.next()
    }

    fn next(&mut self) -> Result<Option<Encoded>> {
        let encoded = self.closed.pop_front().map(|it| it.recv().map_err(io::Error::other)?);
        Ok(encoded.transpose()?)
    }
}
