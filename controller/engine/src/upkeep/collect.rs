//! Collection: small steps after operations, or everything at once.

use std::collections::BTreeMap;
use std::time::Duration;

use super::{expire, layers, orphans, trash};
use crate::commit::cleanup::{self, Cleanup, GRACE};
use crate::commit::{self, BusyPolicy, CommitOptions};
use crate::error::{Error, Result};
use crate::fork::lazy;
use crate::fork::select::Selected;
use crate::fork::status::status;
use crate::fork::tree::place;
use crate::fork::tree::scan::Scan;
use crate::key::Key;
use crate::store::Store;
use crate::store::create::refill_reserve;
use crate::store::db::Durability;
use crate::store::layout::{OperationId, STORE_NAME};
use crate::store::operation::Lock;
use crate::store::record::{CommitKind, Purpose, Watch};
use crate::sys::stat::{self, NANOS, Nanos};

/// The least time between steps.
const INTERVAL: Nanos = NANOS;

/// How many files a step takes on beyond twice those committed since the last, which is what lets
/// it keep up with any load.
const STEP: usize = 64;

/// How many files are in memory at once.
const BATCH: usize = 4096;

/// What collection removed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Collected {
    /// Expired versions.
    pub versions: usize,
    /// Old, unchanged forks.
    pub forks: usize,
    /// Files and directories that nothing referred to.
    pub leftovers: usize,
    /// The space that all it deleted took up. Blocks that were shared count too.
    pub bytes: u64,
}

pub fn step(store: &Store) -> Result<()> {
    let now = stat::now();
    let (last, since) = store.db.read(|tables| tables.last_collection())?;
    if (now - last).abs() < INTERVAL {
        return Ok(());
    }
    let Some(collector) = store.collector()? else { return Ok(()) };
    let work = store.db.write(Durability::Eventually, |tables| {
        let (newest, work) = tables.work_since(since)?;
        tables.set_last_collection(now, newest).map(|()| work)
    })?;
    collect(store, &collector, Some(STEP + 2 * work))?;
    layers::collect(store, now - layers::IDLE).map(drop)
}

/// Internal templates that were used within `idle` stay.
pub fn everything(store: &Store, idle: Nanos) -> Result<Collected> {
    let collector = wait_for_collector(store)?;
    let ended = store.db.read(|tables| tables.latest_end())?.unwrap_or(0);
    let rest_of_grace = (ended + GRACE + GRACE / 20 - stat::now()).clamp(0, 2 * GRACE);
    std::thread::sleep(Duration::from_nanos(rest_of_grace as u64));
    let mut collected = collect(store, &collector, None)?;
    // Forks are taken away after their commit's end, so their grace can end a little later.
    if !store
        .db
        .read(|tables| tables.batches_due(Watch::AwaitsCleanup, (0, 0), ended, 1))?
        .is_empty()
    {
        std::thread::sleep(Duration::from_nanos(GRACE as u64));
        collected.bytes +=
            clean_due(store, &collector, Watch::AwaitsCleanup, ended, Cleanup::Early, usize::MAX)?;
    }
    collected.leftovers = orphans::condemn(store, window_start(store))?;
    collected.forks += drop_old_trees(store)?;
    collected.bytes += store.empty_garbage()? + trash::empty(store)?;
    // Only now have the last trees let go of their layers.
    collected.leftovers += layers::collect(store, stat::now() - idle)?;
    collected.bytes += trash::empty(store)?;
    store.db.shrink_log()?;
    refill_reserve(&store.resolver())?;
    Ok(collected)
}

/// Another process's step is short.
fn wait_for_collector(store: &Store) -> Result<Lock> {
    for _ in 0..500 {
        if let Some(collector) = store.collector()? {
            return Ok(collector);
        }
        std::thread::sleep(Duration::from_millis(10));
    }
    Err(store.claimed())
}

fn window_start(store: &Store) -> Nanos {
    stat::now() - GRACE.max(store.config.undo_window.as_nanos() as Nanos)
}

/// Takes on about `budget` files of each sort, or all.
fn collect(store: &Store, collector: &Lock, budget: Option<usize>) -> Result<Collected> {
    let (most, expired) = (budget.unwrap_or(usize::MAX >> 1), window_start(store));
    lazy::mount_staging_dirs(store)?;
    let (mut collected, graced) = (Collected::default(), stat::now() - GRACE);
    if budget.is_none() {
        collected.bytes +=
            clean_due(store, collector, Watch::Reachable, graced, Cleanup::Early, most)?;
    }
    collected.bytes +=
        clean_due(store, collector, Watch::AwaitsCleanup, graced, Cleanup::Early, most)?;
    collected.bytes += clean_due(store, collector, Watch::Reachable, expired, Cleanup::Last, most)?;
    expire::expire(store, collector, expired, most, &mut collected)?;
    store
        .db
        .write_urgently(Durability::Eventually, |tables| tables.forget_commits(expired, most))?;
    collected.forks = drop_old_forks(store, budget.map_or(most, |_| STEP))?;
    refill_reserve(&store.resolver())?;
    Ok(collected)
}

