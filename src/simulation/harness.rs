//! A volume and the model, driven side by side.

use std::sync::Arc;

use fastrand::Rng;
use nix::errno::Errno;

use super::crashes::SMALL;
use super::faults::{FaultyDevice, Host};
use super::generate::Profile;
use super::history::{Crash, History};
use super::model::Model;
use super::op::{OWNER, Op, SLOTS, Subject};
use super::power::Recorder;
use super::tree_state::TreeState;
use super::{Verdict, ensure};
use crate::check::{CheckOptions, check};
use crate::device::{Device, MemoryDevice};
use crate::error::Error;
use crate::format::{Features, FileKind, Geometry, InodeFlags, Timestamp};
use crate::store::Access;
use crate::volume::{Blueprint, Settings, Volume};

/// With the smallest cache and no background thread.
pub(super) const SETTINGS: Settings = Settings {
    cache_bytes: 0,
    commit_interval: None,
    fixed_time: Some(Timestamp { seconds: 1_000_000, nanos: 1 }),
};

pub(super) const VERSION_1: Features = Features::empty();

pub(super) fn blueprint(geometry: Geometry) -> Blueprint {
    Blueprint {
        geometry,
        features: Features::CURRENT,
        uuid: [7; 16],
        hash_key: [0; 16],
        label: Vec::new(),
        inode_limit: 0,
        preallocated: false,
        owner: OWNER,
        is_draft: false,
        base: None,
    }
}

/// Fails unless `check` finds nothing wrong, file data included.
pub(super) fn ensure_clean(device: Arc<dyn Device>) -> Verdict {
    let report = check(device, &CheckOptions { data: true })?;
    ensure!(report.is_clean(), "check finds {:?}", report.problems);
    Ok(())
}

/// Checks an image without writing to it, and reads all of it.
pub(super) fn examine(image: &MemoryDevice) -> Verdict<TreeState> {
    let device = Arc::new(image.clone());
    let state = TreeState::of(&Volume::open(device.clone(), Access::Read, SETTINGS)?, &[])?;
    ensure_clean(device).map(|()| state)
}

pub(super) struct Harness {
    pub device: Arc<FaultyDevice>,
    pub subject: Subject,
    pub model: Model,
    /// Kept only if it is asked for, as it costs a copy of the tree's state for each operation.
    pub history: Option<History>,
    pub settings: Settings,
}

impl Harness {
    pub fn format(geometry: Geometry, settings: Settings) -> Verdict<Harness> {
        Self::format_with(Features::CURRENT, Host::default(), geometry, settings)
    }

    pub fn format_with(
        features: Features,
        host: Host,
        geometry: Geometry,
        settings: Settings,
    ) -> Verdict<Harness> {
        let device = Arc::new(FaultyDevice::new(Recorder::new(MemoryDevice::default())));
        device.set_host(host);
        let volume = Volume::format(
            device.clone(),
            &Blueprint { features, ..blueprint(geometry) },
            settings,
        )?;
        let model = Model::new(volume.now());
        let subject = Subject { volume, slots: [None; SLOTS] };
        Ok(Harness { device, subject, model, history: None, settings })
    }

    /// A layer on a base, both with some random contents.
    pub fn with_random_bases(seed: u64, geometry: Geometry) -> Verdict<Harness> {
        let (mut rng, mut harness) = (Rng::with_seed(seed), Self::format(geometry, SETTINGS)?);
        let profile = Profile { largest_volume: geometry.total_blocks, ..SMALL };
        for step in 0..120 {
            if step == 80 {
                harness = harness.fork(Host::default(), geometry, SETTINGS)?;
            }
            harness.run(&profile.next_op(&mut rng, &harness.model))?;
        }
        Ok(harness)
    }

