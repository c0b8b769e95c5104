//! Deleting trees, which takes too long to keep a caller waiting.
//!
//! A discarded tree is renamed into `trash/`. A committed one is first searched for what its commit
//! did not see, once no `open` can still be on its way into it.

use std::time::Duration;

use crate::commit::sweep::GRACE;
use crate::error::{Error, Result};
use crate::fault::Step;
use crate::file::state::Seen;
use crate::fork::tree::Relative;
use crate::notice::{NoticeKind, Phase};
use crate::store::Store;
use crate::store::crew::Worker;
use crate::store::db::Durability;
use crate::store::key::Key;
use crate::store::layout::{TRASH, Token};
use crate::store::operation::Lock;
use crate::store::record::{Fingerprint, Retention, Retired, VersionRecord};
use crate::sys::dir::Dir;
use crate::sys::stat::{self, Stat};
use crate::sys::{ABSENT, Errno, unless};

pub fn is_waiting(store: &Store) -> Result<bool> {
    Ok(!store.db.read(|tables| tables.retired())?.is_empty()
        || !store.site().list(&Key::new(TRASH))?.is_empty())
}

/// Waits its turn, and for the grace of the newest tree. Returns the bytes that it freed.
pub fn empty(store: &Store) -> Result<u64> {
    if !is_waiting(store)? {
        return Ok(0);
    }
    let janitor = wait_for_janitor(store)?;
    let freed = delete_trash(store, &janitor)?;
    search_retired(store, &janitor, true)?;
    Ok(freed + delete_trash(store, &janitor)?)
}

/// Does what needs no waiting, unless someone else is at it. Without `delete`, it only searches.
pub fn step(store: &Store, delete: bool) -> Result<()> {
    let Some(janitor) = store.janitor()? else { return Ok(()) };
    search_retired(store, &janitor, false)?;
    if delete { delete_trash(store, &janitor).map(drop) } else { Ok(()) }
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
    search_retired(store, &wait_for_janitor(store)?, true)
}

fn search_retired(store: &Store, _: &Lock, patient: bool) -> Result<()> {
    let (retired, marked) = (store.db.read(|tables| tables.retired())?, store.marked()?);
    for tree in retired
        .iter()
        .filter(|tree| !Token::of_name(tree.dir.split().1).is_some_and(|it| marked.contains(&it)))
    {
        // The rename that took its name away set its ctime.
        let rest = store
            .site()
            .stat(&tree.dir)?
            .map_or(0, |root| (root.ctime + GRACE - stat::now()).clamp(0, GRACE));
        if patient || rest == 0 {
            std::thread::sleep(Duration::from_nanos(rest as u64));
            search(store, tree)?;
        }
    }
    Ok(())
}

enum Fate {
    Spent,
    /// It is open, so the tree stays for a later search.
    Open,
    Version(Seen, Retention),
}

fn fate(
    worker: &Worker,
    tree: &Retired,
    key: &Key,
    path: &Relative,
    listed: &Stat,
) -> Result<Fate> {
    let probed = match worker.probe(key) {
        Err(error) if error.has_errno(&[Errno::ACCESS]) => return Ok(Fate::Spent),
        probed => probed?,
    };
    // Another link's coming or going moves the ctime too, and a shared file is the template's.
    if probed.in_use() && listed.links == 1 {
        return Ok(Fate::Open);
    }
    drop(probed);
    let Some(stat) = worker.stat(key)? else { return Ok(Fate::Spent) };
    let late = stat.ctime >= tree.scanned && (stat.links == 1 || stat.mtime >= tree.scanned);
    // `git status` rewrites the index, and that is no work of anyone's.
    let retention = match late && !path.as_bytes().ends_with(b".git/index") {
        true => Retention::Late,
        false if tree.set_aside.binary_search(path).is_ok() => Retention::Window,
        false => return Ok(Fate::Spent),
    };
    Ok(worker.look_any(key, None)?.map_or(Fate::Spent, |seen| Fate::Version(seen, retention)))
}

fn search(store: &Store, tree: &Retired) -> Result<()> {
    let site = store.site();
    let mut files = site.entries_beneath(&tree.dir)?;
    files.retain(|(_, stat)| stat.is_file() || stat.is_symlink());
    let path = |key: &Key| Relative::new(key.beneath(tree.dir.as_bytes()).unwrap_or_default());
    let fates = store.each(Phase::Upkeep, &files, |worker, _, (key, stat)| {
        fate(worker, tree, key, &path(key), stat)
    })?;

    // Each is linked to its slot, so that it has a name at every instant, and an `open` that is still
    // on its way writes to the version.
    let operation = store.begin()?;
    operation.mark()?;
    let mut versions = Vec::new();
    for ((key, _), fate) in files.iter().zip(&fates) {
        let Fate::Version(seen, retention) = fate else { continue };
        let target = tree.target.down(&path(key));
        let file = operation.token.slot(versions.len(), &target);
        site.between(key, &file, Dir::link).map_err(site.cannot("keep", key))?;
        let (kept, fingerprint) = (stat::now(), Fingerprint::of(seen));
        let version = VersionRecord {
            path: target,
            number: 0,
            file,
            source: None,
            kept,
            retention: *retention,
            fingerprint,
        };
        versions.push((key, version));
    }
    let slots: Vec<_> = versions.iter().map(|(_, version)| version.file.clone()).collect();
    store.flush(Step::FlushContent, &slots, &slots.iter().map(Key::parent).collect())?;
    let done = !fates.iter().any(|fate| matches!(fate, Fate::Open));
    store.db.write_urgently(Durability::Now, |tables| {
        for (key, version) in &versions {
            tables.add_version(version)?;
            tables.add_garbage(key)?;
        }
        if done {
            tables.remove_retired(&tree.dir).and_then(|()| tables.add_garbage(&tree.dir))
        } else {
            Ok(())
        }
    })?;
    operation.unmark()?;
    for (_, version) in versions.iter().filter(|it| it.1.retention == Retention::Late) {
        store.notify(
            NoticeKind::LateVersion,
            &version.path,
            "was written to in its fork after the commit; that is a late version",
        );
    }
    store.empty_garbage().map(drop)
}

fn delete_trash(store: &Store, _: &Lock) -> Result<u64> {
    let (site, mut freed) = (store.site(), 0);
    for tree in site.list(&Key::new(TRASH))? {
        Step::CollectRemove.pass().map_err(site.cannot("remove", &tree))?;
        let mut files = unless_denied(site.entries_beneath(&tree))?;
        files.retain(|(_, stat)| !stat.is_dir());
        // Whatever this leaves, in a directory that must be opened up first, `remove` then takes.
        store.each(Phase::Upkeep, &files, |worker, _, (key, _)| {
            let removed = unless(ABSENT, worker.at(key, Dir::remove_file));
            unless(&[Errno::ACCESS, Errno::BUSY], removed).map_err(worker.cannot("remove", key))
        })?;
        freed += files.iter().map(|(_, stat)| stat.allocated).sum::<u64>();
        match site.remove(&tree) {
            Err(error) if error.has_errno(&[Errno::BUSY]) => store.tolerate(Err(error)),
            outcome => outcome?,
        }
    }
    Ok(freed)
}

fn unless_denied<T: Default>(outcome: Result<T, Error>) -> Result<T> {
    outcome.or_else(
        |error| if error.has_errno(&[Errno::ACCESS]) { Ok(T::default()) } else { Err(error) },
    )
}
