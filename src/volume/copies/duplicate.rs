//! Writing a whole volume, as it is at one moment, into a new image that needs no base.
//!
//! The data comes first, in the order of a listing, and then all the metadata. Frames are copied as
//! they are, and what was shared is shared again.

use std::collections::BTreeMap;
use std::ops::ControlFlow;
use std::sync::Arc;

use nix::errno::Errno;
use rustc_hash::FxHashMap;

use super::clone::Purpose;
use super::snapshots::snapshots_dir;
use crate::alloc::{Need, Transaction};
use crate::data::{Encoded, Framer, Packer, Piece, Stored, extents, read_extents};
use crate::device::Device;
use crate::error::{Error, Result};
use crate::format::{
    BLOCK_BYTES, BlockNo, Extent, Features, FileBlock, Frame, Geometry, Inode, InodeFlags, InodeNo,
    Run, Salt,
};
use crate::store::{Access, Reader};
use crate::volume::layout::block_map::Seen;
use crate::volume::names::walk::Visit;
use crate::volume::{Blueprint, Pinned, Recoding, Settings, Volume, directory, inodes, xattrs};

const NO_ROOM: &str =
    "there is no room for the snapshot that a live copy starts from; unmount it first";

/// Hears of the bytes that have been copied, and can call the copy off.
pub(crate) type Progress<'a> = &'a mut dyn FnMut(u64) -> Result<()>;

/// Trees that cannot change while this exists.
struct Moment<'v> {
    root: Inode,
    snapshots_dir: Option<Inode>,
    snapshots: Vec<Visit>,
    _pins: Vec<Pinned<'v>>,
}

struct Duplicate<'a> {
    source: &'a Volume,
    target: &'a Volume,
    /// It gathers plain data into longer writes.
    framer: Framer,
    packer: Packer<'a>,
    /// By the framer's numbers.
    stored: Vec<Stored>,
    /// The blocks copied so far, by salt. A stale extent has another salt than the true owner of its
    /// blocks, so it does not share that owner's copy: it is read again, and fails its checksums.
    seen: FxHashMap<Salt, Seen>,
    /// Where the plain blocks from an address of the source on have gone.
    pieces: BTreeMap<(Salt, BlockNo), Piece>,
    /// The number of each frame of the source, and how many of its bytes are wanted, some perhaps twice.
    frames: FxHashMap<Frame, (u32, u64)>,
    linked: FxHashMap<InodeNo, InodeNo>,
}

impl Volume {
    /// Writes a copy of the volume to `device`. Others may go on writing: they wait only while a
    /// nameless snapshot is taken, from which the copy is then made.
    pub fn duplicate(&self, device: Arc<dyn Device>, progress: Progress<'_>) -> Result<()> {
        self.duplicate_as(device, false, progress)
    }

    /// Like [`Volume::duplicate`], and the new image may be `preallocated`.
    pub fn duplicate_as(
        &self,
        device: Arc<dyn Device>,
        preallocated: bool,
        progress: Progress<'_>,
    ) -> Result<()> {
        let blueprint = Blueprint { preallocated, ..self.blueprint_of_duplicate()? };
        let moment = self.hold_moment()?;
        let settings =
            Settings { commit_interval: None, fixed_time: self.fixed_time, ..Default::default() };
        let target = Volume::format(device.clone(), &blueprint, settings)?;
        let mut work = Duplicate {
            source: self,
            target: &target,
            framer: Framer::new(None, target.store().geometry())?,
            packer: Packer::new(&target.disk)?,
            stored: Vec::new(),
            seen: FxHashMap::default(),
            pieces: BTreeMap::new(),
            frames: FxHashMap::default(),
            linked: FxHashMap::default(),
        };
        for top in [&moment.root].into_iter().chain(moment.snapshots.iter().map(|it| &it.inode)) {
            let mut walk = self.walk_below(top.clone());
            while let Some(Visit { inode, .. }) = walk.next()? {
                self.written_extents(&inode)?
                    .into_iter()
                    .try_for_each(|it| work.copy_data(it, progress))?;
            }
        }
        work.store(Framer::next_left)?;
        work.build(&moment, progress)?;
        work.packer.release(&work.stored)?;
        let has_waste =
            work.frames.iter().any(|(frame, (_, wanted))| 2 * wanted < frame.len.into());
        drop((work, moment));
        target.close()?;
        drop(target);
        if has_waste {
            let target = Volume::open(device, Access::Write, settings)?;
            target.compact(Recoding::Repack, &mut |_| {}).and_then(|()| target.close())?;
        }
        Ok(())
    }

