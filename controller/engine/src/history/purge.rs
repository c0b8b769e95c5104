//! Deleting versions at the user's word, whatever their age.

use std::path::Path;

use super::versions::History;
use crate::database;
use crate::error::{Error, Problem, Result};
use crate::notice::NoticeKind;
use crate::store::Store;
use crate::store::db::Durability;
use crate::store::record::{Retention, VersionRecord};

/// Which versions to purge. The live file is never one of them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Purge {
    /// All but this many of the newest, the live file included.
    Keep(u64),
    /// Those from the first number to the second, both included.
    Range(u64, u64),
}

/// Returns how many it deleted.
pub fn purge(store: &Store, path: &Path, which: Purge) -> Result<usize> {
    let history = History::inspected(store, path)?;
    let doomed = choose(store, &history, which)?;
    refuse_lone_log(store, &history, doomed)?;
    let companions = doomed.iter().map(|version| history.companions(store, version));
    let companions = companions.collect::<Result<Vec<_>>>()?.concat();
    let removed = store.db.write_urgently(Durability::Now, |tables| {
        for companion in &companions {
            tables.remove_version(companion)?;
        }
        companions.iter().try_for_each(|companion| tables.renumber_versions(&companion.path))?;
        let removed = doomed
            .iter()
            .map(|version| tables.remove_version(version))
            .collect::<Result<Vec<_>, _>>()?;
        tables.renumber_versions(&history.key).map(|()| removed)
    })?;
    let removed: Vec<_> = doomed.iter().zip(removed).filter(|it| it.1).map(|it| it.0).collect();
    for late in removed.iter().filter(|version| version.retention == Retention::Late) {
        store.notify(
            NoticeKind::LateVersion,
            &history.key,
            format!("no longer has its late version {}", late.number),
        );
    }
    store.warn_on_error(store.empty_garbage().map(drop));
    Ok(removed.len())
}

/// The version of a database is not whole without the log that was kept with it.
fn refuse_lone_log(store: &Store, history: &History, doomed: &[VersionRecord]) -> Result<()> {
    let owner =
        database::database_of(&history.key).filter(|_| !database::is_shared_memory(&history.key));
    let Some(key) = owner else { return Ok(()) };
    let former = store.db.read(|tables| tables.versions_of(&key))?;
    let owner = History { key, former, live: None };
    for version in &owner.former {
        let companions = owner.companions(store, version)?;
        if companions.iter().any(|log| doomed.iter().any(|it| it.file == log.file)) {
            let (path, number) = (store.layout.path(&owner.key), version.number);
            let predicate = format!("has a part of version {number} of {}", path.display());
            let problem = Problem::about(&store.layout.path(&history.key), predicate);
            let hint = "purge that version of the database, which takes its log along";
            return Err(Error::Unsupported(problem.with_hint(hint)));
        }
    }
    Ok(())
}

fn choose<'h>(store: &Store, history: &'h History, which: Purge) -> Result<&'h [VersionRecord]> {
    let former = history.former.as_slice();
    let refuse = |predicate: String| {
        Err(Error::Usage(Problem::about(&store.layout.path(&history.key), predicate)))
    };
    match which {
        Purge::Keep(0) if history.live.is_some() => refuse(
            "counts as one of the versions to keep, since purge never deletes the live file".into(),
        ),
        Purge::Keep(count) => {
            let former_kept = count.saturating_sub(history.live.is_some().into());
            Ok(&former[..(former.len() as u64).saturating_sub(former_kept) as usize])
        }
        Purge::Range(first, last) if first > last => {
            refuse(format!("has no range from {first} down to {last}"))
        }
        Purge::Range(first, last)
            if history.live.is_some() && (first..=last).contains(&history.live_number()) =>
        {
            refuse(format!(
                "is itself version {}, and purge never deletes the live file",
                history.live_number()
            ))
        }
        Purge::Range(first, last) => {
            let range = former.partition_point(|it| it.number < first)
                ..former.partition_point(|it| it.number <= last);
            if range.is_empty() {
                Err(history.no_such_version(store, first))
            } else {
                Ok(&former[range])
            }
        }
    }
}
