//! Putting every path back. A failing commit and recovery use the same code: it trusts no memory of
//! how far the commit got, looks before each act, and so can be run any number of times.

use std::collections::HashSet;

use super::databases;
use super::directories::Directories;
use super::finish;
use super::recover::abandon;
use super::rewrite::{self, Condition};
use crate::error::Result;
use crate::fault::Step;
use crate::file::state::{Kind, ObservedFile, State};
use crate::key::Key;
use crate::notice::{NoticeKind, Phase};
use crate::store::db::Durability;
use crate::store::layout::{OperationId, REGISTRY};
use crate::store::operation::Operation;
use crate::store::record::{
    Action, CommitRecord, CommitState, Entry, Fingerprint, Retention, Staged, VersionRecord,
};
use crate::store::staging::Rewritten;
use crate::store::workers::{Open, Worker};
use crate::store::{Store, exchange};
use crate::sys::dir::{Access, Dir};
use crate::sys::{Errno, stat};

/// Reads from the disk how far a commit got.
#[derive(Clone, Copy)]
pub struct Evidence {
    operation_id: OperationId,
    /// False in a copy of the store, where only content can tell files apart.
    identities_hold: bool,
}

impl Evidence {
    pub fn of(store: &Store, commit: &CommitRecord) -> Self {
        Self { operation_id: commit.operation_id, identities_hold: commit.home == store.home }
    }

    /// Asks the staging file and not the target: nobody else touches the staging file, whatever has
    /// become of the target since. A rewrite leaves no such trace, and counts as applied only once
    /// it has ended.
    pub fn is_applied(self, worker: &Worker, index: usize, entry: &Entry) -> Result<bool> {
        let staging_file = entry.staging_file(self.operation_id, index);
        Ok(match &entry.action {
            Action::Nothing | Action::Git(..) | Action::Tree(_) => true,
            Action::Rewrite { .. } | Action::SetMetadata { .. } => false,
            action if action.leaves_no_evidence() => false,
            Action::Add { .. } => !worker.exists(&staging_file)?,
            Action::Remove { .. } => worker.exists(&staging_file)?,
            Action::Replace { after, .. } if self.identities_hold => {
                worker.identity(&staging_file)?.is_some_and(|found| found != after.identity)
            }
            Action::Replace { before, after } => worker.look_any(&staging_file, None)?.is_some_and(
                |ObservedFile { state, .. }| {
                    let content_tells = before.state.digest != after.state.digest;
                    if content_tells {
                        state.digest != after.state.digest
                    } else {
                        state.meta == before.state.meta
                    }
                },
            ),
        })
    }

    /// Opens and leases the target, if it is the staged file and nobody has changed it.
    fn claim_if_ours(self, worker: &Worker, target: &Key, staged: &Staged) -> Result<Option<Open>> {
        if self.identities_hold && worker.identity(target)?.as_ref() != Some(&staged.identity) {
            return Ok(None);
        }
        if staged.state.kind != Kind::File {
            let ours = worker
                .look_any(target, None)?
                .is_some_and(|now| now.state.digest == staged.state.digest);
            let file =
                ours.then(|| worker.at(target, |dir, name| dir.open_file(name, Access::Path)));
            let open = file.map(|file| file.and_then(|file| Ok(Open { stat: file.stat()?, file })));
            return open.transpose().map_err(worker.cannot("look at", target));
        }
        let open = match worker.open(target) {
            Err(error) if error.has_errno(&[Errno::ACCESS]) => None,
            opened => opened?,
        };
        let Some(Open { file, .. }) = open else { return Ok(None) };
        // A holder does not stop the rollback. The file is watched afterwards, as a displaced one is.
        worker.lease(target, &file)?;
        let stat = file.stat().map_err(worker.cannot("look at", target))?;
        let now = State::of(&file, &stat).map_err(worker.cannot("read", target))?;
        let ours = if self.identities_hold {
            now == staged.state
        } else {
            now.digest == staged.state.digest
        };
        Ok(ours.then_some(Open { file, stat }))
    }
}

/// A path that someone changed while the commit was half applied. Their write wins.
struct LeftAlone {
    index: usize,
    /// The old content, if there was any.
    kept: Option<Key>,
}