fn clean_due(
    store: &Store,
    collector: &Lock,
    watch: Watch,
    time: Nanos,
    kind: Cleanup,
    mut most: usize,
) -> Result<u64> {
    let (mut after, mut freed) = ((0, 0), 0);
    loop {
        let batches =
            store.db.read(|tables| tables.batches_due(watch, after, time, most.min(BATCH)))?;
        let Some(last) = batches.last() else { return Ok(freed) };
        after = (last.commit, last.first);
        most = most.saturating_sub(batches.iter().map(|batch| batch.entries.len()).sum());
        freed += cleanup::cleanup(store, collector, &batches, kind)?;
    }
}

/// They go by way of a commit that may change nothing, so a write that races with it is kept.
fn drop_old_forks(store: &Store, most: usize) -> Result<usize> {
    let oldest = OperationId::first_at(stat::now() - store.config.fork_max_age.as_nanos() as Nanos);
    let old = store.db.read(|tables| {
        let forks = tables.forks_older_than(oldest, most)?;
        forks
            .into_iter()
            .filter(|fork| !fork.is_tree())
            .map(|fork| Selected::of(tables, fork))
            .collect::<Result<Vec<_>, _>>()
    })?;
    let mut by_name: BTreeMap<_, Vec<_>> = BTreeMap::new();
    for (status, fork) in status(store, &old, &[])?.into_iter().zip(old) {
        if status.changes == Default::default() && !status.base_changed {
            by_name.entry(status.fork.name).or_default().push(commit::plan::Idle(fork));
        }
    }
    let (options, mut dropped) = (CommitOptions { skip_busy: true, ..CommitOptions::default() }, 0);
    for (name, mut forks) in by_name {
        let parents = store.db.read(|tables| tables.bases_with_children(&name))?;
        forks.retain(|idle| !parents.contains(&idle.0.fork.base));
        let purpose = Purpose {
            kind: CommitKind::Commit,
            name: Some(name),
            keeps_forks: false,
            undoes: None,
        };
        match commit::run(store, &purpose, &forks, &options, BusyPolicy::default(), false) {
            Ok(report) => dropped += report.unchanged.len(),
            Err(Error::NotFound(_)) => {}
            Err(error) => return Err(error),
        }
    }
    Ok(dropped)
}

/// Looking at a tree takes a walk of it and of its base, so only `gc` does.
fn drop_old_trees(store: &Store) -> Result<usize> {
    let oldest = OperationId::first_at(stat::now() - store.config.fork_max_age.as_nanos() as Nanos);
    let mut dropped = 0;
    for fork in store.db.read(|tables| tables.forks_older_than(oldest, usize::MAX >> 1))? {
        if !fork.is_tree()
            || fork.template
            || store.resolver().stat_dir(&fork.file)?.is_none()
            || place::is_taken(&store.resolver(), &fork)?
            || !store.db.read(|tables| tables.children_of(&fork))?.is_empty()
        {
            continue;
        }
        let tree = [store.db.read(|tables| Selected::of(tables, fork))?];
        let (fork, scan) = match Scan::of(store, &tree[0].fork) {
            Err(Error::Busy | Error::Unsupported(_) | Error::Store(_)) => continue,
            scan => (&tree[0].fork, scan?),
        };
        if scan.guessed
            || !scan.changed(store)?.is_empty()
            || !commit::tree::leftovers(store, &tree[0], &scan)?.is_empty()
            || !scan.changed_in_base(store, &tree[0].target, &[Key::new("")], true)?.is_empty()
        {
            continue;
        }
        // No fork has a store in it, so this commits nothing, and a change made meanwhile keeps the fork.
        let options = CommitOptions { only: vec![STORE_NAME.into()], ..CommitOptions::default() };
        let purpose = Purpose {
            kind: CommitKind::Commit,
            name: Some(fork.name.clone()),
            keeps_forks: false,
            undoes: None,
        };
        let attempt = |dry_run| {
            commit::commit(
                store,
                &purpose,
                &tree,
                &CommitOptions { dry_run, ..options.clone() },
                BusyPolicy::default(),
            )
        };
        match attempt(true)
            .and_then(|plan| plan.committed.is_empty().then(|| attempt(false)).transpose())
        {
            Ok(report) => dropped += usize::from(report.is_some()),
            Err(Error::Busy | Error::NotFound(_) | Error::Conflict(_)) => {}
            Err(error) => return Err(error),
        }
    }
    Ok(dropped)
}
