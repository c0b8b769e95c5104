//! Clearing the locks that git held on refs when a crash cut our `git update-ref` short.
//!
//! Git's locks do not say whose they are, and it never breaks one. So a list of the refs is on disk
//! for as long as our git runs. If the list outlives it, a lock on one of them that was made just
//! after the list, and that nobody is about to release, is ours.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use super::command::fields;
use super::draft::{GIT_LOCK_TIMEOUT, retry};
use super::files;
use super::repository::Repository;
use crate::error::{Context, Result};

/// Named as a lock, so that forks leave it out.
const LIST: &str = "forkfs-refs.lock";
/// What git may lock besides the refs that it is told to move.
const SHARED: [&[u8]; 3] = [b"HEAD", b"packed-refs", b"reftable/tables.list"];
/// How long after the list git may have taken its locks.
const SOON: Duration = Duration::from_secs(10);

/// Runs `update`, which has git lock these refs.
pub fn listing<T>(
    base: &Repository,
    names: &[&[u8]],
    durable: bool,
    update: impl FnOnce() -> Result<T>,
) -> Result<T> {
    let list = base.common.join(LIST);
    let file = files::write(&list, &names.join(&b'\n'))?;
    if durable {
        file.sync_all().cannot("flush", &list)?;
        files::flush(&base.common)?;
    }
    let outcome = update();
    files::remove(&list).and(outcome)
}

/// The caller keeps other commits out of the repository.
pub fn clear_stale(base: &Repository, durable: bool) -> Result<()> {
    let list = base.common.join(LIST);
    let Some((names, listed)) = files::read_dated(&list)? else { return Ok(()) };
    for name in fields(&names, b'\n').chain(SHARED) {
        for dir in [&base.dir, &base.common] {
            let lock = lock_of(dir, name);
            if !retry(GIT_LOCK_TIMEOUT, || Ok(!was_made_soon_after(&lock, listed)?))? {
                files::remove(&lock)?;
                lock.parent().filter(|_| durable).map_or(Ok(()), files::flush)?;
            }
        }
    }
    files::remove(&list)
}

fn lock_of(dir: &Path, name: &[u8]) -> PathBuf {
    dir.join(OsStr::from_bytes(&[name, b".lock"].concat()))
}

fn was_made_soon_after(lock: &Path, listed: SystemTime) -> Result<bool> {
    let Some(stat) = files::lstat(lock)?.filter(|stat| stat.is_file()) else { return Ok(false) };
    let made = stat.modified().cannot("examine", lock)?;
    Ok(made.duration_since(listed).is_ok_and(|later| later < SOON))
}
