//! Copying a database that others may be writing to.

use std::ops::Range;
use std::time::{Duration, Instant};

use super::{Logs, SHARED_MEMORY, logs_of, members_of, wal};
use crate::error::{Error, Problem, Result};
use crate::file::content;
use crate::file::state::StatSignature;
use crate::key::Key;
use crate::store::mounted;
use crate::store::workers::Worker;
use crate::sys::dir::{Access, Dir};
use crate::sys::fd::Fd;
use crate::sys::lock;
use crate::sys::stat::Stat;

/// The bytes of a database that each reader locks. Whoever writes to the file in rollback mode, or
/// deletes the `-wal` and `-shm`, needs them alone.
const READERS: Range<i64> = 0x4000_0002..0x4000_0200;
/// The first two read marks in `-shm`. A checkpoint needs the first alone, and starting the log anew
/// needs the second.
const READ_MARKS: Range<i64> = 123..125;

const LOCK_TIMEOUT: Duration = Duration::from_secs(2);
const ATTEMPTS: usize = 4;

/// What the last attempt at a copy returned.
pub struct LastAttempt<T> {
    pub outcome: T,
    /// False if a writer kept the database locked, and wrote to it during every attempt.
    pub is_consistent: bool,
}

impl<T> LastAttempt<T> {
    pub fn or_refuse(self, worker: &Worker, database: &Key) -> Result<T> {
        if self.is_consistent {
            return Ok(self.outcome);
        }
        let predicate = "is a database that its writer keeps locked, so it can't be copied whole";
        let problem = Problem::about(&worker.path(database), predicate);
        Err(Error::Unsupported(problem.with_hint("stop the writer, or try again when it is idle")))
    }
}

/// Calls `copy`, which copies the database's file and then its logs to `draft` and beside it, until
/// what it copied is of one instant.
///
/// Under a reader's locks the file stands still and its log only grows, while writers in WAL mode go
/// on. That has two exceptions, and each can happen only once while the locks are held:
///
/// - A database that nobody has open has no `-shm` to lock, and a writer who comes meanwhile can
///   checkpoint. The lock on the file makes that writer's `-shm` stay, so the next attempt has it.
/// - A writer may have decided, before the locks, to start the log anew. It writes the header first.
pub fn copy_consistently<T>(
    worker: &Worker,
    database: &Key,
    draft: &Key,
    mut copy: impl FnMut() -> Result<T>,
) -> Result<LastAttempt<T>> {
    let (deadline, index) = (Instant::now() + LOCK_TIMEOUT, database.with_suffix(SHARED_MEMORY));
    let (mut readers, mut marks, mut attempt) = (None, None, 1);
    loop {
        for (locks, key, range) in
            [(&mut readers, database, READERS), (&mut marks, &index, READ_MARKS)]
        {
            if locks.as_ref().is_none_or(Vec::is_empty) {
                *locks = share(worker, key, range, deadline)?;
            }
        }
        let (before, header) = (written_files(worker, database)?, wal_header(worker, database)?);
        let outcome = copy()?;
        let was_locked = match (&readers, &marks) {
            (Some(_), Some(marks)) => !marks.is_empty() || !worker.exists(&index)?,
            _ => false,
        };
        let is_consistent = was_locked && header == wal_header(worker, database)?
            || stood_still(&before, &written_files(worker, database)?);
        if is_consistent || attempt == ATTEMPTS {
            return Ok(LastAttempt { outcome, is_consistent });
        }
        worker.remove(draft)?;
        super::companions_of(draft).iter().try_for_each(|companion| worker.remove(companion))?;
        attempt += 1;
    }
}

/// Copies a database's content to the new file `copy`.
pub fn copy_content(worker: &Worker, database: &Key, copy: &Key) -> Result<()> {
    let attempt = || {
        let (open, file) = (worker.open_present(database)?, worker.create(copy)?);
        let failed = worker.cannot("copy", database);
        content::duplicate(&open.file, &open.stat, &file, true).map_err(&failed)?;
        Logs::beside(worker, database, &open)?.map_or(Ok(()), |it| it.apply(&file).map_err(&failed))
    };
    copy_consistently(worker, database, copy, attempt)?.or_refuse(worker, database)
}

/// Locks `range` of a file for as long as the result lives, which is empty if there is no file.
/// `None` if a writer keeps it.
fn share(
    worker: &Worker,
    key: &Key,
    range: Range<i64>,
    deadline: Instant,
) -> Result<Option<Vec<Fd>>> {
    let Some(open) = worker.open(key)? else { return Ok(Some(Vec::new())) };
    let files: Vec<_> = [open.file].into_iter().chain(in_mounts(worker, key)).collect();
    for file in &files {
        while !lock::try_share(file, range.clone()).map_err(worker.cannot("lock", key))? {
            if Instant::now() > deadline {
                return Ok(None);
            }
            std::thread::sleep(Duration::from_micros(200));
        }
    }
    Ok(Some(files))
}

/// A mount has locks of its own. One that can't open the file has no users of it to wait for.
fn in_mounts(worker: &Worker, key: &Key) -> impl Iterator<Item = Fd> {
    let shown = worker.layout.may_be_mounted().then(|| mounted::shown(&worker.path(key)));
    shown.into_iter().flatten().filter_map(|path| {
        let dir = Dir::open(path.parent()?).ok()?;
        dir.open_file(path.file_name()?.as_encoded_bytes(), Access::Read).ok()
    })
}

fn wal_header(worker: &Worker, database: &Key) -> Result<Option<Vec<u8>>> {
    let [_, key] = logs_of(database);
    let header = worker.open(&key)?.map(|open| content::read(&open.file, 0..wal::HEADER));
    header.transpose().map_err(worker.cannot("read", &key))
}

fn written_files(worker: &Worker, database: &Key) -> Result<Vec<Option<Stat>>> {
    let [file, journal, wal, _] = members_of(database);
    [file, journal, wal].iter().map(|key| worker.stat(key)).collect()
}

/// Files that nobody wrote to are as a crash would have left them, which SQLite can recover.
fn stood_still(before: &[Option<Stat>], after: &[Option<Stat>]) -> bool {
    before.iter().zip(after).all(|pair| match pair {
        (Some(before), Some(after)) => StatSignature::of(before).proves_unchanged(after),
        (before, after) => before.is_none() && after.is_none(),
    })
}
