//! Power loss at every moment leaves a clean image, in a state that the volume really had and no
//! older than the last sync. Recovery is crashed too, and work goes on after it.

use std::ops::Range;

use fastrand::Rng;

use super::faults::Host;
use super::generate::Profile;
use super::harness::{Harness, SETTINGS, VERSION_1, examine};
use super::history::{Crash, History};
use super::model::Model;
use super::op::{Data, Op, create, truncate, write};
use super::power::Recorder;
use super::{Verdict, ensure, scale};
use crate::device::Barrier;
use crate::format::{Features, FileKind, Geometry};
use crate::volume::{Fallocate, RenameMode, XattrMode};

pub(super) const SMALL: Profile = Profile {
    paths: 8,
    file_blocks: 6,
    write_blocks: 3,
    xattr_bytes: 2500,
    upkeep: 15,
    wholesale: 6,
    largest_volume: 400,
    one_step: true,
};
/// How many crashes in a row a simulation goes through.
const MOST_CRASHES: u32 = 3;

/// A kind of flush that the code is made to go without.
#[derive(Clone, Copy, Debug)]
enum Omission {
    AtWork(Barrier),
    InRecovery(Barrier),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Format {
    Current,
    Version1,
    /// Version 1 until some opening, which may follow a crash.
    Upgraded,
    Layer,
}

pub(super) struct Simulation {
    format: Format,
    host: Host,
    rng: Rng,
    profile: Profile,
    /// Images drawn at each moment.
    draws: u32,
    /// One image in this many is recovered, worked on and crashed again.
    resume_one_in: u32,
    omission: Option<Omission>,
    /// Distinct images that passed, by the number of crashes behind them.
    passed: [u64; MOST_CRASHES as usize],
}

impl Simulation {
    pub fn new(seed: u64) -> Self {
        let (rng, passed) = (Rng::with_seed(seed), Default::default());
        Simulation {
            format: Format::Current,
            host: Host { is_remote: seed % 2 == 1, ..Host::default() },
            rng,
            profile: SMALL,
            draws: 2,
            resume_one_in: 100,
            omission: None,
            passed,
        }
    }

    pub fn states(&self) -> u64 {
        self.passed.iter().sum()
    }

    fn ignore(&self, recorder: &Recorder, recovering: bool) {
        recorder.ignore(match self.omission {
            Some(Omission::AtWork(barrier)) if !recovering => Some(barrier),
            Some(Omission::InRecovery(barrier)) if recovering => Some(barrier),
            _ => None,
        });
    }

    fn open(&self, recorder: Recorder, model: &Model, history: History) -> Verdict<Harness> {
        self.ignore(&recorder, true);
        let harness = Harness::open(recorder, model, history)?;
        self.ignore(&harness.device.recorder, false);
        harness.device.set_host(self.host);
        Ok(harness)
    }

    /// A harness whose recording starts from what `prepared` holds now.
    pub fn start(&self, prepared: &Harness) -> Verdict<Harness> {
        let mut history = History::default();
        history.push(&prepared.model, 0);
        self.open(Recorder::new(prepared.device.recorder.live().clone()), &prepared.model, history)
    }

    fn work(&mut self, harness: &mut Harness, ops: usize) -> Verdict {
        for _ in 0..ops {
            harness.run(&self.profile.next_op(&mut self.rng, &harness.model))?;
            let upgrades =
                self.format == Format::Upgraded && harness.volume().store().features() == VERSION_1;
            if self.rng.u8(..if upgrades { 20 } else { 60 }) == 0 {
                if self.rng.bool() {
                    harness.close()?;
                }
                self.ignore(&harness.device.recorder, true);
                if upgrades { harness.upgrade() } else { harness.reopen() }?;
                self.ignore(&harness.device.recorder, false);
            }
        }
        Ok(())
    }

    /// Crashes a finished recording at each of its moments.
    pub fn crash(&mut self, harness: &Harness, crashes_before: u32) -> Verdict {
        self.crash_within(harness, 0..usize::MAX, crashes_before)
    }

