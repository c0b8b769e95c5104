//! System calls that no crate wraps as needed here, and all `unsafe` code outside `kernel`.

#![allow(unsafe_code)]

use std::io;
use std::os::fd::{AsRawFd, BorrowedFd, FromRawFd, OwnedFd};
use std::os::unix::process::CommandExt;
use std::process::Command;
use std::sync::Arc;

use nix::errno::Errno;
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::fs::Access;
use rustix::io::retry_on_intr;
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;

/// Linux's limit on supplementary groups.
const MOST_GROUPS: usize = 65_536;

/// The supplementary groups that the peer had when it connected.
pub fn peer_groups(socket: BorrowedFd<'_>) -> io::Result<Vec<u32>> {
    let read = |room: usize| {
        let mut groups = vec![0u32; room];
        let mut bytes = size_of_val(groups.as_slice()) as libc::socklen_t;
        let (level, name) = (libc::SOL_SOCKET, libc::SO_PEERGROUPS);
        let buffer = groups.as_mut_ptr().cast();
        // SAFETY: the kernel writes at most `bytes` to `buffer`, which is that long.
        let result =
            unsafe { libc::getsockopt(socket.as_raw_fd(), level, name, buffer, &raw mut bytes) };
        Errno::result(result).map(|_| groups[..bytes as usize / size_of::<u32>()].to_vec())
    };
    match read(64) {
        Err(Errno::ERANGE) => Ok(read(MOST_GROUPS)?),
        groups => Ok(groups?),
    }
}

/// Whether this thread's filesystem ids allow `access` to the file itself.
pub fn may(file: BorrowedFd<'_>, access: Access) -> bool {
    let flags = libc::AT_EMPTY_PATH | libc::AT_EACCESS;
    let (file, empty) = (file.as_raw_fd(), c"".as_ptr());
    // SAFETY: the only pointer is to a static string. The C library's wrapper is avoided, since on
    // an old kernel it would guess from the process's ids.
    unsafe { libc::syscall(libc::SYS_faccessat2, file, empty, access.bits(), flags) == 0 }
}

/// Does not wait.
pub fn has_event(source: BorrowedFd<'_>, events: PollFlags) -> bool {
    let source = &mut [PollFd::from_borrowed_fd(source, events)];
    retry_on_intr(|| poll(source, Some(&Timespec::default()))) != Ok(0)
}

/// Has the runtime follow a descriptor's readiness.
pub fn register(source: Arc<OwnedFd>, interest: Interest) -> io::Result<AsyncFd<Arc<OwnedFd>>> {
    // SAFETY: the `AsyncFd` shares in owning the descriptor, and nothing here takes it back out.
    Ok(unsafe { AsyncFd::register_with_interest(source, interest) }?)
}

pub fn parent_namespace(namespace: BorrowedFd<'_>) -> io::Result<OwnedFd> {
    // SAFETY: the request takes no argument.
    let parent = Errno::result(unsafe { libc::ioctl(namespace.as_raw_fd(), libc::NS_GET_PARENT) })?;
    // SAFETY: the descriptor is new, and nothing else owns it.
    Ok(unsafe { OwnedFd::from_raw_fd(parent) })
}

/// A copy of the first descriptor that a service manager passes.
pub fn passed_descriptor() -> io::Result<OwnedFd> {
    // SAFETY: the call takes integers only, and fails if the descriptor is not open.
    let copy = Errno::result(unsafe { libc::fcntl(3, libc::F_DUPFD_CLOEXEC, 3) })?;
    // SAFETY: the descriptor is new, and nothing else owns it.
    Ok(unsafe { OwnedFd::from_raw_fd(copy) })
}

/// Has the child leave the service's session, descriptors and keys behind, then call `prepare`.
/// That may only make system calls: it must not allocate or take a lock.
pub fn detach(command: &mut Command, prepare: impl Fn() -> io::Result<()> + Send + Sync + 'static) {
    let leave = move || {
        rustix::process::setsid()?;
        let (last, flags) = (libc::c_uint::MAX, libc::CLOSE_RANGE_CLOEXEC);
        // SAFETY: both calls take integers only, and no descriptor closes before the exec.
        unsafe {
            Errno::result(libc::syscall(libc::SYS_close_range, 3, last, flags))?;
            // Where keys are not built in or are forbidden, the child can't use the service's either.
            match Errno::result(libc::syscall(
                libc::SYS_keyctl,
                libc::KEYCTL_JOIN_SESSION_KEYRING,
                0usize,
            )) {
                Ok(_) | Err(Errno::ENOSYS | Errno::EPERM) => {}
                Err(cause) => return Err(cause.into()),
            }
        }
        prepare()
    };
    // SAFETY: the closure makes plain system calls, and so does the one `prepare`, in `worker.rs`.
    unsafe { command.pre_exec(leave) };
}
