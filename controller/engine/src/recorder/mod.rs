//! What a mount does with versions. Commits and mounts share one history, so this is the engine's.
//!
//! Paths are absolute, free of symlinks, and in the lower directory. Each is served by the store that
//! a command would find for it.

mod directory;
mod keep;
mod log;
mod trim;
mod users;

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};
use std::sync::{Mutex, MutexGuard, PoisonError};

pub use self::directory::Moving;
use self::keep::Outcome;
pub use self::keep::{Fate, Kept};
use crate::error::{Error, Result};
use crate::history::limit;
use crate::key::Key;
use crate::store::db::Durability;
use crate::store::layout::STORE_NAME;
use crate::store::locate::{self, Seeker};
use crate::store::mounted::MOUNTS;
use crate::store::record::VersionRecord;
use crate::store::service::Service;
use crate::store::{Store, create};
use crate::sys::Errno;
use crate::upkeep::{rebuild, recover};

const MOST_IDLE: usize = 8;
/// No store lies in a directory with a longer path, since it could not be opened.
const LONGEST_ROOT: usize = 4000;

/// The stores of one lower directory, for any number of threads.
pub struct VersionRecorder {
    /// The one that the user named.
    named: Option<PathBuf>,
    home: PathBuf,
    durable: bool,
    idle: Mutex<Vec<Store>>,
}

/// What `name#N` stands for.
pub struct Numbered {
    /// The name, without the number.
    pub name: OsString,
    /// The number.
    pub number: u64,
    /// Where its content is.
    pub file: PathBuf,
}

/// A directory's limit, and how far beneath it that tells all.
#[derive(Default)]
pub struct Outlook {
    /// Its own, or inherited.
    pub limit: u32,
    /// No directory beneath it has a limit of its own in this store.
    pub is_uniform: bool,
    /// Nor has a mount kept a version there, or will it.
    pub has_no_history: bool,
}

impl VersionRecorder {
    /// Makes a store in `lower` unless one serves it, or `named` names one.
    pub fn open(lower: &Path, named: Option<&Path>, durable: bool) -> Result<Self> {
        crate::fault::validate()?;
        let named = named.map(locate::named).transpose()?;
        let home = store_of(lower, named.as_deref())?.unwrap_or_else(|| lower.join(STORE_NAME));
        let keeper = Self { named, home, durable, idle: Mutex::default() };
        let store = keeper.take(&keeper.home)?;
        recover::recover_in_passing(&store)?;
        store.resolver().make_dirs(&Key::new(".").join(MOUNTS))?;
        keeper.idle().push(store);
        Ok(keeper)
    }

    /// The store that serves the lower directory itself.
    pub fn home(&self) -> &Path {
        &self.home
    }

    fn store_of(&self, dir: &Path) -> Result<Option<PathBuf>> {
        store_of(dir, self.named.as_deref())
    }

    fn idle(&self) -> MutexGuard<'_, Vec<Store>> {
        self.idle.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn take(&self, dir: &Path) -> Result<Store> {
        let mut idle = self.idle();
        let found =
            idle.iter().rposition(|store| store.layout.dir == dir).map(|at| idle.remove(at));
        drop(idle);
        if let Some(store) = found.filter(|store| store.db.verify_in_place().is_ok()) {
            return Ok(store);
        }
        let layout = create::ensure(dir.to_owned(), self.durable)?;
        let store = Store::open(layout, Service::new(None), None)?;
        rebuild::refuse_if_unfinished(&store).map(|()| store)
    }

    /// Does `job` in the store that serves `dir`, if there is one.
    fn within<T: Default>(&self, dir: &Path, job: impl FnOnce(&Store) -> Result<T>) -> Result<T> {
        let dir = dir.ancestors().find(|it| it.as_os_str().len() < LONGEST_ROOT).unwrap_or(dir);
        let Some(store) = self.store_of(dir)?.map(|dir| self.take(&dir)).transpose()? else {
            return Ok(T::default());
        };
        let outcome = job(&store);
        store.take_notices();
        let mut idle = self.idle();
        idle.push(store);
        let surplus = (idle.len() > MOST_IDLE).then(|| idle.remove(0));
        drop((idle, surplus));
        outcome
    }

    fn about<T: Default>(
        &self,
        path: &Path,
        job: impl FnOnce(&Store, Key) -> Result<T>,
    ) -> Result<T> {
        self.within(path.parent().unwrap_or(path), |store| job(store, store.layout.key(path)))
    }

    /// The limit of `dir`, its own or inherited.
    pub fn limit(&self, dir: &Path) -> Result<u32> {
        self.within(dir, |store| limit_at(store, &store.layout.key(dir)))
    }

    /// The same, for one who would rather not ask about each directory.
    pub fn outlook(&self, dir: &Path) -> Result<Outlook> {
        self.within(dir, |store| {
            let (key, limits) = (store.layout.key(dir), limit::all(store)?);
            let limit = limit::inherited(&limits, &key);
            // What lies in the root of a store that was named inherits nothing from above that.
            let mut borders =
                limits.keys().map(|it| store.layout.path(it)).chain([store.layout.root.clone()]);
            let is_uniform = !borders.any(|it| it != dir && it.starts_with(dir));
            let kept = || store.db.read(|tables| tables.versions_beneath(&key));
            let has_no_history =
                limit == 0 && is_uniform && kept()?.iter().all(|it| it.source.is_some());
            Ok(Outlook { limit, is_uniform, has_no_history })
        })
    }

