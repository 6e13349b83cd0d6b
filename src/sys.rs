//! The few system calls that have no safe wrapper. No other module may use `unsafe`.
#![allow(unsafe_code)]

use std::ffi::CString;
use std::fs::File;
use std::io;
use std::os::fd::{AsRawFd, BorrowedFd, FromRawFd, OwnedFd, RawFd};
use std::os::unix::process::CommandExt;
use std::process::Command;
use std::time::Duration;

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::signal::{SigHandler, SigSet, Signal, signal};
use nix::unistd::ForkResult;

/// Asks the host to start writing a range out, without waiting. Errors show at the next flush.
pub(crate) fn start_writeback(file: &File, offset: i64, len: i64) {
    // SAFETY: the call takes no pointers.
    unsafe { libc::sync_file_range(file.as_raw_fd(), offset, len, libc::SYNC_FILE_RANGE_WRITE) };
}

/// Forks, or fails if the process has other threads, whose locks the child could never take.
pub(crate) fn fork() -> io::Result<ForkResult> {
    // A thread that has been joined stays listed for a moment, with the kernel's flag PF_EXITING.
    let is_alive = |thread: &std::fs::DirEntry| {
        let stat = std::fs::read_to_string(thread.path().join("stat")).unwrap_or_default();
        let flags = stat.rsplit(") ").next().and_then(|fields| fields.split(' ').nth(6));
        flags.and_then(|flags| flags.parse::<u32>().ok()).is_some_and(|flags| flags & 4 == 0)
    };
    if std::fs::read_dir("/proc/self/task")
        .is_ok_and(|threads| threads.flatten().filter(is_alive).count() > 1)
    {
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
    let Ok(listing) = std::fs::read_dir("/proc/thread-self/fd") else { return };
    let open: Vec<RawFd> =
        listing.filter_map(|e| e.ok()?.file_name().to_str()?.parse().ok()).collect();
    for fd in open.into_iter().filter(|fd| *fd > 2 && !keep.contains(fd)) {
        // SAFETY: by the contract above, no object in this process owns the descriptor.
        unsafe { libc::close(fd) };
    }
}

/// Gives this thread a descriptor table of its own, with nothing in it. It must not use
/// a descriptor of another thread afterwards, or hand one over.
pub(crate) fn leave_descriptor_table() -> io::Result<()> {
    const UNSHARE: libc::c_uint = 2;
    // SAFETY: the call takes no pointers, and closes only this thread's copies. It needs Linux 5.9.
    if unsafe { libc::syscall(libc::SYS_close_range, 0, libc::c_uint::MAX, UNSHARE) } != 0 {
        nix::sched::unshare(nix::sched::CloneFlags::CLONE_FILES)?;
        close_inherited_descriptors(&[]);
        (0..=2).for_each(|standard| _ = nix::unistd::close(standard));
    }
    Ok(())
}

/// Keeps a command from inheriting the signals that this thread has blocked.
pub(crate) fn with_no_signals_blocked(command: &mut Command) -> &mut Command {
    // SAFETY: setting the signal mask is safe between fork and exec.
    unsafe { command.pre_exec(|| Ok(SigSet::empty().thread_set_mask()?)) }
}

/// Moves a thread into or out of the class that runs only when its core has nothing else to do.
/// Returns whether it was allowed to.
pub(crate) fn set_idle_class(thread: nix::unistd::Pid, idle: bool) -> bool {
    let policy = if idle { libc::SCHED_IDLE } else { libc::SCHED_OTHER };
    // SAFETY: all zeros is a valid `sched_param`, and it outlives the call.
    unsafe { libc::sched_setscheduler(thread.as_raw(), policy, &std::mem::zeroed()) == 0 }
}

/// Whether a thread can come back from the idle class. That needs what lowering its niceness needs.
pub(crate) fn may_leave_idle_class() -> bool {
    // SAFETY: the calls take no pointers. They change this thread alone, and change it back.
    unsafe {
        let niceness = libc::getpriority(libc::PRIO_PROCESS, 0);
        libc::setpriority(libc::PRIO_PROCESS, 0, niceness - 1) == 0
            && libc::setpriority(libc::PRIO_PROCESS, 0, niceness) == 0
    }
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
    let mut watched = [PollFd::new(fd, PollFlags::empty())];
    !matches!(poll(&mut watched, PollTimeout::ZERO), Ok(1..))
}

/// Waits until a `read` of the FUSE connection would not, and returns whether that is so.
pub(crate) fn has_request(fd: BorrowedFd<'_>, patience: Duration) -> bool {
    let mut watched = [PollFd::new(fd, PollFlags::POLLIN)];
    matches!(poll(&mut watched, patience.try_into().unwrap_or(PollTimeout::MAX)), Ok(1..))
}
