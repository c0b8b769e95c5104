//! Reading files of a tree that others may be changing, never through a symlink.

use std::fs::File;
use std::io::{self, BufRead, BufReader, Seek, Write};
use std::os::fd::{AsFd, OwnedFd};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use forkfs::FileState;
use forkfs::mount::{MARK, Mark, STORE_XATTR};
use rustix::fs::{self, AtFlags, CWD, FileType, OFlags, Statx, StatxFlags, StatxTimestamp};
use rustix::io::Errno;
use rustix::time::{ClockId, clock_gettime};
use tempfile::SpooledTempFile;

use crate::error::{Context, Error, Result, if_present};
use crate::listing::{Entry, Id, Mode, Stamp, as_path, bytes, split};
use crate::repository::Importer;

const MOST_IN_MEMORY: usize = 4 << 20;
const MOST_READS: usize = 3;
/// How long the kernel lets the holder of a lease keep an opener waiting.
const LEASE_TIMEOUT: Duration = Duration::from_secs(45);
const NANOS: i128 = 1_000_000_000;

/// Content that stands still, so that its id and its blob agree.
pub struct Spool {
    pub content: SpooledTempFile,
    dir: PathBuf,
}

impl Spool {
    pub fn new(dir: &Path) -> Self {
        Self { content: SpooledTempFile::new_in(MOST_IN_MEMORY, dir), dir: dir.to_owned() }
    }

    /// Gives it to git, unless it is what `old` has.
    pub fn import(mut self, old: Option<&Entry>, importer: &mut Importer) -> Result<Id> {
        let (size, id) = self.hash().cannot("read from", &self.dir)?;
        if old.is_none_or(|old| old.id != id) {
            importer.blob(size, &mut self.content)?;
        }
        Ok(id)
    }

    fn hash(&mut self) -> io::Result<(u64, Id)> {
        let size = self.content.stream_position()?;
        let mut hasher = gix_hash::hasher(gix_hash::Kind::Sha1);
        hasher.update(format!("blob {size}\0").as_bytes());
        self.content.rewind()?;
        let mut reader = BufReader::with_capacity(64 << 10, &mut self.content);
        while let part @ [_, ..] = reader.fill_buf()? {
            let length = part.len();
            hasher.update(part);
            reader.consume(length);
        }
        self.content.rewind()?;
        let id = hasher.try_finalize().map_err(|cause| io::Error::other(cause.to_string()))?;
        Ok((size, Id(id.as_slice().try_into().map_err(io::Error::other)?)))
    }
}

/// The top of a tree. It is opened once, so that all of a snapshot is of the same directory.
pub struct Root {
    pub path: PathBuf,
    pub dir: Arc<OwnedFd>,
}

impl Root {
    pub fn open(path: &Path) -> Result<Self> {
        Ok(Self { path: path.to_owned(), dir: Arc::new(open_dir(CWD, path).cannot("open", path)?) })
    }

    pub fn is_in_place(&self) -> Result<bool> {
        let identity = |root: &Self| {
            let (stat, _) = look(&root.dir, b"").cannot("look at", &root.path)?;
            Ok::<_, Error>((stat.stx_dev_major, stat.stx_dev_minor, stat.stx_ino))
        };
        Ok(identity(self)? == identity(&Self::open(&self.path)?)?)
    }
}

pub struct Reader<'a> {
    root: &'a Root,
    /// The directory of the last file.
    recent: Option<(Vec<u8>, OwnedFd)>,
    scratch: PathBuf,
}

impl<'a> Reader<'a> {
    pub fn new(root: &'a Root, scratch: &Path) -> Self {
        Self { root, recent: None, scratch: scratch.to_owned() }
    }

    /// `None` if it is no longer a file or a symlink.
    pub fn read(&mut self, path: &[u8]) -> Result<Option<(Mode, Option<Stamp>, Spool)>> {
        let outcome = if_present(self.copy(path)).map(Option::flatten);
        outcome.cannot("read", &self.root.path.join(as_path(path))).map_err(unreadable)
    }

    fn copy(&mut self, path: &[u8]) -> io::Result<Option<(Mode, Option<Stamp>, Spool)>> {
        let (parent, name) = split(path);
        let dir = match self.recent.take() {
            Some((recent, dir)) if recent == parent => dir,
            _ => as_path(parent).iter().try_fold(self.root.dir.try_clone()?, open_dir)?,
        };
        let dir = &self.recent.insert((parent.to_vec(), dir)).1;
        let mut last = None;
        // A file that is being written is taken as it is in the end, and read again next time.
        for _ in 0..MOST_READS {
            let (before, stamp) = look(dir, name)?;
            if is_encrypted(&before) && !is_encrypted(&look(CWD, &bytes(&self.scratch))?.0) {
                return Err(io::Error::other(
                    "it is encrypted, and the store would hold it in the clear",
                ));
            }
            let mut spool = Spool::new(&self.scratch);
            let mode = match kind(&before) {
                FileType::Symlink => {
                    spool.content.write_all(fs::readlinkat(dir, name, Vec::new())?.as_bytes())?;
                    Mode::Symlink
                }
                FileType::RegularFile => {
                    let Some(file) = open_file(dir, name)? else { continue };
                    let size = file.metadata()?.len();
                    io::copy(&mut io::Read::take(&file, size), &mut spool.content)?;
                    refuse_placeholder(&file)?;
                    if before.stx_mode & 0o100 == 0 { Mode::File } else { Mode::Executable }
                }
                _ => return Ok(None),
            };
            if marks(&look(dir, name)?.0) == marks(&before) {
                return Ok(Some((mode, stamp, spool)));
            }
            last = Some((mode, None, spool));
        }
        Ok(last)
    }
}

