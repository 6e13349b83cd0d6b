//! Counting requests by kind.

use std::collections::BTreeMap;

use crate::store::Counter;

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
