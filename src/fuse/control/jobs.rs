//! The daemon's side.

use std::collections::VecDeque;
use std::sync::Arc;

use fuser::ReplyEntry;
use nix::errno::Errno;
use parking_lot::Mutex;
use rustc_hash::FxHashMap;
use serde::Serialize;
use siphasher::sip::SipHasher24;
use zerocopy::IntoBytes;

use super::copies::Copies;
use super::{
    COLLECT, COPY, DETAILS, HANDLE, Handle, INFO, JOB, Job, across_mounts, not_the_owner,
    not_the_top, verdict_of,
};
use crate::error::Result;
use crate::format::{Inode, InodeNo};
use crate::fuse::caller::Caller;
use crate::fuse::names::Name;
use crate::fuse::server::Server;
use crate::store::Reader;
use crate::transfer::diff::Details;
use crate::volume::{Cloner, LiveInfo, Pinned};

/// Beyond this, a user loses the oldest of their jobs that were set but never collected.
const MOST_PENDING: usize = 1024;
const LONGEST_JOB: usize = 4096;

pub(in crate::fuse) struct Jobs {
    signer: SipHasher24,
    /// By user, so that nobody can crowd out the jobs of another.
    pending: Mutex<FxHashMap<u32, VecDeque<Pending>>>,
    pub(super) copies: Copies,
}

struct Pending {
    name: String,
    pid: u32,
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

/// For a reply that may grow between asking for its length and asking for it.
fn encode_changing(reply: &impl Serialize) -> Result<Vec<u8>> {
    let mut reply = encode(reply)?;
    reply.resize(reply.len().next_multiple_of(1024), b' ');
    Ok(reply)
}

impl Jobs {
    pub fn new() -> Self {
        Jobs {
            signer: SipHasher24::new_with_key(uuid::Uuid::new_v4().as_bytes()),
            pending: Default::default(),
            copies: Default::default(),
        }
    }

    fn sign(&self, inode: &Inode, caller: Caller) -> u64 {
        self.signer.hash(
            [inode.number.0, inode.generation.into(), caller.uid.into(), caller.pid.into()]
                .as_bytes(),
        )
    }

    fn keep(&self, caller: Caller, job: Pending) {
        let mut all = self.pending.lock();
        let own = all.entry(caller.uid).or_default();
        own.truncate(MOST_PENDING - 1);
        own.push_front(job);
    }

    fn take(&self, caller: Caller, is_it: impl Fn(&Pending) -> bool) -> Option<Pending> {
        let mut all = self.pending.lock();
        let own = all.get_mut(&caller.uid)?;
        let job = own.remove(own.iter().position(is_it)?);
        if own.is_empty() {
            all.remove(&caller.uid);
        }
        job
    }
}

impl Server {
    /// Handles a `setxattr` of a control name, given without its prefix, by keeping the job for
    /// later. The kernel checks no permission for that call, and with its writeback cache would
    /// change a regular file's ctime, so only a directory takes a job.
    pub(in crate::fuse) fn accept_job(
        &self,
        caller: Caller,
        dir: InodeNo,
        name: &str,
        value: &[u8],
    ) -> Result<()> {
        if !name.starts_with(JOB) || value.len() > LONGEST_JOB || !self.volume.inode(dir)?.is_dir()
        {
            return Err(Errno::EOPNOTSUPP.into());
        }
        let job = serde_json::from_slice(value).map_err(|_| Errno::EPROTO)?;
        if let Job::Clone { source, .. } = &job {
            self.pin_source(caller, source)?;
        }
        let state = State::Waiting(job);
        self.jobs.keep(caller, Pending { name: name.to_owned(), pid: caller.pid, dir, state });
        Ok(())
    }

    /// Answers a request to make `at` with a clone, if the caller has announced one for that name.
    /// Otherwise it hands the reply back.
    pub(in crate::fuse) fn unless_cloning(
        self: &Arc<Self>,
        caller: Caller,
        at: &Name,
        reply: ReplyEntry,
    ) -> Option<ReplyEntry> {
        let announced = self.jobs.take(caller, |job| {
            (job.pid, job.dir) == (caller.pid, at.dir)
                && matches!(&job.state, State::Waiting(Job::Clone { name, .. }) if *name == at.name)
        });
        let Some(Pending {
            name: id,
            pid,
            dir,
            state: State::Waiting(Job::Clone { source, name }),
        }) = announced
        else {
            return Some(reply);
        };
        self.in_pool(move |server| {
            let copy = server.make_clone(caller, &source, dir, &name);
            server.jobs.keep(
                caller,
                Pending {
                    name: id,
                    pid,
                    dir,
                    state: State::Done(encode(&verdict_of(&copy)).unwrap_or_default()),
                },
            );
            server.reply_entry(reply, copy);
        });
        None
    }

