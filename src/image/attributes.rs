//! Owners, times and extended attributes, by path.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::Path;
use std::time::SystemTime;

use nix::errno::Errno;

use super::Image;
use crate::error::Result;
use crate::volume::{AttrChange, Follow, XattrMode};

impl Image {
    /// Sets the twelve low bits of the mode, as `chmod(2)` does.
    pub fn set_permissions(&self, path: impl AsRef<Path>, permissions: u32) -> Result<()> {
        let change = AttrChange { permissions: Some(permissions as u16), ..Default::default() };
        self.volume
            .set_attributes(self.resolve(path.as_ref(), Follow::Yes)?.number, change)
            .map(drop)
    }

    /// Sets the owner, the group or both. As with `chown(2)`, a program then no longer runs with
    /// their rights: set its permissions and capabilities afterwards.
    pub fn set_owner(
        &self,
        path: impl AsRef<Path>,
        uid: Option<u32>,
        gid: Option<u32>,
    ) -> Result<()> {
        self.change_owner(path.as_ref(), Follow::Yes, uid, gid)
    }

    /// Like [`Image::set_owner`], but of a symlink itself.
    pub fn set_symlink_owner(
        &self,
        path: impl AsRef<Path>,
        uid: Option<u32>,
        gid: Option<u32>,
    ) -> Result<()> {
        self.change_owner(path.as_ref(), Follow::No, uid, gid)
    }

    fn change_owner(
        &self,
        path: &Path,
        follow: Follow,
        uid: Option<u32>,
        gid: Option<u32>,
    ) -> Result<()> {
        if [uid, gid].contains(&Some(u32::MAX)) {
            return Err(Errno::EINVAL.into());
        }
        let file = self.resolve(path, follow)?;
        let setgid = if file.permissions & 0o010 == 0 { 0 } else { 0o2000 };
        let clear_permissions = if file.is_dir() { 0 } else { 0o4000 | setgid };
        let change = AttrChange { uid, gid, clear_permissions, ..Default::default() };
        self.volume.set_attributes(file.number, change).map(drop)
    }

    /// Sets the time of the last access, of the last change to the contents, or both.
    pub fn set_times(
        &self,
        path: impl AsRef<Path>,
        accessed: Option<SystemTime>,
        modified: Option<SystemTime>,
    ) -> Result<()> {
        self.change_times(path.as_ref(), Follow::Yes, [accessed, modified])
    }

    /// Like [`Image::set_times`], but of a symlink itself.
    pub fn set_symlink_times(
        &self,
        path: impl AsRef<Path>,
        accessed: Option<SystemTime>,
        modified: Option<SystemTime>,
    ) -> Result<()> {
        self.change_times(path.as_ref(), Follow::No, [accessed, modified])
    }

    fn change_times(
        &self,
        path: &Path,
        follow: Follow,
        times: [Option<SystemTime>; 2],
    ) -> Result<()> {
        let [atime, mtime] = times.map(|time| time.map(Into::into));
        let change = AttrChange { atime, mtime, ..Default::default() };
        self.volume.set_attributes(self.resolve(path, follow)?.number, change).map(drop)
    }

    /// The names of a file's extended attributes, sorted. ACLs are among them, in the kernel's form.
    pub fn xattr_names(&self, path: impl AsRef<Path>) -> Result<Vec<OsString>> {
        let mut names =
            self.volume.xattr_names(self.resolve(path.as_ref(), Follow::Yes)?.number)?;
        names.sort_unstable();
        Ok(names.into_iter().map(OsString::from_vec).collect())
    }

    /// The value of an extended attribute such as `user.origin`, if the file has it.
    pub fn xattr(
        &self,
        path: impl AsRef<Path>,
        name: impl AsRef<OsStr>,
    ) -> Result<Option<Vec<u8>>> {
        self.volume
            .xattr(self.resolve(path.as_ref(), Follow::Yes)?.number, name.as_ref().as_bytes())
    }

    /// Adds or replaces an extended attribute.
    pub fn set_xattr(
        &self,
        path: impl AsRef<Path>,
        name: impl AsRef<OsStr>,
        value: impl AsRef<[u8]>,
    ) -> Result<()> {
        let file = self.resolve(path.as_ref(), Follow::Yes)?;
        self.volume.set_xattr(
            file.number,
            name.as_ref().as_bytes(),
            value.as_ref(),
            XattrMode::Set,
            0,
        )
    }

    /// Removes an extended attribute that the file has.
    pub fn remove_xattr(&self, path: impl AsRef<Path>, name: impl AsRef<OsStr>) -> Result<()> {
        self.volume.remove_xattr(
            self.resolve(path.as_ref(), Follow::Yes)?.number,
            name.as_ref().as_bytes(),
        )
    }
}
