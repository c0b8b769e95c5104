//! Making a reflink on a volume hold what its source reads as.
//!
//! When the host of a volume is full, writing a file back fails. The kernel reports that once, and
//! keeps the pages as if they were clean. The file then reads as written, but a reflink shares what
//! is on the disk: zeros, or the former content.

use std::io;
use std::os::unix::fs::FileExt;

use crate::sys::fd::Fd;
use crate::sys::stat::Stat;
use crate::sys::{extent, loop_device, mount};

/// The label of every volume's filesystem.
pub const VOLUME_LABEL: &str = "forkfs";

/// XFS copies on write in units of this size. After a failure, cached data can lie over a hole in
/// the same unit as other data, where seeking for data would miss it.
const UNIT: u64 = 128 << 10;

/// Writes to `to`, a new reflink of `from`, wherever the two read differently.
pub fn reflink(from: &Fd, stat: &Stat, to: &Fd) -> io::Result<()> {
    if stat.device.0 != loop_device::MAJOR || !mount::has_label(from, VOLUME_LABEL)? {
        return Ok(());
    }
    let (mut wanted, mut shared) = (vec![0; UNIT as usize], vec![0; UNIT as usize]);
    let mut next = 0;
    while let Some(data) = extent::next_data(from, next..stat.size)? {
        next = data.end.next_multiple_of(UNIT).min(stat.size);
        for offset in (data.start - data.start % UNIT..next).step_by(UNIT as usize) {
            let length = UNIT.min(next - offset) as usize;
            from.read_padded(&mut wanted[..length], offset)?;
            to.read_padded(&mut shared[..length], offset)?;
            if wanted[..length] != shared[..length] {
                to.write_all_at(&wanted[..length], offset)?;
            }
        }
    }
    Ok(())
}
