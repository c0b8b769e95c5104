//! The lower directory, and the way to its inodes.
//!
//! Paths are resolved beneath its descriptor and never through a symlink. After that everything goes by
//! the inode's own descriptor, so nobody can lead the mount elsewhere by swapping a name.

use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::io;
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::{Mutex, MutexGuard};
use rustix::fs::{self, AtFlags, FileType, Mode, OFlags, ResolveFlags, Statx, StatxFlags};
use rustix::io::Errno;

use crate::error::{is, unless};
use crate::sys::OWN_IDS;

const HANDLE: OFlags = OFlags::PATH.union(OFlags::NOFOLLOW).union(OFlags::CLOEXEC);
/// With a name, it still fits in `PATH_MAX`.
const LONGEST_STEP: usize = 3800;
/// The kernel's bound on an attribute's value, and on the list of names.
const LONGEST_XATTR: usize = 64 << 10;

/// A device and an inode number. It means one inode only while that is held open.
pub type Inode = (u64, u64);

#[derive(Clone, Copy)]
pub struct Stat(pub Statx);

impl Stat {
    /// An empty `name` means `dir` itself.
    pub fn at(dir: impl AsFd, name: &OsStr) -> io::Result<Self> {
        let flags = AtFlags::SYMLINK_NOFOLLOW | AtFlags::EMPTY_PATH | AtFlags::NO_AUTOMOUNT;
        Ok(Self(fs::statx(dir, name, flags, StatxFlags::BASIC_STATS | StatxFlags::BTIME)?))
    }

    pub fn of(file: impl AsFd) -> io::Result<Self> {
        Self::at(file, "".as_ref())
    }

    pub fn inode(&self) -> Inode {
        (fs::makedev(self.0.stx_dev_major, self.0.stx_dev_minor), self.0.stx_ino)
    }

    pub fn kind(&self) -> FileType {
        FileType::from_raw_mode(self.0.stx_mode.into())
    }

    pub fn is_dir(&self) -> bool {
        self.kind() == FileType::Directory
    }

    pub fn is_file(&self) -> bool {
        self.kind() == FileType::RegularFile
    }

    pub fn mode(&self) -> u32 {
        u32::from(self.0.stx_mode) & 0o7777
    }

    pub fn size(&self) -> u64 {
        self.0.stx_size
    }

    /// In nanoseconds, as near as they can say it.
    pub fn mtime(&self) -> i64 {
        nanos(self.0.stx_mtime)
    }

    pub fn ctime(&self) -> i64 {
        nanos(self.0.stx_ctime)
    }
}

fn nanos(time: fs::StatxTimestamp) -> i64 {
    time.tv_sec.saturating_mul(1_000_000_000).saturating_add(time.tv_nsec.into())
}

/// For `utimensat`: this mtime, and the atime as it is.
pub fn only_mtime(nanos: i64) -> fs::Timestamps {
    let (tv_sec, tv_nsec) = (nanos.div_euclid(1_000_000_000), nanos.rem_euclid(1_000_000_000) as _);
    fs::Timestamps {
        last_access: fs::Timespec { tv_sec: 0, tv_nsec: fs::UTIME_OMIT },
        last_modification: fs::Timespec { tv_sec, tv_nsec },
    }
}

/// An inode that is held but not open, so it needs no permission and breaks no lease.
#[derive(Clone)]
pub struct Place {
    pub fd: Arc<OwnedFd>,
    /// From when it was found.
    pub stat: Stat,
    /// From the root. It is empty for the root, and for an inode that has no name.
    pub path: PathBuf,
}

/// An entry of a directory, which need not exist.
pub struct Name {
    pub dir: Place,
    pub name: OsString,
}

impl Name {
    pub fn path(&self) -> PathBuf {
        self.dir.path.join(&self.name)
    }

    pub fn find(&self) -> io::Result<Option<Place>> {
        unless(&[Errno::NOENT], self.dir.child(&self.name))
    }
}

/// A path that leads to the very inode of `fd`, even if that is a symlink or has no name.
pub fn by_descriptor(fd: impl AsFd) -> String {
    format!("/proc/thread-self/fd/{}", fd.as_fd().as_raw_fd())
}

impl Place {
    pub fn of(fd: Arc<OwnedFd>, path: PathBuf) -> io::Result<Self> {
        Ok(Self { stat: Stat::of(&fd)?, fd, path })
    }

    /// For an open file, which it does not keep open.
    pub fn of_file(file: &File, path: PathBuf) -> io::Result<Self> {
        Self::of(
            fs::open(by_descriptor(file), HANDLE - OFlags::NOFOLLOW, Mode::empty())?.into(),
            path,
        )
    }

    /// For a file outside the lower directory.
    pub fn outside(path: &Path) -> io::Result<Self> {
        Self::of(fs::open(path, HANDLE, Mode::empty())?.into(), PathBuf::new())
    }

