//! Byte-range locks that belong to an open file, and so end with its process.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::fd::AsRawFd;

use super::Errno;

/// False if someone else holds part of `range`.
pub fn try_lock(file: &File, range: Range<i64>) -> io::Result<bool> {
    Ok(super::unless(&[Errno::AGAIN], set(file, libc::F_WRLCK, range))?.is_some())
}

/// False if someone else holds part of `range` alone.
pub fn try_share(file: &File, range: Range<i64>) -> io::Result<bool> {
    Ok(super::unless(&[Errno::AGAIN], set(file, libc::F_RDLCK, range))?.is_some())
}

/// Locks a whole file or directory until it is closed. False if someone else has.
pub fn try_lock_whole(file: &File) -> io::Result<bool> {
    let locked = rustix::fs::flock(file, rustix::fs::FlockOperation::NonBlockingLockExclusive);
    Ok(super::unless(&[Errno::AGAIN], locked.map_err(Into::into))?.is_some())
}

pub fn unlock(file: &File, range: Range<i64>) -> io::Result<()> {
    set(file, libc::F_UNLCK, range)
}

/// Whether someone else holds part of `range`.
pub fn is_held(file: &File, range: Range<i64>) -> io::Result<bool> {
    Ok(request(file, libc::F_OFD_GETLK, libc::F_WRLCK, range)? != libc::F_UNLCK)
}

fn set(file: &File, kind: libc::c_int, range: Range<i64>) -> io::Result<()> {
    request(file, libc::F_OFD_SETLK, kind, range).map(drop)
}

/// Returns the kind of lock that the kernel left in the request.
fn request(
    file: &File,
    command: libc::c_int,
    kind: libc::c_int,
    range: Range<i64>,
) -> io::Result<libc::c_int> {
    let mut lock = libc::flock {
        l_type: kind as _,
        l_whence: libc::SEEK_SET as _,
        l_start: range.start,
        l_len: range.end - range.start,
        l_pid: 0,
    };
    // SAFETY: the descriptor is open, and both commands take a `flock`, which outlives the call.
    super::checked(unsafe { libc::fcntl(file.as_raw_fd(), command, &raw mut lock) })?;
    Ok(lock.l_type.into())
}
