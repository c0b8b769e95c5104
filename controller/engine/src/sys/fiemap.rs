//! Where on the disk a file's shared blocks lie.

use std::io;
use std::ops::Range;
use std::os::fd::AsRawFd;

use super::Errno;
use super::fd::Fd;

const FS_IOC_FIEMAP: libc::Ioctl = libc::_IOWR::<Header>(b'f' as u32, 11);

const LAST: u32 = 0x1;
const UNKNOWN: u32 = 0x2;
const NOT_ALIGNED: u32 = 0x100;
const SHARED: u32 = 0x2000;

/// How many extents one call asks for.
const BATCH: usize = 32;

/// `struct fiemap`, without its array.
#[repr(C)]
#[derive(Default)]
struct Header {
    start: u64,
    length: u64,
    flags: u32,
    mapped: u32,
    room: u32,
    reserved: u32,
}

/// `struct fiemap_extent`.
#[repr(C)]
#[derive(Clone, Copy, Default)]
struct Extent {
    logical: u64,
    physical: u64,
    length: u64,
    reserved64: [u64; 2],
    flags: u32,
    reserved: [u32; 3],
}

#[repr(C)]
struct Request {
    header: Header,
    extents: [Extent; BATCH],
}

/// The ranges of the disk that `file` shares with another file. None where the filesystem can't say.
pub fn shared_ranges(file: &Fd) -> io::Result<Vec<Range<u64>>> {
    let (mut shared, mut start) = (Vec::new(), 0);
    let end = |extent: &Extent| extent.logical.saturating_add(extent.length);
    loop {
        let unsupported = &[Errno::OPNOTSUPP, Errno::NOTTY];
        let extents = super::unless(unsupported, extents_from(file, start))?.unwrap_or_default();
        let placed =
            extents.iter().filter(|it| it.flags & (SHARED | UNKNOWN | NOT_ALIGNED) == SHARED);
        shared.extend(placed.map(|it| it.physical..it.physical.saturating_add(it.length)));
        match extents.last() {
            Some(last) if last.flags & LAST == 0 && extents.len() == BATCH && end(last) > start => {
                start = end(last);
            }
            _ => return Ok(shared),
        }
    }
}

fn extents_from(file: &Fd, start: u64) -> io::Result<Vec<Extent>> {
    let header =
        Header { start, length: u64::MAX - start, room: BATCH as u32, ..Header::default() };
    let mut request = Request { header, extents: [Extent::default(); BATCH] };
    // SAFETY: the descriptor is open, and the kernel writes the header and at most `room` extents,
    // which is what `request` holds.
    super::checked(unsafe { libc::ioctl(file.as_raw_fd(), FS_IOC_FIEMAP, &raw mut request) })?;
    Ok(request.extents.into_iter().take(request.header.mapped as usize).collect())
}