    /// Closes and seals this one, and goes on in a layer over it.
    pub fn fork(mut self, host: Host, geometry: Geometry, settings: Settings) -> Verdict<Harness> {
        self.close()?;
        let base = Arc::new(self.device.recorder.live().clone());
        Volume::set_sealed(base.clone(), true, SETTINGS)?;
        let layer = Blueprint::layer_on(
            &Volume::open(base.clone(), Access::Read, SETTINGS)?,
            b"base".to_vec(),
        )?;
        let device = Arc::new(FaultyDevice::new(Recorder::new(MemoryDevice::on(base))));
        device.set_host(host);
        Volume::format(device.clone(), &Blueprint { geometry, uuid: [8; 16], ..layer }, settings)?
            .close()?;
        let (subject, model, settings) = Self::mount(&device, &self.model, settings)?;
        Ok(Harness { device, subject, model, history: None, settings })
    }

    /// Fails unless a duplicate is clean, holds the same, and is no layer.
    pub fn ensure_duplicate_agrees(&self) -> Verdict {
        let copy = Arc::new(MemoryDevice::default());
        match self.volume().duplicate(copy.clone(), &mut |_| Ok(())) {
            Err(error) if error.is(Errno::EBUSY) => Ok(()),
            made => made
                .map_err(Into::into)
                .and_then(|()| examine(&copy)?.ensure_is(&self.model.closed().state())),
        }
    }

    /// Opens an image that is in the state `model`, or could be in any of `history`.
    pub fn open(recorder: Recorder, model: &Model, history: History) -> Verdict<Harness> {
        let device = Arc::new(FaultyDevice::new(recorder));
        let (subject, model, settings) = Self::mount(&device, model, SETTINGS)?;
        let mut harness = Harness { device, subject, model, history: Some(history), settings };
        harness.note_state(0);
        harness.promise(Crash::PowerLoss);
        Ok(harness)
    }

    /// Each opening is a second later than the last, so that changes of time show.
    fn mount(
        device: &Arc<FaultyDevice>,
        model: &Model,
        settings: Settings,
    ) -> Result<(Subject, Model, Settings), Error> {
        let mut model = model.closed();
        model.now.seconds += 1;
        let settings = Settings { fixed_time: Some(model.now), ..settings };
        let volume = Volume::open(device.clone(), Access::Write, settings)?;
        Ok((Subject { volume, slots: [None; SLOTS] }, model, settings))
    }

    pub fn volume(&self) -> &Volume {
        &self.subject.volume
    }

    /// Opens the image again. Without [`Harness::close`] first, that is like a kill.
    pub fn reopen(&mut self) -> Result<(), Error> {
        (self.subject, self.model, self.settings) =
            Self::mount(&self.device, &self.model, self.settings)?;
        self.promise(Crash::PowerLoss);
        Ok(())
    }

    /// Like [`Harness::reopen`], with an upgrade in between.
    pub fn upgrade(&mut self) -> Result<(), Error> {
        Volume::upgrade(self.device.clone(), self.settings)?;
        self.reopen()
    }

    pub fn close(&mut self) -> Result<(), Error> {
        self.volume().close().map(|()| self.promise(Crash::PowerLoss))
    }

    fn note_state(&mut self, from: usize) {
        if let Some(history) = &mut self.history {
            history.push(&self.model, from.min(self.device.recorder.position()));
        }
    }

    fn promise(&mut self, crash: Crash) {
        if crash == Crash::PowerLoss {
            self.device.recorder.note_promise();
        }
        if let Some(history) = &mut self.history {
            history.promise(crash, self.device.recorder.position());
        }
    }

    /// Fails if the volume and the model disagree on the outcome. The volume alone may fail for
    /// lack of room or a device's fault, and that error is returned.
    pub fn run(&mut self, op: &Op) -> Verdict<Option<Error>> {
        self.run_unnamed(&mut op.clone()).map_err(|error| format!("{op:?}: {error}").into())
    }

