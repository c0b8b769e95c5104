//! Files that were written in a fork's git directories, and that no update carries to the base:
//! config, hooks, other tools' data, the repository of a submodule that is no longer checked out.

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::OsStr;
use std::fs::Metadata;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use super::files::{self, resolved};
use super::refs::is_root_name;
use super::repository::Repository;
use super::settings::{self, Settings};
use super::{config, modules};
use crate::error::Result;
use crate::sys::stat::{NANOS, Nanos};

/// What is carried in another form, or is git's own bookkeeping. So are all names in capitals.
const ROUTINE: &str = "forkfs forkfs.new fsmonitor--daemon gc.log gc.pid index lfs logs objects \
    packed-refs rebase-apply rebase-merge refs reftable rr-cache sequencer shallow worktrees";

/// Those written `since` that differ from the base's, as paths from the root. `repositories` are the
/// directories of the tree whose `.git` is not committed file by file.
pub fn leftovers(
    base: &Path,
    fork: &Path,
    repositories: &[&Path],
    since: Nanos,
) -> Result<Vec<PathBuf>> {
    let Some(root) = resolved(Some(fork.to_owned()))? else { return Ok(Vec::new()) };
    let mut search = Search::default();
    for path in repositories {
        let Some(own) = Repository::open_fork(&root.join(path))? else {
            search.pending.push(root.join(path).join(".git"));
            continue;
        };
        let base = Repository::open_base(&base.join(path))?;
        for dir in modules::find(&own.dir)? {
            let (Some(base), Some(module)) = (&base, own.module(&dir)?) else { continue };
            match base.module(&dir)? {
                None => drop(search.carried.insert(module.dir)),
                Some(base) if is_checked_out(&module)? => search.enter(module, Some(base))?,
                Some(_) => {}
            }
        }
        search.enter(own, base)?;
    }
    let Search { mut pending, carried, configs } = search;
    let mut found = Vec::new();
    pending.sort();
    pending.dedup();
    while let Some(path) = pending.pop() {
        let inside = path.strip_prefix(&root).ok().filter(|_| !carried.contains(&path));
        let Some((inside, stat)) = inside.zip(files::lstat(&path)?) else { continue };
        let changed = Nanos::from(stat.ctime()) * NANOS + Nanos::from(stat.ctime_nsec());
        if stat.is_dir() {
            pending.extend(files::names(&path)?.into_iter().map(|name| path.join(name)));
        } else if changed > since
            && differs(&path, &stat, &base.join(inside))?
            && configs.get(&path).is_none_or(|(own, base)| has_other_settings(own, base))
        {
            found.push(inside.to_owned());
        }
    }
    Ok(found)
}

#[derive(Default)]
struct Search {
    pending: Vec<PathBuf>,
    /// What is not to be entered.
    carried: BTreeSet<PathBuf>,
    /// The files that hold settings, with their repository and the base's.
    configs: BTreeMap<PathBuf, (Repository, Repository)>,
}

impl Search {
    fn enter(&mut self, own: Repository, base: Option<Repository>) -> Result<()> {
        let names = files::names(&own.dir)?.into_iter().filter(|name| !is_routine(name));
        self.pending.extend(names.map(|name| own.dir.join(name)));
        let [(_, shared), (_, private), (_, patterns)] = settings::files_of(&own);
        self.carried.extend([own.dir.join("info/refs"), own.dir.clone(), patterns]);
        for file in [shared, private] {
            self.configs.extend(base.clone().map(|base| (file, (own.clone(), base))));
        }
        Ok(())
    }
}

fn is_checked_out(module: &Repository) -> Result<bool> {
    let [(_, shared), (_, own), _] = settings::files_of(module);
    let mut texts = files::read(&shared)?.into_iter().chain(files::read(&own)?);
    Ok(texts.any(|text| config::value(&text, "core", "worktree").is_some()))
}

/// If git can't tell, the file is kept.
fn has_other_settings(own: &Repository, base: &Repository) -> bool {
    match (Settings::of(own), Settings::of(base)) {
        (Ok(own), Ok(base)) => own.has_more_than(&base),
        _ => true,
    }
}

fn is_routine(name: &OsStr) -> bool {
    let bytes = name.as_encoded_bytes();
    ROUTINE.split(' ').any(|known| name == known)
        || is_root_name(bytes)
        || bytes.starts_with(b"sharedindex.")
        || files::is_lock(name.as_ref())
}

fn differs(path: &Path, stat: &Metadata, other: &Path) -> Result<bool> {
    if !stat.is_file() {
        return Ok(stat.is_symlink());
    }
    let same_size = files::lstat(other)?.is_some_and(|other| other.len() == stat.len());
    Ok(!same_size || files::read(path)? != files::read(other)?)
}
