//! Copying into a volume under power loss.

use std::sync::Arc;

use super::image::{Clash, ImageSink};
use super::measure::Unobserved;
use super::{FileInfo, Sink};
use crate::Image;
use crate::check::{CheckOptions, check};
use crate::device::MemoryDevice;
use crate::format::{FileKind, Timestamp};
use crate::simulation::power::Recorder;
use crate::store::Access;
use crate::volume::{Blueprint, Owner, Settings, Volume};

const OLD: &[u8] = &[b'o'; 5000];
/// Inline, batched and too long for a batch. The first two replace a file.
const SIZES: [usize; 9] = [9000, 300_000, 0, 100, 4096, 5000, 12_000, 1, 300_000];
const REPLACED: usize = 2;

fn contents(index: usize) -> Vec<u8> {
    vec![b'a' + index as u8; SIZES[index]]
}

#[test]
fn a_power_loss_leaves_each_file_old_or_whole() {
    let settings = Settings { commit_interval: None, ..Default::default() };
    let start = Arc::new(MemoryDevice::default());
    let blueprint = Blueprint::new(8 << 20).unwrap();
    let image = Image::of(Volume::format(start.clone(), &blueprint, settings).unwrap());
    image.create_dir("dir").unwrap();
    (0..REPLACED).for_each(|index| image.write(format!("dir/{index}"), OLD).unwrap());
    image.close().unwrap();

    let recorder = Arc::new(Recorder::new((*start).clone()));
    let volume = Volume::open(recorder.clone(), Access::Write, settings).unwrap();
    let (top, owner) = ((volume.root(), &b"dir"[..]), Owner::default());
    let mut sink = ImageSink::new(&volume, top, Clash::Refuse, owner, &Unobserved);
    for (index, size) in SIZES.into_iter().enumerate() {
        let mut info = FileInfo::new(FileKind::File, 0o600, owner, Timestamp::default());
        info.size = size as u64;
        info.push_data(0..info.size);
        let mut read = |offset: u64, buf: &mut [u8]| {
            buf.copy_from_slice(&contents(index)[offset as usize..][..buf.len()]);
            Ok(())
        };
        sink.add(index.to_string().as_bytes(), &info, &mut read).unwrap();
    }
    sink.finish().unwrap();
    volume.close().unwrap();

    let (mut rng, mut counts_seen) =
        (fastrand::Rng::with_seed(1), std::collections::BTreeSet::new());
    let visited = recorder.for_each_moment(|moment| {
        for crashed in (0..8).filter_map(|_| moment.lose_power(&mut rng)).map(Arc::new) {
            assert!(check(crashed.clone(), &CheckOptions { data: true })?.is_clean());
            let image = Image::of(Volume::open(crashed, Access::Write, settings)?);
            let is_new = |index: &usize| match image.read(format!("dir/{index}")) {
                Ok(found) if found == contents(*index) => true,
                found => {
                    assert_eq!(found.ok().as_deref(), (*index < REPLACED).then_some(OLD));
                    false
                }
            };
            counts_seen.insert((0..SIZES.len()).filter(is_new).count());
        }
        Ok::<(), crate::Error>(())
    });
    visited.unwrap();
    assert!(counts_seen.len() > 2 && counts_seen.contains(&SIZES.len()), "{counts_seen:?}");
}
