//! Trying a transaction until it goes through: waiting for files in use, skipping or forcing them,
//! and overwriting conflicts.

use std::collections::{BTreeSet, HashSet};
use std::time::{Duration, Instant};

use super::changeset::{Changeset, Hold, Refusal, Request, Rules};
use super::overwrite::Conflicts;
use super::{CommitOptions, CommitReport, transact};
use crate::config::CommitMode;
use crate::error::{Busy, BusyReason, Error, Result};
use crate::fork::select::Selected;
use crate::fork::{lazy, orphan};
use crate::key::Key;
use crate::notice::Phase;
use crate::store::Store;
use crate::store::layout::{OperationId, forks_dir_of};
use crate::store::record::Purpose;

/// How often a refusal is tried again because another commit may have caused it.
const MOST_CLASHES: u64 = 6;
/// How often databases are checkpointed, if programs keep giving them new logs.
const MOST_CHECKPOINTS: usize = 3;

/// What to do about files in use.
#[derive(Clone, Copy, Debug, Default)]
pub struct BusyPolicy {
    pub mode: CommitMode,
    pub timeout: Option<Duration>,
}

impl BusyPolicy {
    fn limit(self) -> Duration {
        match self.mode {
            CommitMode::Agent => Duration::ZERO,
            mode => self.timeout.unwrap_or(mode.default_timeout()),
        }
    }
}

/// One call's attempts at a transaction.
pub struct Attempts<'a> {
    store: &'a Store,
    pub purpose: Purpose,
    busy_policy: BusyPolicy,
    pub rules: Rules<'a>,
    /// The operations under whose operation ids its refusals are noted.
    pub owners: BTreeSet<OperationId>,
}

impl<'a> Attempts<'a> {
    pub fn new<'k>(
        store: &'a Store,
        purpose: &Purpose,
        options: &'a CommitOptions,
        busy_policy: BusyPolicy,
        targets: impl Iterator<Item = &'k Key> + Clone,
    ) -> Result<Self> {
        let rules = Rules {
            options,
            mode: busy_policy.mode,
            alone: false,
            forced: false,
            trees: false,
            mount: store.mount,
            backed: lazy::ensure_accessible_around(store, targets)?,
            overwritten: BTreeSet::new(),
            orphans: HashSet::new(),
        };
        Ok(Self { store, purpose: purpose.clone(), busy_policy, rules, owners: BTreeSet::new() })
    }

    pub fn for_forks(mut self, forks: &[Selected]) -> Result<Self> {
        // A fork's pack changes with its ancestor, and its directory in the store does not.
        let dir = |it: &Selected| OperationId::of_name(forks_dir_of(&it.fork.file)?.split().1);
        self.owners = forks.iter().map(|it| dir(it).unwrap_or(it.fork.pack)).collect();
        self.rules.orphans = orphan::among(self.store, forks)?;
        Ok(self)
    }

    /// Carries out requests, which are sorted by target, as one transaction.
    pub fn carry_out<R: Request>(self, requests: &[&R]) -> Result<CommitReport> {
        let store = self.store;
        self.retry_while_busy(|rules, skipped| {
            let requests: Vec<_> =
                requests.iter().copied().filter(|it| !skipped.contains(it.target())).collect();
            Changeset::plan(store, &requests, rules)
        })
    }

    /// Tries the transaction until it goes through, or the mode gives up on files in use. `plan` is
    /// given the targets to leave out.
    pub fn retry_while_busy(
        self,
        mut plan: impl FnMut(&Rules, &BTreeSet<Key>) -> Result<Changeset, Refusal>,
    ) -> Result<CommitReport> {
        let Self { store, purpose, busy_policy, mut rules, owners } = self;
        let start = Instant::now();
        let time_left = || busy_policy.limit().saturating_sub(start.elapsed());
        let (mut skipped, mut clashes): (Vec<Hold>, u64) = (Vec::new(), 0);
        let (mut conflicts, mut checkpoints) = (Conflicts::new(store, &owners), 0);
        loop {
            let rival_started = store.announce_attempt();
            let left_out: BTreeSet<_> = skipped.iter().map(|hold| hold.target.clone()).collect();
            let outcome = match plan(&rules, &left_out) {
                Err(Refusal::Conflict(found)) => {
                    conflicts.overwrite_or_refuse(found, &mut rules)?;
                    continue;
                }
                Ok(changeset)
                    if !rules.options.dry_run
                        && checkpoints < MOST_CHECKPOINTS
                        && changeset.checkpoint_databases(store)? =>
                {
                    checkpoints += 1;
                    continue;
                }
                planned => planned.and_then(|it| transact(store, &purpose, it, &rules)),
            };
            let holds = match outcome {
                Ok(report) => {
                    conflicts.end(&rules, &left_out);
                    return Ok(with_skipped(store, report, &skipped));
                }
                Err(Refusal::Failed(error)) => return Err(error),
                Err(Refusal::Conflict(found)) => return Err(conflicts.refuse(found)),
                Err(Refusal::Busy(holds)) => holds,
            };
            if !time_left().is_zero() {
                wait(store, &holds, time_left)?;
            } else if clashes < MOST_CLASHES && rival_started() {
                // Two commits that look at one file take each other for holders, and one should win.
                clashes += 1;
                std::thread::sleep(Duration::from_micros(fastrand::u64(..2000 * clashes)));
            } else if busy_policy.mode == CommitMode::Force && !rules.forced {
                rules.forced = true;
            } else if rules.options.skip_busy
                && holds.iter().any(|hold| !left_out.contains(&hold.target))
            {
                skipped.extend(holds);
            } else {
                return Err(store.refuse(busy_paths(store, &holds)));
            }
        }
    }
}

fn with_skipped(store: &Store, mut report: CommitReport, skipped: &[Hold]) -> CommitReport {
    report.skipped = skipped.iter().map(|hold| store.layout.path(&hold.target)).collect();
    // A tree with a skipped change is not as it should be.
    let behind: HashSet<_> = report.skipped.iter().flat_map(|path| path.ancestors()).collect();
    report.unchanged.retain(|path| !behind.contains(path.as_path()));
    store.note_busy(store.with_holders(busy_paths(store, skipped)));
    report
}

/// Returns when the held files look free, or time is up. The kernel has no way to wait for a lease, so
/// without the service this looks again and again.
fn wait(store: &Store, holds: &[Hold], time_left: impl Fn() -> Duration) -> Result<()> {
    const LONGEST_PAUSE: Duration = Duration::from_millis(100);
    store.waiting(busy_paths(store, holds));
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
            return Err(store.refuse(busy_paths(store, holds)));
        }
        held = store.spread(None::<Phase>, &held, |worker, _, batch| {
            let still_held = |&hold: &&Hold| worker.probe(&hold.held).map(|it| it.in_use());
            let answers = batch.iter().map(still_held).collect::<Result<Vec<_>>>()?;
            Ok::<_, Error>(batch.iter().zip(answers).filter(|it| it.1).map(|it| *it.0).collect())
        })?;
        if held.is_empty() || time_left().is_zero() {
            return store.drop_dead_locks();
        }
    }
}

fn busy_paths(store: &Store, holds: &[Hold]) -> Vec<Busy> {
    holds.iter().map(|hold| Busy::new(store.layout.path(&hold.held), hold.reason)).collect()
}
