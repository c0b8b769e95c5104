//! What tells one inode from every other, even from a later one with its number.

use std::io;
use std::os::fd::AsRawFd;

use serde::{Deserialize, Serialize};

use super::Errno;
use super::fd::Fd;
use super::stat::{Nanos, Stat};

/// Survives renames and reboots. It leaves out the device number, which does not.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Identity {
    ino: u64,
    birth: Option<Nanos>,
    /// The kernel's file handle, which holds the inode's generation. Empty if there is none.
    handle: Vec<u8>,
}

impl Identity {
    pub fn of(file: &Fd, stat: &Stat) -> io::Result<Self> {
        // Overlayfs gives only the kind of handle that identifies a file and can't open it.
        let handle = match handle(file, 0)? {
            None => handle(file, libc::AT_HANDLE_FID)?,
            found => found,
        };
        Ok(Self { ino: stat.ino, birth: stat.birth, handle: handle.unwrap_or_default() })
    }

    /// For a file of which only the number is known.
    pub fn of_number(ino: u64) -> Self {
        Self { ino, birth: None, handle: Vec::new() }
    }

    /// Whether this is `now`, as far as this can tell.
    pub fn may_be(&self, now: &Self) -> bool {
        self == now || *self == Self::of_number(now.ino)
    }

    pub fn number(&self) -> u64 {
        self.ino
    }

    pub fn has_generation(&self) -> bool {
        !self.handle.is_empty()
    }
}

const HANDLE_CAPACITY: usize = 128;

#[repr(C)]
struct RawHandle {
    length: libc::c_uint,
    kind: libc::c_int,
    bytes: [u8; HANDLE_CAPACITY],
}

fn handle(file: &Fd, flags: libc::c_int) -> io::Result<Option<Vec<u8>>> {
    const REFUSALS: &[Errno] =
        &[Errno::OPNOTSUPP, Errno::INVAL, Errno::NOSYS, Errno::PERM, Errno::OVERFLOW];
    let mut raw = RawHandle { length: HANDLE_CAPACITY as _, kind: 0, bytes: [0; HANDLE_CAPACITY] };
    let mut mount: libc::c_int = 0;
    // SAFETY: `raw` has the layout of `struct file_handle` followed by the `length` bytes that the
    // kernel may fill, and every pointer outlives the call.
    let status = unsafe {
        libc::syscall(
            libc::SYS_name_to_handle_at,
            file.as_raw_fd(),
            c"".as_ptr(),
            &raw mut raw,
            &raw mut mount,
            flags | libc::AT_EMPTY_PATH,
        )
    };
    let found = super::unless(REFUSALS, super::checked(status as _))?;
    Ok(found.map(|_| raw.bytes.iter().take(raw.length as usize).copied().collect()))
}