    /// The blocks in use here and in the bases, which is no less than a duplicate takes.
    pub fn blocks_with_bases(&self) -> Result<u64> {
        let own = self.view().header().used_blocks.get();
        self.store()
            .chain()
            .skip(1)
            .try_fold(own, |sum, base| Ok(sum + base.stored_header()?.used_blocks.get()))
    }

    fn blueprint_of_duplicate(&self) -> Result<Blueprint> {
        let (mut geometry, features) = (self.store().geometry(), self.store().features());
        if self.store().base().is_some() {
            let ample = (2 * self.blocks_with_bases()?).min(Geometry::MAX_BLOCKS);
            geometry.total_blocks = geometry.total_blocks.max(ample);
        }
        if features.contains(Features::MOVABLE_JOURNAL) {
            geometry = Geometry::for_volume(geometry.total_blocks);
        }
        let features = features - Features::LAYER;
        Ok(Blueprint { geometry, features, is_draft: true, ..Blueprint::like(self)? })
    }

    fn hold_moment(&self) -> Result<Moment<'_>> {
        if self.store().ensure_writable().is_err() {
            return self.moment_in(&self.view());
        }
        let choose = |txn: &Transaction<'_>| Ok(txn.header().root_inode());
        let (mut moment, pin) = self
            .copy_tree(Purpose::Snapshot, choose, |txn, top| {
                top.links = 0;
                Ok(Moment { root: top.clone(), ..self.moment_in(txn)? })
            })
            .map_err(|error| match error.is_full() {
                true => Error::refused(Errno::EBUSY, NO_ROOM),
                false => error,
            })?;
        moment._pins.push(pin);
        Ok(moment)
    }

    fn moment_in(&self, reader: &impl Reader) -> Result<Moment<'_>> {
        let (dir, mut snapshots) = (snapshots_dir(reader)?, Vec::new());
        if let Some(dir) = &dir {
            directory::scan(reader, dir, 0, u64::MAX, |entry| {
                let inode = directory::child(reader, dir, entry)?;
                snapshots.push(Visit {
                    depth: 0,
                    key: entry.key,
                    name: entry.name.to_vec(),
                    inode,
                });
                Ok(ControlFlow::<()>::Continue(()))
            })?;
        }
        Ok(Moment {
            root: inodes::load(reader, reader.header().root_inode())?,
            snapshots_dir: dir,
            _pins: snapshots.iter().map(|top| self.pinned(top.inode.clone())).collect(),
            snapshots,
        })
    }

    fn written_extents(&self, file: &Inode) -> Result<Vec<Extent>> {
        let end = if file.is_dir() { FileBlock(0) } else { FileBlock::at_or_after(file.size) };
        let mut all = extents::within(&self.view(), file, FileBlock(0), end, usize::MAX)?;
        all.retain(|extent| !extent.unwritten);
        Ok(all)
    }
}

