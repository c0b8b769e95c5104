//! Changing the base's index in one step that a crash leaves either done or easy to do again.
//!
//! Git edits a draft. The draft is then linked to `index.lock`, which takes git's lock, and renamed
//! over the index. A lock that is the same file as the draft is thus known to be left by a crash.

use std::ffi::OsStr;
use std::fs::{self, File, TryLockError};
use std::io::ErrorKind;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use super::files;
use super::index::{Entry, Index};
use super::repository::Repository;
use super::update::Staged;
use crate::error::{Context, Error, Problem, Result};

/// Long enough for the `git status` of an editor or a prompt.
pub const PATIENCE: Duration = Duration::from_secs(1);

/// Makes each change whose path still has the entries that it starts from.
pub fn restage(base: &Repository, changes: &[Staged], durable: bool) -> Result<()> {
    if changes.is_empty() {
        return Ok(());
    }
    let draft = Draft::of(base);
    patiently(base, || draft.clear().and_then(|()| draft.attempt(changes, durable)))?;
    draft.clear()?;
    if durable { files::flush(&base.dir) } else { Ok(()) }
}

/// Fails if git keeps the index locked.
pub fn await_index(base: &Repository) -> Result<()> {
    let draft = Draft::of(base);
    patiently(base, || Ok(files::lstat(&draft.lock)?.is_none() || draft.holds_lock()?))
}

/// Keeps other commits out of the repository, until it is dropped or the process dies.
pub fn exclude_others(base: &Repository) -> Result<File> {
    let dir = File::open(&base.common).cannot("open", &base.common)?;
    let try_lock = || match dir.try_lock() {
        Ok(()) => Ok(true),
        Err(TryLockError::WouldBlock) => Ok(false),
        Err(TryLockError::Error(cause)) => Err(Error::io("lock", &base.common, cause)),
    };
    if retry(PATIENCE * 10, try_lock)? {
        return Ok(dir);
    }
    let problem = Problem::about(&base.common, "is being updated by another commit");
    Err(Error::Io(problem.with_hint("run `forkfs recover` when that has ended")))
}

fn patiently(base: &Repository, attempt: impl FnMut() -> Result<bool>) -> Result<()> {
    if retry(PATIENCE, attempt)? {
        return Ok(());
    }
    let problem = Problem::about(&Draft::of(base).lock, "keeps the index from being updated");
    Err(Error::Io(problem.with_hint("let git finish; if none is running, delete that file")))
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

struct Draft<'a> {
    base: &'a Repository,
    file: PathBuf,
    lock: PathBuf,
}

impl<'a> Draft<'a> {
    fn of(base: &'a Repository) -> Self {
        Self { base, file: base.dir.join("forkfs-index"), lock: base.dir.join("index.lock") }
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
        files::remove(&self.file.with_extension("lock"))?;
        files::remove(&self.file)
    }

    /// False if git got in the way.
    fn attempt(&self, changes: &[Staged], durable: bool) -> Result<bool> {
        let original = files::read_dated(&self.base.index())?;
        if let Some((bytes, time)) = &original {
            files::write_dated(&self.file, bytes, *time)?;
        }
        let index = Index::load_from(self.base, &self.file)?;
        let due: Vec<_> = changes.iter().filter(|due| index.at(&due.path) == due.from).collect();
        drop(index);
        if due.is_empty() {
            return Ok(true);
        }
        self.edit(&due)?;
        if durable {
            files::flush(&self.file)?;
        }
        self.publish(original.map(|(bytes, _)| bytes))
    }

    fn edit(&self, changes: &[&Staged]) -> Result<()> {
        self.feed("update-index -z --index-info", self.index_info(changes)?)?;
        let having = |flag: fn(&Entry) -> bool| {
            let flagged = changes.iter().filter(move |change| change.to.iter().any(flag));
            flagged.map(|change| &change.path[..])
        };
        let skipped = having(|entry| entry.skip_worktree);
        self.feed("update-index --skip-worktree -z --stdin", terminated(skipped))?;
        let mut intended = Vec::new();
        for path in having(|entry| entry.intent_to_add) {
            let file = self.base.work_tree.join(Path::new(OsStr::from_bytes(path)));
            intended.extend(files::lstat(&file)?.filter(|stat| !stat.is_dir()).map(|_| path));
        }
        let add = "add --intent-to-add --force --pathspec-from-file=- --pathspec-file-nul";
        self.feed(add, terminated(intended.into_iter()))
    }

    /// Removals come first, since a file may take the place of a directory.
    fn index_info(&self, changes: &[&Staged]) -> Result<Vec<u8>> {
        let removal = format!("0 {}\t", "00".repeat(self.base.id_length()?));
        let mut input = Vec::new();
        for change in changes {
            input.extend([removal.as_bytes(), &change.path, b"\0"].concat());
        }
        for change in changes {
            for entry in change.to.iter().filter(|entry| !entry.intent_to_add) {
                let line = format!("{:o} {} {}\t", entry.mode, entry.id(), entry.stage);
                input.extend([line.as_bytes(), &change.path, b"\0"].concat());
            }
        }
        Ok(input)
    }

    fn feed(&self, arguments: &'static str, input: Vec<u8>) -> Result<()> {
        if input.is_empty() {
            return Ok(());
        }
        let git = self.base.git(arguments).env("GIT_INDEX_FILE", &self.file).durable(false);
        git.env("GIT_LITERAL_PATHSPECS", "1").input(input).run().map(drop)
    }

    fn publish(&self, original: Option<Vec<u8>>) -> Result<bool> {
        match fs::hard_link(&self.file, &self.lock) {
            Err(error) if error.kind() == ErrorKind::AlreadyExists => return Ok(false),
            other => other.cannot("create", &self.lock)?,
        }
        let index = self.base.index();
        let published = files::read(&index).and_then(|present| match present == original {
            true => fs::rename(&self.lock, &index).cannot("replace", &index).map(|()| true),
            false => Ok(false),
        });
        if !matches!(published, Ok(true)) {
            files::remove(&self.lock)?;
        }
        published
    }
}

fn terminated<'a>(paths: impl Iterator<Item = &'a [u8]>) -> Vec<u8> {
    paths.flat_map(|path| path.iter().copied().chain([0])).collect()
}
