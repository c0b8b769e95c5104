//! The directory of volumes, once it is known that only root could have written it.
//!
//! The kernel trusts what a filesystem's image says. So an image that a user could have written, or
//! put in the place of another, is never mounted.

use std::fs::{self, File, TryLockError};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use super::entry::{self, Entry, IMAGE};
use crate::error::{Context, Error, Problem, Result};
use crate::sys::dir::{Access, Dir};
use crate::sys::fd::Fd;
use crate::sys::filesystem::Filesystem;
use crate::sys::stat::Stat;
use crate::sys::{ABSENT, Errno, process, unless};

/// How long to wait for another process that makes, mounts or compacts a volume.
const VOLUME_LOCK_TIMEOUT: Duration = Duration::from_secs(45);
const STICKY: u32 = 0o1000;
const ELSEWHERE: &str = "name another directory for the images with FORKFS_VOLUMES";

/// Holds the lock on all volumes.
pub struct VolumeDirectory {
    /// Without symlinks, and root's alone all the way down, so it can't be made to lead elsewhere.
    pub dir: PathBuf,
    _lock: File,
}

pub fn need_root(verb: &str, place: &Path) -> Result<()> {
    if process::user_id() == 0 {
        return Ok(());
    }
    let message = format!("only root can {verb} the volume at {}", place.display());
    Err(Error::Unsupported(Problem::at(place, message).with_hint("run the command with sudo")))
}

impl VolumeDirectory {
    /// Makes the directory if its parent exists.
    pub fn lock(dir: &Path) -> Result<Self> {
        let dir = super::place::resolved(dir)
            .ok_or_else(|| Error::io("resolve", dir, Errno::LOOP.into()))?;
        let downward: Vec<_> = dir.ancestors().skip(1).collect();
        downward.into_iter().rev().try_for_each(|above| check_dir(above, true))?;
        if let Some((parent, name)) = dir.parent().zip(dir.file_name())
            && unless(ABSENT, Stat::of_path(&dir)).cannot("look at", &dir)?.is_none()
        {
            let made = Dir::open(parent).and_then(|parent| {
                unless(&[Errno::EXIST], parent.make_dir_as(name.as_bytes(), 0o755))?;
                parent.reopen()?.sync_all()
            });
            made.cannot("make", &dir)?;
        }
        check_dir(&dir, false)?;
        check_host(&dir)?;
        Ok(Self { _lock: wait_for_lock(&dir.join("lock"))?, dir })
    }

    pub fn entry(&self, place: &Path) -> Entry {
        Entry { dir: self.dir.join(entry::id(place)), place: place.to_owned() }
    }

    pub fn open_image(&self, entry: &Entry) -> Result<Fd> {
        check_dir(&entry.dir, false)?;
        let path = entry.image();
        let dir = Dir::open(&entry.dir).cannot("open", &entry.dir)?;
        let stat = dir.stat(IMAGE.as_bytes()).cannot("look at", &path)?;
        let flaw = match stat {
            _ if !stat.is_file() => "is not a regular file",
            Stat { uid: 1.., .. } => "does not belong to root",
            Stat { mode, .. } if mode & 0o077 != 0 => "is open to others than root",
            Stat { links: 2.., .. } => "has another hard link",
            _ => return dir.open_file(IMAGE.as_bytes(), Access::ReadWrite).cannot("open", &path),
        };
        Err(untrusted(&path, flaw, "make it root's own file, with mode 600 and one link"))
    }
}

/// In a sticky directory such as /tmp, others can't replace what belongs to root.
fn check_dir(dir: &Path, may_be_sticky: bool) -> Result<()> {
    let stat = Stat::of_path(dir).cannot("look at", dir).map_err(|it| it.hinting(ELSEWHERE))?;
    let is_shared = stat.mode & 0o022 != 0 && !(may_be_sticky && stat.mode & STICKY != 0);
    let flaw = match stat.uid {
        _ if !stat.is_dir() => "is not a directory",
        1.. => "does not belong to root",
        _ if is_shared => "can be written by others than root",
        _ => return Ok(()),
    };
    Err(untrusted(dir, flaw, &format!("make it root's alone; or {ELSEWHERE}")))
}

fn untrusted(path: &Path, flaw: &str, cure: &str) -> Error {
    let problem = Problem::about(path, format!("{flaw}, so a user could have changed the image"));
    Error::Store(problem.with_hint(format!("if you are sure that nobody did, {cure}")))
}

/// A server, or a user's FUSE program, can say what it likes about owners.
fn check_host(dir: &Path) -> Result<()> {
    let host = Filesystem::at(dir).cannot("look at", dir)?;
    if !host.is_refused() && !host.is_fuse() {
        return Ok(());
    }
    let predicate = format!("is on {}, which can't hold a volume's image", host.name());
    Err(Error::Unsupported(Problem::about(dir, predicate).with_hint(ELSEWHERE)))
}

/// The file is private, so that no user can hold root up.
fn wait_for_lock(path: &Path) -> Result<File> {
    let mut options = fs::OpenOptions::new();
    let file = options.create(true).append(true).mode(0o600).open(path).cannot("open", path)?;
    let start = Instant::now();
    loop {
        match file.try_lock() {
            Ok(()) => return Ok(file),
            Err(TryLockError::Error(cause)) => return Err(Error::io("lock", path, cause)),
            Err(TryLockError::WouldBlock) if start.elapsed() > VOLUME_LOCK_TIMEOUT => {
                let hint = "another forkfs is working on a volume; try again when it has ended";
                return Err(Error::io("lock", path, Errno::BUSY.into()).hinting(hint));
            }
            Err(TryLockError::WouldBlock) => std::thread::sleep(Duration::from_millis(20)),
        }
    }
}
