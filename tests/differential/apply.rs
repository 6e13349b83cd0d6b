//! Making the calls, on one of the two trees.

use std::fs::{self, File, Permissions};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{DirBuilderExt, FileExt, PermissionsExt, lchown, symlink};
use std::path::{Path, PathBuf};

use nix::errno::Errno;
use nix::fcntl::{self, AT_FDCWD, AtFlags, OFlag, PosixFadviseAdvice};
use nix::sys::stat::{self, Mode, UtimensatFlags};
use nix::sys::time::TimeSpec;
use nix::unistd::{self, AccessFlags};

use crate::generate::{Call, SLOTS, Step};
use crate::observe;

/// `cap_net_raw=p`
const CAPABILITIES: [u32; 5] = [0x0200_0000, 1 << 13, 0, 0, 0];

pub struct Side {
    root: PathBuf,
    files: [Option<File>; SLOTS],
}

/// Changes the ids by which this thread uses files. Leaving 0 drops the capabilities for them.
fn act_as(id: u32) {
    unistd::setfsgid(id.into());
    unistd::setfsuid(id.into());
}

fn errno(error: io::Error) -> Errno {
    Errno::from_raw(error.raw_os_error().unwrap())
}

/// An ACL as the kernel takes it, with three of `bits` for each entry.
fn encode_acl(named: Option<u32>, mut bits: u16) -> Vec<u8> {
    let entries = match named {
        Some(id) => vec![(1u16, 0), (2, id), (4, 0), (0x10, 0), (0x20, 0)],
        None => vec![(1, 0), (4, 0), (0x20, 0)],
    };
    let mut acl = 2u32.to_le_bytes().to_vec();
    for (tag, id) in entries {
        acl.extend([tag, bits & 7].into_iter().flat_map(u16::to_le_bytes).chain(id.to_le_bytes()));
        bits >>= 3;
    }
    acl
}

impl Side {
    pub fn new(root: &Path) -> Self {
        Side { root: root.to_owned(), files: Default::default() }
    }

    /// Returns what the call gave back, as text.
    pub fn apply(&mut self, step: &Step) -> Result<String, Errno> {
        act_as(step.user);
        let outcome = self.call(&step.call);
        act_as(0);
        outcome.map_err(errno)
    }

    /// Describes what a step may have changed: its paths, their directories, and the open files.
    pub fn look(&self, step: &Step) -> Vec<Result<String, Errno>> {
        let named = step.paths().into_iter().flat_map(|path| path.ancestors().take(2));
        let named = named.map(|path| self.root.join(path).symlink_metadata());
        let open = self.files.iter().flatten().map(File::metadata);
        named.chain(open).map(|found| Ok(observe::attributes(&found.map_err(errno)?))).collect()
    }

    fn file(&self, slot: usize) -> io::Result<&File> {
        Ok(self.files[slot].as_ref().ok_or(Errno::EBADF)?)
    }

    fn call(&mut self, call: &Call) -> io::Result<String> {
        let at = |path: &Path| self.root.join(path);
        match *call {
            Call::Open { slot, ref path, flags, mode } => {
                let flags = flags | OFlag::O_NONBLOCK | OFlag::O_CLOEXEC;
                let file = File::from(fcntl::open(&at(path), flags, Mode::from_bits_retain(mode))?);
                if file.metadata()?.is_file() {
                    self.files[slot] = Some(file);
                }
            }
            Call::Mkdir(ref path, mode) => fs::DirBuilder::new().mode(mode).create(at(path))?,
            Call::Mknod(ref path, kind, mode) => {
                stat::mknod(&at(path), kind, Mode::from_bits_retain(mode), 0)?
            }
            Call::Symlink(ref target, ref path) => symlink(target, at(path))?,
            Call::Link(ref from, ref to) => fs::hard_link(at(from), at(to))?,
            Call::LinkOpen(slot, ref to) => {
                let from = format!("/proc/self/fd/{}", self.file(slot)?.as_raw_fd());
                unistd::linkat(
                    AT_FDCWD,
                    from.as_str(),
                    AT_FDCWD,
                    &at(to),
                    AtFlags::AT_SYMLINK_FOLLOW,
                )?
            }
            Call::Unlink(ref path) => fs::remove_file(at(path))?,
            Call::Rmdir(ref path) => fs::remove_dir(at(path))?,
            Call::Rename(ref from, ref to, flags) => {
                fcntl::renameat2(AT_FDCWD, &at(from), AT_FDCWD, &at(to), flags)?
            }
            Call::List(ref path) => return Ok(format!("{:?}", observe::listing(&at(path))?)),
            Call::Access(ref path) => {
                let may = |what| unistd::faccessat(AT_FDCWD, &at(path), what, AtFlags::AT_EACCESS);
                return Ok(format!(
                    "{:?}",
                    [AccessFlags::R_OK, AccessFlags::W_OK, AccessFlags::X_OK].map(may)
                ));
            }
            Call::Chmod(ref path, mode) => {
                fs::set_permissions(at(path), Permissions::from_mode(mode))?
            }
            Call::Chown(ref path, uid, gid) => lchown(at(path), uid, gid)?,
            Call::SetTimes(ref path, seconds, nanoseconds) => {
                let time = TimeSpec::new(seconds, nanoseconds);
                stat::utimensat(AT_FDCWD, &at(path), &time, &time, UtimensatFlags::NoFollowSymlink)?
            }
            Call::Truncate(ref path, size) => unistd::truncate(&at(path), size)?,
            Call::SetXattr(ref path, name, len) => {
                xattr::set(at(path), name, &vec![len as u8; len])?
            }
            Call::RemoveXattr(ref path, name) => xattr::remove(at(path), name)?,
            Call::SetAcl { ref path, is_default, named, bits } => {
                let name =
                    format!("system.posix_acl_{}", if is_default { "default" } else { "access" });
                xattr::set(at(path), name, &encode_acl(named, bits))?
            }
            Call::SetCapabilities(ref path) => xattr::set(
                at(path),
                "security.capability",
                CAPABILITIES.map(u32::to_le_bytes).as_flattened(),
            )?,
            Call::Write { slot, at, len, seed } => {
                let mut data = vec![0; len];
                fastrand::Rng::with_seed(seed).fill(&mut data);
                return Ok(self.file(slot)?.write_at(&data, at)?.to_string());
            }
            Call::Read { slot, at, len } => {
                let mut data = vec![0; len];
                let count = self.file(slot)?.read_at(&mut data, at)?;
                return Ok(observe::digest(&data[..count]));
            }
            Call::Resize(slot, size) => unistd::ftruncate(self.file(slot)?, size)?,
            Call::Fallocate { slot, mode, at, len } => {
                fcntl::fallocate(self.file(slot)?, mode, at, len)?
            }
            Call::Copy { from: (from, mut from_at), to: (to, mut to_at), len } => {
                let (from, to) = (self.file(from)?, self.file(to)?);
                let count = rustix::fs::copy_file_range(
                    from,
                    Some(&mut from_at),
                    to,
                    Some(&mut to_at),
                    len,
                )?;
                return Ok(count.to_string());
            }
            Call::Sync(slot) => self.file(slot)?.sync_all()?,
            Call::DropCache(slot) => fcntl::posix_fadvise(
                self.file(slot)?,
                0,
                0,
                PosixFadviseAdvice::POSIX_FADV_DONTNEED,
            )?,
        }
        Ok(String::new())
    }
}
