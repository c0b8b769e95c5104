//! A fork's git state at fork time.
//!
//! The note is `forkfs/` in the fork's git directory: copies of the files that hold refs and the
//! state of operations, and of the index, laid out as a bare repository; and under `settings/`, of
//! the config. So it takes no git to write it or to see that nothing changed, and git reads it when
//! something did, whichever way refs are stored.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};

use super::command::path_of;
use super::index::Index;
use super::refs::OF_ONE_WORK_TREE;
use super::repository::{OPERATION_DIRS, OPERATION_REFS, Repository};
use super::strays::WORK_TREES;
use super::update::Update;
use super::{files, modules, settings};
use crate::error::{Context, Result};

const NOTE: &str = "forkfs";
const NEXT_NOTE: &str = "forkfs.new";
const SETTINGS: &str = "settings";

/// Loose refs come before packed ones, so that a ref that is being packed is seen.
const SHARED: [&str; 6] =
    ["refs", "packed-refs", "reftable", "logs/refs/heads", "logs/refs/stash", "shallow"];

/// What each work tree has for itself, besides its HEAD and what marks an operation.
const PRIVATE: [&str; 4] = ["logs/HEAD", "FORKFS_HEAD", "logs/FORKFS_HEAD", "MERGE_AUTOSTASH"];

fn private_names() -> impl Iterator<Item = &'static str> {
    ["HEAD"].into_iter().chain(PRIVATE).chain(OPERATION_REFS).chain(OPERATION_DIRS)
}

/// The content of the files that hold refs, reflogs and operations, by path in the git directory.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct RefFiles(BTreeMap<PathBuf, Vec<u8>>);

impl RefFiles {
    pub fn read(repository: &Repository) -> Result<Self> {
        let mut found = Self::default();
        private_names().try_for_each(|name| found.gather(&repository.dir, Path::new(name)))?;
        SHARED.iter().try_for_each(|name| found.gather(&repository.common, Path::new(name)))?;
        for dir in OF_ONE_WORK_TREE.iter().filter(|_| repository.is_linked()) {
            found.0.retain(|path, _| !path.starts_with(dir));
            found.gather(&repository.dir, Path::new(dir))?;
        }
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
        private_names().chain(SHARED).try_for_each(|name| files::remove(&dir.join(name)))?;
        files::make_dir(&dir.join("refs"))?;
        self.0.iter().try_for_each(|(path, bytes)| files::write(&dir.join(path), bytes).map(drop))
    }
}

/// What a note is to hold.
#[derive(Clone)]
pub struct Snapshot {
    refs: RefFiles,
    index: Option<Vec<u8>>,
    settings: Vec<(&'static str, Vec<u8>)>,
    /// Those of submodules that are committed with it, by path from its git directory.
    modules: Vec<(PathBuf, Snapshot)>,
}

impl Snapshot {
    pub(super) fn of(repository: &Repository) -> Result<Self> {
        let (refs, index) = (RefFiles::read(repository)?, files::read(&repository.index())?);
        let mut settings = Vec::new();
        for (name, file) in settings::files_of(repository) {
            settings.extend(files::read(&file)?.map(|text| (name, text)));
        }
        Ok(Self { refs, index, settings, modules: Vec::new() })
    }

    /// Leaves out the submodules that are no part of `update`.
    pub fn narrowed_to(mut self, update: &Update) -> Self {
        let dirs = || update.extension.modules.iter().map(|module| path_of(&module.dir));
        self.modules.retain(|(dir, _)| dirs().any(|other| other == dir));
        self
    }
}

/// To be taken before the plan, so that it holds no work that the commit has not seen.
pub fn snapshot(fork: &Path) -> Result<Option<Snapshot>> {
    let Some(fork) = Repository::open(fork)? else { return Ok(None) };
    let mut snapshot = Snapshot::of(&fork)?;
    for dir in modules::find(&fork.dir)? {
        let state = fork.module(&dir)?.as_ref().map(Snapshot::of).transpose()?;
        snapshot.modules.extend(state.map(|state| (dir, state)));
    }
    Ok(Some(snapshot))
}

/// After a commit that keeps the fork: `state` becomes its fork-time state.
pub fn rebase(fork: &Path, state: &Snapshot) -> Result<()> {
    let Some(fork) = Repository::open(fork)? else { return Ok(()) };
    for (dir, state) in &state.modules {
        fork.module(dir)?.map_or(Ok(()), |module| take(&module, state, true))?;
    }
    take(&fork, state, true)
}

/// A crash can leave no note, but never half of one. Without one, all that the base lacks is new.
pub fn take(fork: &Repository, state: &Snapshot, durable: bool) -> Result<()> {
    let (note, next) = (fork.dir.join(NOTE), fork.dir.join(NEXT_NOTE));
    files::remove(&next)?;
    state.refs.write(&next)?;
    state.index.as_ref().map(|bytes| files::write(&next.join("index"), bytes)).transpose()?;
    files::write(&next.join("config"), config(fork)?.as_bytes())?;
    // A config can hold passwords.
    files::make_dir(&next.join(SETTINGS))?;
    let private = std::os::unix::fs::PermissionsExt::from_mode(0o700);
    fs::set_permissions(next.join(SETTINGS), private).cannot("set the mode of", &next)?;
    for (name, text) in &state.settings {
        files::write(&next.join(SETTINGS).join(name), text)?;
    }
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

pub fn remove(git_dir: &Path) -> Result<()> {
    files::remove(&git_dir.join(NOTE))
}

pub fn open(fork: &Repository) -> Result<Option<Repository>> {
    let mut note = Repository::at(&fork.work_tree, &fork.dir.join(NOTE), true);
    note.borrowed_objects = Some(fork.objects());
    Ok(is_in(&fork.dir)?.then_some(note))
}

/// The directory with the noted settings. The notes of the first release have none.
pub fn settings(fork: &Repository) -> Result<Option<PathBuf>> {
    let dir = fork.dir.join(NOTE).join(SETTINGS);
    Ok(files::is_dir(&dir)?.then_some(dir))
}

/// True only if the fork's settings are surely as noted.
pub fn has_settings_of(fork: &Repository) -> Result<bool> {
    let Some(dir) = settings(fork)? else { return Ok(false) };
    for (name, file) in settings::files_of(fork) {
        if files::read(&dir.join(name))? != files::read(&file)? {
            return Ok(false);
        }
    }
    Ok(true)
}

/// True only if the fork's refs, settings and staged content are surely as noted.
pub fn is_current(fork: &Repository) -> Result<bool> {
    let Some(note) = open(fork)? else { return Ok(false) };
    let (noted, mut present) = (RefFiles::read(&note)?, RefFiles::read(fork)?);
    if settings(fork)?.is_none() {
        // Nor do those have reflogs, but for the stash's.
        present.0.retain(|path, _| !path.starts_with("logs") || path.ends_with("refs/stash"));
    } else if !has_settings_of(fork)? {
        return Ok(false);
    }
    if noted != present || !files::names(&fork.dir.join(WORK_TREES))?.is_empty() {
        return Ok(false);
    }
    if has_index_of(fork)? {
        return Ok(true);
    }
    let noted = Index::read(&note, &note.index())?;
    Ok(noted.is_some() && noted == Index::read(fork, &fork.index())?)
}

/// Whether git has not so much as refreshed the fork's index.
pub fn has_index_of(fork: &Repository) -> Result<bool> {
    Ok(files::read(&fork.dir.join(NOTE).join("index"))? == files::read(&fork.index())?)
}
