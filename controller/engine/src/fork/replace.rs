//! Putting fresh forks in the places of others, for a reset or to fill one in.
//!
//! Each fork is exchanged with its draft, and then all are recorded at once. In between, a fork has
//! new content and an old ancestor, which at worst is a conflict; the other order would let old edits
//! overrule the base. Until the record, a failure or a crash is undone by exchanging them back.

use std::collections::BTreeSet;

use super::create;
use super::discard::{release_backing, release_packs};
use super::select::Selected;
use super::tree::manifest::Manifest;
use crate::error::{Busy, BusyReason, Result};
use crate::fault::Step;
use crate::file::state::State;
use crate::key::Key;
use crate::store::db::{Durability, Sql, Tables};
use crate::store::layout::OperationId;
use crate::store::pack::read_index;
use crate::store::record::{ForkRecord, Frozen, Retired};
use crate::store::staging::retired_fork;
use crate::store::workers::{Found, Worker};
use crate::store::{Store, exchange};
use crate::sys::dir::Access;
use crate::sys::stat::Nanos;

/// What becomes of a snapshot or a lazy fork that is replaced.
#[derive(Clone, Copy)]
pub enum Former {
    Dropped,
    /// The draft has all that was written to it before `scanned`.
    Retired {
        scanned: Nanos,
    },
}

pub fn draft(operation_id: OperationId, index: usize) -> Key {
    operation_id.draft_resets().join(index.to_string())
}

/// Keeps commits, discards and other resets away from the forks, if they are still as selected.
pub fn hold<'f>(
    store: &Store,
    tables: &Tables,
    operation_id: OperationId,
    forks: impl IntoIterator<Item = &'f ForkRecord, IntoIter: Clone>,
) -> Sql<Result<()>> {
    let (claims, mut forks) = (tables.claims()?, forks.into_iter());
    for fork in forks.clone() {
        if claims.reason(&fork.file) == Some(BusyReason::Claimed)
            || tables.pack_of(&fork.name, &fork.base)? != Some(fork.pack)
        {
            let busy = Busy::new(store.layout.path(&fork.file), BusyReason::Claimed);
            return Ok(Err(store.refuse(vec![busy])));
        }
    }
    forks.try_for_each(|fork| tables.add_hold(operation_id, &fork.file, false)).map(Ok)
}

/// The drafts are durable, and no overlay is mounted on a fork that they replace.
pub fn swap_in(
    store: &Store,
    operation_id: OperationId,
    fresh: &[ForkRecord],
    former: Former,
) -> Result<()> {
    let resolver = store.resolver();
    // The user may have deleted a fork, directory and all.
    let parents: BTreeSet<_> = fresh.iter().map(|fork| fork.file.parent()).collect();
    parents
        .iter()
        .filter(|parent| parent.is_in_store())
        .try_for_each(|parent| resolver.make_dirs(parent))?;
    for (index, ForkRecord { file, .. }) in fresh.iter().enumerate() {
        let draft = draft(operation_id, index);
        Step::ResetExchange.pass().map_err(resolver.cannot("reset", file))?;
        resolver.make_writable(file)?;
        match resolver.exists(file)? {
            true => {
                exchange::swap(&resolver, &draft, file).map_err(resolver.cannot("reset", file))?
            }
            false => resolver.rename(&draft, file)?,
        }
    }
    flush_dirs(store, operation_id, fresh)?;
    record(store, operation_id, &Vec::from_iter(fresh.iter().enumerate()), former)
}

fn flush_dirs(store: &Store, operation_id: OperationId, forks: &[ForkRecord]) -> Result<()> {
    let dirs = forks.iter().flat_map(|fork| fork.file.parent().ancestors());
    store.flush(Step::ResetRecord, &[], &dirs.chain([operation_id.draft_resets()]).collect())
}

fn retired_place(operation_id: OperationId, index: usize) -> Key {
    retired_fork(&operation_id.staging_file(index, &Key::new("")))
}

/// Each fork comes with the index of its draft.
fn record(
    store: &Store,
    operation_id: OperationId,
    fresh: &[(usize, &ForkRecord)],
    fate: Former,
) -> Result<()> {
    store.db.write_urgently(Durability::Now, |tables| {
        let mut former = Vec::new();
        for &(index, fork) in fresh {
            let Some(old) = tables.fork_at(&fork.file)? else { continue };
            match fate {
                Former::Dropped => {
                    tables.update_fork(fork)?;
                    tables.set_orphan(&fork.file, false)?;
                    super::orphan::mark_children(tables, &old)?;
                    release_backing(tables, &old)?;
                }
                Former::Retired { scanned } => {
                    tables
                        .update_fork(&ForkRecord { parent: old.parent.clone(), ..fork.clone() })?;
                    let retired = Retired {
                        dir: retired_place(operation_id, index),
                        target: fork.file.clone(),
                        scanned,
                        set_aside: Vec::new(),
                        searched: false,
                        backing: old.backing.clone(),
                        in_fork: Vec::new(),
                    };
                    old.backing.is_some().then(|| tables.add_retired(&retired)).transpose()?;
                }
            }
            former.push(Selected::of(tables, old)?);
        }
        release_packs(tables, &former)
    })
}

