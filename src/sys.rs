//! The few system calls that have no safe wrapper. No other module may use `unsafe`.
#![allow(unsafe_code)]

use std::ffi::{CStr, CString};
use std::fs::File;
use std::io;
use std::os::fd::{AsRawFd, BorrowedFd, FromRawFd, OwnedFd, RawFd};
use std::os::unix::process::CommandExt;
use std::process::Command;

use nix::errno::Errno;
use nix::sys::signal::{SigHandler, SigSet, Signal, signal};
use nix::unistd::ForkResult;

/// Asks the host to start writing a range out, without waiting. Errors show at the next flush.
pub(crate) fn start_writeback(file: &File, offset: i64, len: i64) {
    // SAFETY: the call takes no pointers.
    unsafe { libc::sync_file_range(file.as_raw_fd(), offset, len, libc::SYNC_FILE_RANGE_WRITE) };
}

/// Forks, or fails if the process has other threads, whose locks the child could never take.
pub(crate) fn fork() -> io::Result<ForkResult> {
    if std::fs::read_dir("/proc/self/task").is_ok_and(|threads| threads.count() > 1) {
        return Err(io::Error::other("cannot fork a process that has threads"));
    }
    // SAFETY: this is the only thread.
    Ok(unsafe { nix::unistd::fork() }?)
}

/// Takes over a descriptor that was inherited or received, and that nothing else here owns.
pub(crate) fn adopt_descriptor(fd: RawFd) -> io::Result<OwnedFd> {
    // SAFETY: the call takes no pointers, and fails on a descriptor that is not open.
    if unsafe { libc::fcntl(fd, libc::F_SETFD, libc::FD_CLOEXEC) } < 0 {
        return Err(io::Error::last_os_error());
    }
    // SAFETY: it is open, and the caller vouches that it has no other owner.
    Ok(unsafe { OwnedFd::from_raw_fd(fd) })
}

/// Closes every inherited descriptor but the standard three and `keep`, so that a daemon holds
/// no pipe or lock of its caller. Call it before opening anything else.
pub(crate) fn close_inherited_descriptors(keep: &[RawFd]) {
    let Ok(listing) = std::fs::read_dir("/proc/self/fd") else { return };
    let open: Vec<RawFd> =
        listing.filter_map(|e| e.ok()?.file_name().to_str()?.parse().ok()).collect();
    for fd in open.into_iter().filter(|fd| *fd > 2 && !keep.contains(fd)) {
        // SAFETY: by the contract above, no object in this process owns the descriptor.
        unsafe { libc::close(fd) };
    }
}

/// Keeps a command from inheriting the signals that this thread has blocked.
pub(crate) fn with_no_signals_blocked(command: &mut Command) -> &mut Command {
    // SAFETY: setting the signal mask is safe between fork and exec.
    unsafe { command.pre_exec(|| Ok(SigSet::empty().thread_set_mask()?)) }
}

/// Moves a thread into or out of the class that runs only when its core has nothing else to do.
/// Leaving it needs privilege. Failure costs only speed.
pub(crate) fn set_idle_class(thread: nix::unistd::Pid, idle: bool) {
    let policy = if idle { libc::SCHED_IDLE } else { libc::SCHED_OTHER };
    // SAFETY: all zeros is a valid `sched_param`, and it outlives the call.
    unsafe { libc::sched_setscheduler(thread.as_raw(), policy, &std::mem::zeroed()) };
}

/// Makes a write past `ulimit -f` an error instead of the end of the process.
pub(crate) fn ignore_file_size_signal() {
    // SAFETY: no handler is installed.
    let _ = unsafe { signal(Signal::SIGXFSZ, SigHandler::SigIgn) };
}

/// A caller that ignores SIGCHLD passes that on, and no child could then be waited for.
pub(crate) fn restore_child_signal() {
    // SAFETY: no handler is installed.
    let _ = unsafe { signal(Signal::SIGCHLD, SigHandler::SigDfl) };
}

/// Mounts a file system that takes no source and no options, at no place in the tree. Returns its top.
pub(crate) fn mount_nowhere(fs_type: &CStr) -> io::Result<OwnedFd> {
    const CLOSE_ON_EXEC: libc::c_long = 1;
    const CREATE: libc::c_long = 6;
    const NONE: libc::c_long = 0;
    let adopt = |fd| adopt_descriptor(Errno::result(fd)? as RawFd);
    // SAFETY: the name ends in NUL.
    let context =
        adopt(unsafe { libc::syscall(libc::SYS_fsopen, fs_type.as_ptr(), CLOSE_ON_EXEC) })?;
    let fd = libc::c_long::from(context.as_raw_fd());
    // SAFETY: this command takes null for both of its pointers.
    Errno::result(unsafe { libc::syscall(libc::SYS_fsconfig, fd, CREATE, NONE, NONE, NONE) })?;
    // SAFETY: the call takes no pointers.
    adopt(unsafe { libc::syscall(libc::SYS_fsmount, fd, CLOSE_ON_EXEC, NONE) })
}

/// Keeps all threads on one heap, so that blocks evicted by one thread serve the next.
pub(crate) fn share_one_heap() {
    #[cfg(target_env = "gnu")]
    // SAFETY: the call takes no pointers.
    unsafe {
        libc::mallopt(libc::M_ARENA_MAX, 1);
    }
}

pub(crate) fn syslog(priority: libc::c_int, message: &str) {
    let Ok(message) = CString::new(message.replace('\0', "\\0")) else { return };
    // SAFETY: the format consumes one string, and all three strings end in NUL.
    unsafe {
        libc::openlog(c"satchel".as_ptr(), libc::LOG_PID, libc::LOG_DAEMON);
        libc::syslog(priority, c"%s".as_ptr(), message.as_ptr());
    }
}

/// The FUSE connection behind `fd` is still attached to a mount.
pub(crate) fn is_connected(fd: BorrowedFd<'_>) -> bool {
    use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
    let mut watched = [PollFd::new(fd, PollFlags::empty())];
    !matches!(poll(&mut watched, PollTimeout::ZERO), Ok(1..))
}
