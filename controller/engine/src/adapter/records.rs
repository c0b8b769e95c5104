//! Questions that the registry answers without a look at any file.

use std::path::PathBuf;

use crate::error::Result;
use crate::fork::Fork;
use crate::fork::select::Selected;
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

/// The commits that are neither undone nor undos, newest first.
pub fn undoable(registry: &ForkRegistry) -> Result<Vec<u64>> {
    let commits = registry.ready()?.db.read(|tables| tables.log(usize::MAX))?.into_iter();
    let open = commits.filter(|it| it.purpose.undoes.is_none() && it.undone_by.is_none());
    Ok(open.map(|commit| commit.id).collect())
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
