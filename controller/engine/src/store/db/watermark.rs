//! Noticing that the registry has gone back in time.
//!
//! Its latest writes are only in SQLite's log. Without that file it is a sound database that knows
//! nothing of them, and recovery and collection would delete what they recorded. So the registry counts
//! its durable writes, and `registry.count` has the count too, which is written afterwards and never
//! flushed. It can fall behind, but is ahead only if writes have been lost.
//!
//! ```text
//! the count after a flushed write (4 bytes) | after one with --no-sync (4) | the boot of that one
//! ```

use std::fs::File;
use std::io::{self, Read};
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::PathBuf;

use super::{Db, Sql, Tables, damaged};
use crate::error::{Context, Result};
use crate::sys::{ABSENT, process, unless};

pub const WATERMARK: &str = "./registry.count";

/// A field of SQLite's header that is the application's own.
const COUNT: &str = "application_id";

const FLAGS: i32 = libc::O_NOFOLLOW | libc::O_NONBLOCK;

impl Tables<'_> {
    fn count(&self) -> Sql<i32> {
        self.0.pragma_query_value(None, COUNT, |row| row.get(0))
    }

    /// Returns the new count.
    pub(super) fn count_write(&self) -> Sql<i32> {
        let count = self.count()?.saturating_add(1);
        self.0.pragma_update(None, COUNT, count).map(|()| count)
    }
}

impl Db {
    fn watermark(&self) -> PathBuf {
        self.home.registry.with_extension("count")
    }

    /// For a write that has been committed.
    pub(super) fn raise_watermark(&self, count: i32) -> io::Result<()> {
        let mut options = File::options();
        options.write(true).create(true).truncate(false).mode(0o600).custom_flags(FLAGS);
        let (file, count) = (options.open(self.watermark())?, count.to_le_bytes());
        match self.durable {
            true => file.write_all_at(&count, 0),
            // A power cut may take that write away, and is no damage.
            false => file.write_all_at(&[&count, process::boot_id().as_bytes()].concat(), 4),
        }
    }

    fn read_watermark(&self) -> io::Result<i32> {
        let mut bytes = Vec::new();
        let opened = File::options().read(true).custom_flags(FLAGS).open(self.watermark());
        unless(ABSENT, opened)?.map(|file| file.take(64).read_to_end(&mut bytes)).transpose()?;
        let count_at = |start: usize| {
            let field = bytes.get(start..).and_then(<[u8]>::first_chunk);
            field.map_or(0, |field| i32::from_le_bytes(*field))
        };
        let is_this_boot = bytes.get(8..).is_some_and(|it| it == process::boot_id().as_bytes());
        Ok(count_at(0).max(if is_this_boot { count_at(4) } else { 0 }))
    }

    /// Fails if writes that had been made are missing.
    pub fn verify_complete(&self) -> Result<()> {
        // In this order, since other processes raise both.
        let watermark = self.read_watermark().cannot("read", &self.path.with_extension("count"))?;
        if watermark <= self.read(|tables| tables.count())? {
            return Ok(());
        }
        let predicate = "is damaged: it lacks its latest writes, as when registry.db-wal is lost";
        Err(damaged(&self.path, predicate))
    }
}
