//! What every request goes through: it is counted, and the pacer hears of its start and end.

use std::collections::BTreeMap;
use std::sync::Arc;

use fuser::Request;

use super::filesystem::Dispatcher;
use super::pacer::Demand;
use super::server::Server;
use crate::store::Counter;

/// Moving more than this takes longer than waking another core.
const BULK_BYTES: usize = 64 << 10;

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
        self.0.pacer.end_request(self.1 != Kind::Forget);
    }
}

impl Dispatcher {
    pub(super) fn turn(&self, request: &Request, kind: Kind) -> Turn<'_> {
        self.turn_moving(request, kind, 0)
    }

    pub(super) fn turn_moving(&self, request: &Request, kind: Kind, bytes: usize) -> Turn<'_> {
        self.0.counts.add(kind);
        self.0.pacer.begin_request(match request.pid() {
            _ if bytes > BULK_BYTES => Demand::Bulk,
            0 => Demand::Background,
            pid => Demand::Small { pid },
        });
        Turn(&self.0, kind)
    }
}
