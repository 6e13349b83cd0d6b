//! Making the mount the root of the command's world.
//!
//! This happens in a mount namespace of the command's own. The daemon keeps the host's tree, as it
//! must never look a path up in the image that it serves.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{DirBuilderExt, MetadataExt, symlink};
use std::path::{Component, Path, PathBuf};
use std::process::Command;
use std::{env, fs, io};

use nix::errno::Errno;
use nix::mount::{MntFlags, MsFlags, mount, umount2};
use nix::sched::{CloneFlags, unshare};
use nix::sys::statvfs::statvfs;
use nix::unistd::{chroot, pivot_root};

use super::namespace::NONE;
use crate::cli::failure::{About, Failure, Outcome};
use crate::volume::Credentials;
use crate::{Error, Result, sys};

const RESOLVER: &str = "/etc/resolv.conf";
const ALWAYS_BOUND: [&str; 4] = ["/dev", "/proc", "/sys", RESOLVER];
/// dpkg and its like need these, and a plain user's `PATH` lacks some.
const ROOTS_PATH: [&str; 6] =
    ["/usr/local/sbin", "/usr/local/bin", "/usr/sbin", "/usr/bin", "/sbin", "/bin"];
const MOST_SYMLINKS: usize = 40;

/// A file or directory of the host, and where the command sees it.
#[derive(Clone)]
pub(super) struct Bind {
    host: PathBuf,
    inside: PathBuf,
}

impl Bind {
    /// `HOST_PATH[:PATH]`. Only a colon before a slash separates, so that a host's name may hold others.
    pub fn parse(text: OsString) -> Result<Self, String> {
        let bytes = text.as_bytes();
        let (host, inside) = match bytes.windows(2).position(|pair| pair == b":/") {
            Some(at) => (&bytes[..at], &bytes[at + 1..]),
            None => (bytes, bytes),
        };
        let exists = Path::new(OsStr::from_bytes(host)).exists();
        if inside.contains(&b':') && !(exists && host == inside) {
            return Err(
                "write HOST_PATH:PATH, with an absolute PATH and no options after it".into()
            );
        }
        let [host, inside] =
            [host, inside].map(|path| std::path::absolute(OsStr::from_bytes(path)));
        let empty = |_| "the host's path is empty";
        Ok(Bind { host: host.map_err(empty)?, inside: inside.map_err(empty)? })
    }
}

pub(super) struct Plan {
    /// The mount point.
    top: PathBuf,
    binds: Vec<Bind>,
    is_read_only: bool,
}

impl Plan {
    /// Call this before mounting on `top`.
    pub fn new(top: &Path, asked: &[Bind], is_read_only: bool) -> Outcome<Self> {
        let always = ALWAYS_BOUND.into_iter().map(PathBuf::from).filter(|path| path.exists());
        let always = always.map(|path| Bind { host: path.clone(), inside: path });
        let locate = |Bind { host, inside }| match host.canonicalize().about(&host)? {
            real if real.starts_with(top) => {
                Err(Failure::about(host, "the mount would cover this; choose another mount point"))
            }
            host => Ok(Bind { host, inside }),
        };
        let mut binds: Vec<_> = always.chain(asked.to_vec()).map(locate).collect::<Outcome<_>>()?;
        // An outer one would cover those within it.
        binds.sort_by_key(|bind| bind.inside.components().count());
        Ok(Plan { top: top.to_owned(), binds, is_read_only })
    }

    /// Moves this process into the image, and fits the environment of `command` to that.
    pub fn enter(&self, command: &mut Command) -> Outcome<()> {
        let (cwd, cwd_identity) =
            (env::current_dir().unwrap_or_default(), identity(Path::new(".")));
        sys::set_capability(Credentials::DAC_OVERRIDE, true).about(&self.top)?;
        unshare(CloneFlags::CLONE_NEWNS).about(&self.top)?;
        let image = self.top.metadata().about(&self.top)?.dev();
        let mut tree = Tree { plan: self, image, scaffolds: Vec::new() };
        for bind in &self.binds {
            tree.bind(bind).map_err(|error| {
                Failure::about(&bind.inside, format_args!("cannot bind anything here: {error}"))
            })?;
        }
        // A write there would be lost. One that a later bind has covered is out of reach.
        for (dir, device) in &tree.scaffolds {
            if identity(dir).is_some_and(|(now, _)| now == *device) {
                make_read_only(dir).about(dir)?;
            }
        }
        self.pivot().about(&self.top)?;

        let cwd = match cwd.strip_prefix(&self.top) {
            Ok(within) => Path::new("/").join(within),
            Err(_) if identity(&cwd).is_some_and(|found| Some(found) == cwd_identity) => cwd,
            Err(_) => "/".into(),
        };
        env::set_current_dir(&cwd).about(&cwd)?;
        fit_environment(command.env("PWD", cwd));
        Ok(())
    }

    fn pivot(&self) -> io::Result<()> {
        env::set_current_dir(&self.top)?;
        match pivot_root(".", ".") {
            // The host runs from its initial RAM disk, as a diskless node may.
            Err(Errno::EINVAL) => {
                mount(Some("."), "/", NONE, MsFlags::MS_MOVE, NONE).and_then(|()| chroot("."))?
            }
            pivoted => pivoted.and_then(|()| umount2(".", MntFlags::MNT_DETACH))?,
        }
        Ok(())
    }
}

/// The command's tree while it is put together.
struct Tree<'a> {
    plan: &'a Plan,
    /// The image's device number.
    image: u64,
    /// Directories of a read-only image that a tmpfs stands in for, with its device number.
    scaffolds: Vec<(PathBuf, u64)>,
}

