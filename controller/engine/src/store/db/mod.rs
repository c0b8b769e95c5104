//! The registry: SQLite in WAL mode. All SQL lives in this folder.
//!
//! No transaction waits for anything but SQLite, so a stopped operation blocks no other.

mod column;
mod forks;
mod garbage;
mod holds;
mod journal;
mod room;
pub mod templates;
mod versions;
mod watermark;

use std::cell::Cell;
use std::os::fd::{AsFd, OwnedFd};
use std::path::{Path, PathBuf};
use std::time::Duration;

use rusqlite::config::DbConfig;
use rusqlite::{Connection, ErrorCode, OpenFlags, OptionalExtension, Params, Row, ffi};

use self::room::Room;
pub use self::watermark::WATERMARK;
use super::create::too_new;
use super::layout::{FORMAT, Layout, REGISTRY};
use super::record::VersionRecord;
use crate::error::{Context, Error, Problem, Result};
use crate::key::Key;
use crate::sys::dir::is_mounted_read_only;
use crate::sys::stat::Stat;
use crate::sys::{ABSENT, Errno, beneath, unless};

pub type Sql<T> = rusqlite::Result<T>;

/// On every error that means damage, and on no other.
pub const REBUILD_HINT: &str = "`forkfs recover` rebuilds it, and deletes no fork's data";

/// The first process to open the registry reads the whole log, so it is emptied past this size.
const LONGEST_IDLE_LOG: u64 = 256 << 10;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Durability {
    /// On disk when the call returns, and so is every earlier write.
    Now,
    /// A power cut may take it away, together with every later write.
    Eventually,
}

pub struct Db {
    connection: Connection,
    /// It must outlast the connection.
    home: Home,
    path: PathBuf,
    room: Room,
    inode: Stat,
    durable: bool,
    synchronous: Cell<&'static str>,
}

/// The store's directory. SQLite opens its files by path and at times of its own, so the path that it
/// gets leads through this descriptor.
struct Home {
    _dir: OwnedFd,
    registry: PathBuf,
}

impl Home {
    fn open(layout: &Layout) -> Result<Self> {
        let dir = layout.open_store().and_then(|dir| dir.as_fd().try_clone_to_owned());
        let dir = dir.cannot("open", &layout.dir)?;
        // Without `/proc` there is only the store's own path.
        let way = Some(beneath::path_to(&dir)).filter(|way| way.exists());
        Ok(Self { registry: way.as_ref().unwrap_or(&layout.dir).join(REGISTRY), _dir: dir })
    }
}

/// The queries, within one transaction.
pub struct Tables<'a>(&'a Connection);

impl Db {
    /// Makes the tables unless they are there. The caller keeps other creators out.
    pub fn create(layout: &Layout) -> Result<()> {
        let path = layout.path(&Key::new(REGISTRY));
        Room::of(layout).check()?;
        let home = Home::open(layout)?;
        let made = (|| {
            let connection = connect(&home, OpenFlags::SQLITE_OPEN_CREATE)?;
            let format = format_of(&connection)?;
            if format == 0 {
                let synchronous = if layout.durable { "FULL" } else { "OFF" };
                connection.execute_batch(&format!(
                    "PRAGMA synchronous = {synchronous}; PRAGMA page_size = 2048;
                     PRAGMA journal_mode = MEMORY; PRAGMA journal_mode = WAL;
                     BEGIN IMMEDIATE; {} PRAGMA user_version = {FORMAT}; COMMIT;
                     PRAGMA wal_checkpoint(TRUNCATE);",
                    include_str!("schema.sql")
                ))?;
            }
            Ok(format)
        })();
        match made.map_err(|cause| translate(&path, cause))? {
            format if format > FORMAT => Err(too_new(&layout.dir, format)),
            _ => Ok(()),
        }
    }

    pub fn open(layout: &Layout) -> Result<Self> {
        let path = layout.path(&Key::new(REGISTRY));
        let (room, home) = (Room::of(layout), Home::open(layout)?);
        let inode = unless(ABSENT, Stat::of_path(&home.registry)).cannot("open", &path)?;
        let inode = inode.filter(|inode| inode.is_file() && inode.size > 0);
        let inode = inode.ok_or_else(|| damaged(&path, "is missing or empty"))?;
        let (connection, format) = room.with_reserve(|| {
            room.check()?;
            let connection =
                connect(&home, OpenFlags::empty()).map_err(|cause| translate(&path, cause))?;
            let format = format_of(&connection).map_err(|cause| translate(&path, cause))?;
            Ok((connection, format))
        })?;
        let (durable, synchronous) = (layout.durable, Cell::new(""));
        match format {
            FORMAT => Ok(Self { connection, home, path, room, inode, durable, synchronous }),
            0 => Err(damaged(&path, "is damaged: it has no tables")),
            newer => Err(too_new(&layout.dir, newer)),
        }
    }

