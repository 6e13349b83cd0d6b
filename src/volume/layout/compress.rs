//! Turning plain data into frames, and back. Nothing else may use the volume.
//!
//! As in a move, all who share some data are pointed to its one new copy, in ordinary transactions.

use std::collections::VecDeque;
use std::ops::Range;

use super::block_map::{BlockMap, Seen, User};
use super::relocate::repoint_some;
use crate::alloc::{Need, Placement};
use crate::data::{Encoded, Framer, Level, Packer, Piece, Stored, read_extents};
use crate::error::Result;
use crate::format::{BLOCK_BYTES, BLOCK_SIZE, Extent, Features, FileBlock, Frame, InodeNo};
use crate::store::Reader;
use crate::volume::contents::write::within_journal;
use crate::volume::{Step, Volume};

/// The blocks of a file from `first` on are to come from a piece.
#[derive(Clone, Copy)]
struct Wish {
    file: InodeNo,
    first: FileBlock,
    piece: Piece,
}

/// What waits for a frame to be encoded.
#[derive(Default)]
struct Pending {
    /// Where the first piece lies now. If that is all and does not shrink, it stays there.
    source: Vec<Extent>,
    /// The wishes for the frame's first piece as first added, and then all the others. If the data
    /// stays plain, the former already point to it.
    wishes: [Vec<Wish>; 2],
}

struct Recoder<'a> {
    volume: &'a Volume,
    map: &'a BlockMap,
    framer: Framer,
    packer: Packer<'a>,
    /// By the numbers of the frames, which go on in `pending`.
    stored: Vec<Stored>,
    pending: VecDeque<Pending>,
}

fn bytes_of(user: &User) -> Range<usize> {
    user.extent.slice.map_or(0..0, |slice| slice.bytes())
}

/// Cuts the users of a frame into groups whose slices overlap, and gives each the bytes that it covers.
fn live_ranges(mut users: &[User]) -> impl Iterator<Item = (Range<usize>, &[User])> {
    std::iter::from_fn(move || {
        let mut live = bytes_of(users.first()?);
        let overlapping = users.iter().map(bytes_of).take_while(|next| {
            let overlaps = (live.start..live.end).contains(&next.start);
            live.end = if overlaps { live.end.max(next.end) } else { live.end };
            overlaps
        });
        let group;
        (group, users) = users.split_at(overlapping.count());
        Some((live, group))
    })
}

fn is_mostly_dead(frame: Frame, users: &[User]) -> bool {
    2 * live_ranges(users).map(|(live, _)| live.len()).sum::<usize>() < frame.len as usize
}

fn fulfil(stored: &Stored, wishes: &[Wish]) -> Vec<User> {
    let users = |wish: &Wish| {
        let (extents, file) = (stored.extents(wish.piece, wish.first), wish.file);
        extents.into_iter().map(move |extent| User { extent, file })
    };
    wishes.iter().flat_map(users).collect()
}

impl Volume {
    /// Repacks the frames that are mostly dead. If it `takes_plain` data, it compresses all that
    /// too, and stores equal pieces once.
    pub(in crate::volume) fn compress(
        &self,
        level: Level,
        takes_plain: bool,
        progress: &mut dyn FnMut(Step),
    ) -> Result<()> {
        self.store().features().require(Features::FRAMES, "compression")?;
        let map = &self.block_map()?;
        let mut plain = self.in_listing_order(map)?;
        plain.retain(|User { extent, file }| {
            takes_plain
                && extent.slice.is_none()
                && !extent.unwritten
                && !map.symlinks.contains(file)
        });
        let mut work = Recoder {
            volume: self,
            map,
            framer: Framer::new(Some(level), self.store().geometry())?,
            packer: Packer::new(&self.disk)?,
            stored: Vec::new(),
            pending: VecDeque::new(),
        };
        let (dying, kept): (Vec<_>, Vec<_>) =
            map.frames().partition(|(frame, users)| is_mostly_dead(*frame, users));
        let mut seen = Seen::default();
        let runs = plain
            .iter()
            .flat_map(|it| seen.add(it.extent.run))
            .chain(dying.iter().map(|it| it.0.run));
        progress(Step::Begin("Compressing", Some(runs.map(|run| run.bytes()).sum())));
        if !plain.is_empty() {
            kept.into_iter().try_for_each(|(frame, users)| work.learn(frame, users))?;
        }
        for (frame, users) in dying {
            work.repack(frame, users)?;
            progress(Step::Done(frame.run.bytes()));
        }
        let mut seen = Seen::default();
        for users in plain.chunk_by(|a, b| a.file == b.file) {
            let mut unseen = Vec::new();
            for User { extent, .. } in users {
                unseen.extend(seen.add(extent.run).into_iter().filter_map(|it| extent.part_in(it)));
            }
            for row in unseen.chunk_by(|a, b| a.end() == b.first) {
                work.take_row(row, progress)?;
            }
        }
        while let Some(encoded) = work.framer.next_left()? {
            work.store(&encoded)?;
        }
        Ok(())
    }

    /// Stores all that is in frames plainly. What was shared stays so.
    pub(in crate::volume) fn decompress(&self, progress: &mut dyn FnMut(Step)) -> Result<()> {
        progress(Step::Begin("Decompressing", Some(self.view().header().frame_bytes.get())));
        for (frame, users) in self.block_map()?.frames() {
            // Only slices that are cut into blocks alike can share plain ones.
            let (mut users, phase) = (users.to_vec(), |it: &User| bytes_of(it).start % BLOCK_SIZE);
            users.sort_by_key(phase);
            let mut groups: Vec<_> =
                users.chunk_by(|a, b| phase(a) == phase(b)).flat_map(live_ranges).collect();
            groups.sort_by_key(|(live, _)| live.start);
            for (live, users) in groups {
                let whole = frame.extent(FileBlock(0), live.start as u32, live.len() as u32);
                self.store_plainly(&read_extents(self.store(), &[whole])?, live.start, users)?;
            }
            progress(Step::Done(frame.len.into()));
        }
        Ok(())
    }