    pub fn crash_within(
        &mut self,
        harness: &Harness,
        span: Range<usize>,
        crashes_before: u32,
    ) -> Verdict {
        let history = harness.history.as_ref().expect("the harness was opened with a history");
        harness.device.recorder.for_each_moment(|moment| {
            let position = moment.position;
            if !span.contains(&position) {
                return Ok(());
            }
            let at = |error| format!("crash {} at {position}: {error}", crashes_before + 1);
            for _ in 0..self.draws {
                if let Some(image) = moment.lose_power(&mut self.rng) {
                    let recorder = Recorder::new(image);
                    self.judge(recorder, Crash::PowerLoss, history, position, crashes_before)
                        .map_err(at)?;
                    self.passed[crashes_before as usize] += 1;
                }
            }
            if self.resumes(crashes_before) {
                self.judge(moment.kill(), Crash::Kill, history, position, crashes_before)
                    .map_err(at)?;
            }
            Ok(())
        })
    }

    fn resumes(&mut self, crashes_before: u32) -> bool {
        crashes_before + 1 < MOST_CRASHES && self.rng.u32(..self.resume_one_in) == 0
    }

    fn judge(
        &mut self,
        left: Recorder,
        crash: Crash,
        history: &History,
        position: usize,
        crashes_before: u32,
    ) -> Verdict {
        let model = history.identify(&examine(left.live())?, crash, position)?;
        if crash == Crash::PowerLoss && !self.resumes(crashes_before) {
            return Ok(());
        }
        let mut harness = self.open(left, model, history.resumed(position))?;
        harness.ensure_agreement()?;
        self.work(&mut harness, 4)?;
        self.crash(&harness, crashes_before + 1)
    }

