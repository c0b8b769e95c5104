//! `statx`, and the clocks that its times are compared with.

use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use rustix::fs::{AtFlags, CWD, FileType, StatxAttributes, StatxFlags, StatxTimestamp};
use rustix::time::{ClockId, clock_gettime};

/// Nanoseconds since 1970. Files can carry times that do not fit in 64 bits.
pub type Nanos = i128;
pub const NANOS: Nanos = 1_000_000_000;

pub fn now() -> Nanos {
    read_clock(ClockId::Realtime)
}

/// Waits for the next tick of the clock that stamps files, and returns it. Every change before the
/// call has an earlier ctime, and none after it has.
pub fn next_tick() -> Nanos {
    let start = now();
    // The bound is for a clock that is set back meanwhile.
    for _ in 0..100 {
        match read_clock(ClockId::RealtimeCoarse) {
            tick if tick > start => return tick,
            _ => std::thread::sleep(std::time::Duration::from_micros(500)),
        }
    }
    read_clock(ClockId::RealtimeCoarse)
}

fn read_clock(clock: ClockId) -> Nanos {
    let time = clock_gettime(clock);
    Nanos::from(time.tv_sec) * NANOS + Nanos::from(time.tv_nsec)
}

#[derive(Clone, Copy, Debug)]
pub struct Stat {
    pub kind: FileType,
    pub mode: u32,
    pub uid: u32,
    pub gid: u32,
    pub links: u32,
    pub size: u64,
    pub allocated: u64,
    pub ino: u64,
    pub device: (u32, u32),
    /// Zero before Linux 5.8.
    pub mount: u64,
    pub atime: Nanos,
    pub mtime: Nanos,
    pub ctime: Nanos,
    pub birth: Option<Nanos>,
    /// Whether the tick of `ctime` was over, so that any later change must give another `ctime`.
    pub settled: bool,
    /// By fscrypt.
    pub encrypted: bool,
}

impl Stat {
    /// Does not follow a symlink at the end of `path`.
    pub fn of_path(path: &Path) -> io::Result<Self> {
        Self::at(CWD, path.as_os_str().as_bytes())
    }

    pub fn of_file(file: &impl AsFd) -> io::Result<Self> {
        Self::at(file.as_fd(), b"")
    }

    /// An empty `name` means `dir` itself.
    pub(super) fn at(dir: BorrowedFd<'_>, name: &[u8]) -> io::Result<Self> {
        Self::with_flags(dir, name, AtFlags::SYMLINK_NOFOLLOW | AtFlags::EMPTY_PATH)
    }

    pub(super) fn with_flags(dir: BorrowedFd<'_>, name: &[u8], flags: AtFlags) -> io::Result<Self> {
        // The kernel stamps files from the coarse clock, so that is the one to ask, and first.
        let tick = read_clock(ClockId::RealtimeCoarse);
        let mask = StatxFlags::BASIC_STATS | StatxFlags::BTIME | StatxFlags::MNT_ID;
        let raw = rustix::fs::statx(dir, name, flags, mask)?;
        let has = |field: StatxFlags| raw.stx_mask & field.bits() != 0;
        let ctime = nanos(raw.stx_ctime);
        let whole_seconds = raw.stx_ctime.tv_nsec == 0;
        Ok(Self {
            kind: FileType::from_raw_mode(raw.stx_mode.into()),
            mode: u32::from(raw.stx_mode) & 0o7777,
            uid: raw.stx_uid,
            gid: raw.stx_gid,
            links: raw.stx_nlink,
            size: raw.stx_size,
            allocated: raw.stx_blocks * 512,
            ino: raw.stx_ino,
            device: (raw.stx_dev_major, raw.stx_dev_minor),
            mount: if has(StatxFlags::MNT_ID) { raw.stx_mnt_id } else { 0 },
            atime: nanos(raw.stx_atime),
            mtime: nanos(raw.stx_mtime),
            ctime,
            birth: has(StatxFlags::BTIME).then(|| nanos(raw.stx_btime)),
            settled: ctime + if whole_seconds { 2 * NANOS } else { 0 } < tick,
            encrypted: raw.stx_attributes.contains(StatxAttributes::ENCRYPTED),
        })
    }

    pub fn is_file(&self) -> bool {
        self.kind == FileType::RegularFile
    }

    pub fn is_symlink(&self) -> bool {
        self.kind == FileType::Symlink
    }

    pub fn is_fifo(&self) -> bool {
        self.kind == FileType::Fifo
    }

    /// In a layer of an overlay, the only devices are whiteouts.
    pub fn is_whiteout(&self) -> bool {
        self.kind == FileType::CharacterDevice
    }

    pub fn is_dir(&self) -> bool {
        self.kind == FileType::Directory
    }

    /// Sound only while one of the two is held open: inode numbers are reused.
    pub fn same_inode(&self, other: &Self) -> bool {
        (self.device, self.ino) == (other.device, other.ino)
    }

    /// Whether a rename can go between two directories. Subvolumes of btrfs share a mount, and
    /// differ in their device.
    pub fn same_mount(&self, other: &Self) -> bool {
        (self.mount, self.device) == (other.mount, other.device)
    }

    /// Whether something is mounted here, given the directory above. A subvolume is no mount, where
    /// the kernel can tell.
    pub fn is_mounted_in(&self, parent: &Self) -> bool {
        if self.mount == 0 { self.device != parent.device } else { self.mount != parent.mount }
    }

    pub fn kind_name(&self) -> &'static str {
        match self.kind {
            FileType::RegularFile => "a file",
            FileType::Directory => "a directory",
            FileType::Symlink => "a symlink",
            FileType::Fifo => "a FIFO",
            FileType::Socket => "a socket",
            FileType::CharacterDevice | FileType::BlockDevice => "a device",
            FileType::Unknown => "of an unknown type",
        }
    }
}

fn nanos(time: StatxTimestamp) -> Nanos {
    Nanos::from(time.tv_sec) * NANOS + Nanos::from(time.tv_nsec)
}
