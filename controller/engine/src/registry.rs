//! The public face of a store.

use std::collections::HashSet;
use std::fmt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use crate::commit::{self, BusyPolicy, CommitOptions, CommitReport};
use crate::config::{CommitMode, Config};
use crate::diff::{self, FileDiff};
use crate::error::{Busy, Error, Result};
use crate::fork::between_commits::{self, Attempt};
use crate::fork::create::ForkOptions;
use crate::fork::select::{Bases, Selected, select};
use crate::fork::status::{ForkStatus, status};
use crate::fork::tree::template;
use crate::fork::{Fork, create, discard, lazy, orphan, reset};
use crate::history::log::{self, Commit};
use crate::history::purge::{self, Purge};
use crate::history::versions::{self, Version};
use crate::history::{limit, restore, undo};
use crate::notice::Notice;
use crate::path_lock::{self, PathLock};
use crate::store::Store;
use crate::store::record::{CommitKind, Purpose};
use crate::sys::{Errno, stat};
use crate::upkeep::check::{self, Finding};
use crate::upkeep::collect::{self, Collected};
use crate::upkeep::recover::{self, Recovery};
use crate::upkeep::storage::{self, Storage};
use crate::upkeep::{layers, trash};

/// How to reset. Start from the default and set fields.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct ResetOptions {
    /// Start from this fork of each base, and commit into it from now on.
    pub from: Option<String>,
    /// Go on although a fork is in use or has forks.
    pub force: bool,
}

/// How to discard. Start from the default and set fields.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct DiscardOptions {
    /// Go on although a fork is in use or has forks. Its forks pass to its parent, or its base.
    pub force: bool,
}

/// An open store.
///
/// Any number of registries, in any processes, can use one store at once. Each call first finishes
/// the work of any that died. Relative paths start at the current directory.
pub struct ForkRegistry {
    store: Store,
    busy_policy: BusyPolicy,
    defer_upkeep: bool,
}

impl ForkRegistry {
    pub(crate) fn new(store: Store, defer_upkeep: bool) -> Self {
        Self { store, busy_policy: BusyPolicy::default(), defer_upkeep }
    }

    /// The store's directory.
    pub fn store_path(&self) -> &Path {
        &self.store.layout.dir
    }

    /// The config files' settings when the store was opened.
    pub fn config(&self) -> &Config {
        &self.store.config
    }

    /// Sets what commits, undos and restores do about files in use.
    pub fn set_commit_mode(&mut self, mode: CommitMode) {
        self.busy_policy.mode = mode;
    }

    /// Sets how long the interactive and force modes wait. `None` is each mode's own time.
    pub fn set_timeout(&mut self, timeout: Option<Duration>) {
        self.busy_policy.timeout = timeout;
    }

    /// Has waits for files in use ask `cancelled` about ten times a second. Once it says yes, the
    /// call changes nothing and returns [`Error::Busy`](crate::Error::Busy), in force mode too.
    pub fn set_cancel(&mut self, cancelled: impl Fn() -> bool + Send + 'static) {
        self.store.cancel = Some(Box::new(cancelled));
    }

    /// False once the store has been moved, replaced or deleted.
    #[doc(hidden)]
    pub fn is_in_place(&self) -> bool {
        self.store.db.verify_in_place().is_ok()
    }

    /// The files behind the last [`Error::Busy`](crate::Error::Busy), or those that the last commit
    /// skipped.
    pub fn busy(&self) -> Vec<Busy> {
        self.store.busy()
    }

    /// Takes the notices that have gathered, oldest first.
    pub fn take_notices(&mut self) -> Vec<Notice> {
        self.store.take_notices()
    }

    /// Forks a file or a directory, and returns the path to work at.
    pub fn fork(&mut self, base: impl AsRef<Path>, name: &str) -> Result<PathBuf> {
        Ok(self.fork_many(&[base], name, &ForkOptions::default())?.remove(0).path)
    }

