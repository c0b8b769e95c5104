//! The list of commits.

use std::path::PathBuf;
use std::time::SystemTime;

use crate::commit::late::{self, Care};
use crate::error::Result;
use crate::fork::system_time;
use crate::store::Store;
use crate::store::record::{CommitKind, CommitRecord};

const PATHS_SHOWN: usize = 20;

/// A commit, an undo or a restore.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Commit {
    /// Ids grow, with gaps.
    pub id: u64,
    /// What made it.
    pub kind: CommitKind,
    /// The name of its forks.
    pub name: Option<String>,
    /// When it ended.
    pub time: SystemTime,
    /// How many paths it changed.
    pub count: usize,
    /// The first 20 of them.
    pub paths: Vec<PathBuf>,
    /// The commit that it reversed.
    pub undoes: Option<u64>,
    /// The undo that reversed it.
    pub undone_by: Option<u64>,
    /// The paths of which it left a late version.
    pub late: Vec<PathBuf>,
}

pub fn log(store: &Store, most: usize) -> Result<Vec<Commit>> {
    let commits = store.db.read(|tables| tables.log(most))?;
    let batches = store.db.read(|tables| {
        commits.iter().map(|it| tables.watched_batches(it.id)).collect::<Result<Vec<_>, _>>()
    })?;
    late::inspect(store, &late::watched_in(store, &batches.concat())?, Care::Quick)?;
    store.db.read(|tables| {
        let late = tables.late_versions()?;
        let describe = |CommitRecord { id, purpose, time, changes, undone_by, .. }| {
            let entries = tables.first_entries(id)?;
            let late = late
                .iter()
                .filter(|version| version.source.is_some_and(|(commit, _)| commit == id));
            Ok(Commit {
                id,
                kind: purpose.kind,
                name: purpose.name,
                time: system_time(time),
                count: changes,
                paths: entries
                    .iter()
                    .take(PATHS_SHOWN.min(changes))
                    .map(|it| store.layout.path(&it.target))
                    .collect(),
                undoes: purpose.undoes,
                undone_by,
                late: late.map(|version| store.layout.path(&version.path)).collect(),
            })
        };
        commits.into_iter().map(describe).collect()
    })
}