    /// Answers a `getxattr` of a control name, given without its prefix. It may wait, so call it
    /// only from the blocking pool.
    pub(in crate::fuse) fn answer(
        self: &Arc<Self>,
        caller: Caller,
        inode: InodeNo,
        name: &str,
        room: u32,
    ) -> Result<Vec<u8>> {
        if let Some(name) = name.strip_prefix(COPY) {
            return encode_changing(&self.follow_copy(caller, name)?);
        }
        if let Some(from) = name.strip_prefix(DETAILS).filter(|_| caller.owns_mount()) {
            if self.open_files.may_have_dirty_pages(inode) {
                self.collect_dirty_pages();
            }
            return encode_changing(&Details::of(
                &self.volume,
                inode,
                from.parse().map_err(|_| Errno::EPROTO)?,
            )?);
        }
        match name {
            INFO => self.describe(),
            COLLECT => {
                self.collect_dirty_pages();
                self.volume.disk().prepare_to_close()?;
                encode(&())
            }
            HANDLE => encode(&Handle {
                inode: inode.0,
                signature: self.jobs.sign(&self.volume.inode(inode)?, caller),
            }),
            _ => {
                let pending = self
                    .jobs
                    .take(caller, |job| (&*job.name, job.dir) == (name, inode))
                    .ok_or(Errno::ENODATA)?;
                let verdict = match pending.state {
                    State::Done(verdict) => verdict,
                    State::Waiting(job) => encode(&verdict_of(&self.run(caller, inode, job)))?,
                };
                if verdict.len() > room as usize {
                    self.jobs
                        .keep(caller, Pending { state: State::Done(verdict.clone()), ..pending });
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
        encode_changing(&info)
    }

    fn run(&self, caller: Caller, dir: InodeNo, job: Job) -> Result<()> {
        match job {
            // The clone is still waiting, so the kernel refused the `mkdir` or the like that would
            // have run it. The command reports that call's errno.
            Job::Clone { .. } => Ok(()),
            _ if dir != self.root => Err(not_the_top()),
            _ if !caller.owns_mount() => Err(not_the_owner()),
            Job::CreateSnapshot { name } => {
                self.collect_dirty_pages();
                self.change_snapshots(|| self.volume.create_snapshot(&name))
            }
            Job::DeleteSnapshot { name } => {
                self.change_snapshots(|| self.volume.delete_snapshot(&name))
            }
            Job::Grow { size } => self.volume.grow(size),
        }
    }

    fn pin_source(&self, caller: Caller, handle: &Handle) -> Result<Pinned<'_>> {
        let source = self.volume.pin(InodeNo(handle.inode)).ok();
        source
            .filter(|source| self.jobs.sign(source, caller) == handle.signature)
            .ok_or_else(across_mounts)
    }

    /// Returns the copy, lent to the kernel.
    fn make_clone(
        &self,
        caller: Caller,
        handle: &Handle,
        dir: InodeNo,
        name: &[u8],
    ) -> Result<Inode> {
        let source = self.pin_source(caller, handle)?;
        if source.is_dir() || self.open_files.may_have_dirty_pages(source.number) {
            self.collect_dirty_pages();
        }
        let cloner = Cloner {
            credentials: caller.credentials(),
            shown_uid: self.options.uid.or(self.ids.users.sole()),
            shown_gid: self.options.gid.or(self.ids.groups.sole()),
            covered: self.covered_for(caller, &source)?,
        };
        self.change_in_pool(|| self.volume.clone_tree(source.number, dir, name, &cloner))?;
        // The kernel holds the directory's lock, so the name is still the copy's.
        Ok(self.volume.lookup(dir, name)?.ok_or(Errno::ENOENT)?.lend())
    }

    fn change_snapshots(&self, change: impl FnMut() -> Result<()>) -> Result<()> {
        let before = self.volume.view().header().snapshots_inode();
        self.change_in_pool(change)?;
        before.inspect(|dir| self.drop_cached_listing(*dir));
        self.volume.sync()
    }
}
