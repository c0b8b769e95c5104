//! Forking between commits, so that no fork has half of one.
//!
//! A fork waits for the commits that are changing its source, copies, and then asks the journal
//! whether another began meanwhile. If so it starts again, and this time asks commits to wait. Only
//! the journal decides: a commit that does not wait costs the fork another attempt, and no more.

use std::cell::Cell;
use std::collections::HashSet;
use std::time::{Duration, Instant};

use crate::error::{Busy, BusyReason, Error, Result};
use crate::key::Key;
use crate::store::Store;
use crate::store::record::{CommitRecord, CommitState, Entry};

const ATTEMPTS: usize = 4;
/// How long a fork waits for a commit, whose process may be stopped.
const COMMIT_TIMEOUT: Duration = Duration::from_secs(10);

/// One attempt at making forks.
pub struct Attempt<'s> {
    store: &'s Store,
    recover: fn(&Store) -> Result<()>,
    copied: Cell<bool>,
    overlapped: Cell<bool>,
}

/// Calls `fork` again for as long as it fails because a commit overlapped its copy. `recover`
/// ends the commits whose processes have died.
pub fn retry<T>(
    store: &Store,
    recover: fn(&Store) -> Result<()>,
    fork: impl Fn(&Attempt) -> Result<T>,
) -> Result<T> {
    let (attempt, mut request) =
        (Attempt { store, recover, copied: Cell::new(false), overlapped: Cell::new(false) }, None);
    for _ in 1..ATTEMPTS {
        match fork(&attempt) {
            Err(Error::Busy) if attempt.overlapped.take() => store.note_busy(Vec::new()),
            outcome => return outcome,
        }
        request = request.map_or_else(|| store.ask_commits_to_wait(), |lock| Ok(Some(lock)))?;
    }
    fork(&attempt)
}

impl Attempt<'_> {
    /// Does `copy`, which reads `sources`, and fails if a commit may have changed them meanwhile.
    pub fn copy<'k, T>(
        &self,
        sources: impl Iterator<Item = &'k Key> + Clone,
        copy: impl FnOnce() -> Result<T>,
    ) -> Result<T> {
        let newest = self.await_commits(sources.clone())?;
        self.copied.set(true);
        let outcome = copy();
        let later = self.store.db.read(|tables| tables.commits_after(newest))?;
        let mut divisible = Vec::new();
        for commit in later {
            divisible.extend((!self.is_one_rename(&commit)?).then_some(commit));
        }
        match self.first_changed(divisible.iter(), sources)? {
            None => outcome,
            Some(path) => {
                self.overlapped.set(true);
                Err(self.busy(&path))
            }
        }
    }

    pub fn has_copied(&self) -> bool {
        self.copied.get()
    }

    /// A fork has the one file of such a commit old or new, and either is whole.
    fn is_one_rename(&self, commit: &CommitRecord) -> Result<bool> {
        let entries = || self.store.db.read(|tables| tables.first_entries(commit.id));
        Ok(commit.state == CommitState::Done
            && commit.changes == 1
            && entries()?.first().is_some_and(|entry| entry.action.moves_a_file()))
    }

    /// Returns the id of the newest commit, at a time when none was changing `sources`.
    fn await_commits<'k>(&self, sources: impl Iterator<Item = &'k Key> + Clone) -> Result<u64> {
        let start = Instant::now();
        loop {
            let (newest, mut active) = self
                .store
                .db
                .read(|tables| Ok((tables.newest_commit()?, tables.unfinished_commits()?)))?;
            active.extend(self.cleaning_up()?);
            match self.first_changed(active.iter(), sources.clone())? {
                None => return Ok(newest),
                Some(path) if start.elapsed() > COMMIT_TIMEOUT || self.are_stuck(&active)? => {
                    return Err(self.busy(&path));
                }
                Some(_) => std::thread::sleep(Duration::from_millis(2).max(start.elapsed() / 20)),
            }
        }
    }

    /// The commits that have ended, and may still be moving git's refs.
    fn cleaning_up(&self) -> Result<Vec<CommitRecord>> {
        let mut commits = Vec::new();
        for operation_id in self.store.marked()? {
            if !self.store.resolver().exists(&operation_id.marker())? {
                continue;
            }
            let commit = self.store.db.read(|tables| tables.commit_of(operation_id))?;
            if let Some(commit) = commit.filter(|commit| commit.state == CommitState::Done)
                && self.store.adopt(operation_id)?.is_none()
            {
                commits.push(commit);
            }
        }
        Ok(commits)
    }

    /// Recovers those of `commits` that have died. True if all have, and none can be ended.
    fn are_stuck(&self, commits: &[CommitRecord]) -> Result<bool> {
        let mut dead = Vec::new();
        for commit in commits {
            dead.extend(self.store.adopt(commit.operation_id)?.map(|_| commit.id));
        }
        if dead.is_empty() {
            return Ok(false);
        }
        (self.recover)(self.store)?;
        let left = self.store.db.read(|tables| tables.unfinished_commits())?;
        for commit in commits {
            if left.iter().all(|it| it.id != commit.id)
                || self.store.adopt(commit.operation_id)?.is_none()
            {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// A path that one of `commits` changes, and that is one of `sources` or lies in one.
    fn first_changed<'c, 'k>(
        &self,
        commits: impl Iterator<Item = &'c CommitRecord>,
        sources: impl Iterator<Item = &'k Key>,
    ) -> Result<Option<Key>> {
        let mut commits = commits.filter(|commit| commit.changes > 0).peekable();
        if commits.peek().is_none() {
            return Ok(None);
        }
        let sources: HashSet<_> = sources.collect();
        let is_in_a_source = |entry: &Entry| {
            entry.action.changes_anything()
                && entry.target.ancestors().any(|it| sources.contains(&it))
        };
        for commit in commits {
            let entries = self.store.db.read(|tables| tables.entries(commit.id))?;
            if let Some(entry) = entries.into_iter().find(is_in_a_source) {
                return Ok(Some(entry.target));
            }
        }
        Ok(None)
    }

    fn busy(&self, path: &Key) -> Error {
        self.store.refuse(vec![Busy::new(self.store.layout.path(path), BusyReason::Claimed)])
    }
}
