//! The power-loss simulator.
//!
//! A [`Recorder`] is a device that logs every change. Afterwards, each [`Moment`] of that log yields
//! the images that a power loss could have left: each change since the last flush is kept, dropped
//! or torn by sector, in any order. Punches and changes of length count as writes.

use std::collections::HashSet;
use std::io;
use std::ops::Range;
use std::sync::Arc;

use fastrand::Rng;
use parking_lot::Mutex;

use crate::device::{Barrier, Device, MemoryDevice, Offset};
use crate::format::{BLOCK_BYTES, BLOCK_SIZE, BlockNo};

const SECTOR: u64 = 512;

#[derive(Clone)]
enum Change {
    Write(Offset, Arc<[u8]>),
    Punch(Range<u64>),
    Lengthen(u64),
    Shorten(u64),
}

#[derive(Clone)]
enum Event {
    Change(Change),
    Flush,
    /// See [`Recorder::note_promise`].
    Promise,
}

/// What becomes of a change that is not dropped.
#[derive(Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
enum Fate {
    Kept,
    /// Bit `n % 64` says whether the change's `n`-th sector is kept.
    Torn(u64),
}

impl Change {
    fn bytes(&self) -> Range<u64> {
        match self {
            Change::Write(at, data) => at.0..at.0 + data.len() as u64,
            Change::Punch(range) => range.clone(),
            Change::Lengthen(_) | Change::Shorten(_) => 0..0,
        }
    }

    fn sectors(&self) -> Range<u64> {
        self.bytes().start / SECTOR..self.bytes().end.div_ceil(SECTOR)
    }

    fn apply(&self, image: &MemoryDevice, fate: Fate) {
        let whole = self.bytes();
        let apply_part = |part: Range<u64>| {
            let (at, len) = (Offset(part.start), part.end - part.start);
            match self {
                Change::Write(start, data) => {
                    image.write(at, &data[(at.0 - start.0) as usize..][..len as usize])
                }
                Change::Punch(_) => image.punch(at, len),
                Change::Lengthen(len) => image.reserve(Offset(0), *len).map(drop),
                Change::Shorten(len) => image.shorten(*len),
            }
            .expect("memory never fails")
        };
        let Fate::Torn(mask) = fate else { return apply_part(whole) };
        for (_, sector) in self.sectors().enumerate().filter(|(n, _)| mask >> (n % 64) & 1 != 0) {
            apply_part(whole.start.max(sector * SECTOR)..whole.end.min((sector + 1) * SECTOR));
        }
    }

    /// Keeps some sectors and loses others, if there are several.
    fn tear(&self, rng: &mut Rng) -> Fate {
        match self.sectors().count().min(64) {
            0 | 1 => Fate::Kept,
            count => Fate::Torn(rng.u64(1..u64::MAX >> (64 - count))),
        }
    }
}

pub(crate) struct Recorder {
    start: MemoryDevice,
    live: MemoryDevice,
    log: Mutex<Vec<Event>>,
    ignored: Mutex<Option<Barrier>>,
}

impl Recorder {
    /// Starts from an image that is wholly durable.
    pub fn new(image: MemoryDevice) -> Self {
        Recorder { live: image.clone(), start: image, log: Mutex::default(), ignored: None.into() }
    }

    /// The image as reads see it now.
    pub fn live(&self) -> &MemoryDevice {
        &self.live
    }

    /// The [`Moment::position`] of the present.
    pub fn position(&self) -> usize {
        self.log.lock().len()
    }

    /// Makes flushes of one kind do nothing from now on, as if the code lacked them.
    pub fn ignore(&self, barrier: Option<Barrier>) {
        *self.ignored.lock() = barrier;
    }

    /// Says that more is expected of a crash from now on, so that images are worth trying again.
    pub fn note_promise(&self) {
        self.log.lock().push(Event::Promise);
    }

    /// Visits the moment after each event so far, until `visit` fails.
    pub fn for_each_moment<E>(
        &self,
        mut visit: impl FnMut(&mut Moment) -> Result<(), E>,
    ) -> Result<(), E> {
        let log = self.log.lock().clone();
        let (pending, tried) = Default::default();
        let mut moment = Moment { position: 0, durable: self.start.clone(), pending, tried };
        for event in log {
            moment.position += 1;
            match event {
                Event::Change(change) => moment.pending.push(change),
                Event::Flush => {
                    moment.pending.drain(..).for_each(|it| it.apply(&moment.durable, Fate::Kept));
                    moment.tried.clear();
                }
                Event::Promise => moment.tried.clear(),
            }
            visit(&mut moment)?;
        }
        Ok(())
    }