/// Ends an operation that made a pack, however far it got.
pub fn resume(store: &Store, operation_id: OperationId) -> Result<()> {
    let resolver = store.resolver();
    if resolver.exists(&operation_id.draft_resets())?
        && !store.db.read(|tables| tables.uses_pack(operation_id))?
    {
        store.db.overrule_failed_write()?;
        let forks = store.on_worker(|worker| exchange_back(worker, operation_id))?;
        flush_dirs(store, operation_id, &forks)?;
        record_those_in_use(store, operation_id, &forks)?;
    }
    let drafts = resolver.list(&operation_id.draft_resets())?;
    let retired =
        if drafts.is_empty() { Vec::new() } else { store.db.read(|tables| tables.retired())? };
    for draft in drafts {
        let index = str::from_utf8(draft.split().1).ok().and_then(|name| name.parse().ok());
        let place = index.map(|index| retired_place(operation_id, index));
        match place.filter(|place| retired.iter().any(|tree| tree.dir == *place)) {
            Some(place) => resolver.rename(&draft, &place)?,
            None => resolver.throw_away(&draft)?,
        }
    }
    resolver.remove(&operation_id.draft_resets())?;
    create::resume(store, operation_id)?;
    if store.db.read(|tables| tables.holding_operations(false))?.contains(&operation_id) {
        store
            .db
            .write_urgently(Durability::Eventually, |tables| tables.remove_holds(operation_id))?;
    }
    Ok(())
}

/// An old record says nothing true of a fresh fork if either rests on a frozen tree.
fn record_those_in_use(
    store: &Store,
    operation_id: OperationId,
    forks: &[ForkRecord],
) -> Result<()> {
    let (resolver, mut fresh) = (store.resolver(), Vec::new());
    for (index, fork) in forks.iter().enumerate() {
        let old = store.db.read(|tables| tables.fork_at(&fork.file))?;
        let backed = old.is_some_and(|old| old.backing.is_some() || fork.backing.is_some());
        if backed && resolver.identity(&fork.file)?.as_ref() == Some(&fork.origin.identity) {
            fresh.push((index, fork));
        }
    }
    if fresh.is_empty() {
        Ok(())
    } else {
        record(store, operation_id, &fresh, Former::Retired { scanned: 0 })
    }
}

/// Returns the forks of the reset. A fresh file that someone has opened or changed stays, under its
/// old ancestor.
fn exchange_back(worker: &Worker, operation_id: OperationId) -> Result<Vec<ForkRecord>> {
    let forks = read_index(worker, &operation_id.draft_pack())?;
    for (index, fork @ ForkRecord { file, origin, .. }) in forks.iter().enumerate() {
        let draft = draft(operation_id, index);
        exchange::mend(worker, &draft, file)?;
        if worker.identity(file)?.as_ref() != Some(&origin.identity) {
            continue;
        }
        let claimed = worker.claim(file, worker.stat(file)?, Access::Read)?;
        let pristine = match &claimed.found {
            Found::File(open) if !claimed.in_use() => {
                State::of(&open.file, &open.stat).map_err(worker.cannot("read", file))?
                    == origin.pristine().state
            }
            Found::Other(_) if fork.overlay().is_some() => worker.list(file)?.is_empty(),
            Found::Other(root) => root.mode == origin.meta.mode && is_untouched(worker, fork)?,
            _ => false,
        };
        if !pristine {
            continue;
        }
        worker.forget();
        match worker.exists(&draft)? {
            true => {
                exchange::swap(worker, &draft, file).map_err(worker.cannot("put back", file))?
            }
            false => worker.rename(file, &draft)?,
        }
    }
    Ok(forks)
}

/// For a fresh tree. Its root's own times say nothing, since XFS stamps a directory that it exchanges.
fn is_untouched(worker: &Worker, fork: &ForkRecord) -> Result<bool> {
    let Some(manifest) = Manifest::read(worker, fork)? else { return Ok(false) };
    let written = worker.stat(&fork.pack.draft_pack())?.map_or(0, |pack| pack.ctime);
    let mut names: Vec<_> = manifest.lines().map(|line| line.path).collect();
    for layer in manifest.frozen().into_iter().flat_map(Frozen::all) {
        names.extend(worker.list(&layer.layer_tree())?.iter().map(|key| Key::new(key.split().1)));
    }
    for name in names.iter().filter(|path| path.parent().as_bytes().is_empty()) {
        if !worker.exists(&fork.file.down(name))? {
            return Ok(false);
        }
    }
    for (key, stat) in worker.entries_beneath(&fork.file)? {
        // A shared file may be open through another link, and is read-only.
        if stat.ctime >= written
            || stat.is_file() && stat.links == 1 && worker.probe(&key)?.in_use()
        {
            return Ok(false);
        }
    }
    Ok(true)
}
