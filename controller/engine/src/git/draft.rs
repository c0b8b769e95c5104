//! Replacing an index or a config file in one step that a crash leaves done or easy to do again.
//!
//! Git edits a draft. The draft is then linked to `NAME.lock`, which takes git's lock, and renamed
//! over the file. A lock that is the same file as the draft is thus known to be left by a crash.

use std::ffi::OsString;
use std::fs::{self, File, TryLockError};
use std::io::ErrorKind;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use super::files;
use super::repository::Repository;
use crate::error::{Context, Error, Problem, Result};

/// Long enough for the `git status` of an editor or a prompt.
pub const GIT_LOCK_TIMEOUT: Duration = Duration::from_secs(1);

pub struct Draft {
    target: PathBuf,
    file: PathBuf,
    lock: PathBuf,
}

impl Draft {
    pub fn of(target: &Path) -> Self {
        let mut name = OsString::from("forkfs-");
        name.extend(target.file_name());
        let (file, lock) = (target.with_file_name(name), target.with_added_extension("lock"));
        Self { target: target.to_owned(), file, lock }
    }

    /// Has `edit` change a copy of the file, and puts that in its place. It starts again if git
    /// changes the file meanwhile.
    pub fn replace(&self, durable: bool, edit: impl Fn(&Path) -> Result<()>) -> Result<()> {
        let outcome = self.patiently(|| self.attempt(durable, &edit));
        outcome.and(self.finish(durable))
    }

    /// The same, but it gives way to git at once.
    pub fn try_replace(&self, durable: bool, edit: impl Fn(&Path) -> Result<()>) -> Result<()> {
        let outcome = self.attempt(durable, &edit).map(drop);
        outcome.and(self.finish(durable))
    }

    /// Fails if git keeps the file locked.
    pub fn await_lock(&self) -> Result<()> {
        self.patiently(|| Ok(files::lstat(&self.lock)?.is_none() || self.holds_lock()?))
    }

    fn patiently(&self, attempt: impl FnMut() -> Result<bool>) -> Result<()> {
        if retry(GIT_LOCK_TIMEOUT, attempt)? {
            return Ok(());
        }
        let name = self.target.file_name().unwrap_or_default().display();
        let problem = Problem::about(&self.lock, format!("keeps the {name} from being updated"));
        Err(Error::Io(problem.with_hint("let git finish; if none is running, delete that file")))
    }

    fn holds_lock(&self) -> Result<bool> {
        let inode = |path| Ok::<_, Error>(files::lstat(path)?.map(|stat| stat.ino()));
        let draft = inode(&self.file)?;
        Ok(draft.is_some() && draft == inode(&self.lock)?)
    }

    fn clear(&self) -> Result<()> {
        if self.holds_lock()? {
            files::remove(&self.lock)?;
        }
        files::remove(&self.file.with_added_extension("lock"))?;
        files::remove(&self.file)
    }

    fn finish(&self, durable: bool) -> Result<()> {
        self.clear()?;
        self.target.parent().filter(|_| durable).map_or(Ok(()), files::flush)
    }

    /// False if git got in the way.
    fn attempt(&self, durable: bool, edit: &impl Fn(&Path) -> Result<()>) -> Result<bool> {
        self.clear()?;
        let original = files::read_dated(&self.target)?;
        if let Some((bytes, time)) = &original {
            let copy = files::write_like(&self.file, bytes, &self.target)?;
            copy.set_modified(*time).cannot("set the time of", &self.file)?;
        }
        let original = original.map(|(bytes, _)| bytes);
        edit(&self.file)?;
        if files::read(&self.file)? == original {
            return Ok(true);
        }
        if durable {
            files::flush(&self.file)?;
        }
        self.publish(original)
    }

    fn publish(&self, original: Option<Vec<u8>>) -> Result<bool> {
        match fs::hard_link(&self.file, &self.lock) {
            Err(error) if error.kind() == ErrorKind::AlreadyExists => return Ok(false),
            other => other.cannot("create", &self.lock)?,
        }
        if files::read(&self.target)? != original {
            return self.clear().map(|()| false);
        }
        fs::rename(&self.lock, &self.target).cannot("replace", &self.target).map(|()| true)
    }
}

/// Keeps other commits out of the repository, until it is dropped or the process dies.
pub fn exclude_others(base: &Repository) -> Result<File> {
    let dir = File::open(&base.common).cannot("open", &base.common)?;
    let try_lock = || match dir.try_lock() {
        Ok(()) => Ok(true),
        Err(TryLockError::WouldBlock) => Ok(false),
        Err(TryLockError::Error(cause)) => Err(Error::io("lock", &base.common, cause)),
    };
    if retry(GIT_LOCK_TIMEOUT * 10, try_lock)? {
        return Ok(dir);
    }
    let problem = Problem::about(&base.common, "is being updated by another commit");
    Err(Error::Io(problem.with_hint("run `forkfs recover` when that has ended")))
}

pub fn retry(limit: Duration, mut attempt: impl FnMut() -> Result<bool>) -> Result<bool> {
    let mut first_refusal = None;
    while !attempt()? {
        if first_refusal.get_or_insert_with(Instant::now).elapsed() > limit {
            return Ok(false);
        }
        std::thread::sleep(Duration::from_millis(20));
    }
    Ok(true)
}
