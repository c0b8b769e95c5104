//! The system calls that the engine makes, and all of its `unsafe` code.
//!
//! Everything here returns [`std::io::Result`] and knows nothing of stores or forks.

#![allow(unsafe_code)]

pub mod beneath;
pub mod btrfs;
pub mod child;
pub mod dir;
pub mod extent;
pub mod fd;
pub mod fiemap;
pub mod filesystem;
pub mod identity;
pub mod lease;
pub mod lock;
pub mod loop_device;
pub mod mount;
pub mod process;
pub mod rights;
pub mod stat;
pub mod thread;
pub mod xattr;

use std::io;

pub use rustix::io::Errno;

/// Whether `error` carries one of `codes`.
pub fn is(error: &io::Error, codes: &[Errno]) -> bool {
    Errno::from_io_error(error).is_some_and(|code| codes.contains(&code))
}

/// Turns a failure with one of `codes` into `None`.
pub fn unless<T>(codes: &[Errno], result: io::Result<T>) -> io::Result<Option<T>> {
    match result {
        Err(error) if is(&error, codes) => Ok(None),
        other => other.map(Some),
    }
}

/// How the kernel says that a path, or a directory on the way to it, is not there.
pub const ABSENT: &[Errno] = &[Errno::NOENT, Errno::NOTDIR];

fn checked(status: libc::c_int) -> io::Result<libc::c_int> {
    if status < 0 { Err(io::Error::last_os_error()) } else { Ok(status) }
}
