//! SQLite databases in any commit, undo or restore. A log is never left beside a database that it
//! does not belong to: SQLite would apply it, and so destroy that database.
//!
//! The plan removes the companions of each database that it changes. But two renames are not one to
//! a program that opens the database between them, or after a crash. So before it goes ahead, the
//! commit checkpoints the databases that it replaces, and plans again. It then swaps one file, and the
//! version that it leaves is a whole database. Only what is deleted, forced or read-only goes with its
//! companions, which become versions beside it.

use std::collections::{HashMap, HashSet};

use super::changeset::{Changeset, Item, Refusal, Rules, Source};
use crate::database;
use crate::error::{BusyReason, Error, Result};
use crate::file::state::{ObservedFile, State};
use crate::key::Key;
use crate::notice::Phase;
use crate::store::Store;
use crate::store::record::Entry;
use crate::store::workers::{Found, Open, Worker};

impl Item {
    fn may_change_a_database(&self) -> bool {
        let before = self.before.iter().map(|seen| &seen.state);
        before.chain(self.after.iter().map(|it| &it.state)).any(database::may_have_state)
    }

    fn changes_a_database(&self, worker: &Worker) -> Result<bool> {
        Ok(database::is_database(worker, &self.target)?
            || match self.after.as_ref().map(|content| &content.source) {
                Some(Source::File(source, _)) => database::is_database(worker, source)?,
                _ => false,
            })
    }
}

/// Adds the removal of each companion that `items` leave beside a database that they change.
pub fn remove_companions(
    store: &Store,
    items: &mut Vec<Item>,
    rules: &Rules,
) -> Result<(), Refusal> {
    let (resolver, mut found) = (store.resolver(), Vec::new());
    for (index, item) in items.iter().enumerate().filter(|it| it.1.may_change_a_database()) {
        if database::may_have_companions(&resolver, &item.target)? {
            found.extend(database::companions_of(&item.target).map(|companion| (index, companion)));
        }
    }
    if found.is_empty() {
        return Ok(());
    }
    let planned: HashSet<_> = items
        .iter()
        .filter(|it| it.changes_anything() || it.relied_on)
        .map(|it| &it.target)
        .collect();
    found.retain(|(_, companion)| !planned.contains(companion));
    let removals = store.spread(None::<Phase>, &found, |worker, _, batch| {
        batch.iter().map(|(index, key)| removal(worker, &items[*index], key, rules)).collect()
    })?;
    // Each goes before its database, so that it is gone when the new one appears.
    for ((index, _), removal) in found.iter().zip(removals).rev() {
        items.splice(index..index, removal);
    }
    Ok(())
}

fn removal(
    worker: &Worker,
    database: &Item,
    companion: &Key,
    rules: &Rules,
) -> Result<Option<Item>, Refusal> {
    if !database::looks_like_a_companion(worker, companion)?
        || !database.changes_a_database(worker)?
    {
        return Ok(None);
    }
    let probed = worker.probe(companion)?;
    match &probed.found {
        Found::File(Open { file, stat }) if !probed.in_use() || rules.forced => {
            let seen =
                ObservedFile::of(file, stat, None).map_err(worker.cannot("read", companion))?;
            Ok(Some(Item { before: Some(seen), ..Item::unchanged(companion) }))
        }
        Found::File(_) | Found::Busy => {
            Err(Refusal::busy(&database.target, companion, BusyReason::Held))
        }
        Found::Other(_) | Found::Nothing => Ok(None),
    }
}

impl Changeset {
    /// Checkpoints the databases that are to be replaced. If it did any, the plan is out of date.
    pub fn checkpoint_databases(&self, store: &Store) -> Result<bool> {
        let companions = self.items.iter().filter(|item| item.before.is_some());
        let owners: HashSet<_> =
            companions.filter_map(|it| database::database_of(&it.target)).collect();
        let replaced = |item: &&Item| {
            !owners.is_empty()
                && item.before.is_some()
                && item.after.is_some()
                && !item.keeps_logs
                && owners.contains(&item.target)
        };
        let databases: Vec<_> = self.items.iter().filter(replaced).map(|it| &it.target).collect();
        let done = store.spread(None::<Phase>, &databases, |worker, _, batch| {
            batch.iter().map(|key| database::checkpoint(worker, key)).collect::<Result<Vec<_>>>()
        })?;
        Ok(done.contains(&true))
    }
}

/// The companions that a commit changes.
pub struct Companions<'e>(HashSet<&'e Key>);

impl<'e> Companions<'e> {
    pub fn of(entries: &'e [Entry]) -> Self {
        let changed = entries.iter().filter(|it| it.action.changes_anything()).map(|it| &it.target);
        Self(changed.filter(|target| database::database_of(target).is_some()).collect())
    }

    /// Whether `open`, which is claimed, is a database that has gained a log since the plan. Its own
    /// file does not show the transactions in that.
    pub fn has_unplanned_log(&self, worker: &Worker, target: &Key, open: &Open) -> Result<bool> {
        // One that is planned may be leased by this very commit, and could not be opened.
        let logs = database::may_have_size(open.stat.size).then(|| database::logs_of(target));
        for log in logs.iter().flatten().filter(|log| !self.0.contains(log)) {
            if database::is_written_log(worker, log)? {
                return database::has_magic(open).map_err(worker.cannot("read", target));
            }
        }
        Ok(false)
    }
}

/// The targets that a rollback must leave alone: the files of each database that a program has used
/// since the commit began. Its log belongs to the database that is there now, old or new.
pub fn in_use_since(store: &Store, entries: &[Entry]) -> Result<HashSet<Key>> {
    fn states(entry: &Entry) -> impl Iterator<Item = &State> {
        entry.action.before().map(|seen| &seen.state).into_iter().chain(entry.action.after())
    }
    let companions = entries.iter().filter(|it| database::database_of(&it.target).is_some());
    let companions: HashMap<_, _> = companions.map(|entry| (&entry.target, entry)).collect();
    let databases: Vec<_> =
        entries.iter().filter(|it| states(it).any(database::may_have_state)).collect();
    let is_known = |worker: &Worker, entry: &Entry| {
        let now = worker.look(&entry.target, None)?;
        Ok::<_, Error>(now.is_none_or(|now| states(entry).any(|it| it.digest == now.state.digest)))
    };
    let was_used = |worker: &Worker, entry: &Entry| {
        let target = &entry.target;
        let has_own = database::companions_of(target).iter().any(|it| companions.contains_key(it));
        if !has_own && !database::may_have_companions(worker, target)?
            || !database::is_database(worker, target)?
        {
            return Ok(false);
        }
        for log in database::written_logs(worker, target)? {
            if !companions.get(&log).map_or(Ok(false), |log| is_known(worker, log))? {
                return Ok(true);
            }
        }
        // A connection that has a log open, and has not written yet, will write to that.
        let is_new = |it: &Key| !companions.contains_key(it);
        let is_connected = database::companions_beside(worker, target)?.iter().any(is_new)
            && worker.probe(target)?.in_use();
        Ok(is_connected || has_own && !is_known(worker, entry)?)
    };
    let used = store.each(Phase::RollBack, &databases, |worker, _, it| was_used(worker, it))?;
    let used = databases.iter().zip(used).filter(|it| it.1);
    Ok(used.flat_map(|(entry, _)| database::members_of(&entry.target)).collect())
}
