//! Ending a commit whose process died. If every path is new it is finished, since its caller may
//! have been told so; otherwise it is rolled back.

use std::collections::{BTreeSet, HashSet};

use super::cleanup::{self, Cleanup};
use super::finish::{self, Ended};
use super::rollback::{self, Evidence};
use crate::error::Result;
use crate::fault::Step;
use crate::fork::lazy;
use crate::key::Key;
use crate::notice::{Notice, NoticeKind, Phase};
use crate::store::db::Durability;
use crate::store::layout::OperationId;
use crate::store::operation::Operation;
use crate::store::record::{CommitRecord, CommitState, Entry};
use crate::store::{Store, exchange, staging};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    RolledForward,
    RolledBack,
    /// No base was in doubt.
    Cleaned,
}

pub fn resume(store: &Store, operation: &Operation) -> Result<Outcome> {
    let operation_id = operation.id;
    let journalled = store.db.read(|tables| {
        tables
            .commit_of(operation_id)?
            .map(|commit| Ok((tables.entries(commit.id)?, commit)))
            .transpose()
    })?;
    let Some((entries, commit)) = journalled else {
        return abandon(store, operation).map(|()| Outcome::Cleaned);
    };
    // A pad that was left as it is would say that every staging file in its staging directory is
    // empty.
    let staging_dirs: BTreeSet<_> =
        entries.iter().filter_map(|entry| entry.staging_dir.as_ref()).collect();
    lazy::mount_for_recovery(store, staging_dirs)?;
    match commit.state {
        CommitState::Pending | CommitState::Aborting => {
            return decide(store, operation, &commit, &entries);
        }
        CommitState::Done => {
            let ended = store.db.read(|tables| Ended::read(tables, operation_id, &entries))?;
            store.warn_on_error(finish::clean_up(store, operation, &entries, &ended));
        }
        CommitState::RolledBack => operation.unmark()?,
    }
    Ok(Outcome::Cleaned)
}

fn decide(
    store: &Store,
    operation: &Operation,
    commit: &CommitRecord,
    entries: &[Entry],
) -> Result<Outcome> {
    let (evidence, operation_id) = (Evidence::of(store, commit), commit.operation_id);
    operation.mark()?;
    let applied = store.each(Phase::Apply, entries, |worker, index, entry| {
        let whole = !entry.action.moves_a_file()
            || exchange::mend(worker, &entry.staging_file(operation_id, index), &entry.target)?
                .is_none();
        Ok(whole && evidence.is_applied(worker, index, entry)?)
    })?;
    if commit.state == CommitState::Pending && !applied.contains(&false) {
        finish::flush_dirs(store, Step::FlushDirs, operation_id, entries)?;
        let ended = finish::record_end(store, commit, entries)?;
        store.warn_on_error(finish::clean_up(store, operation, entries, &ended));
        announce(store, commit, entries, "finished");
        return Ok(Outcome::RolledForward);
    }
    rollback::roll_back(store, commit, entries)?;
    operation.unmark()?;
    store.warn_on_error(cleanup::clean_now(store, commit.id, Cleanup::Early));
    announce(store, commit, entries, "rolled back");
    Ok(Outcome::RolledBack)
}

fn announce(store: &Store, commit: &CommitRecord, entries: &[Entry], outcome: &str) {
    let Some(first) = entries.first().filter(|_| commit.changes > 0) else { return };
    let path = store.layout.path(&first.target);
    let others = if commit.changes > 1 {
        format!(" and {} more", commit.changes - 1)
    } else {
        String::new()
    };
    let message = format!(
        "an interrupted {} of {}{others} was {outcome}",
        commit.purpose.kind.as_str(),
        path.display()
    );
    store.post(Notice { kind: NoticeKind::Recovered, path, message });
}

/// Clears the staging files of an operation that the journal does not show.
///
/// An intent whose flush failed can lie in the log unseen, and come back after a crash. Deleting by
/// way of the registry writes over it before the first staging file goes.
pub fn abandon(store: &Store, operation: &Operation) -> Result<()> {
    let resolver = store.resolver();
    let mut staging_files = Vec::new();
    let roots = store.db.read(|tables| tables.backed_roots())?;
    store.warn_on_error(lazy::mount_staging_dirs(store));
    for shard in staging::shards().chain(roots.iter().map(staging::staging_dir_of)) {
        let own =
            |staging_file: &Key| OperationId::of_name(staging_file.split().1) == Some(operation.id);
        staging_files.extend(resolver.list(&shard)?.into_iter().filter(own));
    }
    if !staging_files.is_empty() {
        store.db.write_urgently(Durability::Now, |tables| {
            let versions: HashSet<_> = tables.version_files()?.into_iter().collect();
            staging_files
                .iter()
                .filter(|staging_file| !versions.contains(staging_file))
                .try_for_each(|staging_file| tables.add_garbage(staging_file))
        })?;
        store.warn_on_error(store.empty_garbage().map(drop));
    }
    operation.unmark()
}