    pub fn child(&self, name: &OsStr) -> io::Result<Self> {
        Self::of(fs::openat(&self.fd, name, HANDLE, Mode::empty())?.into(), self.path.join(name))
    }

    pub fn refreshed(&self) -> io::Result<Self> {
        Self::of(Arc::clone(&self.fd), self.path.clone())
    }

    pub fn link(&self) -> String {
        by_descriptor(&self.fd)
    }

    pub fn open(&self, flags: OFlags) -> io::Result<File> {
        Ok(fs::open(self.link(), flags | OFlags::CLOEXEC, Mode::empty())?.into())
    }

    pub fn xattr(&self, name: impl AsRef<OsStr>) -> io::Result<Vec<u8>> {
        fetch(|buffer| fs::getxattr(self.link(), name.as_ref(), buffer))
    }

    /// Each with a NUL after it.
    pub fn xattr_names(&self) -> io::Result<Vec<u8>> {
        fetch(|buffer| fs::listxattr(self.link(), buffer))
    }

    /// The entries of a directory, without `.` and `..`.
    pub fn names(&self) -> io::Result<Vec<OsString>> {
        std::fs::read_dir(self.link())?.map(|entry| Ok(entry?.file_name())).collect()
    }
}

fn fetch(call: impl Fn(&mut [u8]) -> Result<usize, Errno>) -> io::Result<Vec<u8>> {
    let fill = |buffer: &mut [u8]| call(buffer).map(|length| buffer[..length].to_vec());
    Ok(match fill(&mut [0; 256]) {
        Err(Errno::RANGE) => fill(&mut vec![0; LONGEST_XATTR]),
        other => other,
    }?)
}

pub struct Lower {
    /// Open since before the first write, so that a flush through it learns of every error.
    root: File,
    first_path: PathBuf,
    modes: Mutex<()>,
}

impl Lower {
    /// `path` has no symlinks, so one that has come into it is someone's attempt to lead the mount away.
    pub fn open(path: &Path) -> io::Result<Self> {
        let flags = OFlags::RDONLY | OFlags::DIRECTORY | OFlags::CLOEXEC;
        let root = fs::openat2(fs::CWD, path, flags, Mode::empty(), ResolveFlags::NO_SYMLINKS)?;
        Ok(Self { root: root.into(), first_path: path.into(), modes: Mutex::default() })
    }

    pub fn root(&self) -> &File {
        &self.root
    }

    pub fn find(&self, path: &Path) -> io::Result<Place> {
        let (mut rest, mut reached) = (path.as_os_str().as_bytes(), None::<OwnedFd>);
        loop {
            let slash = rest.iter().skip(LONGEST_STEP).position(|&byte| byte == b'/');
            let (step, after) = rest.split_at(slash.map_or(rest.len(), |at| LONGEST_STEP + at));
            let step = if step.is_empty() { b"." } else { step };
            let from = reached.as_ref().map_or(self.root.as_fd(), AsFd::as_fd);
            let beneath = ResolveFlags::BENEATH | ResolveFlags::NO_SYMLINKS;
            let fd = fs::openat2(from, step, HANDLE, Mode::empty(), beneath)?;
            match after.split_first() {
                Some((_, after)) => (rest, reached) = (after, Some(fd)),
                None => return Place::of(fd.into(), path.to_owned()),
            }
        }
    }

    /// Where a directory is at this moment. The kernel tells that only of paths that fit in `PATH_MAX`.
    pub fn absolute(&self, dir: &Place) -> PathBuf {
        std::fs::read_link(dir.link()).unwrap_or_else(|_| {
            let root = std::fs::read_link(by_descriptor(&self.root));
            root.as_ref().unwrap_or(&self.first_path).join(&dir.path)
        })
    }

    /// Keeps [`with_rights`](Self::with_rights) from undoing a change of mode.
    pub fn hold_modes(&self) -> MutexGuard<'_, ()> {
        self.modes.lock()
    }

    /// A mount that is not root's is bound by modes, also in what it does on its own account. So if
    /// `act` is denied, the owner gets all rights for a moment.
    pub fn with_rights<T>(&self, place: &Place, act: impl Fn() -> io::Result<T>) -> io::Result<T> {
        match act() {
            Err(error) if is(&error, &[Errno::ACCESS]) && place.stat.0.stx_uid == OWN_IDS.0 => {
                let (_modes, stat) = (self.hold_modes(), Stat::of(&place.fd)?);
                let rights = if stat.is_dir() { 0o700 } else { 0o600 };
                fs::chmod(place.link(), Mode::from_raw_mode(stat.mode() | rights))?;
                let outcome = act();
                fs::chmod(place.link(), Mode::from_raw_mode(stat.mode()))?;
                outcome
            }
            outcome => outcome,
        }
    }
}
