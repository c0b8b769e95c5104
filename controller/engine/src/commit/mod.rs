//! One mechanism for every change to a base: a changeset, applied in a journal transaction.
//!
//! [`transact`] is the protocol, and `docs/internals/crash-safety.md` argues why it is safe at each point.

mod apply;
mod attempts;
pub mod changeset;
pub mod cleanup;
mod databases;
mod directories;
mod finish;
mod intent;
pub mod late;
mod links;
mod merge;
mod overwrite;
pub mod plan;
pub mod recover;
mod rewrite;
mod rollback;
mod stage;
pub mod tree;

use std::path::PathBuf;

pub use self::attempts::{Attempts, BusyPolicy};
use self::changeset::{Changeset, Refusal, Request, Rules};
use self::intent::Intent;
pub(crate) use self::merge::merge_meta;
use crate::database;
use crate::error::{Error, Problem, Result};
use crate::fork::discard;
use crate::fork::select::{Selected, refuse_ended, refuse_mixture};
use crate::notice::NoticeKind;
use crate::store::Store;
use crate::store::record::Purpose;

/// How to commit, undo or restore. Start from the default and set fields.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct CommitOptions {
    /// Commit what is free, and list the rest in [`CommitReport::skipped`].
    pub skip_busy: bool,
    /// Merge text that changed on both sides, three ways.
    pub merge: bool,
    /// Let the fork win its conflicts, and name each in a notice. What it displaces becomes a version.
    /// If earlier calls were refused, a conflict that they did not list is refused too.
    pub overwrite: bool,
    /// Rewrite the base's inode rather than replace it: for hard links and bind mounts.
    pub in_place: bool,
    /// Keep the forks, which then start from what was committed.
    pub keep: bool,
    /// Commit only what these globs match in a tree. It stays if anything is left.
    pub only: Vec<String>,
    /// Report what would be done, and change nothing.
    pub dry_run: bool,
}

/// What a commit did.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct CommitReport {
    /// Its id in the log, unless nothing changed.
    pub id: Option<u64>,
    /// The paths that changed.
    pub committed: Vec<PathBuf>,
    /// The paths that were already as they should be.
    pub unchanged: Vec<PathBuf>,
    /// The paths that were left because they were busy. Their forks stay.
    pub skipped: Vec<PathBuf>,
}

/// Commits forks: of files, or of trees.
pub fn commit(
    store: &Store,
    purpose: &Purpose,
    forks: &[Selected],
    options: &CommitOptions,
    busy_policy: BusyPolicy,
) -> Result<CommitReport> {
    refuse_mixture(forks)?;
    let outcome = commit_forks(store, purpose, forks, options, busy_policy);
    // A fork that another command has just committed or discarded looks damaged.
    if let Err(Error::Unsupported(_) | Error::Store(_)) = outcome {
        refuse_ended(store, forks)?;
    }
    outcome
}

fn commit_forks(
    store: &Store,
    purpose: &Purpose,
    forks: &[Selected],
    options: &CommitOptions,
    busy_policy: BusyPolicy,
) -> Result<CommitReport> {
    if forks.iter().all(|it| !it.fork.is_tree()) {
        if !options.only.is_empty() && !forks.is_empty() {
            return Err(Error::Usage(
                Problem::new("--only is for trees")
                    .with_hint("name the files that you want to commit"),
            ));
        }
        return commit_files(store, purpose, forks, options, busy_policy);
    }
    if forks.iter().any(|one| {
        forks.iter().any(|other| {
            one.target != other.target && one.target.beneath(other.target.as_bytes()).is_some()
        })
    }) {
        return Err(Error::Unsupported(
            Problem::new("one of these trees lies in another")
                .with_hint("commit them one at a time"),
        ));
    }
    let mut attempts =
        Attempts::new(store, purpose, options, busy_policy, forks.iter().map(|it| &it.target))?;
    attempts.rules.trees = true;
    attempts.for_forks(forks)?.retry_while_busy(|rules, skipped| {
        let mut outcomes = Vec::new();
        for fork in forks.iter().filter(|it| !skipped.contains(&it.fork.file)) {
            outcomes.extend(tree::plan(store, fork, rules, skipped)?);
        }
        Changeset::gather(store, outcomes, rules)
    })
}