    /// A long random sequence, on a journal so small that it wraps and checkpoints all the time.
    fn random_trial(&mut self, ops: usize) -> Verdict {
        let journal_blocks = [4, 4, 4, 4, 6, 6, 16, 70][self.rng.usize(..8)];
        let features = match self.format {
            Format::Current | Format::Layer => Features::CURRENT,
            Format::Version1 | Format::Upgraded => VERSION_1,
        };
        let host = Host { lacks_fallocate: self.rng.u8(..4) == 0, ..Host::default() };
        let (total_blocks, file_blocks) = [(256, 6), (256, 24), (400, 6)][self.rng.usize(..3)];
        self.profile = Profile { file_blocks, upkeep: self.rng.u8(2..25), ..SMALL };
        let geometry = Geometry { total_blocks, journal_blocks };
        let mut prepared = match self.format {
            Format::Layer => Harness::with_random_bases(self.rng.u64(..), geometry)?
                .fork(host, geometry, SETTINGS)?,
            _ => Harness::format_with(features, host, geometry, SETTINGS)?,
        };
        if self.rng.u8(..4) == 0 {
            // Unwritten space fills the volume without making each image slow to read.
            let len = (prepared.volume().usage().available_blocks - 20) * 4096;
            let mode = Fallocate::Allocate { keep_size: true };
            prepared.run_all(&[
                Op::SetFlags(String::new(), Default::default()),
                create("ballast"),
                Op::Fallocate("ballast".into(), 1 << 30, len, mode),
            ])?;
        }
        let mut harness = self.start(&prepared)?;
        harness.device.set_host(host);
        self.work(&mut harness, ops)?;
        let is_old = harness.volume().store().features() == VERSION_1;
        ensure!(is_old == (self.format == Format::Version1), "its version is not as asked");
        harness.close()?;
        self.crash(&harness, 0)
    }
}

/// Most of these succeed in any order. `seed` makes each write differ from those before it.
fn small_set(seed: u64) -> Vec<Op> {
    let (a, b) = (|| "a".to_owned(), || "d/b".to_owned());
    vec![
        write("a", 4000, seed, 200),
        Op::Unlink(a()),
        Op::Sync,
        write("d/b", 4096, seed, 8192),
        Op::Rename { from: a(), to: b(), mode: RenameMode::Replace, whiteout: false },
        Op::Tidy,
        truncate("a", 100),
        Op::Copy { from: (a(), 0), to: (b(), 0), len: 8192, one_step: true },
        create("a"),
        Op::Link(b(), "c".into()),
        Op::Fallocate(b(), 0, 3 * 4096, Fallocate::ZeroRange { keep_size: false }),
        Op::SetXattr(b(), "user.x".into(), Data { seed, len: 1500 }, XattrMode::Set),
        Op::Open(a(), seed as usize % 3),
        Op::Checkpoint,
        Op::Clone("d".into(), "e".into()),
        Op::CreateSnapshot("new".into()),
        Op::DeleteSnapshot("old".into()),
        Op::RestoreSnapshot("old".into()),
        Op::Compact,
        Op::Compress,
    ]
}

/// Every sequence of `length` of the first `choices` operations, and with that every shorter one.
fn crash_all_sequences(choices: usize, length: u32) -> Verdict<u64> {
    let mut prepared =
        Harness::format(Geometry { total_blocks: 256, journal_blocks: 4 }, SETTINGS)?;
    let directory = Op::Create("d".into(), FileKind::Directory, 0o755);
    prepared.run_all(&[directory, create("a"), write("a", 0, 7, 9000), create("d/b")])?;
    prepared.run_all(&[
        write("d/b", 0, 8, 50),
        Op::CreateSnapshot("old".into()),
        write("a", 0, 9, 8192),
    ])?;
    prepared.close()?;
    let mut simulation = Simulation::new(0);
    for number in 0..choices.pow(length) {
        let pick = |place: u32| {
            small_set(u64::from(place) + 1).swap_remove(number / choices.pow(place) % choices)
        };
        let ops: Vec<Op> = (0..length).map(pick).collect();
        let mut harness = simulation.start(&prepared)?;
        harness.run_all(&ops)?;
        simulation.crash(&harness, 0).map_err(|error| format!("{ops:?}: {error}"))?;
    }
    Ok(simulation.states())
}

#[test]
fn every_short_sequence_survives_power_loss() {
    let all = small_set(0).len();
    let choices = scale("SATCHEL_CRASH_CHOICES", 5).min(all as u64) as usize;
    let states = [(all, 2), (choices, 3)].map(|(choices, length)| {
        crash_all_sequences(choices, length).unwrap_or_else(|why| panic!("{why}"))
    });
    println!("{} crash states of short sequences passed", states.iter().sum::<u64>());
}

fn crash_random_sequences(format: Format, wanted: u64) {
    let (mut seed, mut passed) = (scale("SATCHEL_CRASH_SEED", 0), [0; MOST_CRASHES as usize]);
    while passed.iter().sum::<u64>() < wanted {
        let mut simulation = Simulation { format, ..Simulation::new(seed) };
        simulation.random_trial(150).unwrap_or_else(|why| panic!("seed {seed}: {why}"));
        passed.iter_mut().zip(simulation.passed).for_each(|(sum, count)| *sum += count);
        seed += 1;
        if seed % 50 == 0 {
            println!("{format:?}: {} crash states so far", passed.iter().sum::<u64>());
        }
    }
    println!(
        "{format:?}: {} crash states passed; after 1, 2, 3 crashes: {passed:?}",
        passed.iter().sum::<u64>()
    );
    assert!(passed.iter().all(|count| *count > 0), "recovery was never crashed");
}

#[test]
fn long_random_sequences_survive_power_loss() {
    crash_random_sequences(Format::Current, scale("SATCHEL_CRASH_STATES", 6000));
}

#[test]
fn version_1_survives_power_loss() {
    crash_random_sequences(Format::Version1, scale("SATCHEL_OLD_CRASH_STATES", 2000));
}

#[test]
fn upgrading_survives_power_loss() {
    crash_random_sequences(Format::Upgraded, scale("SATCHEL_OLD_CRASH_STATES", 2000));
}

#[test]
fn layers_survive_power_loss() {
    crash_random_sequences(Format::Layer, scale("SATCHEL_OLD_CRASH_STATES", 2000));
}

#[test]
fn the_simulator_notices_each_missing_flush() {
    use Barrier::*;
    let at_work = [Commit, BeforeHomes, AfterHomes, Superblock].map(Omission::AtWork);
    let in_recovery = [BeforeHomes, AfterHomes, Superblock].map(Omission::InRecovery);
    for omission in at_work.into_iter().chain(in_recovery) {
        let simulation = |seed, omission| {
            Simulation { omission, resume_one_in: 50, ..Simulation::new(seed) }.random_trial(100)
        };
        let (seed, why) = (0..100)
            .find_map(|seed| Some((seed, simulation(seed, Some(omission)).err()?)))
            .unwrap_or_else(|| panic!("nothing broke without {omission:?}"));
        println!("without {omission:?}, seed {seed}: {why:.200}", why = why.to_string());
        simulation(seed, None).unwrap_or_else(|why| panic!("seed {seed} fails as it is: {why}"));
    }
}
