//! A repair that loses power at any write, and is run again, ends as one that did not.

use std::collections::BTreeMap;
use std::sync::Arc;

use fastrand::Rng;

use super::damage::{Sort, targets};
use crate::check::CheckOptions;
use crate::check::testbed::contents::{Contents, File};
use crate::check::testbed::{read, repair, sample, tamper};
use crate::device::MemoryDevice;
use crate::format::{BLOCK_SIZE, BlockKind, BlockNo};
use crate::simulation::power::Recorder;

/// The name of a nameless file may depend on what the first repair knew, but its contents may not.
fn outcome(contents: Contents) -> BTreeMap<Vec<u8>, File> {
    let rename = |(path, file): (Vec<u8>, File)| match path.starts_with(b"/lost+found/") {
        true => (file.number.to_string().into_bytes(), file),
        false => (path, file),
    };
    contents.files.into_iter().map(rename).collect()
}

/// Returns how many crash states were tried.
fn interrupt_everywhere(sound: &MemoryDevice, lost: &[BlockNo], rng: &mut Rng) -> u32 {
    let image = sound.clone();
    lost.iter().for_each(|at| tamper::put(&image, *at, &[0; BLOCK_SIZE]));
    let recorder = Arc::new(Recorder::new(image));
    crate::check::repair(recorder.clone(), &CheckOptions { data: true }, &()).unwrap();
    let (original, expected) = (read(sound).unwrap(), outcome(read(recorder.live()).unwrap()));
    let mut states = 0;
    let visited = recorder.for_each_moment(|moment| {
        let after_power_loss = rng.bool().then(|| moment.lose_power(rng)).flatten();
        let image = after_power_loss.unwrap_or_else(|| moment.kill().live().clone());
        states += 1;
        // Whoever reads the image before the second repair gets no wrong data either.
        for (path, file) in read(&image).unwrap_or_default().files {
            if let Some(was) = original.files.get(&path).filter(|was| **was != file) {
                assert!(was.data == file.data, "{}", path.escape_ascii());
            }
        }
        if outcome(read(&repair(&image).unwrap().0).unwrap()) != expected {
            return Err(moment.position);
        }
        Ok(())
    });
    assert_eq!(visited, Ok(()), "after losing {lost:?}");
    states
}

#[test]
fn repair_survives_a_power_loss_or_a_kill_at_any_write() {
    let (sound, mut rng) = (sample::large().unwrap(), Rng::with_seed(6));
    let all = targets(&sound);
    let first_of_each: BTreeMap<_, _> = all.iter().rev().map(|it| (it.1, it.0)).collect();
    let table = |kind| first_of_each[&Sort::Table(kind)];
    let mut cases: Vec<_> = first_of_each.values().map(|at| vec![*at]).collect();
    cases
        .push([BlockKind::VolumeHeader, BlockKind::Bitmap, BlockKind::Summary].map(table).to_vec());
    cases.push([BlockKind::VolumeHeader, BlockKind::Inodes].map(table).to_vec());
    let states: u32 = cases
        .iter()
        .map(|lost| interrupt_everywhere(&sound, lost, &mut rng))
        .inspect(|states| println!("{states} states"))
        .sum();
    println!("{states} crash states in {} repairs", cases.len());
}