    /// Like [`Harness::run`], where nothing may go wrong.
    pub fn run_all<'o>(&mut self, ops: impl IntoIterator<Item = &'o Op>) -> Verdict {
        ops.into_iter().try_for_each(|op| match self.run(op)? {
            Some(error) => Err(format!("{op:?}: {error}").into()),
            None => Ok(()),
        })
    }

    fn run_unnamed(&mut self, op: &mut Op) -> Verdict<Option<Error>> {
        let (from, failures) = (self.device.recorder.position() + 1, self.device.failures());
        let transactions = self.volume().store().counters.transactions.get();
        let outcome = self.subject.perform(op);
        let transactions = self.volume().store().counters.transactions.get() - transactions;
        let mut stages = Vec::new();
        if transactions + u64::from(outcome.is_err()) > 1 {
            stages = self.model.stages(op, self.volume().largest_write_at(0) as u64);
        }
        if let Some(history) = &mut self.history {
            stages.iter().for_each(|stage| history.push(stage, from));
        }
        let is_excused = |error: &Error| {
            error.is(Errno::ENOSPC)
                || self.device.failures() > failures && matches!(error, Error::Io(_))
                || self.volume().store().halted().is_some()
        };
        let mishap = match (outcome, self.model.after(op)) {
            (Ok(()), Ok(next)) => {
                self.model = next;
                None
            }
            (Err(error), Err(errno)) if error.is(errno) && transactions == 0 => return Ok(None),
            // A write to an append-only file is refused only at the first step that changes its bytes.
            (Err(error), Err(errno)) if error.is(errno) && matches!(op, Op::Write(..)) => {
                self.adopt_one_of(stages)?;
                None
            }
            (Err(error), _) if is_excused(&error) => {
                if transactions > 0 && !stages.is_empty() {
                    // Stages that wrote only zeros look alike, but a write makes one per transaction.
                    if matches!(op, Op::Write(..)) {
                        stages.drain(..stages.len().min(transactions as usize) - 1);
                    }
                    self.adopt_one_of(stages)?;
                }
                Some(error)
            }
            (outcome, expected) => {
                return Err(format!("{outcome:?} instead of {:?}", expected.map(drop)).into());
            }
        };
        self.note_state(from);
        let is_synced = matches!(op, Op::Sync) && mishap.is_none();
        self.promise(if is_synced { Crash::PowerLoss } else { Crash::Kill });
        Ok(mishap)
    }

    /// Finds out how far an operation got before it failed.
    fn adopt_one_of(&mut self, stages: Vec<Model>) -> Verdict {
        let found =
            self.device.without_faults(|| TreeState::of(self.volume(), &self.subject.slots))?;
        if let Some(stage) = stages.into_iter().find(|stage| stage.state() == found) {
            self.model = stage;
        }
        found.ensure_is(&self.model.state())
    }

    pub fn ensure_agreement(&self) -> Verdict {
        TreeState::of(self.volume(), &self.subject.slots)?.ensure_is(&self.model.state())
    }

    /// Fails unless a copy of the image, taken now, is clean and holds all that was done.
    pub fn ensure_copy_agrees(&self) -> Verdict {
        examine(self.device.recorder.live())?.ensure_is(&self.model.closed().state())
    }

    /// Deletes everything, and fails unless no more is then in use than on a new volume.
    pub fn ensure_no_leaks(&mut self) -> Verdict {
        let mut ops: Vec<Op> = (0..SLOTS).map(Op::Close).collect();
        ops.extend(self.model.snapshots().cloned().map(Op::DeleteSnapshot));
        let model = self.model.closed();
        let mut paths = model.paths();
        paths.retain(|(_, node)| !node.flags.contains(InodeFlags::FROZEN));
        let flagged = paths.iter().filter(|(_, node)| !node.flags.is_empty());
        ops.extend(flagged.map(|(path, _)| Op::SetFlags(path.clone(), InodeFlags::empty())));
        ops.extend(paths.drain(1..).rev().map(|(path, node)| match node.kind {
            FileKind::Directory => Op::RemoveDir(path),
            _ => Op::Unlink(path),
        }));
        self.run_all(&ops)?;
        let (root, node) = &paths[0];
        for op in node.xattrs.keys().map(|name| Op::RemoveXattr(root.clone(), name.clone())) {
            // Unlike deleting a file, this is not promised to work on a full host.
            if self.run(&op)?.is_some() {
                self.device.set_room(None);
                self.run_all([&op])?;
                self.device.set_room(Some(0));
            }
        }
        let usage = self.volume().usage();
        let counts = (usage.used_blocks, usage.used_inodes, usage.shared_blocks);
        ensure!(counts == (1, 1, 0), "an emptied volume has {usage:?}");
        self.ensure_copy_agrees()
    }
}
