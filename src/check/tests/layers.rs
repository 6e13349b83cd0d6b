//! Damage to a layer, and to its base.

use std::sync::Arc;

use fastrand::Rng;
use zerocopy::IntoBytes;

use crate::check::CheckOptions;
use crate::check::testbed::{check, exercise, read, repair, sample, tamper};
use crate::device::{Device, MemoryDevice, Offset};
use crate::format::{BLOCK_SIZE, Checksummer};

fn bytes_of(device: &dyn Device) -> Vec<u8> {
    let mut bytes = vec![0; device.len() as usize];
    device.read(Offset(0), &mut bytes).unwrap();
    bytes
}

#[test]
fn the_loss_of_any_block_of_a_layer_is_repaired_without_writing_to_the_base() {
    let layer = sample::layer().unwrap();
    let (base, sound) = (bytes_of(&*layer.base().unwrap()), read(&layer).unwrap());
    assert!(check(&layer).unwrap().is_clean() && sound.errors.is_empty());
    for (at, _) in tamper::used_blocks(&layer) {
        let damaged = layer.clone();
        tamper::put(&damaged, at, &[0; BLOCK_SIZE]);
        let kept = read(&repair(&damaged).unwrap().0).unwrap();
        assert!(kept.files.len() * 10 > sound.files.len() * 9, "block {at}");
    }
    assert!(bytes_of(&*layer.base().unwrap()) == base);
}

#[test]
fn forged_layers_are_refused_or_repaired() {
    let (layer, mut rng) = (sample::layer().unwrap(), Rng::with_seed(1));
    let checksummer = Checksummer::of_volume(&tamper::superblock(&layer).uuid);
    let metadata: Vec<_> =
        tamper::used_blocks(&layer).into_iter().filter(|it| it.1.is_some()).collect();
    for _ in 0..60 {
        let forged = layer.clone();
        tamper::forge(&forged, checksummer, metadata[rng.usize(..metadata.len())].0, |block| {
            let set = block.as_mut_bytes()[32..].iter_mut().filter(|byte| **byte != 0);
            rng.choice(set.collect::<Vec<_>>())
                .into_iter()
                .for_each(|byte| *byte ^= 1 << rng.u8(..3));
        });
        exercise(&forged);
    }
}

#[test]
fn damage_in_a_base_is_reported_as_its_own_and_left_alone() {
    let layer = sample::layer().unwrap();
    let base = Arc::new(MemoryDevice::default());
    base.write(Offset(0), &bytes_of(&*layer.base().unwrap())).unwrap();
    let (at, _) = tamper::used_blocks(&base).into_iter().find(|it| it.1.is_none()).unwrap();
    tamper::put(&base, at, b"rot");
    let (damaged, own) = (Arc::new(MemoryDevice::on(base)), bytes_of(&layer));
    damaged.write(Offset(0), &own).unwrap();
    let repair = crate::check::repair(damaged.clone(), &CheckOptions { data: true }, &()).unwrap();
    let problems = repair.before.problems;
    assert!(
        !problems.is_empty() && problems.iter().all(|it| it.what.starts_with("in the base base: "))
    );
    assert!(repair.after.is_none() && bytes_of(&*damaged) == own);
}