/// Returns the paths that it left alone.
pub fn roll_back(store: &Store, commit: &CommitRecord, entries: &[Entry]) -> Result<Vec<Key>> {
    let evidence = Evidence::of(store, commit);
    let in_use = databases::in_use_since(store, entries)?;
    let pass = |chosen: fn(&Action) -> bool| {
        let move_chosen = |worker: &Worker, index, entry: &Entry| {
            if chosen(&entry.action) {
                move_back(worker, evidence, index, entry, in_use.contains(&entry.target))
            } else {
                Ok(Vec::new())
            }
        };
        store.each(Phase::RollBack, entries, move_chosen).map(|all| all.into_iter().flatten())
    };
    let (resolver, directories) = (store.resolver(), Directories::of(commit.operation_id, entries));
    directories.open_up_again(&resolver)?;
    let mut left: Vec<LeftAlone> = pass(|action| action.after().is_some())?.collect();
    directories.unmake_and_restore(&resolver, evidence.identities_hold)?;
    if entries.iter().any(|entry| matches!(entry.action, Action::Remove { .. })) {
        left.extend(pass(|action| action.after().is_none())?);
    }
    directories.restore_metadata(&resolver)?;
    left.extend(revert_rewrites(store, commit, entries, &in_use)?);
    finish::flush_dirs(store, Step::RollbackFlush, commit.operation_id, entries)?;

    // Durable, because the staging files will be deleted, and recovery reads a missing staging file
    // as evidence.
    Step::RollbackFinish
        .pass()
        .map_err(store.resolver().cannot("write to", &Key::new(REGISTRY)))?;
    store.db.write_urgently(Durability::Now, |tables| {
        for LeftAlone { index, kept } in &left {
            if let Some((file, before)) = kept.as_ref().zip(entries[*index].action.before()) {
                tables.add_version(&version(
                    commit,
                    *index,
                    &entries[*index],
                    file,
                    before,
                    Retention::Late,
                ))?;
            }
        }
        tables.set_state(commit.id, CommitState::RolledBack, stat::now())
    })?;
    for LeftAlone { index, kept } in &left {
        let kept = if kept.is_some() { "; its former content is a late version" } else { "" };
        let predicate =
            format!("was written to while a commit was half applied, and is left as it is{kept}");
        store.notify(NoticeKind::LateVersion, &entries[*index].target, predicate);
    }
    Ok(left.iter().map(|it| entries[it.index].target.clone()).collect())
}

pub fn version(
    commit: &CommitRecord,
    index: usize,
    entry: &Entry,
    file: &Key,
    seen: &ObservedFile,
    retention: Retention,
) -> VersionRecord {
    VersionRecord {
        path: entry.target.clone(),
        number: 0,
        file: file.clone(),
        source: Some((commit.id, index)),
        kept: stat::now(),
        retention,
        fingerprint: Fingerprint::of(seen),
    }
}

fn move_back(
    worker: &Worker,
    evidence: Evidence,
    index: usize,
    entry: &Entry,
    must_stay: bool,
) -> Result<Vec<LeftAlone>> {
    if !entry.action.moves_a_file() {
        return Ok(Vec::new());
    }
    let (staging_file, target) = (entry.staging_file(evidence.operation_id, index), &entry.target);
    let left_over = exchange::mend(worker, &staging_file, target)?;
    let mut left: Vec<_> =
        left_over.into_iter().map(|file| LeftAlone { index, kept: Some(file) }).collect();
    if !evidence.is_applied(worker, index, entry)? {
        return Ok(left);
    }
    let failed = worker.cannot("put back", target);
    Step::RollbackPath.pass().map_err(&failed)?;
    let back = match &entry.action {
        _ if must_stay => false,
        Action::Replace { after, .. } | Action::Add { after } => {
            worker.gate_all(&[(target, &staging_file)]);
            match evidence.claim_if_ours(worker, target, after)? {
                Some(claimed) => take_back(worker, entry, &staging_file, &claimed)?,
                None => false,
            }
        }
        _ => exchange::put_back(worker, &staging_file, target)?,
    };
    if !back {
        left.push(LeftAlone { index, kept: entry.action.before().map(|_| staging_file) });
    }
    Ok(left)
}

