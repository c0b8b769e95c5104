//! SQLite databases. A database and its *companions*, the files that SQLite keeps beside it, are one
//! thing, and this module is the only one that knows their names, locks and formats.
//!
//! | companion | holds |
//! |---|---|
//! | `-wal` | transactions that are committed, and not yet in the database's file |
//! | `-journal` | the former pages of a transaction that did not finish |
//! | `-shm` | an index of the `-wal`, which SQLite makes again when it needs one |
//!
//! The first two are its *logs*. A database's *content* is its file with the logs applied: what the
//! file would hold once SQLite had opened and closed it. Forks and commits compare that. So a
//! database that was only read has not changed, although reading it can rewrite all of its files.

mod checkpoint;
mod journal;
mod logs;
mod reader;
mod wal;

use std::io;

pub use self::checkpoint::checkpoint;
pub use self::logs::{Logs, is_wrong_log};
pub use self::reader::{copy_consistently, copy_content};
use crate::error::Result;
use crate::file::content;
use crate::file::state::{Kind, ObservedFile, StatSignature, State};
use crate::key::Key;
use crate::store::resolver::PathResolver;
use crate::store::workers::{Open, Worker};

const MAGIC: &[u8] = b"SQLite format 3\0";
const SMALLEST_PAGE: u64 = 512;

/// In the order in which SQLite applies them.
const LOGS: [&str; 2] = ["-journal", "-wal"];
const SHARED_MEMORY: &str = "-shm";

/// The database that `path` would be a companion of, by its name.
pub fn database_of(path: &Key) -> Option<Key> {
    let mut suffixes = LOGS.into_iter().chain([SHARED_MEMORY]);
    let stem = suffixes.find_map(|suffix| path.as_bytes().strip_suffix(suffix.as_bytes()))?;
    (!stem.is_empty() && !stem.ends_with(b"/")).then(|| Key::new(stem))
}

/// Whether `path` has the name of a `-shm` file.
pub fn is_shared_memory(path: &Key) -> bool {
    path.as_bytes().ends_with(SHARED_MEMORY.as_bytes())
}

pub fn logs_of(database: &Key) -> [Key; 2] {
    LOGS.map(|suffix| database.with_suffix(suffix))
}

pub fn companions_of(database: &Key) -> [Key; 3] {
    let [journal, wal] = logs_of(database);
    [journal, wal, database.with_suffix(SHARED_MEMORY)]
}

/// Every name of the database that `path` would be, or be a companion of. The database is first.
pub fn members_of(path: &Key) -> [Key; 4] {
    let database = database_of(path).unwrap_or_else(|| path.clone());
    let [journal, wal, index] = companions_of(&database);
    [database, journal, wal, index]
}

/// A database is a whole number of pages, which rules out most files without a system call.
pub fn may_have_size(size: u64) -> bool {
    size > 0 && size.is_multiple_of(SMALLEST_PAGE)
}

pub fn may_have_state(state: &State) -> bool {
    state.kind == Kind::File && may_have_size(state.size)
}

pub fn has_magic(Open { file, stat }: &Open) -> io::Result<bool> {
    Ok(may_have_size(stat.size) && content::read(file, 0..MAGIC.len() as u64)? == MAGIC)
}

pub fn is_database(worker: &Worker, key: &Key) -> Result<bool> {
    worker.open(key)?.map_or(Ok(false), |open| has_magic(&open).map_err(worker.cannot("read", key)))
}

/// Whether `key` is a file that starts as SQLite's companions do. SQLite also leaves them empty, or
/// with a header of zeros. Anything else only has the name of one.
pub fn looks_like_a_companion(worker: &Worker, key: &Key) -> Result<bool> {
    /// The first word of a `-shm`, in the byte order of its host.
    const SHARED_MEMORY_VERSION: u32 = 3_007_000;
    let Some(open) = worker.open(key)? else { return Ok(false) };
    let start = content::read(&open.file, 0..4).map_err(worker.cannot("read", key))?;
    let word = logs::word(&start, 0);
    Ok(word == 0
        || word & !1 == wal::MAGIC
        || journal::MAGIC.starts_with(&start)
        || [word, word.swap_bytes()].contains(&SHARED_MEMORY_VERSION))
}

/// Whether `key` is a companion of a database that is there, or the free name of one.
pub fn names_a_companion(worker: &Worker, key: &Key) -> Result<bool> {
    let Some(owner) = database_of(key) else { return Ok(false) };
    Ok(is_database(worker, &owner)?
        && (!worker.exists(key)? || looks_like_a_companion(worker, key)?))
}

/// Whether anything has the name of a companion of `database`. It needs no worker.
pub fn may_have_companions(resolver: &PathResolver, database: &Key) -> Result<bool> {
    let found = companions_of(database).map(|name| resolver.exists(&name));
    Ok(found.into_iter().collect::<Result<Vec<_>>>()?.contains(&true))
}

/// The companions that are beside `database`.
pub fn companions_beside(worker: &Worker, database: &Key) -> Result<Vec<Key>> {
    let mut found = Vec::new();
    for name in companions_of(database) {
        found.extend(looks_like_a_companion(worker, &name)?.then_some(name));
    }
    Ok(found)
}

pub fn is_written_log(worker: &Worker, log: &Key) -> Result<bool> {
    Ok(worker.stat(log)?.is_some_and(|stat| stat.size > 0) && looks_like_a_companion(worker, log)?)
}

/// The logs beside `database` that are not empty.
pub fn written_logs(worker: &Worker, database: &Key) -> Result<Vec<Key>> {
    let mut found = Vec::new();
    for log in logs_of(database) {
        found.extend(is_written_log(worker, &log)?.then_some(log));
    }
    Ok(found)
}

/// `file`, which is how `open` was seen, with the database's content in place of the file's own.
/// `None` if `key` is no database, or has no log that adds to it.
pub fn content_of(
    worker: &Worker,
    key: &Key,
    open: &Open,
    file: &ObservedFile,
) -> Result<Option<ObservedFile>> {
    let Some(logs) = Logs::beside(worker, key, open)? else { return Ok(None) };
    let digest = logs.digest(open).map_err(worker.cannot("read", key))?;
    let state = State { size: logs.size(), digest, ..file.state.clone() };
    // The file's stamp says nothing of its logs.
    let mut stamp = StatSignature::default();
    stamp.mtime = file.stamp.mtime;
    Ok(Some(ObservedFile { stamp, state }))
}

/// The state of whatever is at `key`; of a database, with its content.
pub fn look(worker: &Worker, key: &Key) -> Result<Option<ObservedFile>> {
    let Some(open) = worker.open(key)? else { return worker.look_any(key, None) };
    let file =
        ObservedFile::of(&open.file, &open.stat, None).map_err(worker.cannot("read", key))?;
    Ok(Some(content_of(worker, key, &open, &file)?.unwrap_or(file)))
}