pub fn unreadable(error: Error) -> Error {
    Error::new(error.message, "make it readable, or list it in .gitignore or as private")
}

pub fn open_dir(parent: impl AsFd, name: impl AsRef<Path>) -> io::Result<OwnedFd> {
    let flags = OFlags::RDONLY | OFlags::DIRECTORY | OFlags::NOFOLLOW | OFlags::CLOEXEC;
    Ok(fs::openat(parent, name.as_ref(), flags, fs::Mode::empty())?)
}

/// `None` if it has become something else. It waits out a commit's lease, but never blocks on a FIFO.
pub fn open_file(dir: &OwnedFd, name: &[u8]) -> io::Result<Option<File>> {
    let flags = OFlags::RDONLY | OFlags::NOFOLLOW | OFlags::NONBLOCK | OFlags::CLOEXEC;
    let start = Instant::now();
    loop {
        match fs::openat(dir, name, flags, fs::Mode::empty()).map(File::from) {
            Ok(file) => return Ok(file.metadata()?.is_file().then_some(file)),
            Err(Errno::LOOP | Errno::NXIO) => return Ok(None),
            Err(Errno::AGAIN) if start.elapsed() < LEASE_TIMEOUT => {
                std::thread::sleep(Duration::from_millis(2));
            }
            Err(cause) => return Err(cause.into()),
        }
    }
}

/// The root of a fork outside its store names that store, even before the registry knows of the fork.
pub fn is_fork(dir: impl AsFd) -> io::Result<bool> {
    match fs::fgetxattr(dir, STORE_XATTR, &mut [0u8; 0][..]) {
        Err(Errno::NODATA | Errno::OPNOTSUPP) => Ok(false),
        length => Ok(length.map(|_| true)?),
    }
}

/// Beneath a mount, a placeholder reads as zeros, or as an empty directory.
pub fn refuse_placeholder(file: impl AsFd) -> io::Result<()> {
    let mut value = [0; 8192];
    let length = match fs::fgetxattr(&file, MARK, &mut value[..]) {
        Err(Errno::NODATA | Errno::OPNOTSUPP) => return Ok(()),
        length => length?,
    };
    let stat = look(&file, b"")?.0;
    let is_dir = kind(&stat) == FileType::Directory;
    match Mark::decode(&value[..length])
        .map(|it| it.state(is_dir, stat.stx_size, nanos(stat.stx_mtime)))
    {
        None | Some(FileState::Placeholder) => {
            Err(io::Error::other("it is a placeholder, which only its mount can fill"))
        }
        Some(_) => Ok(()),
    }
}

/// There is no stamp while the clock that stamps files is in the tick of the last change, since
/// another change could leave the same times.
pub fn look(dir: impl AsFd, name: &[u8]) -> io::Result<(Statx, Option<Stamp>)> {
    let tick = clock_gettime(ClockId::RealtimeCoarse);
    let flags = AtFlags::SYMLINK_NOFOLLOW | AtFlags::EMPTY_PATH | AtFlags::NO_AUTOMOUNT;
    let stat = fs::statx(dir, name, flags, StatxFlags::BASIC_STATS | StatxFlags::MNT_ID)?;
    let coarseness = if stat.stx_ctime.tv_nsec == 0 { 2 * NANOS } else { 0 };
    let now = i128::from(tick.tv_sec) * NANOS + i128::from(tick.tv_nsec);
    Ok((stat, (nanos(stat.stx_ctime) + coarseness < now).then(|| marks(&stat))))
}

pub fn stamp_at(path: &Path) -> io::Result<Option<Stamp>> {
    Ok(look(CWD, path.as_os_str().as_encoded_bytes())?.1)
}

pub fn kind(stat: &Statx) -> FileType {
    FileType::from_raw_mode(stat.stx_mode.into())
}

fn is_encrypted(stat: &Statx) -> bool {
    stat.stx_attributes.contains(fs::StatxAttributes::ENCRYPTED)
}

fn marks(stat: &Statx) -> Stamp {
    [stat.stx_ino, stat.stx_size, nanos(stat.stx_mtime) as u64, nanos(stat.stx_ctime) as u64]
}

fn nanos(time: StatxTimestamp) -> i128 {
    i128::from(time.tv_sec) * NANOS + i128::from(time.tv_nsec)
}
