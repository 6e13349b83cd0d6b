//! The daemon's side.

use std::collections::VecDeque;

use nix::errno::Errno;
use parking_lot::Mutex;
use rustc_hash::FxHashSet;
use serde::Serialize;
use siphasher::sip::SipHasher24;
use zerocopy::IntoBytes;

use super::{HANDLE, Handle, INFO, JOB, Job, Verdict, not_the_top};
use crate::error::{Error, Result};
use crate::format::{Inode, InodeNo};
use crate::fuse::caller::Caller;
use crate::fuse::server::Server;
use crate::store::Reader;
use crate::volume::{Cloner, Listed, LiveInfo, Pinned, SNAPSHOTS_NAME};

/// Beyond this, the oldest job that was set but never run is dropped.
const MOST_PENDING: usize = 1024;
const LONGEST_JOB: usize = 4096;

pub(in crate::fuse) struct Jobs {
    signer: SipHasher24,
    pending: Mutex<VecDeque<Pending>>,
}

struct Pending {
    name: String,
    uid: u32,
    dir: InodeNo,
    state: State,
}

enum State {
    Waiting(Job),
    /// Kept until a caller has had room for it: the first `getxattr` may only ask for the length.
    Done(Vec<u8>),
}

fn encode(reply: &impl Serialize) -> Result<Vec<u8>> {
    Ok(serde_json::to_vec(reply).map_err(std::io::Error::other)?)
}

impl Jobs {
    pub fn new() -> Self {
        Jobs {
            signer: SipHasher24::new_with_key(uuid::Uuid::new_v4().as_bytes()),
            pending: Default::default(),
        }
    }

    fn sign(&self, inode: &Inode, caller: Caller) -> u64 {
        self.signer.hash([inode.number.0, inode.generation.into(), caller.uid.into()].as_bytes())
    }

    fn keep(&self, job: Pending) {
        let mut pending = self.pending.lock();
        pending.truncate(MOST_PENDING - 1);
        pending.push_front(job);
    }

    /// `name` is what follows the prefix.
    pub fn accept(&self, caller: Caller, dir: InodeNo, name: &str, value: &[u8]) -> Result<()> {
        if !name.starts_with(JOB) || value.len() > LONGEST_JOB {
            return Err(Errno::EOPNOTSUPP.into());
        }
        let job = serde_json::from_slice(value).map_err(|_| Errno::EPROTO)?;
        self.keep(Pending {
            name: name.to_owned(),
            uid: caller.uid,
            dir,
            state: State::Waiting(job),
        });
        Ok(())
    }

    fn take(&self, caller: Caller, dir: InodeNo, name: &str) -> Option<Pending> {
        let mut pending = self.pending.lock();
        let index = pending
            .iter()
            .position(|job| (job.name.as_str(), job.uid, job.dir) == (name, caller.uid, dir))?;
        pending.remove(index)
    }
}

impl Server {
    /// Answers a get of what follows the prefix. Only for errands.
    pub(in crate::fuse) fn answer(
        &self,
        caller: Caller,
        inode: InodeNo,
        name: &str,
        room: u32,
    ) -> Result<Vec<u8>> {
        match name {
            INFO => self.describe(),
            HANDLE => encode(&Handle {
                inode: inode.0,
                signature: self.jobs.sign(&self.volume.inode(inode)?, caller),
            }),
            _ => {
                let pending = self.jobs.take(caller, inode, name).ok_or(Errno::ENODATA)?;
                let verdict = match pending.state {
                    State::Done(verdict) => verdict,
                    State::Waiting(job) => {
                        let verdict: Verdict = self
                            .run(caller, inode, job)
                            .map_err(|error| (error.errno(), error.to_string()));
                        encode(&verdict)?
                    }
                };
                if verdict.len() > room as usize {
                    self.jobs.keep(Pending { state: State::Done(verdict.clone()), ..pending });
                }
                Ok(verdict)
            }
        }
    }

