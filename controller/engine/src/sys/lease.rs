//! Write leases: the kernel grants one only while no other descriptor or mapping has the file, and
//! then makes every opener wait until the descriptor is closed.

use std::io;
use std::os::fd::AsRawFd;

use rustix::fs::{FlockOperation, flock};

use super::fd::Fd;
use super::thread::PrivateThread;
use super::{Errno, checked};

const F_SETOWN_EX: libc::c_int = 15;
const F_OWNER_TID: libc::c_int = 0;

#[repr(C)]
struct Owner {
    kind: libc::c_int,
    id: libc::pid_t,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Lease {
    Granted,
    InUse,
    /// The file is someone else's, or its filesystem has no leases.
    Unavailable,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Waiter {
    Reader,
    Writer,
}

/// Takes an exclusive `flock` and a write lease, until `file` is closed.
pub fn take(file: &Fd, thread: &PrivateThread) -> io::Result<Lease> {
    match flock(file, FlockOperation::NonBlockingLockExclusive) {
        Err(Errno::AGAIN) => return Ok(Lease::InUse),
        other => other?,
    }
    set(file, thread, libc::F_WRLCK)
}

/// Whether anyone is known to have `file` open for writing. It must be open for reading only.
pub fn has_writer(file: &Fd, thread: &PrivateThread) -> io::Result<bool> {
    let lease = set(file, thread, libc::F_RDLCK)?;
    release(file, lease).map(|()| lease == Lease::InUse)
}

fn set(file: &Fd, thread: &PrivateThread, kind: libc::c_int) -> io::Result<Lease> {
    // A lease that is broken raises SIGIO, which kills by default. The kernel keeps an owner that
    // is already set, so the signal goes to this thread alone, which blocks it.
    let owner = Owner { kind: F_OWNER_TID, id: thread.thread_id() };
    // SAFETY: `owner` has the layout of `struct f_owner_ex`, and is only read during the call.
    checked(unsafe { libc::fcntl(file.as_raw_fd(), F_SETOWN_EX, &raw const owner) })?;
    // SAFETY: the call takes integers only, and the descriptor is open.
    match checked(unsafe { libc::fcntl(file.as_raw_fd(), libc::F_SETLEASE, kind) }) {
        Ok(_) => Ok(Lease::Granted),
        Err(error) if super::is(&error, &[Errno::AGAIN]) => Ok(Lease::InUse),
        Err(error) if super::is(&error, &[Errno::ACCESS, Errno::INVAL]) => Ok(Lease::Unavailable),
        Err(error) => Err(error),
    }
}

/// Lets openers in again, and keeps the file open.
pub fn release(file: &Fd, lease: Lease) -> io::Result<()> {
    if lease == Lease::Granted {
        // SAFETY: the call takes integers only, and the descriptor is open.
        let status = unsafe { libc::fcntl(file.as_raw_fd(), libc::F_SETLEASE, libc::F_UNLCK) };
        // The kernel takes a lease away by itself when an opener has waited too long.
        super::unless(&[Errno::AGAIN], checked(status))?;
    }
    Ok(flock(file, FlockOperation::Unlock)?)
}

/// Who has tried to open the file since its lease was granted.
pub fn waiter(file: &Fd) -> io::Result<Option<Waiter>> {
    // A lease that is being broken reports the type that it must give way to.
    // SAFETY: the call takes integers only, and the descriptor is open.
    Ok(match checked(unsafe { libc::fcntl(file.as_raw_fd(), libc::F_GETLEASE) })? {
        libc::F_WRLCK => None,
        libc::F_RDLCK => Some(Waiter::Reader),
        _ => Some(Waiter::Writer),
    })
}
