//! What a database's logs do to its file.
//!
//! SQLite can apply a log only by changing the files, which a fork or a comparison must not do. So
//! the logs are read here, by the formats in <https://sqlite.org/fileformat2.html>.

use std::collections::BTreeMap;
use std::io;
use std::os::unix::fs::FileExt;

use super::{has_magic, journal, logs_of, may_have_size, wal};
use crate::error::{Error, Problem, Result};
use crate::file::content::{self, Digest};
use crate::key::Key;
use crate::store::workers::{Open, Worker};
use crate::sys::fd::Fd;

/// The pages that one log has for its database.
pub(super) struct Pages {
    pub page_size: u64,
    /// From a page's offset in the database to its offset in the log.
    pub places: BTreeMap<u64, u64>,
    /// The size of the database once they are applied.
    pub database_size: u64,
}

/// Takes a log, and its database.
type Parser = fn(&Open, &Open) -> io::Result<Option<Pages>>;

struct Log {
    file: Fd,
    pages: Pages,
}

/// At least one log, in the order in which they apply.
pub struct Logs(Vec<Log>);

impl Logs {
    /// `None` if `open`, which is at `key`, is no database, or has no log that adds to it.
    pub fn beside(worker: &Worker, key: &Key, open: &Open) -> Result<Option<Self>> {
        match may_have_size(open.stat.size) {
            true => Self::at(worker, &logs_of(key), open),
            false => Ok(None),
        }
    }

    /// The same for logs that may lie elsewhere. `names` are as [`logs_of`] orders them.
    pub fn at(worker: &Worker, names: &[Key; 2], database: &Open) -> Result<Option<Self>> {
        let mut logs = Vec::new();
        let parsers: [Parser; 2] = [journal::parse, |log, _| wal::parse(log)];
        for (key, parse) in names.iter().zip(parsers) {
            let failed = worker.cannot("read", key);
            if worker.stat(key)?.is_none_or(|stat| stat.size == 0)
                || !has_magic(database).map_err(&failed)?
            {
                continue;
            }
            let Some(log) = worker.open(key)? else { continue };
            let Some(mut pages) = parse(&log, database).map_err(&failed)? else { continue };
            // SQLite's own test: one page, which holds its locks, is in neither file.
            if pages.database_size > database.stat.size + log.stat.size + (1 << 16) {
                let cause = "it is not the log of the database beside it";
                return Err(failed(io::Error::new(io::ErrorKind::InvalidData, cause))
                    .hinting("move it away, or put back the database that it belongs to"));
            }
            pages.places.split_off(&pages.database_size);
            logs.push(Log { file: log.file, pages });
        }
        Ok((!logs.is_empty()).then_some(Self(logs)))
    }

    /// The size of the database's content.
    pub fn size(&self) -> u64 {
        self.0.last().map_or(0, |log| log.pages.database_size)
    }

    /// Gives `file`, which has what the database's file has, the database's content.
    pub fn apply(&self, file: &Fd) -> io::Result<()> {
        for Log { file: log, pages } in &self.0 {
            for (&offset, &place) in &pages.places {
                file.write_all_at(&content::read(log, place..place + pages.page_size)?, offset)?;
            }
            file.set_len(pages.database_size)?;
        }
        Ok(())
    }

    pub fn digest(&self, database: &Open) -> io::Result<Digest> {
        Digest::of_blocks(self.size(), |offset, block| self.read(database, offset, block))
    }

    /// Fills `bytes` with the database's content from `offset`. Both are multiples of a page.
    pub fn read(&self, database: &Open, offset: u64, bytes: &mut [u8]) -> io::Result<()> {
        database.file.read_padded(bytes, offset)?;
        let end = offset + bytes.len() as u64;
        for Log { file, pages } in &self.0 {
            for (&page, &place) in pages.places.range(offset..end) {
                let page = page - offset..(page + pages.page_size).min(end) - offset;
                file.read_padded(&mut bytes[page.start as usize..page.end as usize], place)?;
            }
            bytes[(pages.database_size.clamp(offset, end) - offset) as usize..].fill(0);
        }
        Ok(())
    }
}

/// Whether `error` says that a log can't be that of the database beside it.
pub fn is_wrong_log(error: &Error) -> bool {
    let cause = error.problem().and_then(Problem::io_error);
    cause.is_some_and(|cause| cause.kind() == io::ErrorKind::InvalidData)
}

/// Both formats keep their numbers as big-endian words.
pub(super) fn word(bytes: &[u8], offset: usize) -> u32 {
    bytes[offset..].first_chunk().map_or(0, |word| u32::from_be_bytes(*word))
}

pub(super) fn is_page_size(size: u64) -> bool {
    size.is_power_of_two() && (512..=65536).contains(&size)
}
