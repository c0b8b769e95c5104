//! Making a former version the live file.

use std::path::Path;

use super::versions::History;
use crate::commit::changeset::{Content, Item, Refusal, Request, Rules, Target};
use crate::commit::{self, BusyPolicy, CommitOptions, CommitReport};
use crate::database;
use crate::error::{Error, Problem, Result};
use crate::fault::Step;
use crate::key::Key;
use crate::store::Store;
use crate::store::record::{CommitKind, Purpose, VersionRecord};
use crate::store::workers::Worker;
use crate::sys::dir::Dir;
use crate::sys::{Errno, unless};

struct Restoration {
    target: Key,
    /// `None` for the live file itself.
    version: Option<Key>,
}

pub fn restore(
    store: &Store,
    path: &Path,
    number: u64,
    options: &CommitOptions,
    busy_policy: BusyPolicy,
) -> Result<CommitReport> {
    let history = History::of(store, path)?;
    let version = history.former.iter().find(|version| version.number == number);
    version.map(|version| refuse_companion(store, version)).transpose()?;
    if version.is_none() && (history.live.is_none() || number != history.live_number()) {
        return Err(history.no_such_version(store, number));
    }
    let mut restorations = vec![Restoration {
        target: history.key.clone(),
        version: version.map(|it| it.file.clone()),
    }];
    for log in version.map(|it| history.companions(store, it)).transpose()?.unwrap_or_default() {
        restorations.push(Restoration { target: log.path, version: Some(log.file) });
    }
    restorations.retain(|it| it.target == history.key || !database::is_shared_memory(&it.target));
    let made = match version.is_some() && !options.dry_run {
        true => make_directories(store, &history.key)?,
        false => Vec::new(),
    };
    let purpose =
        Purpose { kind: CommitKind::Restore, name: None, keeps_forks: false, undoes: None };
    let outcome = commit::run(store, &purpose, &restorations, options, busy_policy, false);
    outcome.inspect_err(|_| store.warn_on_error(remove_directories(store, &made)))
}

fn refuse_companion(store: &Store, version: &VersionRecord) -> Result<()> {
    let key = &version.path;
    let is_companion = |worker: &Worker, owner: &Key| {
        Ok(database::is_database(worker, owner)?
            && database::looks_like_a_companion(worker, &version.file)?)
    };
    match database::database_of(key) {
        Some(owner) if store.on_worker(|worker| is_companion(worker, &owner))? => {
            let owner = store.layout.path(&owner);
            let predicate = format!("is a part of the database {}", owner.display());
            let problem = Problem::about(&store.layout.path(key), predicate);
            Err(Error::Unsupported(
                problem.with_hint("restore the database, which brings its log along"),
            ))
        }
        _ => Ok(()),
    }
}

/// A restore that fails leaves no directory behind, unless someone has put something in it.
fn remove_directories(store: &Store, dirs: &[Key]) -> Result<()> {
    let (resolver, stays) = (store.resolver(), &[Errno::NOTEMPTY, Errno::EXIST, Errno::NOENT]);
    for dir in dirs {
        unless(stays, resolver.at(dir, Dir::remove_dir)).map_err(resolver.cannot("remove", dir))?;
    }
    Ok(())
}

/// Brings back the directories of a file that was deleted with them. Anything else in their place is left
/// for the commit to refuse. Returns those that it made, the deepest first.
fn make_directories(store: &Store, file: &Key) -> Result<Vec<Key>> {
    let (resolver, mut missing) = (store.resolver(), Vec::new());
    for dir in file.ancestors().skip(1) {
        match resolver.stat(&dir)? {
            None if !dir.is_in_store() => missing.push(dir),
            Some(stat) if stat.is_dir() => break,
            _ => return Ok(Vec::new()),
        }
    }
    for dir in missing.iter().rev() {
        unless(&[Errno::EXIST], resolver.at(dir, Dir::make_usual_dir))
            .map_err(resolver.cannot("make", dir))?;
    }
    if !missing.is_empty() {
        store.flush(Step::FlushDirs, &[], &missing.iter().map(Key::parent).collect())?;
    }
    Ok(missing)
}

impl Request for Restoration {
    fn target(&self) -> &Key {
        &self.target
    }

    fn plan(&self, worker: &Worker, rules: &Rules) -> Result<Item, Refusal> {
        let Some(file) = &self.version else { return Ok(Item::unchanged(&self.target)) };
        let target = Target::look(worker, &self.target, None, true, rules)?;
        let seen = worker.look_any(file, None)?.ok_or_else(|| {
            let problem = Problem::about(&worker.path(file), "is missing from the store");
            Error::NotFound(problem.with_hint("`forkfs check` lists what else is"))
        })?;
        target.change_to(worker, Some(Content::of_file(file, &seen, seen.state.clone())), rules)
    }
}