    fn describe(&self) -> Result<Vec<u8>> {
        self.await_freed_space();
        let mut info = self.volume.info()?;
        info.live = Some(LiveInfo::new(
            &self.volume,
            &self.image,
            self.options.is_read_only(),
            self.counts.by_name(),
        ));
        let mut reply = encode(&info)?;
        // The counters grow between asking for the length and asking for the value.
        reply.resize(reply.len().next_multiple_of(1024), b' ');
        Ok(reply)
    }

    fn run(&self, caller: Caller, dir: InodeNo, job: Job) -> Result<()> {
        if !matches!(job, Job::Clone { .. }) {
            if dir != self.root {
                return Err(not_the_top());
            }
            if caller.uid != 0 && caller.uid != nix::unistd::geteuid().as_raw() {
                return Err(Error::refused(
                    Errno::EPERM,
                    "only root, or the user who mounted the image, may do that",
                ));
            }
        }
        match job {
            Job::Clone { source, name } => self.clone_into(caller, &source, dir, &name),
            Job::CreateSnapshot { name } => {
                self.collect_cached_writes();
                self.change_snapshots(&name, || self.volume.create_snapshot(&name))
            }
            Job::DeleteSnapshot { name } => {
                self.change_snapshots(&name, || self.volume.delete_snapshot(&name))
            }
            Job::Grow { size } => self.volume.grow(size),
        }
    }

    fn clone_into(&self, caller: Caller, handle: &Handle, dir: InodeNo, name: &[u8]) -> Result<()> {
        let source = self
            .volume
            .pin(InodeNo(handle.inode))
            .ok()
            .filter(|source| self.jobs.sign(source, caller) == handle.signature);
        let source = source.ok_or_else(|| {
            Error::refused(
                Errno::EXDEV,
                "a clone must stay within one mount; use `cp -a` between mounts",
            )
        })?;
        if source.is_dir() {
            self.collect_cached_writes();
        } else {
            self.drop_cached_data(source.number, 0, None);
        }
        let cloner = Cloner {
            credentials: caller.credentials(),
            shown_uid: self.options.uid,
            shown_gid: self.options.gid,
        };
        self.change(|| self.volume.clone_tree(source.number, dir, name, &cloner))?;
        self.drop_cached_entry(dir, name);
        Ok(())
    }

    fn change_snapshots(&self, name: &[u8], change: impl FnMut() -> Result<()>) -> Result<()> {
        let snapshots = || self.volume.view().header().snapshots_inode();
        let before = snapshots();
        // A damaged snapshot is for `change` to report.
        let old = before.and_then(|dir| self.volume.lookup(dir, name).ok().flatten());
        self.change(change)?;
        if let Some(dir) = before {
            self.drop_cached_entry(dir, name);
        }
        if let Some(Err(error)) = old.map(|top| self.drop_cached_tree(top)) {
            log::warn!("a deleted snapshot may keep its space until the unmount: {error}");
        }
        if snapshots() != before {
            self.drop_cached_entry(self.root, SNAPSHOTS_NAME);
        }
        self.await_freed_space();
        self.volume.sync()
    }

    /// The kernel would keep the names of files that are open now, and so the space of the whole
    /// tree, long after they are closed.
    fn drop_cached_tree(&self, top: Pinned<'_>) -> Result<()> {
        let known: FxHashSet<InodeNo> = self.volume.pinned_inodes().into_iter().collect();
        let mut dirs = vec![top];
        while let Some(dir) = dirs.pop() {
            let mut names = Vec::new();
            self.volume.read_dir(dir.number, 0, |Listed { entry, .. }| {
                names.extend(known.contains(&entry.inode).then(|| entry.name.to_vec()));
                true
            })?;
            for name in names {
                dirs.extend(self.volume.lookup(dir.number, &name)?.filter(|child| child.is_dir()));
                self.drop_cached_entry(dir.number, &name);
            }
        }
        Ok(())
    }
}
