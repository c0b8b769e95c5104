//! Files in the store that the registry does not know.
//!
//! Each search lists the files first, then the markers, and asks the registry last. A file of an
//! operation that is under way is then seen either with its marker or with its record.

use std::collections::{BTreeSet, HashMap, HashSet};

use crate::error::Result;
use crate::fork::tree::place;
use crate::key::{Key, anchor_of};
use crate::notice::{NoticeKind, Phase};
use crate::store::db::Durability;
use crate::store::layout::{ANCESTORS, FORKS, LOST, OVERLAYS, OperationId, forks_dir_of};
use crate::store::pack::read_index;
use crate::store::record::ForkRecord;
use crate::store::{Store, staging};
use crate::sys::stat::Nanos;

/// The entries of `dirs` whose operations have ended, oldest first.
fn ended(store: &Store, dirs: impl IntoIterator<Item = Key>) -> Result<Vec<(OperationId, Key)>> {
    let (resolver, mut found) = (store.resolver(), Vec::new());
    for dir in dirs {
        found.extend(
            resolver
                .list(&dir)?
                .into_iter()
                .filter_map(|key| Some((OperationId::of_name(key.split().1)?, key))),
        );
    }
    let marked = store.marked()?;
    found.retain(|(operation_id, _)| !marked.contains(operation_id));
    found.sort();
    Ok(found)
}

fn unused_packs(store: &Store) -> Result<Vec<Key>> {
    let mut packs = ended(store, [Key::new(ANCESTORS)])?;
    packs.retain(|(operation_id, key)| *key != operation_id.refusals());
    store.db.read(|tables| {
        let unused = packs
            .into_iter()
            .map(|(operation_id, key)| Ok((!tables.uses_pack(operation_id)?).then_some(key)));
        unused.filter_map(Result::transpose).collect()
    })
}

/// Forks that are on disk and in the index of a pack, and not in the registry.
pub fn unrecorded_forks(store: &Store) -> Result<Vec<ForkRecord>> {
    let indexes = store
        .each(Phase::Upkeep, &unused_packs(store)?, |worker, _, pack| read_index(worker, pack))?;
    // A later pack holds a later ancestor of the same fork.
    let newest: HashMap<_, _> =
        indexes.into_iter().flatten().map(|fork| (fork.file.clone(), fork)).collect();
    let (resolver, mut forks) = (store.resolver(), Vec::new());
    for fork in newest.into_values() {
        let is_there = match forks_dir_of(&fork.file) {
            Some(_) => resolver.exists(&fork.file)?,
            None => place::is_there(&resolver, &fork)?,
        };
        forks.extend(is_there.then_some(fork));
    }
    if forks.is_empty() {
        return Ok(forks);
    }
    let mut forks = store.db.read(|tables| {
        // A committed fork is on its way out until its commit has been cleaned up.
        let mut leaving: HashSet<_> = tables.garbage()?.into_iter().collect();
        for commit in tables.commits_awaiting_cleanup()? {
            let entries = tables.entries(commit)?.into_iter();
            leaving.extend(entries.filter_map(|entry| Some(entry.fork?.file)));
        }
        let mut unknown = Vec::new();
        for fork in forks.into_iter().filter(|fork| !leaving.contains(&fork.file)) {
            unknown.extend(tables.fork_at(&fork.file)?.is_none().then_some(fork));
        }
        Ok(unknown)
    })?;
    // One may have left, and been forgotten, since it was seen.
    for fork in std::mem::take(&mut forks) {
        forks.extend(resolver.exists(&fork.file)?.then_some(fork));
    }
    forks.sort_by_key(|fork| std::cmp::Reverse(fork.pack));
    Ok(forks)
}

/// Puts unrecorded forks back in the registry, and returns how many. Where a newer fork has taken
/// the name, the older is set aside.
pub fn adopt_forks(store: &Store) -> Result<usize> {
    let forks = unrecorded_forks(store)?;
    if forks.is_empty() {
        return Ok(0);
    }
    let outdated = store.db.write(Durability::Now, |tables| {
        let mut outdated = Vec::new();
        for fork in &forks {
            match tables.fork(&fork.name, &fork.base)? {
                None => tables.add_fork(fork)?,
                Some(newer) if newer.file != fork.file => outdated.push(fork.file.clone()),
                Some(_) => {}
            }
        }
        Ok(outdated)
    })?;
    set_aside(store, &outdated)?;
    Ok(forks.len() - outdated.len())
}

