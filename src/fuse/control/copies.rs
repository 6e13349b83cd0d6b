//! Live copies. The daemon writes to a file that the command has open, and the command keeps asking
//! how far that has got: it could not be killed while it waited for one long answer.

use std::collections::VecDeque;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use nix::errno::Errno;
use parking_lot::{Condvar, Mutex};

use super::{CopyState, not_the_owner, verdict_of};
use crate::device::FileOptions;
use crate::error::Result;
use crate::format::BLOCK_BYTES;
use crate::fuse::caller::Caller;
use crate::fuse::server::Server;
use crate::image::open_file;

const BETWEEN_REPORTS: Duration = Duration::from_millis(100);
/// The verdicts of this many are kept for their commands.
const MOST_KEPT: usize = 256;

#[derive(Default)]
pub(super) struct Copies(Mutex<VecDeque<(String, Arc<Copy>)>>);

#[derive(Default)]
struct Copy {
    state: Mutex<CopyState>,
    ended: Condvar,
}

impl Server {
    /// Starts the copy of this name unless that has been done, and waits a moment for its end.
    pub(super) fn follow_copy(self: &Arc<Self>, caller: Caller, name: &str) -> Result<CopyState> {
        if !caller.owns_mount() {
            return Err(not_the_owner());
        }
        let descriptor =
            name.split('.').next().and_then(|it| it.parse::<u32>().ok()).ok_or(Errno::EPROTO)?;
        let mut all = self.jobs.copies.0.lock();
        let known = all.iter().find(|(known, _)| known == name).map(|(_, copy)| copy.clone());
        let copy = known.unwrap_or_else(|| {
            let (copy, target) = (
                Arc::<Copy>::default(),
                PathBuf::from(format!("/proc/{}/fd/{descriptor}", caller.pid)),
            );
            all.truncate(MOST_KEPT - 1);
            all.push_front((name.to_owned(), copy.clone()));
            let running = copy.clone();
            self.in_pool(move |server| {
                let verdict = verdict_of(&server.write_copy(&target, &running));
                running.state.lock().verdict = Some(verdict);
                running.ended.notify_all();
            });
            copy
        });
        drop(all);
        let mut state = copy.state.lock();
        copy.ended.wait_while_for(&mut state, |state| state.verdict.is_none(), BETWEEN_REPORTS);
        Ok(state.clone())
    }

    fn write_copy(&self, target: &Path, copy: &Copy) -> Result<()> {
        let options = FileOptions { writable: true, ignore_lock: true, ..Default::default() };
        let device = open_file(target, options).map_err(|error| {
            error.reworded(|_| "the daemon cannot reach the new file; copy as the user who mounted, outside any container".into())
        })?;
        self.collect_dirty_pages();
        copy.state.lock().total = self.volume.blocks_with_bases()? * BLOCK_BYTES;
        let mut looked = Instant::now();
        self.volume.duplicate(device, &mut |bytes| {
            copy.state.lock().bytes += bytes;
            if looked.elapsed() > BETWEEN_REPORTS {
                looked = Instant::now();
                // `target` is the command's descriptor in `/proc`. Once the command has ended, this
                // fails and so calls the copy off.
                target.symlink_metadata()?;
            }
            Ok(())
        })
    }
}