    /// `data` is what `users` cover of their frame, from its byte `start` on.
    fn store_plainly(&self, data: &[u8], start: usize, users: &[User]) -> Result<()> {
        let mut from = 0;
        while from < data.len() {
            let most = (data.len() - from).min(self.largest_write_at(0));
            from += within_journal(most as u64, |len| {
                let parts = users.iter().filter_map(|user| {
                    let own = bytes_of(user).start - start;
                    let at = |byte: usize| {
                        user.extent.first + byte.saturating_sub(own) as u64 / BLOCK_BYTES
                    };
                    let extent = user.extent.clip(at(from), at(from + len as usize))?;
                    Some((own.saturating_sub(from) as u64 / BLOCK_BYTES, User { extent, ..*user }))
                });
                let (data, parts) = (&data[from..][..len as usize], parts.collect::<Vec<_>>());
                self.rewrite(data, &parts, Placement::anywhere(), Need::Growth).map(|()| data.len())
            })?;
        }
        Ok(())
    }
}

impl Recoder<'_> {
    /// Lets new data share the slices of a frame that stays.
    fn learn(&mut self, frame: Frame, users: &[User]) -> Result<()> {
        let number = self.framer.number_stored_frame();
        self.stored.push(Stored::Frame(frame));
        let decoded =
            read_extents(self.volume.store(), &[frame.extent(FileBlock(0), 0, frame.len)])?;
        for alike in users.chunk_by(|a, b| a.extent.slice == b.extent.slice) {
            let bytes = bytes_of(&alike[0]);
            let piece =
                Piece { frame: number, offset: bytes.start as u32, len: bytes.len() as u32 };
            self.framer.learn(piece, &decoded[bytes]);
        }
        Ok(())
    }

    fn repack(&mut self, frame: Frame, users: &[User]) -> Result<()> {
        let decoded =
            read_extents(self.volume.store(), &[frame.extent(FileBlock(0), 0, frame.len)])?;
        for (live, users) in live_ranges(users) {
            let whole = self.framer.add_exactly(&decoded[live.clone()]);
            let wishes = users.iter().map(|user| {
                let (own, first) = (bytes_of(user), user.extent.first);
                let (offset, len) =
                    (whole.offset + (own.start - live.start) as u32, own.len() as u32);
                Wish { file: user.file, first, piece: Piece { offset, len, ..whole } }
            });
            self.submit(whole, Vec::new(), wishes.collect())?;
        }
        Ok(())
    }

    /// Takes plain extents that follow each other in a file.
    fn take_row(&mut self, mut row: &[Extent], progress: &mut dyn FnMut(Step)) -> Result<()> {
        let (mut from, step) = (row[0].first, self.framer.piece_len() as u64 / BLOCK_BYTES);
        while !row.is_empty() {
            let parts = row.iter().map_while(|extent| extent.clip(from, from + step));
            let source: Vec<_> =
                parts.map(|part| Extent { first: FileBlock(part.first - from), ..part }).collect();
            let data = read_extents(self.volume.store(), &source)?;
            let (whole, mut wishes) = (self.framer.add(&data), Vec::new());
            for part in &source {
                for User { extent, file } in self.map.users_of(part.run) {
                    let skipped =
                        (part.first + (extent.run.start - part.run.start)).offset() as u32;
                    let len = (extent.run.bytes() as u32).min(whole.len - skipped);
                    let piece = Piece { offset: whole.offset + skipped, len, ..whole };
                    wishes.push(Wish { file, first: extent.first, piece });
                }
            }
            self.submit(whole, source, wishes)?;
            progress(Step::Done(data.len() as u64));
            from += step;
            row = &row[row.partition_point(|extent| extent.end() <= from)..];
        }
        Ok(())
    }

    fn submit(&mut self, whole: Piece, source: Vec<Extent>, wishes: Vec<Wish>) -> Result<()> {
        match (whole.frame as usize).checked_sub(self.stored.len()) {
            None => {
                self.volume.repoint_all(&fulfil(&self.stored[whole.frame as usize], &wishes))?
            }
            Some(index) if index < self.pending.len() => {
                self.pending[index].wishes[1].extend(wishes)
            }
            Some(_) => self.pending.push_back(Pending { source, wishes: [wishes, Vec::new()] }),
        }
        while let Some(encoded) = self.framer.next_due()? {
            self.store(&encoded)?;
        }
        Ok(())
    }

    fn store(&mut self, encoded: &Encoded) -> Result<()> {
        let Pending { source, wishes } = self.pending.pop_front().unwrap_or_default();
        let (stored, waiting) = if encoded.decoded_len.is_none() {
            let stored = Stored::Plain(source);
            let copies = fulfil(&stored, &wishes[1]);
            (stored, copies)
        } else {
            let wishes = wishes.concat();
            self.packer.store(encoded, Need::Overwrite, |txn, stored| {
                let mut users = fulfil(stored, &wishes);
                users.drain(..repoint_some(txn, &users)?);
                stored.release(txn).map(|()| users)
            })?
        };
        self.stored.push(stored);
        self.volume.repoint_all(&waiting)
    }
}
