//! Making a new registry when the old one is damaged or gone. It deletes nothing.

use std::collections::HashMap;

use super::orphans;
pub use super::orphans::adopt_forks;
use super::recover::Recovery;
use crate::error::{Context, Error, Problem, Result};
use crate::file::state::Kind;
use crate::key::Key;
use crate::notice::{NoticeKind, Phase};
use crate::store::db::{Db, Durability, REBUILD_HINT, WATERMARK};
use crate::store::layout::{LOST, Layout, OperationId, REGISTRY, WORK};
use crate::store::record::{Fingerprint, Retention, VersionRecord};
use crate::store::resolver::PathResolver;
use crate::store::{Store, create, staging};
use crate::sys::{lock, stat};

/// Exists from before the old registry is moved until all that it knew is safe.
const UNFINISHED: &str = "./rebuilding";

/// What could be read of the old registry.
#[derive(Default)]
pub struct Salvage {
    versions: Vec<VersionRecord>,
    limits: Vec<(Key, u32)>,
    /// The commits that had not ended.
    interrupted: Vec<OperationId>,
}

fn is_damage(error: &Error) -> bool {
    error.problem().is_some_and(|problem| problem.hint() == Some(REBUILD_HINT))
}

/// Replaces the registry with an empty one if it is damaged. [`refill`] must follow.
pub fn replace_if_damaged(layout: &Layout) -> Result<Option<Salvage>> {
    let _alone = create::lock(&layout.dir)?;
    let resolver = PathResolver::new(layout);
    create::make_dirs(&resolver)?;
    let salvage =
        match Db::open(layout).map(|db| (db.verify_complete().and_then(|()| db.damage()), db)) {
            Ok((Ok(damage), _)) if damage.is_empty() => {
                return Ok(resolver.exists(&Key::new(UNFINISHED))?.then(Salvage::default));
            }
            Ok((Err(error), _)) | Err(error) if !is_damage(&error) => return Err(error),
            Ok((_, db)) => db.salvage(),
            Err(_) => Default::default(),
        };
    let locks = create::open_locks(layout)?;
    if !lock::try_lock(&locks, 0..i64::MAX).cannot("lock", &layout.dir)? {
        let problem =
            Problem::about(&layout.dir, "can't be rebuilt while another forkfs is working in it");
        return Err(Error::Store(problem.with_hint("try again when that has ended")));
    }
    resolver.make_dirs(&Key::new(UNFINISHED))?;
    let lost = Key::new(format!("{LOST}/{}", OperationId::fresh()));
    // The log goes first: a new registry must never meet the old one's.
    let files = ["-wal", "-shm", ""].map(|suffix| Key::new(REGISTRY).with_suffix(suffix));
    for file in files.into_iter().chain([Key::new(WATERMARK)]) {
        if resolver.exists(&file)? {
            resolver.make_dirs(&lost)?;
            resolver.rename(&file, &lost.join(file.split().1))?;
        }
    }
    let interrupted = clear_work(&resolver)?;
    Db::create(layout)?;
    Ok(Some(Salvage { versions: salvage.0, limits: salvage.1, interrupted }))
}

/// With no journal, recovery would take the staging files of a marked commit, and the forks of a
/// draft pack, for those of an operation that never got anywhere.
fn clear_work(resolver: &PathResolver) -> Result<Vec<OperationId>> {
    let mut commits = Vec::new();
    for entry in resolver.list(&Key::new(WORK))? {
        match OperationId::of_name(entry.split().1) {
            Some(operation_id)
                if entry == operation_id.draft_pack()
                    && !resolver.exists(&operation_id.draft_forks())?
                    && !resolver.exists(&operation_id.draft_resets())? =>
            {
                resolver.rename(&entry, &operation_id.pack())?;
            }
            Some(operation_id) if entry == operation_id.marker() => {
                resolver.remove(&entry).map(|()| commits.push(operation_id))?
            }
            _ => {}
        }
    }
    Ok(commits)
}

/// Records what can be placed, and sets the rest aside, where collection won't take it.
pub fn refill(store: &Store, salvage: Salvage, recovery: &mut Recovery) -> Result<()> {
    let (interrupted, staging_files): (Vec<_>, _) = orphans::unknown_staging_files(store)?
        .into_iter()
        .partition(|(operation_id, _)| salvage.interrupted.contains(operation_id));
    for path in interrupted.iter().filter_map(|(_, staging_file)| staging::path_of(staging_file)) {
        let predicate =
            "was in a commit that may be half applied; commit its fork again, if it has one";
        store.notify(NoticeKind::Unrecovered, &path, predicate);
    }
    let (resolver, versions) =
        (store.resolver(), versions_found(store, &staging_files, salvage.versions)?);
    store.db.write(Durability::Now, |tables| {
        salvage.limits.iter().try_for_each(|(dir, most)| tables.set_limit(dir, *most))?;
        versions.iter().try_for_each(|version| tables.add_version(version))
    })?;
    recovery.forks_found += adopt_forks(store)?;
    let mut unknown = orphans::deserted_dirs(store)?;
    unknown.extend(orphans::deserted_overlays(store)?);
    unknown.extend(
        orphans::unknown_staging_files(store)?.into_iter().map(|(_, staging_file)| staging_file),
    );
    orphans::set_aside(store, &unknown)?;
    if versions.iter().any(|version| version.retention == Retention::Found) {
        let predicate = "no longer knows which of its versions were late, so they all stay until they are purged";
        store.notify(NoticeKind::LateVersion, &Key::new("."), predicate);
    }
    (recovery.rebuilt, recovery.versions_found) = (true, versions.len());
    resolver.remove(&Key::new(UNFINISHED))
}

/// The staging files that the old registry or their own names can place, oldest first.
fn versions_found(
    store: &Store,
    staging_files: &[(OperationId, Key)],
    salvaged: Vec<VersionRecord>,
) -> Result<Vec<VersionRecord>> {
    let salvaged: HashMap<_, _> = salvaged.into_iter().map(|it| (it.file.clone(), it)).collect();
    let found = store.each(Phase::Upkeep, staging_files, |worker, _, (_, file)| {
        if let Some(version) = salvaged.get(file) {
            return Ok(Some(VersionRecord { source: None, ..version.clone() }));
        }
        let Some(path) = staging::path_of(file) else { return Ok(None) };
        Ok(worker.look_any(file, None)?.filter(|seen| seen.state.kind != Kind::Directory).map(
            |seen| VersionRecord {
                path,
                number: 0,
                file: file.clone(),
                source: None,
                kept: stat::now(),
                retention: Retention::Found,
                fingerprint: Fingerprint::of(&seen),
            },
        ))
    })?;
    Ok(found.into_iter().flatten().collect())
}

/// Recovery and collection must not run on a registry that has lost writes, or is still to be refilled.
pub fn refuse_if_unfinished(store: &Store) -> Result<()> {
    if !store.resolver().exists(&Key::new(UNFINISHED))? {
        return store.db.verify_complete();
    }
    let dir = &store.layout.dir;
    Err(Error::Store(
        Problem::about(dir, "is half rebuilt").with_hint("run `forkfs recover` again"),
    ))
}
