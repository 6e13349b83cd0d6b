//! Who made a request, beyond the two ids that come with it.

use std::fs;

use fuser::Request;

use super::server::Server;
use crate::format::Inode;
use crate::volume::Credentials;

pub(super) const SETUID: u16 = 0o4000;
pub(super) const SETGID: u16 = 0o2000;
pub(super) const GROUP_EXECUTE: u16 = 0o010;

#[derive(Clone, Copy)]
pub(super) struct Caller {
    pub uid: u32,
    pub gid: u32,
    /// 0 if it is not in our pid namespace.
    pub pid: u32,
}

impl Caller {
    pub fn of(request: &Request) -> Self {
        Caller {
            uid: request.uid().unwrap_or(u32::MAX),
            gid: request.gid().unwrap_or(u32::MAX),
            pid: request.pid(),
        }
    }

    /// Reads `/proc`, so keep it off the common paths. The caller is waiting, so its pid is still its own.
    pub fn credentials(self) -> Credentials {
        let Caller { uid, gid, pid } = self;
        let Ok(status) = fs::read(format!("/proc/{pid}/status")) else {
            return Credentials {
                uid,
                gid,
                groups: Vec::new(),
                capabilities: if uid == 0 { u64::MAX } else { 0 },
            };
        };
        let status = String::from_utf8_lossy(&status);
        let field = |name: &str| {
            status.lines().find_map(|line| line.strip_prefix(name)).unwrap_or_default()
        };
        // Anyone can have all capabilities in a user namespace of their own.
        let is_in_our_namespace =
            fs::read(format!("/proc/{pid}/uid_map")).ok() == fs::read("/proc/self/uid_map").ok();
        Credentials {
            uid,
            gid,
            groups: field("Groups:")
                .split_whitespace()
                .filter_map(|group| group.parse().ok())
                .collect(),
            capabilities: u64::from_str_radix(field("CapEff:").trim(), 16)
                .ok()
                .filter(|_| is_in_our_namespace)
                .unwrap_or(0),
        }
    }

    pub fn can(self, capability: u32) -> bool {
        self.credentials().can(capability)
    }

    /// Whether this is root or the user who mounted, either of whom can do anything to the image.
    pub fn owns_mount(self) -> bool {
        self.uid == 0 || self.uid == nix::unistd::geteuid().as_raw()
    }
}

impl Server {
    /// Whether a setgid bit for the group of `inode` may survive what the caller does.
    pub fn may_keep_setgid(&self, caller: Caller, inode: &Inode) -> bool {
        let gid = self.shown_gid(inode);
        caller.gid == gid || {
            let credentials = caller.credentials();
            credentials.is_in_group(gid) || credentials.can(Credentials::FSETID)
        }
    }

    /// The bits that a file loses once the kernel has decided that its privileges must go.
    pub fn privileges_to_clear(&self, caller: Caller, file: &Inode) -> u16 {
        let loses_setgid = file.permissions & SETGID != 0
            && (file.permissions & GROUP_EXECUTE != 0 || !self.may_keep_setgid(caller, file));
        if file.is_dir() {
            0
        } else {
            file.permissions & (SETUID | if loses_setgid { SETGID } else { 0 })
        }
    }
}
