//! The FUSE mounts that this process can see.

use std::ffi::OsString;
use std::fs::{self, File};
use std::os::unix::ffi::OsStringExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use nix::errno::Errno;
use nix::sys::statfs::statfs;

/// The kernel answers for a dead mount at once.
const LONGEST_ANSWER: std::time::Duration = std::time::Duration::from_secs(2);

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct MountEntry {
    pub id: u64,
    /// The id of the mount that this one stands on.
    pub parent: u64,
    /// `major:minor`, which names the FUSE connection.
    pub device: String,
    /// The directory of the volume that is shown: `/`, but for a bind mount.
    pub top: PathBuf,
    pub point: PathBuf,
    /// The flags of this mount point, such as `ro` and `noatime`.
    pub flags: Vec<String>,
    pub fs_type: String,
    pub source: PathBuf,
    /// The options of the file system, such as `user_id=0`.
    pub options: Vec<String>,
}

impl MountEntry {
    /// Whether this may be ours: with `nosubtype`, the type does not say.
    fn may_be_satchel(&self) -> bool {
        self.fs_type == "fuse.satchel" || self.fs_type == "fuse" && self.source.is_absolute()
    }

    fn shows(&self, image: &fs::Metadata) -> bool {
        fs::metadata(&self.source)
            .is_ok_and(|it| (it.dev(), it.ino()) == (image.dev(), image.ino()))
    }

    /// The mount wherever it is now, if no other hides it.
    pub fn find_again(&self) -> Option<MountEntry> {
        let mut mounts = all();
        mounts.retain(|mount| mount.device == self.device && mount.is_whole_and_on_top());
        mounts.into_iter().min_by_key(|mount| mount.point != self.point)
    }

    pub fn is_whole_and_on_top(&self) -> bool {
        self.top == Path::new("/") && mount_at(&self.point).as_ref() == Some(self)
    }

    /// The user and group who mounted.
    pub fn owner(&self) -> Option<(u32, u32)> {
        let id =
            |name| self.options.iter().find_map(|option| option.strip_prefix(name)?.parse().ok());
        id("user_id=").zip(id("group_id="))
    }

    /// Whether the daemon behind this mount has gone. One that is stopped or slow has not.
    pub fn is_dead(&self) -> bool {
        self.is_alive() == Some(false)
    }

    /// `None` if the daemon gives no answer, which leaves a thread waiting for one.
    pub fn is_alive(&self) -> Option<bool> {
        let ask =
            |point: &Path| !matches!(statfs(point), Err(Errno::ENOTCONN | Errno::ECONNABORTED));
        let (point, (answer, answered)) = (self.point.clone(), std::sync::mpsc::channel());
        match std::thread::Builder::new().spawn(move || answer.send(ask(&point))) {
            Ok(asker) => answered.recv_timeout(LONGEST_ANSWER).inspect(|_| drop(asker.join())).ok(),
            Err(_) => Some(ask(&self.point)),
        }
    }
}

pub(crate) fn all() -> Vec<MountEntry> {
    of_process("self").unwrap_or_default()
}

/// The mounts that a process or thread can see.
pub(crate) fn of_process(pid: impl std::fmt::Display) -> Option<Vec<MountEntry>> {
    let table = fs::read(format!("/proc/{pid}/mountinfo")).ok()?;
    Some(table.split(|byte| *byte == b'\n').filter_map(parse).collect())
}

/// The satchel mount on top at `point`, which must be absolute and free of symlinks.
pub(crate) fn mount_at(point: &Path) -> Option<MountEntry> {
    all().into_iter().rfind(|mount| mount.point == point).filter(MountEntry::may_be_satchel)
}

/// Where a running daemon has mounted `image`.
pub(crate) fn live_mount_of(image: &File) -> Option<MountEntry> {
    live_mount_with(image.metadata().ok()?)
}

pub(crate) fn live_mount_at_path(image: &Path) -> Option<PathBuf> {
    live_mount_with(fs::metadata(image).ok()?).map(|mount| mount.point)
}

fn live_mount_with(image: fs::Metadata) -> Option<MountEntry> {
    all()
        .into_iter()
        .find(|mount| mount.may_be_satchel() && mount.shows(&image) && !mount.is_dead())
}

/// The mounts of an image that no other hides, dead or alive.
pub(crate) fn mounts_of(image: &Path) -> Vec<MountEntry> {
    let file = fs::metadata(image).ok();
    let is_of_it =
        |mount: &MountEntry| file.as_ref().map_or(mount.source == image, |it| mount.shows(it));
    let mut mounts = all();
    mounts.retain(|mount| mount.may_be_satchel() && is_of_it(mount) && mount.is_whole_and_on_top());
    mounts
}

pub(super) fn parse(line: &[u8]) -> Option<MountEntry> {
    let fields: Vec<&[u8]> = line.split(|byte| *byte == b' ').collect();
    let dash = fields.iter().position(|field| *field == b"-")?;
    let text =
        |index: usize| fields.get(index).map(|field| String::from_utf8_lossy(field).into_owned());
    Some(MountEntry {
        id: text(0)?.parse().ok()?,
        parent: text(1)?.parse().ok()?,
        device: text(2)?,
        top: unescape(fields.get(3)?),
        point: unescape(fields.get(4)?),
        flags: text(5)?.split(',').map(str::to_owned).collect(),
        fs_type: text(dash + 1)?,
        source: unescape(fields.get(dash + 2)?),
        options: text(dash + 3)?.split(',').map(str::to_owned).collect(),
    })
}

/// Undoes the kernel's octal escapes, such as `\040` for a space.
fn unescape(mut field: &[u8]) -> PathBuf {
    let mut bytes = Vec::new();
    loop {
        field = match field {
            [b'\\', a @ b'0'..=b'3', b @ b'0'..=b'7', c @ b'0'..=b'7', rest @ ..] => {
                bytes.push((a - b'0') << 6 | (b - b'0') << 3 | (c - b'0'));
                rest
            }
            [byte, rest @ ..] => {
                bytes.push(*byte);
                rest
            }
            [] => return OsString::from_vec(bytes).into(),
        };
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn escaped_paths_and_optional_fields_are_read() {
        let line = br"41 29 0:38 / /mnt/my\040dir ro,nosuid shared:7 - fuse.satchel /a\134b.img rw,user_id=0";
        let mount = parse(line).unwrap();
        assert_eq!(mount.point, Path::new("/mnt/my dir"));
        assert_eq!(mount.source, Path::new(r"/a\b.img"));
        assert_eq!(mount.flags, ["ro", "nosuid"]);
        assert!(mount.may_be_satchel());
    }
}
