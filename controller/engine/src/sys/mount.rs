//! Mounting by descriptor, and what is asked of a whole filesystem.

use std::ffi::OsString;
use std::io;
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};

use rustix::fs::{IFlags, Mode, OFlags};
use rustix::ioctl::opcode;
use rustix::mount::{
    self, FsMountFlags, FsOpenFlags, MountAttrFlags, MoveMountFlags, UnmountFlags,
};

use super::dir::Dir;
use super::fd::Fd;
use super::{Errno, checked, unless};

/// A mounted filesystem that is not yet at any path. It is unmounted if it never gets one.
pub struct Detached(OwnedFd);

impl Detached {
    /// Always `nosuid,nodev`.
    pub fn xfs(device: &Path) -> io::Result<Self> {
        let context = mount::fsopen("xfs", FsOpenFlags::FSOPEN_CLOEXEC)?;
        mount::fsconfig_set_string(&context, "source", device)?;
        mount::fsconfig_create(&context)?;
        let limits = MountAttrFlags::MOUNT_ATTR_NOSUID | MountAttrFlags::MOUNT_ATTR_NODEV;
        Ok(Self(mount::fsmount(&context, FsMountFlags::FSMOUNT_CLOEXEC, limits)?))
    }

    pub fn root(&self) -> io::Result<Fd> {
        let flags = OFlags::RDONLY | OFlags::DIRECTORY | OFlags::CLOEXEC;
        Ok(Fd::new(rustix::fs::openat(&self.0, ".", flags, Mode::empty())?))
    }

    pub fn place_on(self, dir: &Dir) -> io::Result<()> {
        let by_descriptors =
            MoveMountFlags::MOVE_MOUNT_F_EMPTY_PATH | MoveMountFlags::MOVE_MOUNT_T_EMPTY_PATH;
        Ok(mount::move_mount(&self.0, "", dir, "", by_descriptors)?)
    }
}

/// Fails with `EBUSY` while anything in it is in use.
pub fn unmount(parent: &Dir, name: &[u8]) -> io::Result<()> {
    let parent = parent.handle()?;
    let path = [format!("/proc/thread-self/fd/{}/", parent.as_raw_fd()).as_bytes(), name].concat();
    Ok(mount::unmount(path, UnmountFlags::NOFOLLOW)?)
}

/// One mount of this thread's namespace.
pub struct Line {
    pub device: (u32, u32),
    /// The directory of its filesystem that it shows.
    pub root: PathBuf,
    pub point: PathBuf,
    pub kind: Vec<u8>,
    pub source: Vec<u8>,
    /// Those of its filesystem.
    pub options: Vec<u8>,
}

/// The mount table, which asks no filesystem. The newest is last.
pub fn table() -> io::Result<Vec<Line>> {
    let parse = |line: &[u8]| {
        let mut fields = line.split(|&byte| byte == b' ').map(unescaped);
        let device = String::from_utf8(fields.nth(2)?).ok()?;
        let (major, minor) = device.split_once(':')?;
        let mut path = || Some(PathBuf::from(OsString::from_vec(fields.next()?)));
        let (root, point) = (path()?, path()?);
        let mut rest = fields.skip_while(|field| field != b"-").skip(1);
        let (kind, source, options) = (rest.next()?, rest.next()?, rest.next().unwrap_or_default());
        Some(Line {
            device: (major.parse().ok()?, minor.parse().ok()?),
            root,
            point,
            kind,
            source,
            options,
        })
    };
    let table = std::fs::read("/proc/thread-self/mountinfo")?;
    Ok(table.split(|&byte| byte == b'\n').filter_map(parse).collect())
}

/// The table writes white space and backslashes in octal.
fn unescaped(field: &[u8]) -> Vec<u8> {
    let mut parts = field.split(|&byte| byte == b'\\');
    let mut bytes = parts.next().unwrap_or_default().to_vec();
    for (digits, rest) in parts.filter_map(<[u8]>::split_first_chunk::<3>) {
        bytes.push(digits.iter().fold(0, |value: u8, digit| value << 3 | digit & 7));
        bytes.extend(rest);
    }
    bytes
}

/// The device that is mounted at `path`, without asking its filesystem, which may have shut down.
pub fn device_at(path: &Path) -> io::Result<Option<(u32, u32)>> {
    Ok(table()?.into_iter().rfind(|line| line.point == path).map(|line| line.device))
}

/// The bytes of a filesystem.
pub struct Space {
    pub used: u64,
    /// What an ordinary user could still write.
    pub free: u64,
}

pub fn space(path: &Path) -> io::Result<Space> {
    let it = rustix::fs::statvfs(path)?;
    let bytes = |blocks: u64| blocks.saturating_mul(it.f_frsize);
    Ok(Space { used: bytes(it.f_blocks.saturating_sub(it.f_bfree)), free: bytes(it.f_bavail) })
}

/// Whether the filesystem of `file` has this label.
pub fn has_label(file: &Fd, label: &str) -> io::Result<bool> {
    const GET_LABEL: libc::Ioctl = opcode::read::<[u8; 256]>(0x94, 49) as _;
    let mut found = [0_u8; 256];
    // SAFETY: the descriptor is open, and the kernel writes at most the 256 bytes of `found`.
    let status = unsafe { libc::ioctl(file.as_raw_fd(), GET_LABEL, &raw mut found) };
    let is_told = unless(&[Errno::NOTTY, Errno::OPNOTSUPP], checked(status))?.is_some();
    Ok(is_told && found.split(|&byte| byte == 0).next() == Some(label.as_bytes()))
}

/// Has XFS free the blocks that it would free later: those of deleted files, and those that it
/// allocated ahead of writers.
pub fn settle_xfs(root: &Fd) -> io::Result<()> {
    const FREE_EOFBLOCKS: libc::Ioctl = opcode::read::<[u32; 32]>(b'X', 58) as _;
    // `struct xfs_fs_eofblocks`: version 1, and the flag that waits.
    let mut request = [0_u32; 32];
    request[..2].fill(1);
    // SAFETY: the descriptor is open, and the kernel reads the 128 bytes of `request`.
    checked(unsafe { libc::ioctl(root.as_raw_fd(), FREE_EOFBLOCKS, &raw mut request) }).map(drop)
}

/// Discards every free block of the filesystem.
pub fn trim(root: &Fd) -> io::Result<()> {
    const FITRIM: libc::Ioctl = opcode::read_write::<[u64; 3]>(b'X', 121) as _;
    // `struct fstrim_range`: start, length, and the shortest run that is worth it.
    let mut range = [0, u64::MAX, 0];
    // SAFETY: the descriptor is open, and the kernel reads and writes the 24 bytes of `range`.
    checked(unsafe { libc::ioctl(root.as_raw_fd(), FITRIM, &raw mut range) }).map(drop)
}

/// Does nothing where the filesystem has no such flag, or the caller no right to it.
pub fn set_immutable(file: &Fd, immutable: bool) -> io::Result<()> {
    let set = rustix::fs::ioctl_getflags(file).and_then(|mut flags| {
        flags.set(IFlags::IMMUTABLE, immutable);
        rustix::fs::ioctl_setflags(file, flags)
    });
    unless(&[Errno::NOTTY, Errno::OPNOTSUPP, Errno::PERM], set.map_err(Into::into)).map(drop)
}