    /// SQLite would go on writing to a file that was deleted or replaced, and nobody would see it.
    pub fn verify_in_place(&self) -> Result<()> {
        if Stat::of_path(&self.path).is_ok_and(|now| now.same_inode(&self.inode)) {
            return Ok(());
        }
        let problem =
            Problem::about(&self.path, "was moved, replaced or deleted while it was open");
        Err(Error::Store(problem.with_hint("open the store again")))
    }

    pub fn read<T>(&self, queries: impl FnOnce(&Tables) -> Sql<T>) -> Result<T> {
        self.room.with_reserve(|| self.room.check())?;
        self.transact("BEGIN", queries)
    }

    pub fn write<T>(
        &self,
        durability: Durability,
        queries: impl FnOnce(&Tables) -> Sql<T>,
    ) -> Result<T> {
        self.room.check()?;
        self.set_synchronous(durability).map_err(|cause| translate(&self.path, cause))?;
        let (value, count) = self.transact("BEGIN IMMEDIATE", |tables| {
            let value = queries(tables)?;
            Ok((value, (durability == Durability::Now).then(|| tables.count_write()).transpose()?))
        })?;
        // The write has been made, whatever becomes of this. A watermark that lags does no harm.
        if let Some(count) = count {
            self.raise_watermark(count).ok();
        }
        Ok(value)
    }

    /// A write on the way to freeing space, or to undoing a failure. It may spend the reserve.
    pub fn write_urgently<T>(
        &self,
        durability: Durability,
        queries: impl Fn(&Tables) -> Sql<T>,
    ) -> Result<T> {
        self.room.with_reserve(|| self.write(durability, &queries))
    }

    fn set_synchronous(&self, durability: Durability) -> Sql<()> {
        let level = match durability {
            _ if !self.durable => "OFF",
            Durability::Now => "FULL",
            Durability::Eventually => "NORMAL",
        };
        if self.synchronous.get() != level {
            self.connection.pragma_update(None, "synchronous", level)?;
            self.synchronous.set(level);
        }
        Ok(())
    }

    fn transact<T>(&self, begin: &str, queries: impl FnOnce(&Tables) -> Sql<T>) -> Result<T> {
        let tables = Tables(&self.connection);
        let outcome = tables.run(begin, []).and_then(|_| queries(&tables));
        let outcome = outcome.and_then(|value| tables.run("COMMIT", []).map(|_| value));
        if !self.connection.is_autocommit() {
            tables.run("ROLLBACK", []).map_err(|cause| translate(&self.path, cause))?;
        }
        outcome.map_err(|cause| translate(&self.path, cause))
    }

    /// What SQLite finds wrong with the file. A record that can't be decoded is an error.
    pub fn damage(&self) -> Result<Vec<String>> {
        let lines =
            self.read(|tables| tables.all("PRAGMA integrity_check", [], |row| row.get(0)))?;
        self.read(|tables| {
            tables.decode_forks()?;
            tables.decode_journal()?;
            tables.decode_versions()
        })?;
        Ok(lines.into_iter().filter(|line: &String| line != "ok").collect())
    }

    /// A write whose flush failed can lie in the log unseen, and come back after a crash. This
    /// writes over it, and must come before anything is undone on the ground that it failed.
    pub fn overrule_failed_write(&self) -> Result<()> {
        self.write_urgently(Durability::Now, |tables| {
            tables.0.pragma_update(None, "user_version", FORMAT)
        })
    }

    pub fn salvage(&self) -> (Vec<VersionRecord>, Vec<(Key, u32)>) {
        Tables(&self.connection).salvage_history()
    }

    /// Moves the log into the registry and empties it, unless another process is using it.
    pub fn shrink_log(&self) -> Result<()> {
        self.room.check()?;
        let shrunk = self.set_synchronous(Durability::Now).and_then(|()| {
            IMPATIENT.set(true);
            let checkpoint = self.connection.execute_batch("PRAGMA wal_checkpoint(TRUNCATE)");
            IMPATIENT.set(false);
            checkpoint
        });
        shrunk.map_err(|cause| translate(&self.path, cause))
    }
}