impl Duplicate<'_> {
    fn store(&mut self, next: fn(&mut Framer) -> Result<Option<Encoded>>) -> Result<()> {
        self.packer.store_all(|| next(&mut self.framer), Need::Overwrite, &mut self.stored)
    }

    fn copy_data(&mut self, extent: Extent, progress: Progress<'_>) -> Result<()> {
        let store = self.source.store();
        if let Some((frame, slice)) = extent.frame().zip(extent.slice) {
            if !self.frames.contains_key(&frame) {
                self.store(Framer::next_left)?;
                let blocks = read_extents(store, &[frame.stored()])?;
                let mut encoded = Some(Encoded { blocks, decoded_len: Some(frame.len) });
                self.packer.store_all(|| Ok(encoded.take()), Need::Overwrite, &mut self.stored)?;
                self.frames.insert(frame, (self.framer.number_stored_frame(), 0));
                progress(frame.run.bytes())?;
            }
            self.frames.entry(frame).and_modify(|(_, wanted)| *wanted += u64::from(slice.len));
            return Ok(());
        }
        let step = self.framer.piece_len() as u64 / BLOCK_BYTES;
        for run in self.seen.entry(extent.salt).or_default().add(extent.run) {
            let starts = run.blocks().step_by(step as usize);
            for part in
                starts.filter_map(|at| extent.part_in(Run::new(at, step.min(run.end() - at))))
            {
                self.pieces.insert(
                    (part.salt, part.run.start),
                    self.framer.add(&read_extents(store, &[part])?),
                );
                self.store(Framer::next_due)?;
                progress(part.run.bytes())?;
            }
        }
        Ok(())
    }

    /// What an extent of the source is in the target.
    fn translate(&self, extent: Extent) -> Vec<Extent> {
        let placed = |piece: Piece, first| self.stored[piece.frame as usize].extents(piece, first);
        if let Some((frame, slice)) = extent.frame().zip(extent.slice) {
            let piece =
                Piece { frame: self.frames[&frame].0, offset: slice.offset, len: slice.len };
            return placed(piece, extent.first);
        }
        let (mut parts, mut rest) = (Vec::new(), Some(extent));
        while let Some(Extent { first, run, .. }) = rest
            && let Some(((_, start), whole)) =
                self.pieces.range(..=(extent.salt, run.start)).next_back()
        {
            let skipped = ((run.start - *start) * BLOCK_BYTES) as u32;
            let len = u64::from(whole.len - skipped).min(run.bytes());
            parts.extend(placed(
                Piece { offset: whole.offset + skipped, len: len as u32, ..*whole },
                first,
            ));
            rest = extent.clip(first + len.div_ceil(BLOCK_BYTES), extent.end());
        }
        parts
    }

    fn build(&mut self, moment: &Moment<'_>, progress: Progress<'_>) -> Result<()> {
        let root = self.target.root();
        self.update(|txn| {
            let Inode { number, generation, links, parent, .. } = inodes::load(txn, root)?;
            let mut copy = Inode { number, generation, links, parent, ..moment.root.blank_copy() };
            self.fill(txn, &moment.root, &mut copy).and_then(|()| inodes::store(txn, &copy))
        })?;
        self.build_below(&moment.root, root, InodeFlags::empty(), progress)?;
        let Some(source) = &moment.snapshots_dir else { return Ok(()) };
        let dir = self.update(|txn| {
            let mut dir = Inode {
                flags: InodeFlags::SNAPSHOTS,
                links: 2,
                parent: root,
                ..source.blank_copy()
            };
            inodes::allocate(txn, &mut dir, inodes::Numbering::FREE)?;
            txn.header_mut().snapshots = dir.number.0.into();
            inodes::store(txn, &dir).map(|()| dir.number)
        })?;
        for top in &moment.snapshots {
            let copy = self.add(dir, top, InodeFlags::FROZEN)?;
            self.build_below(&top.inode, copy, InodeFlags::FROZEN, progress)?;
        }
        Ok(())
    }

    fn update<T>(&self, mut change: impl FnMut(&mut Transaction<'_>) -> Result<T>) -> Result<T> {
        self.target.disk.update(|txn| {
            txn.declare(Need::Overwrite);
            change(txn)
        })
    }

    fn build_below(
        &mut self,
        top: &Inode,
        copy: InodeNo,
        flags: InodeFlags,
        progress: Progress<'_>,
    ) -> Result<()> {
        let (mut walk, mut dirs) = (self.source.walk_below(top.clone()), vec![copy]);
        while let Some(visit) = walk.next()? {
            dirs.truncate(visit.depth + 1);
            dirs.push(self.add(dirs[visit.depth], &visit, flags)?);
            progress(0)?;
        }
        Ok(())
    }

    fn add(&mut self, dir: InodeNo, visit: &Visit, flags: InodeFlags) -> Result<InodeNo> {
        let source = &visit.inode;
        let copy = self.update(|txn| {
            let mut copy = source.blank_copy();
            match self.linked.get(&source.number) {
                Some(known) => copy = inodes::load(txn, *known)?,
                None => {
                    copy.flags |= flags;
                    inodes::allocate(txn, &mut copy, inodes::Numbering::FREE)?;
                    self.fill(txn, source, &mut copy)?;
                }
            }
            let mut dir = inodes::load(txn, dir)?;
            directory::attach_at(txn, &mut dir, visit.key, &visit.name, &mut copy)?;
            inodes::store(txn, &dir).and_then(|()| inodes::store(txn, &copy)).map(|()| copy.number)
        })?;
        self.linked.extend((source.links > 1 && !source.is_dir()).then_some((source.number, copy)));
        Ok(copy)
    }

    /// A draft has no journal, so a transaction can be as large as a file needs.
    fn fill(&self, txn: &mut Transaction<'_>, source: &Inode, copy: &mut Inode) -> Result<()> {
        for (name, value) in self.source.all_xattrs(source.number)? {
            xattrs::put(txn, self.target.hash, copy, &name, &value)?;
        }
        let mut parts =
            self.source.written_extents(source)?.into_iter().flat_map(|it| self.translate(it));
        parts.try_for_each(|extent| extents::replace(txn, copy, extent))
    }
}
