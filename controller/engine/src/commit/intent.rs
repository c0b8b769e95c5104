//! Step 3: journal the intent. From here on the commit ends by finishing or by rolling back.

use std::sync::atomic::{AtomicBool, Ordering};

use super::changeset::{Hold, Refusal, Rules, held_by_others};
use super::stage::{StagedChangeset, remove_staging_files};
use super::{apply, cleanup, finish, rollback};
use crate::error::{Conflict, ConflictReason, Error, Problem, Result};
use crate::fault::Step;
use crate::file::state::Kind;
use crate::fork::select::{Selected, no_such_fork};
use crate::git;
use crate::key::Key;
use crate::notice::{Notice, NoticeKind, Phase};
use crate::store::db::{Durability, Sql, Tables};
use crate::store::layout::REGISTRY;
use crate::store::record::{CommitRecord, CommitState, Consumed, Purpose};
use crate::sys::stat;

/// A commit that is in the journal.
pub struct Intent<'s> {
    staged: StagedChangeset<'s>,
    commit: CommitRecord,
}

/// A commit whose paths are all new, durably.
pub struct Applied<'s>(Intent<'s>);

impl<'s> Intent<'s> {
    pub fn record(
        mut staged: StagedChangeset<'s>,
        purpose: &Purpose,
        rules: &Rules,
    ) -> Result<Self, Refusal> {
        let StagedChangeset { store, operation, entries, .. } = &staged;
        store.let_forks_finish();
        let mut commit = CommitRecord {
            id: 0,
            operation_id: operation.id,
            purpose: purpose.clone(),
            state: CommitState::Pending,
            time: stat::now(),
            changes: entries.iter().filter(|entry| entry.action.changes_anything()).count(),
            undone_by: None,
            home: store.home.clone(),
        };
        store.progress(Phase::Apply, 0, entries.len());
        let mut passed = Vec::new();
        let written =
            Step::Intent.pass().map_err(store.resolver().cannot("write to", &Key::new(REGISTRY)));
        let written = written.and_then(|()| {
            store.db.write(Durability::Now, |tables| {
                match objection(tables, &staged, purpose, rules)? {
                    Some(refusal) => Ok(Err(refusal)),
                    None => {
                        passed = locks_passed(tables, &staged, rules)?;
                        tables.add_commit(&commit, entries).map(Ok)
                    }
                }
            })
        });
        match written {
            Ok(Ok(id)) => commit.id = id,
            Ok(Err(refusal)) => {
                store.warn_on_error(remove_staging_files(
                    store,
                    operation,
                    entries
                        .iter()
                        .enumerate()
                        .map(|(index, entry)| entry.staging_file(commit.operation_id, index)),
                ));
                return Err(refusal);
            }
            Err(error) => {
                store.warn_on_error(super::recover::abandon(store, operation));
                return Err(error.into());
            }
        }
        staged.notices.extend(passed);
        Ok(Self { staged, commit })
    }

    /// Steps 4 and 5: claim and exchange the paths, and make that durable.
    pub fn apply(mut self, rules: &Rules) -> Result<Applied<'s>, Refusal> {
        let StagedChangeset { store, entries, .. } = &self.staged;
        let (operation_id, exposed) = (self.commit.operation_id, AtomicBool::new(false));
        match apply::all(store, operation_id, entries, rules, &exposed) {
            Ok(notices) => self.staged.notices.extend(notices),
            Err(refusal) => {
                return Err(self.abort(
                    refusal,
                    exposed.load(Ordering::Relaxed),
                    Durability::Eventually,
                ));
            }
        }
        Ok(Applied(self))
    }

    /// Rolls back, so that a caller who gets a refusal or an error finds every path old.
    fn abort(self, refusal: Refusal, exposed: bool, durability: Durability) -> Refusal {
        let StagedChangeset { store, operation, entries, .. } = &self.staged;
        let id = self.commit.id;
        // Without this mark, recovery would finish a commit whose paths are all new. Rolling back
        // without it is still right, unless it has to overrule an end record.
        let marked = store.db.write_urgently(durability, |tables| {
            tables.set_state(id, CommitState::Aborting, stat::now())
        });
        let outcome = if durability == Durability::Now { marked } else { Ok(()) };
        let left = match outcome.and_then(|()| rollback::roll_back(store, &self.commit, entries)) {
            Ok(left) => left,
            Err(error) => return stuck(refusal, &error).into(),
        };
        store.warn_on_error(
            store.resolver().remove(&operation.id.draft_pack()).and_then(|()| operation.unmark()),
        );
        if !exposed {
            store.warn_on_error(cleanup::clean_now(store, id, cleanup::Cleanup::Unexposed));
        }
        match refusal {
            // These have the commit's change in them, so the refusal may not say that none was made.
            Refusal::Conflict(mut conflicts) => {
                let reason = ConflictReason::WrittenDuringCommit;
                let paths = left.iter().map(|key| store.layout.path(key));
                let left: Vec<_> = paths.map(|path| Conflict { path, reason }).collect();
                conflicts.retain(|conflict| left.iter().all(|it| it.path != conflict.path));
                Refusal::Conflict([conflicts, left].concat())
            }
            other => other,
        }
    }
}