impl Drop for Db {
    fn drop(&mut self) {
        let log = self.home.registry.with_extension("db-wal");
        let wrote = !self.synchronous.get().is_empty();
        if wrote && Stat::of_path(&log).is_ok_and(|log| log.size > LONGEST_IDLE_LOG) {
            // If this fails the log stays whole, and the next writer tries again.
            self.shrink_log().ok();
        }
    }
}

fn connect(home: &Home, extra: OpenFlags) -> Sql<Connection> {
    let flags = OpenFlags::SQLITE_OPEN_READ_WRITE | OpenFlags::SQLITE_OPEN_NO_MUTEX | extra;
    let mut connection = match beneath::sqlite_vfs() {
        Some(vfs) => Connection::open_with_flags_and_vfs(&home.registry, flags, vfs),
        None => Connection::open_with_flags(&home.registry, flags),
    }?;
    // Otherwise every command would end with flushes, even one that only read or refused.
    connection.set_db_config(DbConfig::SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, true)?;
    connection.busy_handler(Some(wait_for_writer))?;
    connection.set_prepared_statement_cache_capacity(64);
    Ok(connection)
}

fn format_of(connection: &Connection) -> Sql<u32> {
    connection.pragma_query_value(None, "user_version", |row| row.get(0))
}

thread_local! {
    /// Set while this thread does something that is not worth waiting for.
    static IMPATIENT: Cell<bool> = const { Cell::new(false) };
}

/// Waits about 30 s in all. SQLite's own pauses grow to 100 ms, which starves whoever came first.
fn wait_for_writer(attempts: i32) -> bool {
    if IMPATIENT.get() {
        return false;
    }
    let longest = if attempts < 10 { 300 } else { 4000 };
    std::thread::sleep(Duration::from_micros(fastrand::u64(50..longest)));
    attempts < 15_000
}

fn damaged(path: &Path, predicate: &str) -> Error {
    Error::Store(Problem::about(path, predicate).with_hint(REBUILD_HINT))
}

fn translate(path: &Path, cause: rusqlite::Error) -> Error {
    let Some(failure) = cause.sqlite_error() else {
        return damaged(path, &format!("is damaged: {cause}"));
    };
    let errno = match failure.code {
        ErrorCode::DiskFull => Errno::NOSPC,
        ErrorCode::SystemIoFailure if failure.extended_code.get() == ffi::SQLITE_IOERR_SHMSIZE => {
            Errno::NOSPC
        }
        ErrorCode::SystemIoFailure => Errno::IO,
        ErrorCode::ReadOnly | ErrorCode::CannotOpen if is_mounted_read_only(path) => Errno::ROFS,
        ErrorCode::ReadOnly | ErrorCode::PermissionDenied => Errno::ACCESS,
        ErrorCode::DatabaseBusy | ErrorCode::FileLockingProtocolFailed => Errno::BUSY,
        ErrorCode::OutOfMemory => Errno::NOMEM,
        ErrorCode::CannotOpen => {
            let hint = "check the store's permissions, the free space, and the descriptor limit";
            return Error::io("open", path, std::io::Error::other(cause)).hinting(hint);
        }
        _ => return damaged(path, &format!("is damaged: {cause}")),
    };
    Error::io("use", path, errno.into())
}

impl Tables<'_> {
    fn run(&self, sql: &str, params: impl Params) -> Sql<usize> {
        self.0.prepare_cached(sql)?.execute(params)
    }

    fn one<T>(&self, sql: &str, params: impl Params, decode: fn(&Row) -> Sql<T>) -> Sql<Option<T>> {
        self.0.prepare_cached(sql)?.query_row(params, decode).optional()
    }

    fn any(&self, sql: &str, params: impl Params) -> Sql<bool> {
        self.0.prepare_cached(sql)?.exists(params)
    }

    fn all<T>(&self, sql: &str, params: impl Params, decode: fn(&Row) -> Sql<T>) -> Sql<Vec<T>> {
        self.0.prepare_cached(sql)?.query_map(params, decode)?.collect()
    }

    fn decode_all<T>(&self, sql: &str, decode: fn(&Row) -> Sql<T>) -> Sql<()> {
        self.0.prepare(sql)?.query_map([], decode)?.try_for_each(|row| row.map(drop))
    }

    /// The rows that can be read before the first error.
    fn salvage<T>(&self, sql: &str, decode: fn(&Row) -> Sql<T>) -> Vec<T> {
        let Ok(mut statement) = self.0.prepare(sql) else { return Vec::new() };
        let rows = statement.query_map([], decode);
        rows.map_or_else(|_| Vec::new(), |rows| rows.map_while(Sql::ok).collect())
    }
}
