//! A fork's git state at fork time.
//!
//! The note is `forkfs/` in the fork's git directory: copies of the files that hold refs, and of
//! the index, laid out as a bare repository. So it takes no git to write it or to see that nothing
//! changed, and git reads it when something did, whichever way refs are stored.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};

use super::files;
use super::index::Index;
use super::repository::Repository;
use crate::error::{Context, Result};

const NOTE: &str = "forkfs";
const NEXT_NOTE: &str = "forkfs.new";

/// Loose refs come before packed ones, so that a ref that is being packed is seen.
const SHARED: [&str; 5] = ["refs", "packed-refs", "reftable", "logs/refs/stash", "shallow"];

/// The content of the files that hold HEAD, refs and stashes, by path in the git directory.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct RefFiles(BTreeMap<PathBuf, Vec<u8>>);

impl RefFiles {
    pub fn read(repository: &Repository) -> Result<Self> {
        let mut found = Self::default();
        found.gather(&repository.dir, Path::new("HEAD"))?;
        SHARED.iter().try_for_each(|name| found.gather(&repository.common, Path::new(name)))?;
        Ok(found)
    }

    fn gather(&mut self, dir: &Path, path: &Path) -> Result<()> {
        let file = dir.join(path);
        match files::read(&file)? {
            Some(_) if files::is_lock(path) => {}
            Some(content) => drop(self.0.insert(path.to_owned(), content)),
            None => {
                for name in files::names(&file)? {
                    self.gather(dir, &path.join(name))?;
                }
            }
        }
        Ok(())
    }

    /// Writes them to `dir`, in place of any that are there.
    pub fn write(&self, dir: &Path) -> Result<()> {
        SHARED.iter().try_for_each(|name| files::remove(&dir.join(name)))?;
        files::make_dir(&dir.join("refs"))?;
        self.0.iter().try_for_each(|(path, bytes)| files::write(&dir.join(path), bytes).map(drop))
    }
}

/// What a note is to hold.
#[derive(Clone)]
pub struct Snapshot {
    refs: RefFiles,
    index: Option<Vec<u8>>,
}

impl Snapshot {
    pub(super) fn of(repository: &Repository) -> Result<Self> {
        Ok(Self { refs: RefFiles::read(repository)?, index: files::read(&repository.index())? })
    }
}

/// To be taken before the plan, so that it holds no work that the commit has not seen.
pub fn snapshot(fork: &Path) -> Result<Option<Snapshot>> {
    Repository::open(fork)?.as_ref().map(Snapshot::of).transpose()
}

/// After a commit that keeps the fork: `state` becomes its fork-time state.
pub fn rebase(fork: &Path, state: &Snapshot) -> Result<()> {
    Repository::open(fork)?.map_or(Ok(()), |fork| take(&fork, state, true))
}

/// A crash can leave no note, but never half of one. Without one, all that the base lacks is new.
pub fn take(fork: &Repository, state: &Snapshot, durable: bool) -> Result<()> {
    let (note, next) = (fork.dir.join(NOTE), fork.dir.join(NEXT_NOTE));
    files::remove(&next)?;
    state.refs.write(&next)?;
    state.index.as_ref().map(|bytes| files::write(&next.join("index"), bytes)).transpose()?;
    files::write(&next.join("config"), config(fork)?.as_bytes())?;
    for name in files::names(&fork.dir)? {
        if name.as_encoded_bytes().starts_with(b"sharedindex.") {
            files::copy_tree(&fork.dir.join(&name), &next.join(&name))?;
        }
    }
    if durable {
        files::flush_tree(&next)?;
    }
    // HEAD goes first: what is left without it is no note.
    files::remove(&note.join("HEAD"))?;
    files::remove(&note)?;
    fs::rename(&next, &note).cannot("create", &note)?;
    if durable { files::flush(&fork.dir) } else { Ok(()) }
}

fn config(fork: &Repository) -> Result<String> {
    let mut text =
        "[core]\n\trepositoryformatversion = 1\n\tbare = true\n[extensions]\n".to_owned();
    for key in ["objectformat", "refstorage"] {
        text.extend(fork.extension(key)?.map(|value| format!("\t{key} = {value}\n")));
    }
    Ok(text)
}

pub fn is_in(git_dir: &Path) -> Result<bool> {
    Ok(files::stat(&git_dir.join(NOTE).join("HEAD"))?.is_some())
}

pub fn open(fork: &Repository) -> Result<Option<Repository>> {
    let dir = fork.dir.join(NOTE);
    Ok(is_in(&fork.dir)?.then(|| Repository {
        work_tree: fork.work_tree.clone(),
        common: dir.clone(),
        dir,
        borrowed_objects: Some(fork.objects()),
    }))
}

/// True only if the fork's refs and staged content are surely as noted.
pub fn is_current(note: &Repository, fork: &Repository) -> Result<bool> {
    if RefFiles::read(note)? != RefFiles::read(fork)? {
        return Ok(false);
    }
    if files::read(&note.index())? == files::read(&fork.index())? {
        return Ok(true);
    }
    let noted = Index::read(note, &note.index())?;
    Ok(noted.is_some() && noted == Index::read(fork, &fork.index())?)
}
