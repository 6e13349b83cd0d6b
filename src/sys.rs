//! The few system calls that have no safe wrapper. No other module may use `unsafe`.
#![allow(unsafe_code)]

use std::ffi::CString;
use std::fs::File;
use std::io;
use std::os::fd::{AsRawFd, BorrowedFd, FromRawFd, OwnedFd, RawFd};
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::process::{Command, ExitStatus};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::signal::{SigHandler, SigSet, Signal, signal};
use nix::unistd::{ForkResult, Pid};

/// Asks the host to start writing a range out, without waiting. Errors show at the next flush.
pub(crate) fn start_writeback(file: &File, offset: i64, len: i64) {
    // SAFETY: the call takes no pointers.
    unsafe { libc::sync_file_range(file.as_raw_fd(), offset, len, libc::SYNC_FILE_RANGE_WRITE) };
}

/// Whether no other open file on this machine refers to `file`. False if the host will not say.
pub(crate) fn is_only_opening(file: &File) -> bool {
    const F_SETSIG: libc::c_int = 10;
    // SAFETY: the calls take no pointers. Whoever breaks the lease sends a signal that does no harm.
    unsafe {
        libc::fcntl(file.as_raw_fd(), F_SETSIG, libc::SIGURG) == 0
            && libc::fcntl(file.as_raw_fd(), libc::F_SETLEASE, libc::F_WRLCK) == 0
            && libc::fcntl(file.as_raw_fd(), libc::F_SETLEASE, libc::F_UNLCK) == 0
    }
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

/// The signals that the caller of this program ignored: bit 0 for signal 1, and so on.
static IGNORED_AT_START: AtomicU64 = AtomicU64::new(0);

/// Runs before `main`, by which time Rust has made the process ignore SIGPIPE.
#[used]
#[unsafe(link_section = ".init_array")]
static NOTE_IGNORED_SIGNALS: extern "C" fn() = {
    extern "C" fn note() {
        for number in 1..=64 {
            // SAFETY: all zeros is a valid `sigaction`, and the call only fills it in.
            let is_ignored = unsafe {
                let mut action: libc::sigaction = std::mem::zeroed();
                libc::sigaction(number, std::ptr::null(), &mut action);
                action.sa_sigaction == libc::SIG_IGN
            };
            IGNORED_AT_START.fetch_or(u64::from(is_ignored) << (number - 1), Relaxed);
        }
    }
    note
};

/// Whether this program was started with a signal ignored, as by `nohup`.
pub(crate) fn was_ignored(number: i32) -> bool {
    (1..=64).contains(&number) && IGNORED_AT_START.load(Relaxed) >> (number - 1) & 1 != 0
}

/// Has a command ignore the signals that this program started with ignored, and block `blocked`.
pub(crate) fn with_callers_signals(command: &mut Command, blocked: SigSet) -> &mut Command {
    let restore = move || {
        for changed in [Signal::SIGPIPE, Signal::SIGXFSZ, Signal::SIGCHLD] {
            set_ignored(changed, was_ignored(changed as i32));
        }
        Ok(blocked.thread_set_mask()?)
    };
    // SAFETY: setting dispositions and the mask is safe between fork and exec.
    unsafe { command.pre_exec(restore) }
}

fn set_ignored(which: Signal, is_ignored: bool) {
    // SAFETY: no handler is installed.
    let _ =
        unsafe { signal(which, if is_ignored { SigHandler::SigIgn } else { SigHandler::SigDfl }) };
}

/// Unlike nix's `kill`, this takes real-time signals too.
pub(crate) fn send_signal(process: Pid, number: i32) {
    // SAFETY: the call takes no pointers.
    unsafe { libc::kill(process.as_raw(), number) };
}

/// Collects `child`, or any child, if it has ended. Unlike nix's `waitpid`, this keeps the status of
/// one that a real-time signal ended.
pub(crate) fn reap(child: Option<Pid>) -> Option<(Pid, ExitStatus)> {
    let mut status = 0;
    // SAFETY: `status` outlives the call.
    let pid = unsafe { libc::waitpid(child.map_or(-1, Pid::as_raw), &mut status, libc::WNOHANG) };
    (pid > 0).then(|| (Pid::from_raw(pid), ExitStatus::from_raw(status)))
}

/// Turns one of this thread's first 32 capabilities off, or on again.
pub(crate) fn set_capability(capability: u32, is_on: bool) -> io::Result<()> {
    const VERSION_3: u32 = 0x2008_0522;
    // A version and a process; and twice the effective, permitted and inheritable sets.
    let (mut header, mut sets) = ([VERSION_3, 0], [0u32; 6]);
    // SAFETY: both arrays have the size that this version asks for, and outlive the call.
    Errno::result(unsafe { libc::syscall(libc::SYS_capget, &raw mut header, &raw mut sets) })?;
    sets[0] = sets[0] & !(1 << capability) | u32::from(is_on) << capability;
    // SAFETY: as above.
    Errno::result(unsafe { libc::syscall(libc::SYS_capset, &raw mut header, &raw const sets) })?;
    Ok(())
}

/// Whether the limits leave room for this much more memory. None of it is touched.
pub(crate) fn can_map(bytes: u64) -> bool {
    let Ok(len) = usize::try_from(bytes) else { return false };
    let (access, kind) =
        (libc::PROT_READ | libc::PROT_WRITE, libc::MAP_PRIVATE | libc::MAP_ANONYMOUS);
    // SAFETY: the mapping is new, and nothing refers to it.
    unsafe {
        let start =
            libc::mmap(std::ptr::null_mut(), len, access, kind | libc::MAP_NORESERVE, -1, 0);
        start != libc::MAP_FAILED && libc::munmap(start, len) == 0
    }
}

/// Moves a thread into or out of the class that runs only when its core has nothing else to do.
/// Returns whether it was allowed to.
pub(crate) fn set_idle_class(thread: Pid, idle: bool) -> bool {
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
    set_ignored(Signal::SIGXFSZ, true);
}

/// A caller that ignores SIGCHLD passes that on, and no child could then be waited for.
pub(crate) fn restore_child_signal() {
    set_ignored(Signal::SIGCHLD, false);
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
    first_readable([fd], Some(patience)).is_some()
}

/// Waits until a `read` of one of `fds` would not, and returns the index of the first such.
pub(crate) fn first_readable<const N: usize>(
    fds: [BorrowedFd<'_>; N],
    patience: Option<Duration>,
) -> Option<usize> {
    let mut watched = fds.map(|fd| PollFd::new(fd, PollFlags::POLLIN));
    let timeout =
        patience.map_or(PollTimeout::NONE, |it| it.try_into().unwrap_or(PollTimeout::MAX));
    while poll(&mut watched, timeout) == Err(Errno::EINTR) {}
    watched.iter().position(|fd| fd.any() != Some(false))
}