impl Tree<'_> {
    fn bind(&mut self, Bind { host, inside }: &Bind) -> Result<()> {
        let target = self.resolve(inside)?;
        if target == self.plan.top {
            return Err(Error::refused(Errno::EINVAL, "it is the image's root; give another PATH"));
        }
        if !target.exists() {
            self.make_room_for(&target)?;
            make_mount_point(&target, host.is_dir())?;
        }
        if target.is_dir() != host.is_dir() {
            let reason = "only one of it and the host's is a directory; give another PATH";
            return Err(Error::refused(Errno::ENOTDIR, reason));
        }
        bind_whole(host, &target)?;
        // What the command writes there is meant for the image, not for the host.
        if inside == Path::new(RESOLVER) { make_read_only(&target) } else { Ok(()) }
    }

    /// Follows symlinks as the command will, so that none leads out to the host. The end may be missing.
    fn resolve(&self, inside: &Path) -> Result<PathBuf> {
        let top = &self.plan.top;
        let (mut done, mut to_do) = (top.clone(), inside.to_owned());
        let mut symlinks = 0;
        loop {
            let mut components = to_do.components();
            let Some(first) = components.next() else { return Ok(done) };
            let mut rest = components.as_path().to_owned();
            match first {
                Component::RootDir => done.clone_from(top),
                Component::ParentDir if done != *top => _ = done.pop(),
                Component::Normal(name) => match done.join(name).read_link() {
                    Ok(_) if symlinks == MOST_SYMLINKS => return Err(Errno::ELOOP.into()),
                    Ok(target) => (rest, symlinks) = (target.join(rest), symlinks + 1),
                    Err(_) => done.push(name),
                },
                _ => {}
            }
            to_do = rest;
        }
    }

    /// Sees to it that `missing` can be made, and not on the host.
    fn make_room_for(&mut self, missing: &Path) -> Result<()> {
        let (dir, found) = (missing.ancestors().find_map(|dir| Some((dir, dir.metadata().ok()?))))
            .ok_or(Errno::ENOENT)?;
        if self.scaffolds.iter().any(|(_, device)| *device == found.dev()) {
            return Ok(());
        }
        if found.dev() != self.image {
            let reason = "it is missing from a directory of the host; make it there first";
            return Err(Error::refused(Errno::ENOENT, reason));
        }
        if self.plan.is_read_only {
            scaffold(dir, found.mode())?;
            self.scaffolds.push((dir.to_owned(), dir.metadata()?.dev()));
        }
        Ok(())
    }
}

/// Covers `dir` with a tmpfs that shows all its entries, and can take more.
fn scaffold(dir: &Path, mode: u32) -> Result<()> {
    // Relative paths go on leading to what is covered.
    env::set_current_dir(dir)?;
    let options = format!("mode={:o}", mode & 0o7777);
    mount(Some("satchel"), dir, Some("tmpfs"), MsFlags::empty(), Some(options.as_str()))?;
    for entry in fs::read_dir(".")? {
        let entry = entry?;
        let (kind, shown) = (entry.file_type()?, dir.join(entry.file_name()));
        if kind.is_symlink() {
            symlink(entry.path().read_link()?, shown)?;
        } else {
            make_mount_point(&shown, kind.is_dir())?;
            bind_whole(&entry.path(), &shown)?;
        }
    }
    Ok(())
}

fn make_mount_point(path: &Path, is_dir: bool) -> io::Result<()> {
    let dir = if is_dir { path } else { path.parent().unwrap_or(path) };
    fs::DirBuilder::new().recursive(true).mode(0o755).create(dir)?;
    if is_dir { Ok(()) } else { fs::File::create_new(path).map(drop) }
}

fn bind_whole(from: &Path, onto: &Path) -> nix::Result<()> {
    mount(Some(from), onto, NONE, MsFlags::MS_BIND | MsFlags::MS_REC, NONE)
}

fn make_read_only(point: &Path) -> Result<()> {
    // In a user namespace, these cannot be cleared from a mount of the host.
    let locked = MsFlags::MS_NOSUID | MsFlags::MS_NODEV | MsFlags::MS_NOEXEC;
    let kept = MsFlags::from_bits_truncate(statvfs(point)?.flags().bits()) & locked;
    let flags = MsFlags::MS_REMOUNT | MsFlags::MS_BIND | MsFlags::MS_RDONLY | kept;
    Ok(mount(NONE, point, NONE, flags, NONE)?)
}

fn identity(path: &Path) -> Option<(u64, u64)> {
    path.metadata().ok().map(|found| (found.dev(), found.ino()))
}

/// Mends the variables that describe the host's user, or name what is not in the new root.
fn fit_environment(command: &mut Command) {
    let is_there = |name| env::var_os(name).is_some_and(|dir| Path::new(&dir).is_dir());
    let mut path: Vec<_> = env::var_os("PATH").iter().flat_map(env::split_paths).collect();
    let lacking: Vec<_> =
        ROOTS_PATH.into_iter().map(PathBuf::from).filter(|dir| !path.contains(dir)).collect();
    path.extend(lacking);
    command.envs(env::join_paths(path).map(|path| ("PATH", path)));
    command.env("USER", "root").env("LOGNAME", "root");
    if !is_there("HOME") {
        command.env("HOME", "/root");
    }
    if !is_there("TMPDIR") {
        command.env_remove("TMPDIR");
    }
}