    /// Forks files, or directories, all or none. Returns the forks in order, one for each distinct file.
    pub fn fork_many<P: AsRef<Path>>(
        &mut self,
        bases: &[P],
        name: &str,
        options: &ForkOptions,
    ) -> Result<Vec<Fork>> {
        let paths: Vec<_> = bases.iter().map(AsRef::as_ref).collect();
        let records = self.change(|store| {
            copying(store, |attempt| create::fork(store, &paths, name, options, attempt))
        })?;
        self.store.watch(&records);
        Ok(records.into_iter().map(|record| Fork::of(&self.store.layout, &record)).collect())
    }

    /// The path of a fork.
    pub fn path(&self, base: impl AsRef<Path>, name: &str) -> Result<PathBuf> {
        Ok(self.find([base.as_ref()], name)?.remove(0).path)
    }

    /// The forks called `name`, with their files at their paths: a lazy one is mounted if need be, or
    /// else filled in.
    pub fn find<'a>(&self, bases: impl Into<Bases<'a>>, name: &str) -> Result<Vec<Fork>> {
        let forks = select(self.ready()?, &bases.into(), name)?.into_iter();
        forks
            .map(|it| {
                Ok(Fork::of(&self.store.layout, &lazy::ensure_accessible(&self.store, it.fork)?))
            })
            .collect()
    }

    /// The same from their records alone.
    #[doc(hidden)]
    pub fn look_up<'a>(&self, bases: impl Into<Bases<'a>>, name: &str) -> Result<Vec<Fork>> {
        let forks = select(self.ready()?, &bases.into(), name)?;
        Ok(forks.iter().map(|it| Fork::of(&self.store.layout, &it.fork)).collect())
    }

    /// The forks called `name`, and what has changed in them and their bases.
    pub fn status<'a>(&self, bases: impl Into<Bases<'a>>, name: &str) -> Result<Vec<ForkStatus>> {
        let forks = select(self.ready()?, &bases.into(), name)?;
        let own: HashSet<_> = forks.iter().flat_map(|it| it.target.ancestors()).collect();
        let roots: HashSet<_> = forks.iter().map(|it| &it.target).collect();
        let mut others = self.all_forks()?;
        others.retain(|it| {
            it.fork.name != name
                && (it.target.ancestors().any(|above| roots.contains(&above))
                    || own.contains(&it.target))
        });
        status(&self.store, &forks, &others)
    }

    /// Every fork in the store, by name and base.
    pub fn list(&self) -> Result<Vec<ForkStatus>> {
        status(self.ready()?, &self.all_forks()?, &[])
    }

    fn all_forks(&self) -> Result<Vec<Selected>> {
        self.store.db.read(|tables| {
            tables.forks()?.into_iter().map(|fork| Selected::of(tables, fork)).collect()
        })
    }

    /// What was changed in the forks since they were made. Untouched ones are left out.
    pub fn diff<'a>(&self, bases: impl Into<Bases<'a>>, name: &str) -> Result<Vec<FileDiff>> {
        let mut diffs = Vec::new();
        self.diff_each(bases, name, |diff| {
            diffs.push(diff);
            Ok(())
        })?;
        Ok(diffs)
    }

    /// The same a file at a time, for patches that should not all be in memory.
    pub fn diff_each<'a>(
        &self,
        bases: impl Into<Bases<'a>>,
        name: &str,
        visit: impl FnMut(FileDiff) -> Result<()>,
    ) -> Result<()> {
        diff::diff(&self.store, &select(self.ready()?, &bases.into(), name)?, visit)
    }

    /// Moves a fork's changes into its base. The fork is gone afterwards.
    pub fn commit(&mut self, base: impl AsRef<Path>, name: &str) -> Result<()> {
        self.commit_many([base.as_ref()], name, &CommitOptions::default()).map(drop)
    }

    /// Commits forks as one transaction.
    pub fn commit_many<'a>(
        &mut self,
        bases: impl Into<Bases<'a>>,
        name: &str,
        options: &CommitOptions,
    ) -> Result<CommitReport> {
        let purpose = Purpose {
            kind: CommitKind::Commit,
            name: Some(name.to_owned()),
            keeps_forks: options.keep,
            undoes: None,
        };
        self.transact(options, |store| {
            let forks = select(store, &bases.into(), name)?;
            commit::commit(store, &purpose, &forks, options, self.busy_policy)
                .map_err(|error| orphan::explain(store, &forks, error))
        })
    }

    /// Drops a fork, with whatever was done in it.
    pub fn discard(&mut self, base: impl AsRef<Path>, name: &str) -> Result<()> {
        self.discard_many([base.as_ref()], name, &DiscardOptions::default()).map(drop)
    }

    /// Drops forks, all or none, and returns them.
    pub fn discard_many<'a>(
        &mut self,
        bases: impl Into<Bases<'a>>,
        name: &str,
        options: &DiscardOptions,
    ) -> Result<Vec<Fork>> {
        self.change(|store| {
            let forks = select(store, &bases.into(), name)?;
            discard::discard(store, &forks, options.force)?;
            Ok(forks.iter().map(|it| Fork::of(&store.layout, &it.fork)).collect())
        })
    }

    /// Starts forks again at the same paths, dropping whatever was done in them.
    pub fn reset<'a>(
        &mut self,
        bases: impl Into<Bases<'a>>,
        name: &str,
        options: &ResetOptions,
    ) -> Result<Vec<Fork>> {
        self.change(|store| {
            let forks = select(store, &bases.into(), name)?;
            let records = copying(store, |attempt| {
                reset::reset(store, &forks, options.from.as_deref(), options.force, attempt)
            })?;
            store.watch(&records);
            Ok(records.iter().map(|record| Fork::of(&store.layout, record)).collect())
        })
    }

    /// Makes trees templates, or ordinary forks again. Neither works while they have forks.
    pub fn set_template<'a>(
        &mut self,
        bases: impl Into<Bases<'a>>,
        name: &str,
        template: bool,
    ) -> Result<Vec<Fork>> {
        let records =
            template::set(&self.store, &select(self.ready()?, &bases.into(), name)?, template)?;
        Ok(records.iter().map(|record| Fork::of(&self.store.layout, record)).collect())
    }

    /// Keeps commits, undos, resets and discards out of a base or a fork while the result lives. Any
    /// number may be held at once. It waits up to 45 s for a commit that is under way.
    pub fn lock(&self, path: impl AsRef<Path>) -> Result<PathLock> {
        path_lock::lock(self.ready()?, path.as_ref())
    }

    /// Whether committed or discarded trees are waiting for [`upkeep`](Self::upkeep).
    pub fn has_upkeep(&self) -> bool {
        trash::is_waiting(&self.store).unwrap_or(false)
    }

    /// Deletes committed and discarded trees. It may wait a second for late writes to the former.
    pub fn upkeep(&mut self) -> Result<()> {
        trash::empty(self.ready()?).map(drop)
    }

    /// The `most` newest commits within the undo window, newest first.
    pub fn log(&self, most: usize) -> Result<Vec<Commit>> {
        log::log(self.ready()?, most)
    }

    /// Reverses a commit: by default the newest that is neither undone nor an undo, of those into the
    /// tree that the current directory is in, if it is in one. Of the options, `overwrite`, `in_place`
    /// and `dry_run` count.
    pub fn undo(&mut self, id: Option<u64>, options: &CommitOptions) -> Result<CommitReport> {
        self.transact(options, |store| undo::undo(store, id, options, self.busy_policy))
    }

    /// A file's versions, oldest first, ending with the file itself if it exists.
    pub fn versions(&self, file: impl AsRef<Path>) -> Result<Vec<Version>> {
        trash::keep_set_aside(self.ready()?)?;
        versions::versions(&self.store, file.as_ref())
    }

    /// Makes a copy of a version the live file, by a commit that can be undone.
    pub fn restore(
        &mut self,
        file: impl AsRef<Path>,
        number: u64,
        options: &CommitOptions,
    ) -> Result<CommitReport> {
        self.transact(options, |store| {
            trash::keep_set_aside(store)?;
            restore::restore(store, file.as_ref(), number, options, self.busy_policy)
        })
    }

    /// Deletes versions of a file, late ones too, and renumbers the rest from 0. Returns how many.
    pub fn purge(&mut self, file: impl AsRef<Path>, which: Purge) -> Result<usize> {
        purge::purge(self.ready()?, file.as_ref(), which)
    }

    /// How many versions a file under `dir` keeps past the undo window, the live one included.
    pub fn version_limit(&self, dir: impl AsRef<Path>) -> Result<u32> {
        limit::get(self.ready()?, dir.as_ref())
    }

    /// Sets that limit, for `dir` and the directories under it that have none of their own.
    pub fn set_version_limit(&mut self, dir: impl AsRef<Path>, limit: u32) -> Result<()> {
        limit::set(self.ready()?, dir.as_ref(), limit)
    }

    /// Finishes interrupted work, as every call does. [`Options::repair`](crate::Options::repair) also mends damage.
    pub fn recover(&mut self) -> Result<Recovery> {
        self.store.db.verify_in_place()?;
        let mut recovery = Recovery::default();
        let outcome = recover::recover_fully(&self.store, &mut recovery);
        self.store.layout.settle_mounts();
        outcome.map(|()| recovery)
    }

    /// Reads everything that the store keeps, and reports late writes and damage.
    pub fn check(&mut self) -> Result<Vec<Finding>> {
        check::check(self.ready()?)
    }

    /// Frees all the space that may be freed.
    pub fn gc(&mut self) -> Result<Collected> {
        collect::everything(self.ready()?, 0)
    }

    /// The same, but for internal templates that the next fork may well use.
    #[doc(hidden)]
    pub fn tidy(&mut self) -> Result<Collected> {
        collect::everything(self.ready()?, layers::IDLE)
    }

    /// Measures the space that the store takes. It looks at every file in it.
    pub fn storage(&self) -> Result<Storage> {
        storage::status(self.ready()?)
    }

    pub(crate) fn ready(&self) -> Result<&Store> {
        self.store.db.verify_in_place()?;
        self.store.layout.settle_mounts();
        recover::recover_in_passing(&self.store).map(|()| &self.store)
    }

    /// Operations that fill the store also pay for a step of collection.
    pub(crate) fn change<T>(&self, operation: impl FnOnce(&Store) -> Result<T>) -> Result<T> {
        // Dead locks can't be cleared there, and would be given as the reason.
        if self.store.is_read_only() {
            return Err(Error::io("write to", self.store_path(), Errno::ROFS.into()));
        }
        let outcome = operation(self.ready()?);
        self.store.layout.settle_mounts();
        let value = outcome?;
        let busy = self.store.busy();
        self.store.warn_on_error(collect::step(&self.store));
        if !self.defer_upkeep && trash::is_waiting(&self.store).unwrap_or(true) {
            self.store.warn_on_error(trash::step(&self.store));
        }
        self.store.note_busy(busy);
        Ok(value)
    }

    fn transact<T>(
        &self,
        options: &CommitOptions,
        operation: impl FnOnce(&Store) -> Result<T>,
    ) -> Result<T> {
        if options.dry_run { operation(self.ready()?) } else { self.change(operation) }
    }
}

/// Makes forks between commits, and clears away what an attempt that failed had copied: that may be
/// what filled the disk.
fn copying<T>(store: &Store, fork: impl Fn(&Attempt) -> Result<T>) -> Result<T> {
    between_commits::retry(store, recover::recover_in_passing, |attempt| {
        fork(attempt).inspect_err(|_| {
            if attempt.has_copied() {
                store.warn_on_error(layers::collect(store, stat::now() - layers::IDLE).map(drop));
                store.warn_on_error(trash::step(store));
            }
        })
    })
}

impl fmt::Debug for ForkRegistry {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ForkRegistry").field("store", &self.store_path()).finish_non_exhaustive()
    }
}
