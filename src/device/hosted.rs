//! An image that other programs and other machines can reach too.

use std::fs::{self, File};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::MetadataExt;

use nix::errno::Errno;

use super::mount_table::{self, MountEntry};
use crate::error::{Error, Result, advice};

const SHARED_TYPES: [&str; 11] =
    ["nfs", "nfs4", "lustre", "ceph", "cifs", "smb3", "gfs2", "ocfs2", "9p", "panfs", "wekafs"];
/// On these, and with the options below, `flock` does not reach other nodes.
const TYPES_WITH_LOCAL_LOCKS: [&str; 3] = ["gpfs", "beegfs", "fuse.sshfs"];
const OPTIONS_FOR_LOCAL_LOCKS: [&str; 7] = [
    "nolock",
    "local_lock=flock",
    "local_lock=all",
    "localflock",
    "localflocks",
    "noflock",
    "nobrl",
];

/// What a store must ask of a host that it shares with others.
pub(crate) trait Hosted {
    /// This process, as the superblock is to record it.
    fn claimant(&self) -> Holder;

    /// Fails if `holder`, who never closed the image, may still be writing to it.
    fn ensure_abandoned_by(&self, holder: &Holder) -> Result<()>;

    /// Fails if the image has been deleted, replaced or cut since it was opened.
    fn ensure_intact(&self) -> io::Result<()>;

    /// Takes in the length that an earlier writer has left.
    fn measure_again(&self) -> io::Result<()>;

    /// Makes the next read of the first `len` bytes come from the disk, unless they are unwritten.
    fn forget_cached(&self, len: u64);

    /// Whether another machine's writes can be hidden by this one's cache.
    fn is_shared_between_machines(&self) -> bool;

    /// False only if it is certain that nobody else has the image open.
    fn may_be_open_elsewhere(&self) -> bool;
}

/// The process that has an image open for writing.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Holder {
    /// At most [`Holder::MAX_HOST_LEN`] bytes, and no NUL.
    pub host: Vec<u8>,
    pub boot: [u8; 16],
    pub pid: u32,
    /// Other machines could not see its lock.
    pub has_local_lock: bool,
}

/// Who can reach a file, and who sees a lock on it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Reach {
    OneMachine,
    ManyMachines,
    BeyondTheLock,
}

impl Reach {
    pub fn of(file: &File) -> Reach {
        let details = fs::read_to_string(format!("/proc/self/fdinfo/{}", file.as_raw_fd()));
        let id = (details.unwrap_or_default().lines())
            .find_map(|line| line.strip_prefix("mnt_id:")?.trim().parse().ok());
        let mount = mount_table::all().into_iter().find(|mount| Some(mount.id) == id);
        mount.map_or(Reach::OneMachine, |mount| Self::of_mount(&mount))
    }

    fn of_mount(MountEntry { fs_type, options, .. }: &MountEntry) -> Reach {
        let has = |option: &&str| options.iter().any(|given| given == option);
        if TYPES_WITH_LOCAL_LOCKS.contains(&&**fs_type) || OPTIONS_FOR_LOCAL_LOCKS.iter().any(has) {
            Reach::BeyondTheLock
        } else if SHARED_TYPES.contains(&&**fs_type) {
            Reach::ManyMachines
        } else {
            Reach::OneMachine
        }
    }
}

impl Holder {
    pub const MAX_HOST_LEN: usize = 64;

    pub(super) fn this_process(reach: Reach) -> Holder {
        let read =
            |name| fs::read_to_string(format!("/proc/sys/kernel/{name}")).unwrap_or_default();
        Holder {
            host: read("hostname").trim_end().bytes().take(Self::MAX_HOST_LEN).collect(),
            boot: uuid::Uuid::parse_str(read("random/boot_id").trim_end())
                .unwrap_or_default()
                .into_bytes(),
            pid: std::process::id(),
            has_local_lock: reach == Reach::BeyondTheLock,
        }
    }

    /// See [`Hosted::ensure_abandoned_by`]. The caller has been given the lock on `file`.
    pub(super) fn ensure_gone(&self, file: &File, reach: Reach) -> Result<()> {
        let me = Self::this_process(reach);
        let reason = if self.boot == me.boot {
            if self.pid == me.pid || !has_open(self.pid, file) {
                return Ok(());
            }
            format!("in use by process {}, whose lock does not hold here; end that first", self.pid)
        } else if self.host != me.host
            && (me.has_local_lock || self.has_local_lock && reach != Reach::OneMachine)
        {
            format!(
                "{self} may still be writing to it, and locks here hold within one node only; if that has ended, {}set SATCHEL_TAKEOVER=1",
                advice("pass `-o takeover` or ", "")
            )
        } else {
            return Ok(());
        };
        Err(Error::refused(Errno::EBUSY, reason))
    }
}

impl std::fmt::Display for Holder {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "process {} on {}", self.pid, self.host.escape_ascii())
    }
}

fn has_open(pid: u32, file: &File) -> bool {
    let Ok(wanted) = file.metadata() else { return false };
    let name = fs::read_link(format!("/proc/self/fd/{}", file.as_raw_fd())).unwrap_or_default();
    let descriptors = fs::read_dir(format!("/proc/{pid}/fd")).into_iter().flatten().flatten();
    // Names come first, as looking at another file could wait for a mount that is stuck.
    descriptors
        .filter(|fd| fs::read_link(fd.path()).is_ok_and(|it| it.file_name() == name.file_name()))
        .filter_map(|fd| fs::metadata(fd.path()).ok())
        .any(|found| (found.dev(), found.ino()) == (wanted.dev(), wanted.ino()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_mount_table_tells_how_far_locks_reach() {
        for (fs_type, options, reach) in [
            ("ext4", "rw", Reach::OneMachine),
            ("nfs4", "rw,local_lock=none", Reach::ManyMachines),
            ("nfs", "rw,nolock,local_lock=all", Reach::BeyondTheLock),
            ("lustre", "rw,flock", Reach::ManyMachines),
            ("lustre", "rw,localflock", Reach::BeyondTheLock),
            ("gpfs", "rw", Reach::BeyondTheLock),
        ] {
            let line = format!("41 29 0:38 / /mnt rw - {fs_type} server:/x {options}");
            assert_eq!(Reach::of_mount(&mount_table::parse(line.as_bytes()).unwrap()), reach);
        }
    }

    #[test]
    fn another_node_is_refused_only_where_a_lock_cannot_vouch_for_it() {
        use Reach::*;
        let file = tempfile::tempfile().unwrap();
        let is_refused = |host: Option<&[u8]>, theirs, ours| {
            let me = Holder::this_process(theirs);
            let host = host.map_or(me.host.clone(), <[u8]>::to_vec);
            Holder { host, boot: [9; 16], ..me }.ensure_gone(&file, ours).is_err()
        };
        let elsewhere = Some(&b"another node"[..]);
        assert!(is_refused(elsewhere, ManyMachines, BeyondTheLock));
        assert!(is_refused(elsewhere, BeyondTheLock, ManyMachines));
        assert!(!is_refused(elsewhere, ManyMachines, ManyMachines));
        assert!(!is_refused(elsewhere, BeyondTheLock, OneMachine), "a copy on a local disk");
        assert!(!is_refused(None, BeyondTheLock, BeyondTheLock), "this node, since restarted");
    }
}
