//! Versions whose undo window has ended.

use std::collections::{BTreeMap, HashMap, HashSet};

use super::collect::Collected;
use crate::commit::cleanup::{Verdict, judge};
use crate::commit::late::Care;
use crate::error::Result;
use crate::history::limit;
use crate::key::Key;
use crate::notice::{NoticeKind, Phase};
use crate::store::Store;
use crate::store::db::{Durability, Sql, Tables};
use crate::store::operation::Lock;
use crate::store::record::{Retention, VersionRecord};
use crate::sys::stat::{self, Nanos};

/// Small enough for the reserve to hold its transaction.
const BATCH: usize = 512;

/// Deals with up to `most` versions that were kept by `time`.
pub fn expire(
    store: &Store,
    _: &Lock,
    time: Nanos,
    mut most: usize,
    collected: &mut Collected,
) -> Result<()> {
    let mut former = Vec::new();
    loop {
        let due = store
            .db
            .read(|tables| tables.versions_kept(Retention::Window, time, most.min(BATCH)))?;
        // One that is held is kept anew, and stays due if the clock has been set back.
        let files: Vec<_> = due.iter().map(|version| version.file.clone()).collect();
        if due.is_empty() || std::mem::replace(&mut former, files.clone()) == files {
            return Ok(());
        }
        most -= due.len();
        let limits = limit::all(store)?;
        let (within, surplus) = split_by_limit(store, &limits, due)?;
        let verdicts = store.each(Phase::Upkeep, &surplus, |worker, _, version| {
            judge(worker, version, Care::Thorough, |_| Ok(()))
        })?;
        collected.versions += store.db.write_urgently(Durability::Now, |tables| {
            within.iter().try_for_each(|version| {
                tables.set_retention(version, Retention::Limit, version.kept)
            })?;
            surplus
                .iter()
                .zip(&verdicts)
                .map(|(version, verdict)| dispose(tables, version, verdict))
                .sum::<Sql<usize>>()
        })?;
        for (version, _) in surplus.iter().zip(&verdicts).filter(|it| matches!(it.1, Verdict::Late))
        {
            let predicate =
                format!("has a late write in version {}, which is kept", version.number);
            store.notify(NoticeKind::LateVersion, &version.path, predicate);
        }
        collected.bytes += store.empty_garbage()?;
    }
}

/// Those of `due` that their directory's limit keeps; and the rest, with older versions of the same
/// paths that the limit no longer keeps.
fn split_by_limit(
    store: &Store,
    limits: &HashMap<Key, u32>,
    due: Vec<VersionRecord>,
) -> Result<(Vec<VersionRecord>, Vec<VersionRecord>)> {
    let mut by_path: BTreeMap<_, Vec<_>> = BTreeMap::new();
    for version in due {
        by_path.entry(version.path.clone()).or_default().push(version);
    }
    let (resolver, mut within, mut surplus) = (store.resolver(), Vec::new(), Vec::new());
    for (path, due) in by_path {
        let room = limit::inherited(limits, &path).saturating_sub(1) as usize;
        if room == 0 {
            surplus.extend(due);
            continue;
        }
        let mut former = store.db.read(|tables| tables.versions_of(&path))?;
        former.retain(|version| version.retention != Retention::Late);
        let mut kept = HashSet::new();
        for mut older in limit::by_account(&resolver, former)?.into_values() {
            let newest = older.split_off(older.len().saturating_sub(room));
            kept.extend(newest.into_iter().map(|version| version.file));
            surplus.extend(older.into_iter().filter(|it| it.retention == Retention::Limit));
        }
        for version in due {
            if kept.contains(&version.file) { &mut within } else { &mut surplus }.push(version);
        }
    }
    Ok((within, surplus))
}

/// Returns 1 if the version went.
fn dispose(tables: &Tables, version: &VersionRecord, verdict: &Verdict) -> Sql<usize> {
    match verdict {
        Verdict::Late => tables.set_retention(version, Retention::Late, version.kept).map(|()| 0),
        // Its holder may yet write to it, so its window starts again.
        Verdict::Open => tables.set_retention(version, Retention::Window, stat::now()).map(|()| 0),
        Verdict::Gone | Verdict::Unknown | Verdict::Free => {
            tables.remove_version(version).map(usize::from)
        }
    }
}
