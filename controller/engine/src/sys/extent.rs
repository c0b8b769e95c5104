//! Data and holes: finding, sharing and freeing ranges of a file.

use std::io;
use std::ops::Range;
use std::os::fd::AsRawFd;

use rustix::fs::{FallocateFlags, SeekFrom, fallocate, seek};

use super::Errno;
use super::fd::Fd;

/// The first run of data within `range`.
pub fn next_data(file: &Fd, range: Range<u64>) -> io::Result<Option<Range<u64>>> {
    if range.is_empty() {
        return Ok(None);
    }
    let found = seek(file, SeekFrom::Data(range.start))
        .and_then(|start| Ok(start..seek(file, SeekFrom::Hole(start))?.min(range.end)));
    match found {
        Ok(data) => Ok(Some(data).filter(|data| !data.is_empty())),
        Err(Errno::NXIO) => Ok(None),
        Err(Errno::INVAL | Errno::OPNOTSUPP) => Ok(Some(range)),
        Err(error) => Err(error.into()),
    }
}

/// Shares the first `length` bytes of `from` with `to` at `offset`. False means that a copy must do
/// instead; part of the range may have been shared by then.
pub fn reflink(from: &Fd, length: u64, to: &Fd, offset: u64) -> io::Result<bool> {
    const REFUSALS: &[Errno] = &[
        Errno::AGAIN,
        Errno::XDEV,
        Errno::INVAL,
        Errno::OPNOTSUPP,
        Errno::NOTTY,
        Errno::NOSYS,
        Errno::PERM,
        Errno::TXTBSY,
    ];
    let range = libc::file_clone_range {
        src_fd: from.as_raw_fd().into(),
        src_offset: 0,
        src_length: length,
        dest_offset: offset,
    };
    // SAFETY: both descriptors are open, and the kernel only reads `range`, which outlives the call.
    let status = unsafe { libc::ioctl(to.as_raw_fd(), libc::FICLONERANGE, &raw const range) };
    Ok(super::unless(REFUSALS, super::checked(status))?.is_some())
}

/// Makes `range` a hole. False if the filesystem can't.
pub fn punch(file: &Fd, range: Range<u64>) -> io::Result<bool> {
    let flags = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
    let punched = fallocate(file, flags, range.start, range.end - range.start);
    Ok(super::unless(&[Errno::OPNOTSUPP], punched.map_err(Into::into))?.is_some())
}

/// Allocates the first `length` bytes. False if the filesystem can't.
pub fn allocate(file: &Fd, length: u64) -> io::Result<bool> {
    let allocated = fallocate(file, FallocateFlags::empty(), 0, length);
    Ok(super::unless(&[Errno::OPNOTSUPP], allocated.map_err(Into::into))?.is_some())
}
