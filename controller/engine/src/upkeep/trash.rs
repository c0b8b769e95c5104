//! Deleting trees, which takes too long to keep a caller waiting.
//!
//! A discarded tree is renamed into `trash/`. A committed one is left to [`retired`], once no `open`
//! can still be on its way into it.

use std::time::Duration;

use super::retired;
use crate::commit::cleanup::GRACE;
use crate::error::{Error, Result};
use crate::fault::Step;
use crate::key::Key;
use crate::notice::Phase;
use crate::store::Store;
use crate::store::layout::{LAYER_TREE, OperationId, TRASH};
use crate::store::operation::Lock;
use crate::store::record::{Overlay, Retired};
use crate::sys::dir::Dir;
use crate::sys::{ABSENT, Errno, btrfs, stat, unless};

#[derive(Clone, Copy, PartialEq, Eq)]
enum Pass {
    /// Leaves the trees whose grace has not ended.
    Prompt,
    Patient,
    /// Is patient, and deletes nothing.
    Search,
}

pub fn is_waiting(store: &Store) -> Result<bool> {
    Ok(!store.db.read(|tables| tables.retired())?.is_empty()
        || !store.resolver().list(&Key::new(TRASH))?.is_empty())
}

/// Waits its turn, and for the grace of the newest tree. Returns the bytes that it freed.
pub fn empty(store: &Store) -> Result<u64> {
    if !is_waiting(store)? {
        return Ok(0);
    }
    let janitor = wait_for_janitor(store)?;
    let freed = delete_trash(store, &janitor)? + settle_retired(store, &janitor, Pass::Patient)?;
    Ok(freed + delete_trash(store, &janitor)?)
}

/// Does what needs no waiting, unless someone else is at it.
pub fn step(store: &Store) -> Result<()> {
    let Some(janitor) = store.janitor()? else { return Ok(()) };
    delete_trash(store, &janitor)?;
    settle_retired(store, &janitor, Pass::Prompt)?;
    delete_trash(store, &janitor).map(drop)
}

fn wait_for_janitor(store: &Store) -> Result<Lock> {
    for _ in 0..30_000 {
        if let Some(janitor) = store.janitor()? {
            return Ok(janitor);
        }
        std::thread::sleep(Duration::from_millis(20));
    }
    Err(store.claimed())
}

/// Records the late writes in committed trees, however young.
pub fn search_all(store: &Store) -> Result<()> {
    if store.db.read(|tables| tables.retired())?.is_empty() {
        return Ok(());
    }
    settle_retired(store, &wait_for_janitor(store)?, Pass::Search).map(drop)
}

/// Makes the versions that a commit has promised for files that it set aside, if it is too recent to
/// have them yet.
pub fn keep_set_aside(store: &Store) -> Result<()> {
    let trees = store.db.read(|tables| tables.retired())?;
    let is_due = trees.iter().any(|tree| !tree.searched && !tree.set_aside.is_empty());
    if is_due && !store.is_read_only() { search_all(store) } else { Ok(()) }
}

/// A tree that can't be dealt with does not hold up the others.
fn settle_retired(store: &Store, _: &Lock, pass: Pass) -> Result<u64> {
    let (mut trees, marked) = (store.db.read(|tables| tables.retired())?, store.marked()?);
    trees.retain(|tree| {
        !OperationId::of_name(tree.dir.split().1).is_some_and(|it| marked.contains(&it))
    });
    let settle = |tree: Retired| {
        // The rename that took its name away set its ctime.
        let root = store.resolver().stat(&tree.dir)?.filter(|_| !tree.searched);
        let rest = root.map_or(0, |root| (root.ctime + GRACE - stat::now()).clamp(0, GRACE));
        if pass == Pass::Prompt && rest > 0 {
            return Ok(0);
        }
        std::thread::sleep(Duration::from_nanos(rest as u64));
        retired::settle(store, tree, pass != Pass::Search)
    };
    let outcomes: Vec<_> = trees.into_iter().map(settle).collect();
    outcomes.into_iter().sum()
}

fn delete_trash(store: &Store, _: &Lock) -> Result<u64> {
    let (resolver, mut freed) = (store.resolver(), 0);
    for tree in resolver.list(&Key::new(TRASH))? {
        Step::CollectRemove.pass().map_err(resolver.cannot("remove", &tree))?;
        if let Err(error) = dismantle(store, &tree) {
            store.warn_on_error(Err(error));
            continue;
        }
        let mut files = unless_denied(resolver.entries_beneath(&tree))?;
        files.retain(|(_, stat)| !stat.is_dir());
        // Whatever this leaves, in a directory that must be opened up first, `remove` then takes.
        store.each(Phase::Upkeep, &files, |worker, _, (key, _)| {
            let removed = unless(ABSENT, worker.at(key, Dir::remove_file));
            unless(&[Errno::ACCESS, Errno::BUSY], removed).map_err(worker.cannot("remove", key))
        })?;
        freed += files.iter().map(|(_, stat)| stat.allocated).sum::<u64>();
        match resolver.remove(&tree) {
            Err(error) if error.has_errno(&[Errno::BUSY]) => store.warn_on_error(Err(error)),
            outcome => outcome?,
        }
    }
    Ok(freed)
}

/// Ends the mount that an overlay's directory has, and deletes a snapshot in one step where that is
/// allowed.
fn dismantle(store: &Store, tree: &Key) -> Result<()> {
    Overlay { dir: tree.clone(), trusted: true }.unpark(store)?;
    let resolver = store.resolver();
    for dir in [tree.clone(), tree.join(LAYER_TREE)] {
        if resolver.stat(&dir)?.is_some_and(|stat| btrfs::is_subvolume(&resolver.path(&dir), &stat))
        {
            let by_hand = &[Errno::PERM, Errno::ACCESS, Errno::NOTEMPTY];
            unless(by_hand, resolver.at(&dir, btrfs::destroy))
                .map_err(resolver.cannot("remove", &dir))?;
        }
    }
    Ok(())
}

fn unless_denied<T: Default>(outcome: Result<T, Error>) -> Result<T> {
    outcome.or_else(
        |error| if error.has_errno(&[Errno::ACCESS]) { Ok(T::default()) } else { Err(error) },
    )
}
