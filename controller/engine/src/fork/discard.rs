//! Dropping forks.

use std::collections::{BTreeSet, HashSet};

use super::select::Selected;
use super::tree::{place, template};
use super::{lazy, orphan};
use crate::error::{Busy, BusyReason, Error, Problem, Result};
use crate::fault::Step;
use crate::key::Key;
use crate::notice::{NoticeKind, Phase};
use crate::store::Store;
use crate::store::db::{Durability, Sql, Tables};
use crate::store::layout::{FORKS, Layout};
use crate::store::record::ForkRecord;
use crate::store::resolver::PathResolver;
use crate::sys::Errno;

pub fn discard(store: &Store, forks: &[Selected], force: bool) -> Result<()> {
    refuse_if_busy(store, forks, force)?;
    Step::DiscardRecord
        .pass()
        .map_err(store.resolver().cannot("discard from", &Key::new(FORKS)))?;
    forget_parked(store, forks, force).inspect_err(|_| lazy::mount_again(store, forks))?;
    store.warn_on_error(note_locks_passed(store, forks, force));

    let outside = forks.iter().map(|it| &it.fork.file).filter(|file| !file.is_in_store());
    let left: BTreeSet<_> = outside.map(Key::parent).collect();
    if !left.is_empty() {
        store.warn_on_error(store.flush(Step::CollectRemove, &[], &left));
    }
    store.warn_on_error(store.empty_garbage().map(drop));
    Ok(())
}

/// Says which of `forks`, which have been discarded or reset, a program still has locked.
pub fn note_locks_passed(store: &Store, forks: &[Selected], force: bool) -> Result<()> {
    let Some(claims) = force.then(|| store.db.read(|tables| tables.claims())).transpose()? else {
        return Ok(());
    };
    for file in forks.iter().map(|it| &it.fork.file) {
        if claims.reason(file) == Some(BusyReason::Locked) {
            let predicate = "was locked by `forkfs lock` or `forkfs run`, and --force went on";
            store.notify(NoticeKind::Forced, file, predicate);
        }
    }
    Ok(())
}

fn forget_parked(store: &Store, forks: &[Selected], force: bool) -> Result<()> {
    let (_turns, resolver) = (lazy::park_all(store, forks)?, store.resolver());
    let forget = || {
        store
            .db
            .write_urgently(Durability::Now, |tables| forget(tables, &resolver, forks, force))?
    };
    let busy = match forget() {
        // With no room even for the record, the data has to go first.
        Err(error) if error.has_errno(&[Errno::NOSPC]) => {
            for Selected { fork, .. } in forks {
                if !place::is_taken(&resolver, fork)? {
                    resolver.remove(&fork.file)?;
                }
                fork.overlay().map(|overlay| resolver.remove(&overlay.upper())).transpose()?;
            }
            forget()?
        }
        outcome => outcome?,
    };
    if busy.is_empty() { Ok(()) } else { Err(store.refuse(busy)) }
}

/// `force` overrides holders and children, but not a commit that is under way.
pub fn refuse_if_busy(store: &Store, forks: &[Selected], force: bool) -> Result<()> {
    let mut busy = store.db.read(|tables| needed(tables, &store.layout, forks, force))?;
    if busy.is_empty() && !force {
        let held = store.each(Phase::Compare, forks, |worker, _, Selected { fork, .. }| {
            // A fork that its owner can't read must still be possible to drop.
            let in_use = match worker.probe(&fork.file) {
                // A directory can't be leased.
                _ if fork.is_tree() => worker
                    .search_holders(&mut worker.line(), &fork.file)
                    .is_some_and(|it| !it.is_empty()),
                Err(error) if error.has_errno(&[Errno::ACCESS]) => false,
                probed => probed?.in_use(),
            };
            Ok(in_use.then(|| Busy::new(worker.path(&fork.file), BusyReason::Held)))
        })?;
        busy.extend(held.into_iter().flatten());
    }
    if busy.is_empty() { Ok(()) } else { Err(store.refuse(busy)) }
}

/// The forks that a commit or a child depends on.
fn needed(tables: &Tables, layout: &Layout, forks: &[Selected], force: bool) -> Sql<Vec<Busy>> {
    let Some(first) = forks.first() else { return Ok(Vec::new()) };
    let claims = tables.claims()?;
    let parents: HashSet<_> = tables.bases_with_children(&first.fork.name)?.into_iter().collect();
    let mut busy = Vec::new();
    for Selected { fork, .. } in forks {
        let claim =
            claims.reason(&fork.file).filter(|reason| !force || *reason == BusyReason::Claimed);
        let reason =
            claim.or((!force && parents.contains(&fork.base)).then_some(BusyReason::HasForks));
        let template = if fork.is_tree() { template::in_use(tables, layout, fork)? } else { None };
        busy.extend(template.or(reason.map(|reason| Busy::new(layout.path(&fork.file), reason))));
    }
    Ok(busy)
}

fn forget(
    tables: &Tables,
    resolver: &PathResolver,
    forks: &[Selected],
    force: bool,
) -> Sql<Result<Vec<Busy>>> {
    let busy = needed(tables, resolver.layout, forks, force)?;
    if !busy.is_empty() {
        return Ok(Ok(busy));
    }
    for Selected { fork, .. } in forks {
        // It may have been reset or filled in since it was selected.
        if let Some(now) = tables.fork_at(&fork.file)?.filter(|now| now.backing != fork.backing) {
            let problem =
                Problem::about(&resolver.path(&now.file), "was changed by another command");
            return Ok(Err(Error::NotFound(problem.with_hint("look at the fork, and try again"))));
        }
    }
    // A name outside the store can be used again, so it must never be listed as garbage. It goes
    // under the write lock, or a commit could take the missing files for deletions.
    for Selected { fork, .. } in forks.iter().filter(|it| !it.fork.file.is_in_store()) {
        if let Some(fork) = tables.fork_at(&fork.file)?
            && let Err(error) = throw_away_if_own(resolver, &fork)
        {
            return Ok(Err(error));
        }
    }
    for Selected { fork, .. } in forks {
        if tables.remove_fork(&fork.file)? {
            release_backing(tables, fork)?;
            orphan::mark_children(tables, fork)?;
            tables.pass_on_children(fork)?;
            if fork.file.is_in_store() {
                tables.add_garbage(&fork.file)?;
            }
        }
    }
    release_packs(tables, forks).map(|()| Ok(busy))
}

fn throw_away_if_own(resolver: &PathResolver, fork: &ForkRecord) -> Result<()> {
    if place::is_taken(resolver, fork)? { Ok(()) } else { resolver.throw_away(&fork.file) }
}

/// Makes garbage of the packs that only `forks` used.
pub fn release_packs(tables: &Tables, forks: &[Selected]) -> Sql<()> {
    for pack in forks.iter().map(|it| it.fork.pack).collect::<BTreeSet<_>>() {
        if !tables.uses_pack(pack)? {
            tables.add_garbage(&pack.pack())?;
        }
    }
    Ok(())
}

/// Lets go of what a snapshot or a lazy fork has besides its path. Its layers are collected later.
pub fn release_backing(tables: &Tables, fork: &ForkRecord) -> Sql<()> {
    if fork.backing.is_some() {
        tables.take_versions_in_fork(&fork.file)?;
    }
    fork.overlay().map_or(Ok(()), |overlay| tables.add_garbage(&overlay.dir))
}
