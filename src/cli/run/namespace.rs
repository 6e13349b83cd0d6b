//! Moving this process into a mount namespace of its own, in which it may mount.

use std::{fs, io};

use nix::errno::Errno;
use nix::mount::{MsFlags, mount};
use nix::sched::{CloneFlags, unshare};
use nix::unistd::{getegid, geteuid};

use super::subordinate::Mapper;
use crate::cli::failure::About;
use crate::cli::mount::NotMounted;
use crate::fuse::explain_limit;
use crate::volume::Credentials;
use crate::{Error, sys};

pub(super) const NONE: Option<&str> = None;

/// The settings that turn user namespaces off, each with the value that does and one that does not.
const SWITCHES: [(&str, &str, &str); 4] = [
    ("user.max_user_namespaces", "0", "15000"),
    ("user.max_mnt_namespaces", "0", "15000"),
    ("kernel.unprivileged_userns_clone", "0", "1"),
    ("kernel.apparmor_restrict_unprivileged_userns", "1", "0"),
];

/// Who the caller is inside.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Identity {
    Caller,
    Root,
}

/// Makes a user namespace too, unless this process has the right to mount already.
pub(super) fn enter(identity: Identity) -> Result<(), NotMounted> {
    let has_identity = identity == Identity::Caller || geteuid().is_root();
    if !has_identity || unshare(CloneFlags::CLONE_NEWNS).is_err() {
        let mapper = if identity == Identity::Root { Mapper::start() } else { Ok(None) };
        let mapper = mapper.map_err(explain_limit).about("newuidmap")?;
        enter_user_namespace(identity, mapper).map_err(forbidden)?;
    }
    // Mounts and unmounts outside still count in here, so that no copy keeps a mount alive.
    mount(NONE, "/", NONE, MsFlags::MS_REC | MsFlags::MS_SLAVE, NONE)
        .map_err(|errno| forbidden(errno.into()))
}

fn enter_user_namespace(identity: Identity, mapper: Option<Mapper>) -> io::Result<()> {
    let (uid, gid) = (geteuid().as_raw(), getegid().as_raw());
    unshare(CloneFlags::CLONE_NEWUSER | CloneFlags::CLONE_NEWNS)?;
    if let Some(mapper) = mapper {
        mapper.map_ids();
    }
    for (map, outside) in [("/proc/self/uid_map", uid), ("/proc/self/gid_map", gid)] {
        if fs::read(map)?.is_empty() {
            // The kernel's condition for mapping one's own group. It fails once groups are mapped.
            let _ = fs::write("/proc/self/setgroups", "deny");
            let inside = if identity == Identity::Root { 0 } else { outside };
            fs::write(map, format!("{inside} {outside} 1"))?;
        }
    }
    // With this, the daemon could write to an image that its owner has write-protected.
    sys::set_capability(Credentials::DAC_OVERRIDE, false)
}

fn forbidden(error: io::Error) -> NotMounted {
    let is_set_to = |name: &str, value: &str| {
        let path = format!("/proc/sys/{}", name.replace('.', "/"));
        fs::read_to_string(path).is_ok_and(|now| now.trim() == value)
    };
    let (cause, remedy) = match SWITCHES.iter().find(|(name, off, _)| is_set_to(name, off)) {
        Some((name, _, on)) => ("are turned off".into(), format!("run `sysctl {name}={on}`")),
        None if error.raw_os_error() == Some(Errno::ENOSPC as i32) => {
            ("are used up".into(), "raise `user.max_user_namespaces`".into())
        }
        None => (
            format!("are refused: {}", Error::from(error)),
            "allow them in the container or the security policy".into(),
        ),
    };
    NotMounted::Forbidden(format!("user namespaces {cause} (an administrator can {remedy})"))
}