    /// The image as it would be if the disk had dropped one block of one write, and said nothing.
    pub fn with_one_write_lost(&self, rng: &mut Rng) -> MemoryDevice {
        let (log, image) = (self.log.lock(), self.start.clone());
        let changes = || {
            log.iter()
                .filter_map(|it| if let Event::Change(change) = it { Some(change) } else { None })
        };
        let writes = changes().enumerate().filter(|(_, it)| matches!(it, Change::Write(..)));
        // Only the last write to a block can be missed, and most of those come late.
        let writes: Vec<usize> = writes.map(|(index, _)| index).collect();
        let from_end = rng.usize(1..=writes.len());
        let victim = writes[writes.len() - rng.usize(1..=from_end)];
        for (index, change) in changes().enumerate() {
            let mut old = [0; BLOCK_SIZE];
            let lost =
                (index == victim).then(|| rng.u64(change.bytes()) / BLOCK_BYTES).map(BlockNo);
            lost.inspect(|at| image.read(at.offset(), &mut old).expect("memory never fails"));
            change.apply(&image, Fate::Kept);
            lost.inspect(|at| image.write(at.offset(), &old).expect("memory never fails"));
        }
        image
    }

    fn record(&self, change: Change) -> io::Result<()> {
        let mut log = self.log.lock();
        change.apply(&self.live, Fate::Kept);
        log.push(Event::Change(change));
        Ok(())
    }
}

impl Device for Recorder {
    fn base(&self) -> Option<std::sync::Arc<dyn Device>> {
        self.live.base()
    }

    fn read(&self, at: Offset, buf: &mut [u8]) -> io::Result<()> {
        self.live.read(at, buf)
    }

    fn write(&self, at: Offset, data: &[u8]) -> io::Result<()> {
        self.record(Change::Write(at, data.into()))
    }

    fn flush(&self, barrier: Barrier) -> io::Result<()> {
        if *self.ignored.lock() != Some(barrier) {
            self.log.lock().push(Event::Flush);
        }
        Ok(())
    }

    fn len(&self) -> u64 {
        self.live.len()
    }

    fn shorten(&self, len: u64) -> io::Result<()> {
        self.record(Change::Shorten(len))
    }

    fn punch(&self, at: Offset, len: u64) -> io::Result<()> {
        self.record(Change::Punch(at.0..at.0 + len))
    }

    fn reserve(&self, at: Offset, len: u64) -> io::Result<bool> {
        if at.0 + len > self.len() {
            self.record(Change::Lengthen(at.0 + len))?;
        }
        Ok(true)
    }
}

/// A point in a recording.
pub(crate) struct Moment {
    /// How many events have happened.
    pub position: usize,
    durable: MemoryDevice,
    pending: Vec<Change>,
    tried: HashSet<Vec<(usize, Fate)>>,
}

impl Moment {
    /// An image that losing power now could leave, or `None` if the draw repeats an earlier one.
    pub fn lose_power(&mut self, rng: &mut Rng) -> Option<MemoryDevice> {
        let mut survivors = self.draw(rng);
        if !self.tried.insert(survivors.clone()) {
            return None;
        }
        if rng.bool() {
            rng.shuffle(&mut survivors);
        }
        let image = self.durable.clone();
        survivors.into_iter().for_each(|(index, fate)| self.pending[index].apply(&image, fate));
        Some(image)
    }

    /// What killing the process now leaves: every change is there, but no more durable than it was.
    pub fn kill(&self) -> Recorder {
        let recorder = Recorder::new(self.durable.clone());
        for change in &self.pending {
            recorder.record(change.clone()).expect("memory never fails");
        }
        recorder
    }

    /// Even odds would hardly ever keep a long chain of records, so the odds are drawn too.
    fn draw(&self, rng: &mut Rng) -> Vec<(usize, Fate)> {
        let count = self.pending.len();
        let victim = rng.usize(..count.max(1));
        let (percent_before, percent_after) =
            [(100, 100), (100, 50), (0, 100), (0, 0), (90, 90), (50, 50), (20, 20)][rng.usize(..7)];
        let fate_of = |index: usize| {
            let percent = if index < victim { percent_before } else { percent_after };
            if index != victim && rng.u8(..100) < percent {
                return Some((index, Fate::Kept));
            }
            let is_spared = index != victim && percent == 0;
            match rng.u8(..4) {
                0 if index == victim => Some((index, Fate::Kept)),
                1 if !is_spared => Some((index, self.pending[index].tear(rng))),
                _ => None,
            }
        };
        (0..count).filter_map(fate_of).collect()
    }
}
