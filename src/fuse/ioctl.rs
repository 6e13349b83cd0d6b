//! `chattr`, `lsattr`, `fstrim` and the label. These may wait, so they run in the blocking pool.
// The structures are the kernel's, in this machine's byte order.
#![allow(clippy::host_endian_bytes)]

use nix::errno::Errno;
use nix::{request_code_read, request_code_readwrite, request_code_write};
use zerocopy::{FromBytes, IntoBytes};

use super::caller::Caller;
use super::server::Server;
use crate::error::Result;
use crate::format::{BLOCK_BYTES, BlockNo, InodeFlags, InodeNo, Run};
use crate::volume::Credentials;

const GET_FLAGS: u32 = request_code_read!(b'f', 1, 8) as u32;
const GET_FLAGS_32: u32 = request_code_read!(b'f', 1, 4) as u32;
const SET_FLAGS: u32 = request_code_write!(b'f', 2, 8) as u32;
const SET_FLAGS_32: u32 = request_code_write!(b'f', 2, 4) as u32;
const GET_XFLAGS: u32 = request_code_read!(b'X', 31, 28) as u32;
const SET_XFLAGS: u32 = request_code_write!(b'X', 32, 28) as u32;
const TRIM: u32 = request_code_readwrite!(b'X', 121, 24) as u32;
const GET_LABEL: u32 = request_code_read!(0x94, 49, 256) as u32;

/// Each flag with its bit in `struct fsxattr`.
const XFLAGS: [(InodeFlags, u32); 4] = [
    (InodeFlags::IMMUTABLE, 0x08),
    (InodeFlags::APPEND_ONLY, 0x10),
    (InodeFlags::NO_ATIME, 0x40),
    (InodeFlags::NO_DUMP, 0x80),
];

pub(super) fn is_known(command: u32) -> bool {
    [GET_FLAGS, GET_FLAGS_32, SET_FLAGS, SET_FLAGS_32, GET_XFLAGS, SET_XFLAGS, TRIM, GET_LABEL]
        .contains(&command)
}

fn decode<T: FromBytes>(input: &[u8]) -> Result<T> {
    Ok(T::read_from_prefix(input).map_err(|_| Errno::EINVAL)?.0)
}

impl Server {
    /// Returns the output, which the caller cuts to the room that there is for it.
    pub fn ioctl(
        &self,
        caller: Caller,
        inode: InodeNo,
        command: u32,
        input: &[u8],
    ) -> Result<Vec<u8>> {
        let flags = self.volume.inode(inode)?.flags & InodeFlags::USER;
        match command {
            GET_FLAGS | GET_FLAGS_32 => Ok(flags.bits().as_bytes().to_vec()),
            GET_XFLAGS => {
                let xflags: u32 = XFLAGS
                    .iter()
                    .filter(|(flag, _)| flags.contains(*flag))
                    .map(|(_, bit)| bit)
                    .sum();
                Ok([xflags, 0, 0, 0, 0, 0, 0].as_bytes().to_vec())
            }
            SET_FLAGS | SET_FLAGS_32 => {
                let wanted = InodeFlags::from_bits(decode(input)?)
                    .filter(|wanted| InodeFlags::USER.contains(*wanted));
                self.set_inode_flags(caller, inode, wanted.ok_or(Errno::EOPNOTSUPP)?)
            }
            SET_XFLAGS => {
                let [xflags, extent_size, _, project, cow_extent_size]: [u32; 5] = decode(input)?;
                let wanted = XFLAGS.iter().filter(|(_, bit)| xflags & bit != 0);
                if wanted.clone().map(|(_, bit)| bit).sum::<u32>() != xflags
                    || extent_size | project | cow_extent_size != 0
                {
                    return Err(Errno::EOPNOTSUPP.into());
                }
                self.set_inode_flags(caller, inode, wanted.map(|(flag, _)| *flag).collect())
            }
            TRIM => self.trim(caller, decode(input)?),
            GET_LABEL => Ok([&self.volume.store().opened().label[..], &[0]].concat()),
            _ => Err(Errno::ENOTTY.into()),
        }
    }

    fn set_inode_flags(
        &self,
        caller: Caller,
        number: InodeNo,
        wanted: InodeFlags,
    ) -> Result<Vec<u8>> {
        // Linux checks these itself from 5.13 on.
        let (inode, who) = (self.volume.inode(number)?, caller.credentials());
        let is_owner = who.uid == self.attr(&inode).uid || who.can(Credentials::FOWNER);
        if !is_owner
            || (inode.flags ^ wanted).intersects(InodeFlags::PROTECTED)
                && !who.can(Credentials::LINUX_IMMUTABLE)
        {
            return Err(Errno::EPERM.into());
        }
        // What was written before the file was protected must still get in.
        if self.open_files.may_have_dirty_pages(number) {
            self.collect_dirty_pages();
        }
        self.change_in_pool(|| self.volume.set_flags(number, wanted))?;
        self.drop_cached_attributes(number);
        Ok(Vec::new())
    }

    fn trim(&self, caller: Caller, [start, len, least]: [u64; 3]) -> Result<Vec<u8>> {
        if caller.uid != nix::unistd::geteuid().as_raw() && !caller.can(Credentials::SYS_ADMIN) {
            return Err(Errno::EPERM.into());
        }
        let end = self.volume.store().geometry().end();
        let first = BlockNo(start / BLOCK_BYTES);
        if first >= end || len < BLOCK_BYTES || least / BLOCK_BYTES > end.0 {
            return Err(Errno::EINVAL.into());
        }
        let range = Run::between(first, end.min(first + len / BLOCK_BYTES));
        let trimmed = self.volume.disk().trim_free(range, least.div_ceil(BLOCK_BYTES))?;
        // `df` leaves the reserve out, and the two should not disagree.
        let trimmed = trimmed.min(self.volume.usage().available_blocks);
        Ok([start, trimmed * BLOCK_BYTES, least].as_bytes().to_vec())
    }
}
