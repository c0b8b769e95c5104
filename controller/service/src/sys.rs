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
use rustix::process::{Pid, Signal, WaitOptions, kill_process, waitpid};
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

/// Gives this thread a mount namespace of its own, for good.
pub fn leave_mount_namespace() -> io::Result<()> {
    // SAFETY: the call takes an integer, and the descriptor table stays shared.
    Ok(Errno::result(unsafe { libc::unshare(libc::CLONE_FS | libc::CLONE_NEWNS) }).map(drop)?)
}

/// A user namespace that has one user id and all group ids, each as itself. Only a process can make
/// one, so a child lives for as long as that takes.
pub fn namespace_of_one_user(uid: u32) -> io::Result<OwnedFd> {
    // Sharing the table, it holds no copy of anyone's descriptors.
    let flags = libc::CLONE_NEWUSER | libc::CLONE_FILES | libc::SIGCHLD;
    let service = libc::pid_t::try_from(std::process::id()).map_err(io::Error::other)?;
    // SAFETY: with no stack given this is a fork, and the child makes only plain system calls.
    let child = unsafe {
        let child = libc::syscall(libc::SYS_clone, flags, 0usize, 0usize, 0usize, 0usize);
        if child == 0 {
            libc::prctl(libc::PR_SET_PDEATHSIG, libc::SIGKILL);
            while libc::getppid() == service {
                libc::pause();
            }
            libc::_exit(0);
        }
        child
    };
    let child = Pid::from_raw(Errno::result(child)? as i32).ok_or(Errno::ESRCH)?;
    let file = |name| format!("/proc/{}/{name}", child.as_raw_nonzero());
    let namespace = std::fs::write(file("uid_map"), format!("{uid} {uid} 1"))
        .and_then(|()| std::fs::read_to_string("/proc/self/gid_map"))
        .and_then(|own| std::fs::write(file("gid_map"), as_themselves(&own)))
        .and_then(|()| std::fs::File::open(file("ns/user")));
    kill_process(child, Signal::KILL)?;
    retry_on_intr(|| waitpid(Some(child), WaitOptions::empty()))?;
    namespace.map(Into::into)
}

/// A map of all the ids that `map` has.
fn as_themselves(map: &str) -> String {
    let line = |line: &str| match line.split_whitespace().collect::<Vec<_>>()[..] {
        [first, _, count] => format!("{first} {first} {count}\n"),
        _ => String::new(),
    };
    map.lines().map(line).collect()
}

/// Makes a mount that is not attached show only the ids that `namespace` has.
pub fn map_ids(mount: BorrowedFd<'_>, namespace: BorrowedFd<'_>) -> io::Result<()> {
    let attributes = libc::mount_attr {
        attr_set: libc::MOUNT_ATTR_IDMAP,
        attr_clr: 0,
        // A copy of a shared mount would pass on what is mounted over it.
        propagation: libc::MS_PRIVATE as _,
        userns_fd: namespace.as_raw_fd() as _,
    };
    let (mount, empty, size) = (mount.as_raw_fd(), c"".as_ptr(), size_of_val(&attributes));
    // SAFETY: the kernel only reads the static string and `attributes`, which outlives the call.
    let status = unsafe {
        let flags = libc::AT_EMPTY_PATH;
        libc::syscall(libc::SYS_mount_setattr, mount, empty, flags, &raw const attributes, size)
    };
    Ok(Errno::result(status).map(drop)?)
}
