//! What other mounts hide of this one from a caller, and so must stay out of that caller's clones.

use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use nix::errno::Errno;

use crate::device::mount_table::{self, MountEntry};
use crate::error::{Error, Result};
use crate::format::Inode;
use crate::fuse::caller::Caller;
use crate::fuse::server::Server;
use crate::volume::{Covered, Follow};

impl Server {
    /// Reads the caller's own mount table, as a sandbox has mounts that the daemon cannot see.
    pub(super) fn covered_for(&self, caller: Caller, source: &Inode) -> Result<Covered> {
        let mut covered = Covered::default();
        if !source.is_dir() {
            return Ok(covered);
        }
        let is_stranger = !caller.owns_mount();
        let table = mount_table::of_process(caller.pid)
            .or_else(|| (!is_stranger).then(mount_table::all))
            .unwrap_or_default();
        let is_ours = |mount: &MountEntry| match &self.mount {
            Some(ours) => ours.device == mount.device,
            None => mount.fs_type.starts_with("fuse"),
        };
        let find = |path: &Path| {
            self.volume.resolve(self.root, path.as_os_str().as_bytes(), Follow::No).ok()
        };
        for cover in &table {
            let below = table.iter().find(|mount| mount.id == cover.parent);
            if below.is_some_and(|below| !is_ours(below)) {
                continue;
            }
            let path = below.and_then(|below| {
                Some(below.top.join(cover.point.strip_prefix(&below.point).ok()?))
            });
            let hidden = path.as_deref().and_then(find);
            covered.inodes.extend(hidden.as_ref().map(|inode| inode.number));
            // A stranger could rename a directory on the path meanwhile, but not the mount point.
            if is_stranger || hidden.is_none() {
                covered.names.extend(cover.point.file_name().map(|name| name.as_bytes().to_vec()));
            }
        }
        // After `chroot`, a table leaves out the mounts beyond the new root.
        let shows_source = |mount: &MountEntry| {
            find(&mount.top)
                .is_some_and(|top| self.volume.is_within(source, top.number).unwrap_or(false))
        };
        if is_stranger && !table.iter().any(|mount| is_ours(mount) && shows_source(mount)) {
            let reason = "the daemon cannot tell what other mounts hide from you; use `cp -a`";
            return Err(Error::refused(Errno::EPERM, reason));
        }
        Ok(covered)
    }
}
