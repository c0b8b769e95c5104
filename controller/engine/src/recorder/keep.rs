//! Keeping a file's content before a mount lets it go.
//!
//! The staging file is filled and flushed, then recorded durably, and only then does the mount
//! change the file. A crash before the record leaves the operation's marker, by which recovery
//! deletes the staging file.

use std::collections::BTreeSet;
use std::time::Duration;

use super::trim;
use crate::commit::recover::abandon;
use crate::database::{self, Logs};
use crate::error::Result;
use crate::fault::Step;
use crate::file::content::Digest;
use crate::file::state::{ObservedFile, StatSignature};
use crate::fork::copy::twin_with_logs;
use crate::key::Key;
use crate::store::Store;
use crate::store::db::Durability;
use crate::store::operation::Operation;
use crate::store::record::{Retention, VersionRecord};
use crate::store::workers::{Open, Worker};
use crate::sys::Errno;
use crate::sys::dir::Dir;
use crate::sys::stat::Stat;

/// The kernel may still be closing its own descriptor when it tells a mount that a file was closed.
const WAITS_FOR_WRITER: u32 = 10;

/// What is about to happen to a file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fate {
    /// It is opened for writing, or swapped with another.
    Changed,
    /// It gets another name.
    RenamedAway,
    /// Another file takes its name.
    Replaced {
        /// The mount knows of nobody who could still write to it.
        idle: bool,
    },
    /// It loses its name.
    Deleted {
        /// The same.
        idle: bool,
    },
}

impl Fate {
    pub(super) fn leaves_a_file(self) -> bool {
        matches!(self, Self::Changed | Self::Replaced { .. })
    }

    fn ends_its_use(self) -> bool {
        matches!(self, Self::Replaced { idle: true } | Self::Deleted { idle: true })
    }
}

/// The version that has a file's content.
#[derive(Clone, Debug)]
pub struct Kept {
    /// False if the newest version had that content already.
    pub is_new: bool,
    /// The version is the file's own inode.
    pub is_moved: bool,
    version: VersionRecord,
    stamp: StatSignature,
}

pub fn keep(store: &Store, key: Key, stat: &Stat, fate: Fate) -> Result<Kept> {
    if let Some(version) = newest_apart_from(store, &key, stat)?
        && version.fingerprint.size == stat.size
        && store.on_worker(|worker| is_same(worker, &key, &version))?
    {
        return Ok(Kept {
            is_new: false,
            is_moved: false,
            version,
            stamp: StatSignature::of(stat),
        });
    }
    let operation = store.begin()?;
    operation.mark()?;
    let kept = add(store, &operation, key, fate);
    store.warn_on_error(if kept.is_ok() { operation.unmark() } else { abandon(store, &operation) });
    kept
}

/// A file is moved by a link, and then an unlink. After a crash between the two it is its own newest
/// version, which keeps nothing.
fn newest_apart_from(store: &Store, key: &Key, live: &Stat) -> Result<Option<VersionRecord>> {
    let Some(newest) = store.db.read(|tables| tables.versions_of(key))?.pop() else {
        return Ok(None);
    };
    if !store.resolver().stat(&newest.file)?.is_some_and(|stat| stat.same_inode(live)) {
        return Ok(Some(newest));
    }
    if newest.source.is_none() {
        trim::remove(store, &[newest])?;
    }
    Ok(None)
}

fn is_same(worker: &Worker, key: &Key, version: &VersionRecord) -> Result<bool> {
    let live =
        database::look(worker, key)?.filter(|it| it.state.digest == version.fingerprint.digest);
    let Some(live) = live else { return Ok(false) };
    let is_alone = worker.stat(&version.file)?.is_some_and(|stat| stat.links == 1);
    Ok(is_alone
        && worker.look(&version.file, None)?.is_some_and(|it| it.state.looks_like(&live.state)))
}

fn add(store: &Store, operation: &Operation, path: Key, fate: Fate) -> Result<Kept> {
    let file = operation.id.staging_file(0, &path);
    let (seen, is_moved) = store.on_worker(|worker| fill(worker, &path, &file, fate))?;
    store.flush(
        Step::FlushContent,
        std::slice::from_ref(&file),
        &BTreeSet::from([file.parent()]),
    )?;
    let version = VersionRecord::new(path, file, Retention::Window, &seen);
    store.db.write_urgently(Durability::Now, |tables| tables.add_version(&version))?;
    Ok(Kept { is_new: true, is_moved, version, stamp: seen.stamp })
}