impl Applied<'_> {
    /// Step 6: journal the end. Returns the commit's id.
    pub fn finish(self) -> Result<u64, Refusal> {
        let Intent { staged: StagedChangeset { store, operation, entries, .. }, commit } = &self.0;
        match finish::record_end(store, commit, entries) {
            Ok(ended) => {
                store.warn_on_error(finish::clean_up(store, operation, entries, &ended).and_then(
                    |()| {
                        // Recovery does without. The older note only makes more work look new.
                        self.0.staged.rebased.iter().try_for_each(|(fork, note)| {
                            git::rebase(&store.layout.path(fork), note)
                        })
                    },
                ))
            }
            // The end record may be in the log although its write failed.
            Err(error) => return Err(self.0.abort(error.into(), true, Durability::Now)),
        }
        let Intent { staged, commit } = self.0;
        staged.notices.into_iter().for_each(|notice| staged.store.post(notice));
        Ok(commit.id)
    }
}

/// What has come in the way since the plan. The write lock is held, so the answer stays true.
fn objection(
    tables: &Tables,
    staged: &StagedChangeset,
    purpose: &Purpose,
    rules: &Rules,
) -> Sql<Option<Refusal>> {
    let paths =
        staged.entries.iter().map(|it| (&it.target, it.fork.as_ref().map(|fork| &fork.file)));
    let holds: Vec<Hold> = held_by_others(tables, paths, rules.forced)?;
    if !holds.is_empty() {
        return Ok(Some(Refusal::Busy(holds)));
    }
    if let Some(id) = purpose.undoes
        && tables.commit(id)?.is_some_and(|commit| commit.undone_by.is_some())
    {
        return Ok(Some(
            Error::NotFound(Problem::new(format!("commit {id} has just been undone"))).into(),
        ));
    }
    let name = purpose.name.as_deref().unwrap_or_default();
    for (target, fork) in
        staged.entries.iter().filter_map(|it| Some((&it.target, it.fork.as_ref()?)))
    {
        let target = staged.tree_targets.get(target).unwrap_or(target);
        let base = || staged.store.layout.path(&fork.base);
        let error = match tables.pack_of(name, &fork.base)? {
            Some(pack) if pack == fork.pack && still_commits_into(tables, fork, target)? => {
                continue;
            }
            Some(_) => {
                let predicate = format!(
                    "had its fork {name}, or that fork's parent, changed by another command"
                );
                Error::NotFound(
                    Problem::about(&base(), predicate)
                        .with_hint("look at the fork, and commit again"),
                )
            }
            None => no_such_fork(&base(), name),
        };
        return Ok(Some(error.into()));
    }
    Ok(None)
}

/// A notice for each path that is locked, which only force mode lets pass.
fn locks_passed(tables: &Tables, staged: &StagedChangeset, rules: &Rules) -> Sql<Vec<Notice>> {
    if !rules.forced {
        return Ok(Vec::new());
    }
    let paths =
        staged.entries.iter().map(|it| (&it.target, it.fork.as_ref().map(|fork| &fork.file)));
    let notice = |hold: Hold| {
        let predicate = "was locked by `forkfs lock` or `forkfs run`, and force mode went on";
        Notice::about(NoticeKind::Forced, staged.store.layout.path(&hold.held), predicate)
    };
    Ok(held_by_others(tables, paths, false)?.into_iter().map(notice).collect())
}

/// A fork passes to its grandparent when its parent goes. It gains a parent only with a new pack.
fn still_commits_into(tables: &Tables, fork: &Consumed, target: &Key) -> Sql<bool> {
    if *target == fork.base && fork.seen.state.kind == Kind::File {
        return Ok(true);
    }
    let selected = tables.fork_at(&fork.file)?.map(|record| Selected::of(tables, record));
    let Some(now) = selected.transpose()? else { return Ok(false) };
    Ok(now.target == *target && (!now.fork.template || tables.children_of(&now.fork)?.is_empty()))
}

fn stuck(refusal: Refusal, error: &Error) -> Error {
    let cause = match refusal {
        Refusal::Failed(first) => first.to_string(),
        Refusal::Busy(_) => "a file was in use".to_owned(),
        Refusal::Conflict(conflicts) => Error::Conflict(conflicts).to_string(),
    };
    let message = format!("the commit failed ({cause}), and may be half applied: {error}");
    let path = error.problem().and_then(Problem::path);
    let problem = path.map_or_else(|| Problem::new(&message), |path| Problem::at(path, &message));
    Error::Io(problem.with_hint("mend the cause, then run `forkfs recover`; nothing is lost"))
}
