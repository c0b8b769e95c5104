//! An open file that stays on its thread.

use std::fs::File;
use std::io;
use std::marker::PhantomData;
use std::ops::Deref;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::os::unix::fs::FileExt;
use std::path::Path;

use rustix::fs::{IFlags, Mode, OFlags, Timespec, Timestamps, UTIME_OMIT};

use super::Errno;
use super::stat::{NANOS, Nanos, Stat};

/// How the kernel says that a file has no such flags, or that they are not the caller's to use.
const NO_FLAGS: &[Errno] =
    &[Errno::NOTTY, Errno::OPNOTSUPP, Errno::NOSYS, Errno::INVAL, Errno::PERM, Errno::ACCESS];

/// A descriptor that is neither `Send` nor `Sync`. Workers have descriptor tables of their own (see
/// [`super::thread`]), so its number would mean another file on another thread.
#[derive(Debug)]
pub struct Fd(File, PhantomData<*const ()>);

impl Fd {
    pub(super) fn new(fd: OwnedFd) -> Self {
        Self(fd.into(), PhantomData)
    }

    /// Names a file or directory without opening it.
    pub fn handle(path: &Path) -> io::Result<Self> {
        Ok(Self::new(rustix::fs::open(path, OFlags::PATH | OFlags::CLOEXEC, Mode::empty())?))
    }

    pub fn stat(&self) -> io::Result<Stat> {
        Stat::at(self.as_fd(), b"")
    }

    /// Fills `buffer` from `offset`. What lies past the end of the file reads as zeros.
    pub fn read_padded(&self, mut buffer: &mut [u8], mut offset: u64) -> io::Result<()> {
        while !buffer.is_empty() {
            match self.read_at(buffer, offset) {
                Ok(0) => break,
                Ok(count) => {
                    buffer = &mut buffer[count..];
                    offset += count as u64;
                }
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) => return Err(error),
            }
        }
        buffer.fill(0);
        Ok(())
    }

    pub fn set_mtime(&self, mtime: Nanos, atime: Option<Nanos>) -> io::Result<()> {
        let omitted = Timespec { tv_sec: 0, tv_nsec: UTIME_OMIT };
        let times = Timestamps {
            last_access: atime.map_or(omitted, timespec),
            last_modification: timespec(mtime),
        };
        Ok(rustix::fs::futimens(self, &times)?)
    }

    /// Starts writing the file's dirty pages, without waiting. Files started together have their
    /// blocks allocated in one transaction of the filesystem, which one flush then commits.
    pub fn start_writeback(&self) -> io::Result<()> {
        // SAFETY: the call takes integers only, and the descriptor is open.
        let status =
            unsafe { libc::sync_file_range(self.as_raw_fd(), 0, 0, libc::SYNC_FILE_RANGE_WRITE) };
        super::unless(&[Errno::NOSYS], super::checked(status)).map(drop)
    }

    /// Its inode flags, as `lsattr` shows them.
    pub fn flags(&self) -> io::Result<u32> {
        let flags = rustix::fs::ioctl_getflags(self).map_err(Into::into);
        Ok(super::unless(NO_FLAGS, flags)?.map_or(0, |flags| flags.bits()))
    }

    /// False if it can't have them.
    pub fn set_flags(&self, flags: u32) -> io::Result<bool> {
        let set = rustix::fs::ioctl_setflags(self, IFlags::from_bits_retain(flags));
        let refusals = [NO_FLAGS, &[Errno::NOTEMPTY, Errno::NOTDIR]].concat();
        Ok(super::unless(&refusals, set.map_err(Into::into))?.is_some())
    }

    pub fn set_mode(&self, mode: u32) -> io::Result<()> {
        Ok(rustix::fs::fchmod(self, Mode::from_raw_mode(mode))?)
    }
}

/// Flushes the whole filesystem that holds `file`, as far as
/// [that goes](super::filesystem::Filesystem::has_reliable_syncfs).
pub fn sync_filesystem(file: &File) -> io::Result<()> {
    rustix::fs::syncfs(file)?;
    // Before Linux 5.17 the call hides a failure of the filesystem's journal, which this one reports.
    let release = std::fs::read_to_string("/proc/sys/kernel/osrelease").unwrap_or_default();
    let version = release.split(['.', '-']).map_while(|part| part.parse::<u32>().ok());
    if version.lt([5, 17]) { file.sync_all() } else { Ok(()) }
}

pub(super) fn timespec(time: Nanos) -> Timespec {
    Timespec { tv_sec: time.div_euclid(NANOS) as i64, tv_nsec: time.rem_euclid(NANOS) as _ }
}

impl Deref for Fd {
    type Target = File;

    fn deref(&self) -> &File {
        &self.0
    }
}

impl AsFd for Fd {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}