/// Carries out requests as one transaction. With `trees`, their paths may be of any kind.
pub fn run<R: Request>(
    store: &Store,
    purpose: &Purpose,
    requests: &[R],
    options: &CommitOptions,
    busy_policy: BusyPolicy,
    trees: bool,
) -> Result<CommitReport> {
    let mut requests: Vec<&R> = requests.iter().collect();
    requests.sort_by_key(|request| request.target());
    let targets = requests.iter().map(|it| it.target());
    let mut attempts = Attempts::new(store, purpose, options, busy_policy, targets)?;
    attempts.rules.trees = trees;
    attempts.carry_out(&requests)
}

fn commit_files(
    store: &Store,
    purpose: &Purpose,
    forks: &[Selected],
    options: &CommitOptions,
    busy_policy: BusyPolicy,
) -> Result<CommitReport> {
    let companions = forks_of_companions(store, forks)?;
    let mut requests: Vec<_> =
        forks.iter().filter(|it| companions.iter().all(|own| own.target != it.target)).collect();
    requests.sort_by_key(|request| &request.target);
    let mut attempts =
        Attempts::new(store, purpose, options, busy_policy, requests.iter().map(|it| &it.target))?
            .for_forks(forks)?;
    attempts.rules.alone = requests.len() == 1;
    // A merge leaves out what a discarded parent did, of which the fork has the only copy.
    let merges_an_orphan =
        options.merge && !options.overwrite && !attempts.rules.orphans.is_empty();
    attempts.purpose.keeps_forks |= merges_an_orphan;
    let forks_go = !attempts.purpose.keeps_forks && !options.dry_run;
    let orphans = attempts.rules.orphans.clone();
    let report = attempts.carry_out(&requests)?;
    for orphan in orphans.iter().filter(|_| merges_an_orphan && !options.keep) {
        let predicate = "stays: it may have the only copy of its former parent's edits; discard it if those are not needed";
        store.notify(NoticeKind::ForkKept, orphan, predicate);
    }
    if forks_go && report.skipped.is_empty() && !companions.is_empty() {
        store.warn_on_error(discard::discard(store, &companions, false));
    }
    Ok(report)
}

/// Release 0.1.0 forked a database's companions as files of their own. They lie beside the fork of
/// the database, whose commit takes their content along.
fn forks_of_companions(store: &Store, forks: &[Selected]) -> Result<Vec<Selected>> {
    let mut companions = Vec::new();
    for fork in forks {
        if let Some(file) = database::database_of(&fork.fork.file)
            && forks.iter().any(|other| other.fork.file == file)
            && store.on_worker(|worker| database::names_a_companion(worker, &fork.fork.file))?
        {
            companions.push(fork.clone());
        }
    }
    Ok(companions)
}

fn transact(
    store: &Store,
    purpose: &Purpose,
    mut changeset: Changeset,
    rules: &Rules,
) -> Result<CommitReport, Refusal> {
    changeset.verify(store, purpose, rules)?;
    let mut report = changeset.report(&store.layout);
    if rules.options.dry_run || changeset.is_idle(purpose) {
        changeset.into_notices().for_each(|notice| store.post(notice));
        return Ok(report);
    }
    let protocol = || {
        let staged = changeset.stage(store, rules)?;
        let intent = Intent::record(staged, purpose, rules)?;
        let applied = intent.apply(rules)?;
        applied.finish()
    };
    let id = store.attended(protocol, |outcome| !matches!(outcome, Err(Refusal::Failed(_))))?;
    report.id = (!report.committed.is_empty() || purpose.undoes.is_some()).then_some(id);
    Ok(report)
}
