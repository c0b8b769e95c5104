//! One mechanism for every change to a base: a changeset, applied in a journal transaction.
//!
//! [`transact`] is the protocol, and `docs/crash-safety.md` argues why it is safe at each point.

mod apply;
pub mod changeset;
mod directories;
mod finish;
mod intent;
pub mod late;
mod links;
mod merge;
pub mod plan;
pub mod recover;
mod rewrite;
mod rollback;
mod stage;
pub mod sweep;
pub mod tree;

use std::collections::{BTreeSet, HashSet};
use std::path::PathBuf;
use std::time::{Duration, Instant};

use self::changeset::{Changeset, Hold, Refusal, Request, Rules};
use self::intent::Intent;
pub(crate) use self::merge::merge_meta;
use crate::config::CommitMode;
use crate::error::{Busy, BusyReason, Error, Problem, Result};
use crate::fork::lazy;
use crate::fork::select::{Selected, refuse_ended, refuse_mixture};
use crate::notice::Phase;
use crate::store::Store;
use crate::store::key::Key;
use crate::store::record::Purpose;

/// How often a refusal is tried again because another commit may have caused it.
const MOST_CLASHES: u64 = 6;

/// How to commit, undo or restore. Start from the default and set fields.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct CommitOptions {
    /// Commit what is free, and list the rest in [`CommitReport::skipped`].
    pub skip_busy: bool,
    /// Merge text that changed on both sides, three ways.
    pub merge: bool,
    /// Let the fork win a conflict. What it displaces becomes a version.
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

/// What to do about files in use.
#[derive(Clone, Copy, Debug, Default)]
pub struct Patience {
    pub mode: CommitMode,
    pub timeout: Option<Duration>,
}

impl Patience {
    fn limit(self) -> Duration {
        match self.mode {
            CommitMode::Agent => Duration::ZERO,
            mode => self.timeout.unwrap_or(mode.default_timeout()),
        }
    }
}

/// Commits forks: of files, or of trees.
pub fn commit(
    store: &Store,
    purpose: &Purpose,
    forks: &[Selected],
    options: &CommitOptions,
    patience: Patience,
) -> Result<CommitReport> {
    refuse_mixture(forks)?;
    let outcome = commit_forks(store, purpose, forks, options, patience);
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
    patience: Patience,
) -> Result<CommitReport> {
    if forks.iter().all(|it| !it.fork.is_tree()) {
        if !options.only.is_empty() && !forks.is_empty() {
            return Err(Error::Usage(
                Problem::new("--only is for trees")
                    .with_hint("name the files that you want to commit"),
            ));
        }
        return run(store, purpose, forks, options, patience, false);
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
    let rules = Rules {
        options,
        mode: patience.mode,
        alone: false,
        forced: false,
        trees: true,
        mount: store.mount,
        backed: lazy::reach_around(store, forks.iter().map(|it| &it.target))?,
    };
    persist(store, purpose, rules, patience, |rules, skipped| {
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
    patience: Patience,
    trees: bool,
) -> Result<CommitReport> {
    let mut requests: Vec<&R> = requests.iter().collect();
    requests.sort_by_key(|request| request.target());
    let rules = Rules {
        options,
        mode: patience.mode,
        alone: requests.len() == 1,
        forced: false,
        trees,
        mount: store.mount,
        backed: lazy::reach_around(store, requests.iter().map(|it| it.target()))?,
    };
    persist(store, purpose, rules, patience, |rules, skipped| {
        let requests: Vec<_> =
            requests.iter().copied().filter(|it| !skipped.contains(it.target())).collect();
        Changeset::plan(store, &requests, rules)
    })
}

/// Tries the transaction until it goes through, or the mode gives up on files in use. `plan` is given
/// the targets to leave out.
fn persist(
    store: &Store,
    purpose: &Purpose,
    mut rules: Rules,
    patience: Patience,
    plan: impl Fn(&Rules, &BTreeSet<Key>) -> Result<Changeset, Refusal>,
) -> Result<CommitReport> {
    let start = Instant::now();
    let time_left = || patience.limit().saturating_sub(start.elapsed());
    let (mut skipped, mut clashes): (Vec<Hold>, u64) = (Vec::new(), 0);
    loop {
        let rival_started = store.announce_attempt();
        let left_out: BTreeSet<_> = skipped.iter().map(|hold| hold.target.clone()).collect();
        let holds =
            match plan(&rules, &left_out).and_then(|it| transact(store, purpose, it, &rules)) {
                Ok(mut report) => {
                    report.skipped =
                        skipped.iter().map(|hold| store.layout.path(&hold.target)).collect();
                    // A tree with a skipped change is not as it should be.
                    let behind: HashSet<_> =
                        report.skipped.iter().flat_map(|path| path.ancestors()).collect();
                    report.unchanged.retain(|path| !behind.contains(path.as_path()));
                    store.note_busy(store.with_holders(particulars(store, &skipped)));
                    return Ok(report);
                }
                Err(Refusal::Failed(error)) => return Err(error),
                Err(Refusal::Conflict(conflicts)) => return Err(Error::Conflict(conflicts)),
                Err(Refusal::Busy(holds)) => holds,
            };
        if !time_left().is_zero() {
            wait(store, &holds, time_left)?;
        } else if clashes < MOST_CLASHES && rival_started() {
            // Two commits that look at one file take each other for holders, and one should win.
            clashes += 1;
            std::thread::sleep(Duration::from_micros(fastrand::u64(..2000 * clashes)));
        } else if patience.mode == CommitMode::Force && !rules.forced {
            rules.forced = true;
        } else if rules.options.skip_busy
            && holds.iter().any(|hold| !left_out.contains(&hold.target))
        {
            skipped.extend(holds);
        } else {
            return Err(store.refuse(particulars(store, &holds)));
        }
    }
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

/// Returns when the held files look free, or time is up. The kernel has no way to wait for a lease, so
/// without the service this looks again and again.
fn wait(store: &Store, holds: &[Hold], time_left: impl Fn() -> Duration) -> Result<()> {
    const LONGEST_PAUSE: Duration = Duration::from_millis(100);
    store.waiting(particulars(store, holds));
    let mut held: Vec<_> = holds.iter().filter(|hold| hold.reason == BusyReason::Held).collect();
    let mut pause = Duration::from_millis(if held.is_empty() { 50 } else { 2 });
    let mut woken = false;
    loop {
        // The service is not asked twice running: it may not see the holder that a lease does.
        let files = held.iter().map(|hold| &hold.held);
        woken = !woken && !held.is_empty() && store.await_close(files, time_left());
        if !woken {
            // Two commits that met each other must not meet again in step.
            std::thread::sleep(pause.mul_f32(0.5 + fastrand::f32()).min(time_left()));
            pause = (pause * 2).min(LONGEST_PAUSE);
        }
        if store.is_cancelled() {
            return Err(store.refuse(particulars(store, holds)));
        }
        held = store.spread(None::<Phase>, &held, |worker, _, wave| {
            let still_held = |&hold: &&Hold| worker.probe(&hold.held).map(|it| it.in_use());
            let answers = wave.iter().map(still_held).collect::<Result<Vec<_>>>()?;
            Ok::<_, Error>(wave.iter().zip(answers).filter(|it| it.1).map(|it| *it.0).collect())
        })?;
        if held.is_empty() || time_left().is_zero() {
            return store.drop_dead_locks();
        }
    }
}

fn particulars(store: &Store, holds: &[Hold]) -> Vec<Busy> {
    holds.iter().map(|hold| Busy::new(store.layout.path(&hold.held), hold.reason)).collect()
}
