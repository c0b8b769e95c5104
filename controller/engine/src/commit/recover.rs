//! Ending a commit whose process died. If every path is new it is finished, since its caller may
//! have been told so; otherwise it is rolled back.

use std::collections::{BTreeSet, HashSet};

use super::finish::{self, Ended};
use super::rollback::{self, Evidence};
use super::sweep::{self, Sweep};
use crate::error::Result;
use crate::fault::Step;
use crate::fork::lazy;
use crate::key::Key;
use crate::notice::{Notice, NoticeKind, Phase};
use crate::store::db::Durability;
use crate::store::layout::Token;
use crate::store::operation::Operation;
use crate::store::record::{CommitRecord, CommitState, Entry};
use crate::store::{Store, exchange, slot};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    RolledForward,
    RolledBack,
    /// No base was in doubt.
    Cleaned,
}

pub fn resume(store: &Store, operation: &Operation) -> Result<Outcome> {
    let token = operation.token;
    let journalled = store.db.read(|tables| {
        tables.commit_of(token)?.map(|commit| Ok((tables.entries(commit.id)?, commit))).transpose()
    })?;
    let Some((entries, commit)) = journalled else {
        return abandon(store, operation).map(|()| Outcome::Cleaned);
    };
    // A pad that was left as it is would say that every slot on its shelf is empty.
    let shelves: BTreeSet<_> = entries.iter().filter_map(|entry| entry.shelf.as_ref()).collect();
    lazy::wake_for_recovery(store, shelves)?;
    match commit.state {
        CommitState::Pending | CommitState::Aborting => {
            return decide(store, operation, &commit, &entries);
        }
        CommitState::Done => {
            let ended = store.db.read(|tables| Ended::read(tables, token, &entries))?;
            store.tolerate(finish::clean_up(store, operation, &entries, &ended));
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
    let (evidence, token) = (Evidence::of(store, commit), commit.token);
    operation.mark()?;
    let applied = store.each(Phase::Apply, entries, |worker, index, entry| {
        let whole = !entry.action.moves_a_file()
            || exchange::mend(worker, &entry.slot(token, index), &entry.target)?.is_none();
        Ok(whole && evidence.is_applied(worker, index, entry)?)
    })?;
    if commit.state == CommitState::Pending && !applied.contains(&false) {
        finish::flush_dirs(store, Step::FlushDirs, token, entries)?;
        let ended = finish::record_end(store, commit, entries)?;
        store.tolerate(finish::clean_up(store, operation, entries, &ended));
        announce(store, commit, entries, "finished");
        return Ok(Outcome::RolledForward);
    }
    rollback::roll_back(store, commit, entries)?;
    operation.unmark()?;
    store.tolerate(sweep::sweep_now(store, commit.id, Sweep::Early));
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

/// Clears the slots of an operation that the journal does not show.
///
/// An intent whose flush failed can lie in the log unseen, and come back after a crash. Deleting by
/// way of the registry writes over it before the first slot goes.
pub fn abandon(store: &Store, operation: &Operation) -> Result<()> {
    let site = store.site();
    let mut slots = Vec::new();
    let roots = store.db.read(|tables| tables.backed_roots())?;
    store.tolerate(lazy::wake_shelves(store));
    for shard in slot::shards().chain(roots.iter().map(slot::shelf_of)) {
        let own = |slot: &Key| Token::of_name(slot.split().1) == Some(operation.token);
        slots.extend(site.list(&shard)?.into_iter().filter(own));
    }
    if !slots.is_empty() {
        store.db.write_urgently(Durability::Now, |tables| {
            let versions: HashSet<_> = tables.version_files()?.into_iter().collect();
            slots
                .iter()
                .filter(|slot| !versions.contains(slot))
                .try_for_each(|slot| tables.add_garbage(slot))
        })?;
        store.tolerate(store.empty_garbage().map(drop));
    }
    operation.unmark()
}
