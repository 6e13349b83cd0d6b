//! What must not be taken for damage, and what cannot be checked at all.

use std::sync::Arc;

use crate::check::testbed::{self, check, sample, tamper};
use crate::check::{CheckOptions, repair};
use crate::device::{Device, MemoryDevice};
use crate::format::{BLOCK_SIZE, BlockNo, Superblock};
use crate::simulation::power::Recorder;

#[test]
fn orphans_and_a_journal_to_replay_are_no_damage() {
    let report = check(&sample::large().unwrap()).unwrap();
    assert!(report.is_clean() && report.orphans == 24 && !report.has_journal, "{report:#?}");
    let report = check(&sample::crashed().unwrap()).unwrap();
    assert!(report.is_clean() && report.has_journal, "{report:#?}");
}

#[test]
fn an_older_second_superblock_is_no_damage_but_a_foreign_one_is() {
    let image = sample::small().unwrap();
    let current = tamper::superblock(&image);
    let older = Superblock { sequence: current.sequence - 1, in_use: true, ..current };
    tamper::put(&image, BlockNo(1), &older.encode());
    assert!(check(&image).unwrap().is_clean());
    tamper::put(&image, BlockNo(1), &Superblock { uuid: [9; 16], ..older }.encode());
    assert_eq!(check(&image).unwrap().problems[0].object, "superblock 1");
}

#[test]
fn nothing_is_written_by_a_check_or_to_a_clean_image() {
    let (clean, damaged) = (sample::crashed().unwrap(), sample::small().unwrap());
    tamper::put(&damaged, tamper::superblock(&damaged).geometry.volume_header(), &[0; BLOCK_SIZE]);
    let [clean, damaged] = [clean, damaged].map(|image| Arc::new(Recorder::new(image)));
    let options = CheckOptions { data: true };
    assert!(repair(clean.clone(), &options, &()).unwrap().after.is_none());
    assert!(!crate::check::check(damaged.clone(), &options).unwrap().is_clean());
    assert_eq!((clean.position(), damaged.position()), (0, 0));
}

#[test]
fn what_is_no_whole_image_is_refused() {
    let (foreign, truncated) = (MemoryDevice::default(), sample::small().unwrap());
    tamper::put(&foreign, BlockNo(0), &[7; 3 * BLOCK_SIZE]);
    truncated.shorten(truncated.len() - 1).unwrap();
    for (image, cause) in [
        (MemoryDevice::default(), "empty"),
        (foreign, "not a satchel image"),
        (truncated, "truncated"),
    ] {
        for outcome in [check(&image).map(drop), testbed::repair(&image).map(drop)] {
            assert!(
                matches!(&outcome, Err(why) if why.to_string().contains(cause) && why.is_corrupt() == (cause == "truncated")),
                "{outcome:?}"
            );
        }
    }
}

#[test]
fn the_blocks_read_follow_what_is_used_and_not_the_volume() {
    let reads = [16 << 20, 1 << 50].map(|size| {
        let device = Arc::new(MemoryDevice::default());
        let volume = sample::format(device.clone(), size).unwrap();
        sample::add_variety(&volume).unwrap();
        volume.close().unwrap();
        let volume = crate::check::open(device, crate::store::Access::Inspect).unwrap();
        let strays = Default::default();
        assert!(
            crate::check::Survey::of_metadata(&volume, &strays, &()).unwrap().defects.0.is_empty()
        );
        volume.store().cache_use()
    });
    assert_eq!(reads[0], reads[1]);
}