/// True if the staging file is a link to the file, and not a copy.
fn fill(
    worker: &Worker,
    key: &Key,
    staging_file: &Key,
    fate: Fate,
) -> Result<(ObservedFile, bool)> {
    let open = worker.open_present(key)?;
    // The version of a database has the rows of its logs too.
    let (logs, stamp) = (Logs::beside(worker, key, &open)?, StatSignature::of(&open.stat));
    let has_logs = logs.is_some();
    if fate.ends_its_use()
        && !has_logs
        && open.stat.links == 1
        && !worker.has_writer(key, &open.file)?
        && worker.between(key, staging_file, Dir::link).is_ok()
    {
        let seen =
            ObservedFile::of(&open.file, &open.stat, None).map_err(worker.cannot("read", key))?;
        return Ok((seen, true));
    }
    let (origin, _) = twin_with_logs(worker, key, open, logs, staging_file, None, |_, _| Ok(None))?;
    Ok((if has_logs { ObservedFile { stamp, ..origin.ancestor } } else { origin.ancestor }, false))
}

/// Puts a copy in the place of a version that was moved.
pub fn separate(store: &Store, kept: &Kept) -> Result<()> {
    let (resolver, staging_file) = (store.resolver(), &kept.version.file);
    if resolver.stat(staging_file)?.is_none_or(|stat| stat.ino != kept.stamp.ino) {
        return Ok(());
    }
    let operation = store.begin()?;
    operation.mark()?;
    let draft = operation.id.staging_file(0, &kept.version.path);
    let replaced = store
        .on_worker(|worker| fill(worker, staging_file, &draft, Fate::Changed))
        .and_then(|_| {
            store.flush(Step::FlushContent, std::slice::from_ref(&draft), &BTreeSet::new())?;
            resolver.rename(&draft, staging_file)?;
            store.flush(
                Step::FlushDirs,
                &[],
                &BTreeSet::from([staging_file.parent(), draft.parent()]),
            )
        });
    store.warn_on_error(if replaced.is_ok() {
        operation.unmark()
    } else {
        abandon(store, &operation)
    });
    replaced
}

/// What has come of the change that a version was kept for.
pub enum Outcome {
    Changed,
    Unchanged,
    /// Nothing so far, and it may still be written to.
    Open,
}

pub fn outcome(store: &Store, kept: &Kept) -> Result<Outcome> {
    if kept.is_new { store.on_worker(|worker| compare(worker, kept)) } else { Ok(Outcome::Changed) }
}

fn compare(worker: &Worker, Kept { version, stamp, is_moved, .. }: &Kept) -> Result<Outcome> {
    let (key, fingerprint) = (&version.path, &version.fingerprint);
    let is_candidate = |stat: &Stat| stat.ino == stamp.ino && stat.size == fingerprint.size;
    let Some(listed) = worker.stat(key)?.filter(is_candidate) else { return Ok(Outcome::Changed) };
    let open = match worker.open_listed(key, &listed) {
        Err(error) if error.has_errno(&[Errno::ACCESS]) => None,
        opened => opened?,
    };
    let Some(Open { file, .. }) = open.filter(|open| is_candidate(&open.stat)) else {
        return Ok(Outcome::Changed);
    };
    if *is_moved {
        return Ok(Outcome::Unchanged);
    }
    // A mapping outlives its descriptor. It is asked for first, so that its last write is compared too.
    let mut has_writer = worker.has_writer(key, &file)?;
    for _ in 0..WAITS_FOR_WRITER {
        if has_writer {
            std::thread::sleep(Duration::from_millis(1));
            has_writer = worker.has_writer(key, &file)?;
        }
    }
    let stat = file.stat().map_err(worker.cannot("look at", key))?;
    if Digest::of_range(&file, 0..stat.size).map_err(worker.cannot("read", key))?
        != fingerprint.digest
    {
        return Ok(Outcome::Changed);
    } else if has_writer {
        return Ok(Outcome::Open);
    }
    // The same bytes may have been written anew, and be only in memory.
    if worker.layout.durable {
        file.sync_all().map_err(worker.cannot("flush", key))?;
    }
    Ok(Outcome::Unchanged)
}

pub fn take_back(store: &Store, Kept { version, .. }: &Kept) -> Result<()> {
    let recorded = store.db.read(|tables| tables.version_in(&version.path, &version.file))?;
    trim::remove(store, recorded.as_slice())
}
