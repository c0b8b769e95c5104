//! One mechanism for every change to a base: a changeset, applied in a journal transaction.
//!
//! [`transact`] is the protocol, and `docs/crash-safety.md` argues why it is safe at each point.

mod apply;
pub mod changeset;
mod finish;
mod intent;
pub mod late;
mod merge;
pub mod plan;
pub mod recover;
mod rewrite;
mod rollback;
mod stage;
pub mod sweep;

use std::collections::BTreeSet;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use self::changeset::{Changeset, Hold, Refusal, Request, Rules};
use self::intent::Intent;
use crate::config::CommitMode;
use crate::error::{Busy, BusyReason, Error, Result};
use crate::notice::Phase;
use crate::store::Store;
use crate::store::record::Purpose;

pub(crate) use self::merge::merge_meta;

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
            CommitMode::Interactive => self.timeout.unwrap_or(Duration::from_secs(45)),
            CommitMode::Force => self.timeout.unwrap_or(Duration::from_secs(5)),
        }
    }
}

/// Tries the transaction until it goes through, or the mode gives up on files in use.
pub fn run<R: Request>(
    store: &Store,
    purpose: &Purpose,
    requests: &[R],
    options: &CommitOptions,
    patience: Patience,
) -> Result<CommitReport> {
    let start = Instant::now();
    let time_left = || patience.limit().saturating_sub(start.elapsed());
    let mut requests: Vec<&R> = requests.iter().collect();
    requests.sort_by_key(|request| request.target());
    let alone = requests.len() == 1;
    let mut rules =
        Rules { options, mode: patience.mode, alone, forced: false, mount: store.mount };
    let mut skipped: Vec<Hold> = Vec::new();
    loop {
        let holds = match transact(store, purpose, &requests, &rules) {
            Ok(mut report) => {
                report.skipped =
                    skipped.iter().map(|hold| store.layout.path(&hold.target)).collect();
                store.note_busy(particulars(store, &skipped));
                return Ok(report);
            }
            Err(Refusal::Failed(error)) => return Err(error),
            Err(Refusal::Conflict(conflicts)) => return Err(Error::Conflict(conflicts)),
            Err(Refusal::Busy(holds)) => holds,
        };
        if !time_left().is_zero() {
            wait(store, &holds, time_left)?;
        } else if patience.mode == CommitMode::Force && !rules.forced {
            rules.forced = true;
        } else if options.skip_busy {
            let targets: BTreeSet<_> = holds.iter().map(|hold| &hold.target).collect();
            requests.retain(|request| !targets.contains(request.target()));
            skipped.extend(holds);
        } else {
            return Err(store.refuse(particulars(store, &holds)));
        }
    }
}

fn transact<R: Request>(
    store: &Store,
    purpose: &Purpose,
    requests: &[&R],
    rules: &Rules,
) -> Result<CommitReport, Refusal> {
    let changeset = Changeset::plan(store, requests, rules)?;
    let mut report = changeset.report(&store.layout);
    if rules.options.dry_run || changeset.is_idle(purpose) {
        changeset.into_notices().for_each(|notice| store.post(notice));
        return Ok(report);
    }
    let staged = changeset.stage(store, rules)?;
    let intent = Intent::record(staged, purpose)?;
    let applied = intent.apply(rules)?;
    let id = applied.finish()?;
    report.id = (!report.committed.is_empty() || purpose.undoes.is_some()).then_some(id);
    Ok(report)
}

/// Returns when the held files look free, or time is up. The kernel has no way to wait for a lease.
fn wait(store: &Store, holds: &[Hold], time_left: impl Fn() -> Duration) -> Result<()> {
    const LONGEST_PAUSE: Duration = Duration::from_millis(100);
    store.waiting(&particulars(store, holds));
    let mut held: Vec<_> = holds.iter().filter(|hold| hold.reason == BusyReason::Held).collect();
    let mut pause = Duration::from_millis(if held.is_empty() { 20 } else { 2 });
    loop {
        // Two commits that met each other must not meet again in step.
        std::thread::sleep(pause.mul_f32(0.5 + fastrand::f32()).min(time_left()));
        pause = (pause * 2).min(LONGEST_PAUSE);
        held = store.spread(None::<Phase>, &held, |worker, _, wave| {
            let still_held = |&hold: &&Hold| worker.probe(&hold.held).map(|it| it.in_use());
            let answers = wave.iter().map(still_held).collect::<Result<Vec<_>>>()?;
            Ok::<_, Error>(wave.iter().zip(answers).filter(|it| it.1).map(|it| *it.0).collect())
        })?;
        if held.is_empty() || time_left().is_zero() {
            return Ok(());
        }
    }
}

fn particulars(store: &Store, holds: &[Hold]) -> Vec<Busy> {
    holds
        .iter()
        .map(|hold| Busy { path: store.layout.path(&hold.held), reason: hold.reason })
        .collect()
}
