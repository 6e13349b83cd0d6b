//! Noticing that the image is no longer this writer's: that another has taken it over, or that it
//! has been deleted, replaced or cut.
//!
//! A newcomer changes the superblock before it reads the journal, and a sync looks at the
//! superblock after its flush. So either the newcomer sees the records, or the sync fails.

use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::{Duration, Instant};

use nix::errno::Errno;
use parking_lot::Mutex;

use super::{Store, read_superblocks};
use crate::device::Hosted;
use crate::error::{Error, Result};
use crate::format::{BLOCK_BYTES, Superblock};

/// Between syncs, the next check of the superblock is due after this many times as long as a check
/// takes.
const WORK_PER_LOOK: u32 = 200;

pub(super) struct Tenure {
    /// The first superblock that this writer wrote, and the sequence of the last.
    first: Superblock,
    sequence: AtomicU64,
    /// When to look next, and how long the last look took.
    schedule: Mutex<(Instant, Duration)>,
}

impl Store {
    pub(super) fn note_superblock(&self, written: &Superblock) {
        let begin = || Tenure {
            first: written.clone(),
            sequence: 0.into(),
            schedule: (Instant::now(), Duration::ZERO).into(),
        };
        self.tenure.get_or_init(begin).sequence.store(written.sequence, SeqCst);
    }

    /// Call this before writing anything. It is [`Store::ensure_writable`], and when a check is
    /// due, it also verifies that the image is still this writer's.
    pub fn ensure_ours(&self) -> Result<()> {
        self.ensure_writable()?;
        match self.tenure.get().filter(|_| self.device.hosted().is_some()) {
            Some(tenure) if Instant::now() >= tenure.schedule.lock().0 => self.verify_tenure(),
            _ => Ok(()),
        }
    }

    /// Checks the host file and the superblock now, and halts if the image is no longer this writer's.
    pub(super) fn verify_tenure(&self) -> Result<()> {
        self.ensure_not_halted()?;
        let (Some(tenure), Some(host)) = (self.tenure.get(), self.device.hosted()) else {
            return Ok(());
        };
        let started = Instant::now();
        if let Some(why) = self.find_loss(tenure, host)? {
            self.halt(why.clone());
            return Err(Error::refused(Errno::EIO, why));
        }
        // Go by the quicker of the last two checks, as the thread may have been preempted during one.
        let (mut schedule, took) = (tenure.schedule.lock(), started.elapsed());
        *schedule = (started + took.min(schedule.1) * WORK_PER_LOOK, took);
        Ok(())
    }

    fn find_loss(&self, tenure: &Tenure, host: &dyn Hosted) -> Result<Option<String>> {
        match host.ensure_intact() {
            Err(harm) if harm.raw_os_error().is_none() => return Ok(Some(harm.to_string())),
            outcome => outcome?,
        }
        if host.is_shared_between_machines() {
            host.forget_cached(2 * BLOCK_BYTES);
        }
        let (ours, sequence) = (&tenure.first, tenure.sequence.load(SeqCst));
        Ok(match Superblock::choose(&read_superblocks(&*self.device)?) {
            Ok(found) if found.uuid == ours.uuid && found.sequence >= sequence => {
                // Closing takes the holder's name out, and nothing else does.
                let is_ours = found.holder.is_none() || found.holder == ours.holder;
                let by = found.holder.map_or("another writer".to_owned(), |it| it.to_string());
                (found.epoch != ours.epoch || !is_ours)
                    .then(|| format!("{by} has taken the image over"))
            }
            _ => Some("the image was overwritten while in use".to_owned()),
        })
    }
}