/// False if an editor's rename got in first. Its file then stays at the target.
fn take_back(worker: &Worker, entry: &Entry, staging_file: &Key, claimed: &Open) -> Result<bool> {
    let (target, failed) = (&entry.target, worker.cannot("put back", &entry.target));
    let replacing = entry.action.before().is_some();
    let moved = if replacing {
        exchange::swap(worker, staging_file, target)
    } else {
        worker.between(target, staging_file, Dir::take_away)
    };
    moved.map_err(&failed)?;
    let claimed = claimed.file.stat().map_err(&failed)?;
    if worker.stat(staging_file)?.is_some_and(|taken| taken.same_inode(&claimed)) {
        return Ok(true);
    }
    if replacing {
        exchange::swap(worker, staging_file, target).map_err(&failed)?;
    } else {
        exchange::put_back(worker, staging_file, target)?;
    }
    Ok(false)
}

/// A torn file is saved, and the registry knows of the copy, before anything is written over it.
fn revert_rewrites(
    store: &Store,
    commit: &CommitRecord,
    entries: &[Entry],
    must_stay: &HashSet<Key>,
) -> Result<Vec<LeftAlone>> {
    let rewrites: Vec<_> = (entries.iter().enumerate())
        .filter_map(|(index, entry)| match &entry.action {
            Action::Rewrite { before, after, .. } => Some((index, &entry.target, before, after)),
            _ => None,
        })
        .collect();
    if rewrites.is_empty() {
        return Ok(Vec::new());
    }
    let (operation_id, saving) = (commit.operation_id, store.begin()?);
    let examined = examine_rewrites(store, commit, entries, &rewrites, &saving);
    store.warn_on_error(if examined.is_ok() { saving.unmark() } else { abandon(store, &saving) });
    let found: Vec<_> = rewrites.into_iter().zip(examined?).collect();
    let left = store.each(
        Phase::RollBack,
        &found,
        |worker, _, &((index, target, before, _), ref condition)| {
            let staging_file = entries[index].staging_file(operation_id, index);
            let expected = match condition {
                Condition::Untouched => return Ok(None),
                _ if must_stay.contains(target) => None,
                Condition::Ours { progress, digest } => Some((*progress, [*digest; 2])),
                Condition::Torn { found, saved } => {
                    Some((Rewritten::Partly, [*found, saved.state.digest]))
                }
                Condition::Foreign => None,
            };
            Step::RollbackPath.pass().map_err(worker.cannot("put back", target))?;
            let reverted = expected
                .map(|expected| rewrite::revert(worker, target, &staging_file, before, expected));
            Ok((reverted.transpose()? != Some(true))
                .then_some(LeftAlone { index, kept: Some(staging_file) }))
        },
    )?;
    Ok(left.into_iter().flatten().collect())
}

fn examine_rewrites(
    store: &Store,
    commit: &CommitRecord,
    entries: &[Entry],
    rewrites: &[(usize, &Key, &ObservedFile, &State)],
    saving: &Operation,
) -> Result<Vec<Condition>> {
    let (operation_id, copies) = (commit.operation_id, saving.id);
    saving.mark()?;
    let conditions =
        store.each(Phase::RollBack, rewrites, |worker, _, &(index, target, before, after)| {
            rewrite::examine(
                worker,
                target,
                &entries[index].staging_file(operation_id, index),
                before,
                after,
                &copies.staging_file(index, target),
            )
        })?;
    let torn = rewrites.iter().zip(&conditions).filter_map(|(&(index, target, ..), condition)| {
        let Condition::Torn { saved, .. } = condition else { return None };
        Some(version(
            commit,
            index,
            &entries[index],
            &copies.staging_file(index, target),
            saved,
            Retention::Window,
        ))
    });
    let torn: Vec<_> = torn.collect();
    if !torn.is_empty() {
        let files: Vec<_> = torn.iter().map(|version| version.file.clone()).collect();
        store.flush(Step::RollbackFlush, &files, &files.iter().map(Key::parent).collect())?;
        store.db.write_urgently(Durability::Now, |tables| {
            torn.iter().try_for_each(|it| tables.add_version(it))
        })?;
    }
    for version in torn {
        store.notify(
            NoticeKind::Recovered,
            &version.path,
            "was half rewritten; what it held is its newest former version",
        );
    }
    Ok(conditions)
}
