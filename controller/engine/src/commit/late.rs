//! Late writes: noticing that a file was written to after it had lost its name.
//!
//! An `open` that has resolved a name gets that inode, however long it then waits. So no inode that
//! ever had a name outside the store is deleted on the spot. It is kept with a fingerprint, and if
//! that stops matching it becomes a late version.

use std::collections::{BTreeSet, HashMap, HashSet};

use crate::error::Result;
use crate::fault::Step;
use crate::file::content::Digest;
use crate::file::state::ALWAYS_READ;
use crate::key::Key;
use crate::notice::Phase;
use crate::store::Store;
use crate::store::db::{Durability, Sql, Tables};
use crate::store::record::{
    Action, Batch, CommitRecord, CommitState, Entry, Fingerprint, Retention, VersionRecord,
};
use crate::store::staging::retired_fork;
use crate::store::workers::{Open, Worker};
use crate::sys::{Errno, stat};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Care {
    /// A large file with the same size and time passes unread.
    Quick,
    Thorough,
}

/// A file that an ended commit left in the store, and that once had a name outside it.
#[derive(Clone)]
pub struct Watched {
    /// What it is, or would be, as a version.
    pub version: VersionRecord,
    /// It is no version, and goes once it is known to be unchanged and closed.
    pub spent: bool,
}

pub fn watched_by(commit: &CommitRecord, index: usize, entry: &Entry) -> Vec<Watched> {
    let (staging_file, in_store) = (
        entry.staging_file(commit.operation_id, index),
        commit.operation_id.staging_file(index, &entry.target),
    );
    let watched = |file, fingerprint, spent| {
        let (path, source, kept) = (entry.target.clone(), Some((commit.id, index)), stat::now());
        let version = VersionRecord {
            path,
            number: 0,
            file,
            source,
            kept,
            retention: Retention::Late,
            fingerprint,
        };
        Watched { version, spent }
    };
    match (commit.state, &entry.action) {
        (CommitState::Done, action) => {
            let fork =
                entry.fork.iter().filter(|_| !matches!(action, Action::Tree(_))).map(|fork| {
                    watched(retired_fork(&in_store), Fingerprint::of(&fork.seen), true)
                });
            let displaced = action
                .displaced()
                .map(|before| watched(staging_file.clone(), Fingerprint::of(before), false));
            fork.chain(displaced).collect()
        }
        (CommitState::RolledBack, Action::Replace { after, .. } | Action::Add { after }) => {
            let fingerprint =
                Fingerprint { size: after.state.size, mtime: 0, digest: after.state.digest };
            vec![watched(staging_file, fingerprint, true)]
        }
        _ => Vec::new(),
    }
}

/// The commits of `waves`, by id.
pub fn commits_of(tables: &Tables, batches: &[Batch]) -> Sql<HashMap<u64, CommitRecord>> {
    let ids: HashSet<_> = batches.iter().map(|batch| batch.commit).collect();
    let commits = ids.into_iter().map(|id| tables.commit(id)).collect::<Sql<Vec<_>>>()?;
    Ok(commits.into_iter().flatten().map(|commit| (commit.id, commit)).collect())
}

pub fn differs(worker: &Worker, version: &VersionRecord, open: &Open, care: Care) -> Result<bool> {
    let (Fingerprint { size, mtime, digest }, stat) = (version.fingerprint, &open.stat);
    if stat.size != size || care == Care::Quick && size > ALWAYS_READ && stat.mtime == mtime {
        return Ok(stat.size != size);
    }
    Ok(Digest::of_range(&open.file, 0..size).map_err(worker.cannot("read", &version.file))?
        != digest)
}

/// Whether a version still starts with all that was kept in it.
pub fn keeps_its_content(worker: &Worker, version: &VersionRecord) -> Result<bool> {
    let Fingerprint { size, digest, .. } = version.fingerprint;
    let open = worker.open(&version.file)?.filter(|open| open.stat.size >= size);
    let start = open.map(|open| Digest::of_range(&open.file, 0..size)).transpose();
    Ok(start.map_err(worker.cannot("read", &version.file))? == Some(digest))
}

/// `None` if the file is gone. Nothing can write to a symlink or FIFO; a file that can't be read
/// has been changed by someone.
pub fn is_written(worker: &Worker, version: &VersionRecord, care: Care) -> Result<Option<bool>> {
    match worker.open(&version.file) {
        Ok(Some(open)) => differs(worker, version, &open, care).map(Some),
        Ok(None) => Ok(worker.exists(&version.file)?.then_some(false)),
        Err(error) if error.has_errno(&[Errno::ACCESS]) => Ok(Some(true)),
        Err(error) => Err(error),
    }
}

/// Looks at `files`, and records those that were written to as late versions.
pub fn inspect(store: &Store, files: &[Watched], care: Care) -> Result<()> {
    let written = store
        .each(Phase::Upkeep, files, |worker, _, file| is_written(worker, &file.version, care))?;
    let late: Vec<_> = files
        .iter()
        .zip(written)
        .filter(|(_, it)| *it == Some(true))
        .map(|(file, _)| file)
        .collect();
    if late.is_empty() {
        return Ok(());
    }
    store.flush(Step::CollectRemove, &[], &unflushed_dirs(late.iter().copied()))?;
    store.db.write_urgently(Durability::Eventually, |tables| {
        late.iter().try_for_each(|file| record(tables, file))
    })
}

/// A spent file got its name without a flush, and a version needs one that lasts.
pub fn unflushed_dirs<'w>(late: impl Iterator<Item = &'w Watched>) -> BTreeSet<Key> {
    late.filter(|file| file.spent).map(|file| file.version.file.parent()).collect()
}

/// The files that `waves` answer for, but those that are known to be late.
pub fn watched_in(store: &Store, batches: &[Batch]) -> Result<Vec<Watched>> {
    let (commits, known) =
        store.db.read(|tables| Ok((commits_of(tables, batches)?, late_files(tables)?)))?;
    let entries = batches
        .iter()
        .filter_map(|batch| Some((batch, commits.get(&batch.commit)?)))
        .flat_map(|(batch, commit)| {
            batch
                .entries
                .iter()
                .zip(batch.first..)
                .flat_map(move |(entry, index)| watched_by(commit, index, entry))
        });
    Ok(entries.filter(|file| !known.contains(&file.version.file)).collect())
}

pub fn late_files(tables: &Tables) -> Sql<HashSet<Key>> {
    Ok(tables.late_versions()?.into_iter().map(|version| version.file).collect())
}

pub fn record(tables: &Tables, Watched { version, spent }: &Watched) -> Sql<()> {
    match tables.version_in(&version.path, &version.file)? {
        Some(known) => tables.set_retention(&known, Retention::Late, known.kept),
        None if *spent => tables.add_version(version),
        None => Ok(()),
    }
}