    /// Something that is equal for as long as no limit changes in the store that serves `dir`.
    pub fn limits(&self, dir: &Path) -> Result<impl PartialEq + use<>> {
        self.within(dir, limit::all)
    }

    /// Sets the limit of `dir` for `user`, who may write to it. `EPERM` if others would lose by that.
    pub fn set_limit(&self, dir: &Path, most: u32, user: u32) -> Result<()> {
        let set = self.within(dir, |store| {
            let key = store.layout.key(dir);
            users::check_limit(store, &key, most, user)?;
            store.db.write(Durability::Now, |tables| tables.set_limit(&key, most)).map(Some)
        });
        set?.ok_or_else(|| Error::io("find a store for", dir, Errno::OPNOTSUPP.into()))
    }

    /// Durably keeps the content of `file`, unless its limit has no room for that. Fails with `ESTALE`
    /// if it is not the inode `ino`. The caller keeps other calls about `file` out until the change is made.
    pub fn keep(&self, file: &Path, ino: u64, fate: Fate) -> Result<Option<Kept>> {
        self.about(file, |store, key| {
            let limit = limit_at(store, &key)?;
            if limit == 0 {
                return Ok(None);
            }
            let stat = store.resolver().stat(&key)?.filter(|stat| stat.ino == ino);
            let stat = stat.ok_or_else(|| Error::io("keep", file, Errno::STALE.into()))?;
            if limit == 1 && fate.leaves_a_file() {
                return Ok(None);
            }
            recover::recover_in_passing(store)?;
            let kept = keep::keep(store, key.clone(), &stat, fate)?;
            // For a file that is never closed. The new one may yet be taken back, so it has a place of its own.
            if kept.is_new && fate == Fate::Changed {
                trim::trim(store, &key, limit, None)?;
            }
            Ok(Some(kept))
        })
    }

    /// Ends a change of `file`: takes `kept` back if nothing came of it, and deletes the oldest versions
    /// beyond the limit. False if it does neither, since the file is unchanged and still has a writer.
    pub fn conclude(&self, file: &Path, kept: Option<&Kept>) -> Result<bool> {
        let is_open = self.about(file, |store, key| {
            match kept.map(|kept| keep::outcome(store, kept).map(|it| (kept, it))).transpose()? {
                Some((_, Outcome::Open)) => return Ok(true),
                Some((kept, Outcome::Unchanged)) => keep::take_back(store, kept)?,
                _ => {}
            }
            let live = store.resolver().stat(&key)?.filter(|stat| stat.is_file());
            match limit_at(store, &key)? {
                0 => Ok(false),
                limit => trim::trim(store, &key, limit, live.map(|it| it.uid)).map(|()| false),
            }
        });
        is_open.map(|is_open| !is_open)
    }

    /// Makes a version that was moved from `file` a copy, so that the deleted inode may change.
    pub fn separate(&self, file: &Path, kept: &Kept) -> Result<()> {
        self.about(file, |store, _| keep::separate(store, kept))
    }

    /// Where version `number` of `file` is. That is `file` itself for the live one.
    pub fn find(&self, file: &Path, number: u64) -> Result<Option<PathBuf>> {
        self.about(file, |store, key| {
            let former = store.db.read(|tables| tables.versions_of(&key))?;
            if let Some(version) = former.iter().find(|it| it.number == number) {
                return Ok(Some(store.layout.path(&version.file)));
            }
            let is_live = match former.last() {
                Some(newest) => number == newest.number + 1,
                None => number == 0 && limit_at(store, &key)? > 0,
            };
            let exists = is_live && store.resolver().stat(&key)?.is_some_and(|stat| stat.is_file());
            Ok(exists.then(|| file.to_owned()))
        })
    }

    /// The former versions of the files in `dir`.
    pub fn list(&self, dir: &Path) -> Result<Vec<Numbered>> {
        self.within(dir, |store| {
            let key = store.layout.key(dir);
            let all = store.db.read(|tables| tables.versions_beneath(&key))?;
            let describe = |it: VersionRecord| Numbered {
                name: OsString::from_vec(it.path.split().1.to_vec()),
                number: it.number,
                file: store.layout.path(&it.file),
            };
            Ok(all.into_iter().filter(|it| it.path.parent() == key).map(describe).collect())
        })
    }

    /// Deletes a former version, and leaves the others their numbers. False if there is none.
    pub fn delete(&self, file: &Path, number: u64) -> Result<bool> {
        self.about(file, |store, key| {
            let mut doomed = store.db.read(|tables| tables.versions_of(&key))?;
            doomed.retain(|it| it.number == number);
            trim::remove(store, &doomed).map(|()| !doomed.is_empty())
        })
    }
}

fn store_of(dir: &Path, named: Option<&Path>) -> Result<Option<PathBuf>> {
    named.map_or_else(|| locate::nearest(dir, Seeker::Mount), |store| Ok(Some(store.to_owned())))
}

fn limit_at(store: &Store, key: &Key) -> Result<u32> {
    Ok(limit::inherited(&limit::all(store)?, key))
}