/// Moves files to `lost/`, from where nothing deletes them.
pub fn set_aside(store: &Store, files: &[Key]) -> Result<()> {
    if files.is_empty() {
        return Ok(());
    }
    let (resolver, dir) = (store.resolver(), Key::new(format!("{LOST}/{}", OperationId::fresh())));
    for file in files {
        let place = dir.join(anchor_of(file.as_bytes()).1);
        resolver.make_dirs(&place.parent())?;
        resolver.rename(file, &place)?;
    }
    let predicate = "holds what the registry no longer knew; delete it when you have looked";
    store.notify(NoticeKind::Leftover, &dir, predicate);
    Ok(())
}

pub fn unknown_staging_files(store: &Store) -> Result<Vec<(OperationId, Key)>> {
    let mut staging_files = ended(store, staging::shards())?;
    let (versions, watched) =
        store.db.read(|tables| Ok((tables.version_files()?, tables.watched_operations()?)))?;
    let (versions, watched): (HashSet<_>, HashSet<_>) =
        (versions.into_iter().collect(), watched.into_iter().collect());
    let retired = store.db.read(|tables| tables.retired())?;
    staging_files.retain(|(_, staging_file)| !retired.iter().any(|tree| tree.dir == *staging_file));
    staging_files.retain(|(operation_id, staging_file)| {
        !watched.contains(operation_id) && !versions.contains(staging_file)
    });
    Ok(staging_files)
}

/// The directories in `forks/` that have no fork in them.
pub fn deserted_dirs(store: &Store) -> Result<Vec<Key>> {
    let dirs = ended(store, [Key::new(FORKS)])?;
    store.db.read(|tables| {
        let deserted =
            dirs.into_iter().map(|(_, dir)| Ok((!tables.has_forks_in(&dir)?).then_some(dir)));
        deserted.filter_map(Result::transpose).collect()
    })
}

/// The overlays' directories that no fork has, recorded or not.
pub fn deserted_overlays(store: &Store) -> Result<Vec<Key>> {
    let dirs = ended(store, [Key::new(OVERLAYS)])?;
    let mut known = store.db.read(|tables| Ok([tables.overlays()?, tables.garbage()?].concat()))?;
    if dirs.iter().any(|(_, dir)| !known.contains(dir)) {
        known.extend(
            unrecorded_forks(store)?.iter().filter_map(|it| Some(it.overlay()?.dir.clone())),
        );
    }
    Ok(dirs.into_iter().map(|(_, dir)| dir).filter(|dir| !known.contains(dir)).collect())
}

/// Makes garbage of the orphans that nobody has touched since `time`, and returns how many. It
/// spares whatever `recover` could make a fork of.
pub fn condemn(store: &Store, time: Nanos) -> Result<usize> {
    let (packs, dirs) = (unused_packs(store)?, deserted_dirs(store)?);
    let forks = unrecorded_forks(store)?;
    let spared: BTreeSet<_> = forks
        .iter()
        .flat_map(|fork| [Some(fork.pack.pack()), forks_dir_of(&fork.file)])
        .flatten()
        .collect();
    let (resolver, mut doomed) = (store.resolver(), packs);
    let mut refusals = ended(store, [Key::new(ANCESTORS)])?;
    refusals.retain(|(operation_id, key)| *key == operation_id.refusals());
    for (_, staging_file) in unknown_staging_files(store)?.into_iter().chain(refusals) {
        doomed.extend(
            resolver
                .stat(&staging_file)?
                .is_some_and(|stat| stat.ctime <= time)
                .then_some(staging_file),
        );
    }
    for dir in dirs.into_iter().chain(deserted_overlays(store)?) {
        let entries = resolver.entries_beneath(&dir)?;
        doomed.extend(
            entries
                .iter()
                .all(|(_, stat)| {
                    stat.mount == store.mount.mount && (stat.is_dir() || stat.ctime <= time)
                })
                .then_some(dir),
        );
    }
    doomed.retain(|file| !spared.contains(file));
    store.db.write_urgently(Durability::Now, |tables| {
        doomed.iter().try_for_each(|file| tables.add_garbage(file))
    })?;
    Ok(doomed.len())
}
