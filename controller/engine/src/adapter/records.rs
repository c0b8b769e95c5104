//! Questions about forks and commits that cost no walk of a tree.

use std::path::{Path, PathBuf};

use crate::error::Result;
use crate::fork::select::{Bases, Selected, select};
use crate::fork::tree::place;
use crate::fork::{Fork, discard, lazy};
use crate::history::last_commit;
use crate::registry::ForkRegistry;

/// A fork, and where its commit would go.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Placed {
    /// The fork.
    pub fork: Fork,
    /// Its base, or the path of its parent.
    pub target: PathBuf,
}

/// Every fork in the store, by name and base.
pub fn forks(registry: &ForkRegistry) -> Result<Vec<Placed>> {
    let store = registry.ready()?;
    store.db.read(|tables| {
        let place = |fork| {
            let Selected { fork, target, .. } = Selected::of(tables, fork)?;
            Ok(Placed { fork: Fork::of(&store.layout, &fork), target: store.layout.path(&target) })
        };
        tables.forks()?.into_iter().map(place).collect()
    })
}

/// The commits that a bare `undo` in `dir` may mean, newest first.
pub fn undoable(registry: &ForkRegistry, dir: &Path) -> Result<Vec<u64>> {
    last_commit::candidates(registry.ready()?, dir)
}

/// Every path that a commit changed; none if there is no such commit.
pub fn changed_by(registry: &ForkRegistry, id: u64) -> Result<Vec<PathBuf>> {
    let store = registry.ready()?;
    let entries = store.db.read(|tables| match tables.commit(id)? {
        Some(commit) => tables.entries(commit.id),
        None => Ok(Vec::new()),
    })?;
    let changes = entries.iter().filter(|entry| entry.action.changes_anything());
    Ok(changes.map(|entry| store.layout.path(&entry.target)).collect())
}

/// The id of the newest commit, or `None` while one is under way. If two answers are the same id,
/// nothing was committed between them.
pub fn last_commit(registry: &ForkRegistry) -> Result<Option<u64>> {
    registry.ready()?.db.read(|tables| {
        let newest = tables.log(1)?.first().map_or(0, |commit| commit.id);
        Ok(tables.unfinished_commits()?.is_empty().then_some(tables.work_since(newest)?.0))
    })
}

/// Refuses as a discard would, and drops nothing.
pub fn check_discard(registry: &ForkRegistry, fork: &Fork) -> Result<()> {
    let store = registry.ready()?;
    discard::refuse_if_busy(store, &select(store, &Bases::from([&fork.base]), &fork.name)?, false)
}

/// Puts a tree's files at its path, as `find` does. `None` if it is gone, or its path is another's.
pub fn reach(registry: &ForkRegistry, fork: &Fork) -> Result<Option<Fork>> {
    let store = registry.ready()?;
    let Some(record) = store.db.read(|tables| tables.fork_at(&store.layout.key(&fork.path)))?
    else {
        return Ok(None);
    };
    if place::is_taken(&store.resolver(), &record)? {
        return Ok(None);
    }
    let record = lazy::ensure_accessible(store, record)?;
    Ok(store.resolver().stat_dir(&record.file)?.map(|_| Fork::of(&store.layout, &record)))
}
