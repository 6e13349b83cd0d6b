//! What every request goes through: it is counted, and its start and end are noted.

use std::collections::BTreeMap;
use std::sync::Arc;

use fuser::Request;

use super::affinity::Demand;
use super::filesystem::Dispatcher;
use super::server::Server;
use crate::store::Counter;

/// Moving more than this takes longer than waking another core.
const BULK_BYTES: usize = 64 << 10;
/// The most that the kernel reads ahead at once, after `posix_fadvise`, unless root has raised it.
const READ_AHEAD_BYTES: usize = 256 << 10;

macro_rules! kinds {
    ($($kind:ident)*) => {
        #[derive(Clone, Copy, PartialEq, Eq)]
        pub(super) enum Kind { $($kind),* }

        const NAMES: &[&str] = &[$(stringify!($kind)),*];
    };
}

kinds! {
    Lookup Forget Getattr Statx Setattr Readlink Mknod Mkdir Unlink Rmdir Symlink Rename Link Open Read Write Flush Release
    Fsync Opendir Readdir Readdirplus Fsyncdir Statfs Setxattr Getxattr Listxattr Removexattr Create Ioctl Fallocate Lseek
    Copy Tmpfile
}

impl Kind {
    fn frees_files(self) -> bool {
        matches!(self, Kind::Release | Kind::Forget)
    }
}

pub(super) struct RequestCounts([Counter; NAMES.len()]);

impl Default for RequestCounts {
    fn default() -> Self {
        RequestCounts(std::array::from_fn(|_| Counter::default()))
    }
}

impl RequestCounts {
    pub fn add(&self, kind: Kind) {
        self.0[kind as usize].add(1);
    }

    /// How many have had, or will get, a reply.
    pub fn answered(&self) -> u64 {
        let others = self.0.iter().enumerate().filter(|(kind, _)| *kind != Kind::Forget as usize);
        others.map(|(_, count)| count.get()).sum()
    }

    pub fn by_name(&self) -> BTreeMap<String, u64> {
        NAMES.iter().zip(&self.0).map(|(name, count)| (name.to_lowercase(), count.get())).collect()
    }
}

/// The server, for the length of one request.
pub(super) struct Turn<'a>(&'a Arc<Server>, Kind);

impl std::ops::Deref for Turn<'_> {
    type Target = Arc<Server>;

    fn deref(&self) -> &Arc<Server> {
        self.0
    }
}

impl Drop for Turn<'_> {
    fn drop(&mut self) {
        self.0.workers.step(self.1.frees_files());
        self.0.affinity.end_request(self.1 != Kind::Forget);
    }
}

impl Dispatcher {
    pub(super) fn turn(&self, request: &Request, kind: Kind) -> Turn<'_> {
        self.turn_moving(request, kind, 0)
    }

    pub(super) fn turn_moving(&self, request: &Request, kind: Kind, bytes: usize) -> Turn<'_> {
        self.0.workers.step(kind.frees_files());
        self.0.counts.add(kind);
        self.0.affinity.begin_request(match request.pid() {
            0 if bytes <= BULK_BYTES => Demand::Background,
            pid if bytes <= BULK_BYTES => Demand::Small { pid },
            pid @ 1.. if kind == Kind::Read && bytes <= READ_AHEAD_BYTES => {
                Demand::ReadAhead { pid }
            }
            _ => Demand::Bulk,
        });
        Turn(&self.0, kind)
    }
}
