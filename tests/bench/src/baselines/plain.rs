//! The plain protocol: the obvious way to fork and commit a file, with a journal in SQLite.

use std::fs::{self, File};
use std::io;
use std::os::fd::AsRawFd;
use std::path::{Path, PathBuf};
use std::time::Duration;

use rusqlite::Connection;
use rustix::fs::{FlockOperation, flock};

use super::exchange;
use crate::Result;
use crate::files::Files;
use crate::site::Site;

/// Its cost for a file does not depend on their number, so a sample stands for any size.
pub const SAMPLE: usize = 100;

const SCHEMA: &str = "
    PRAGMA journal_mode = WAL;
    PRAGMA synchronous = FULL;
    CREATE TABLE forks (id INTEGER PRIMARY KEY, base TEXT NOT NULL, state TEXT NOT NULL);";

pub struct Plain {
    files: Files,
    forks: PathBuf,
    journal: Connection,
}

impl Plain {
    pub fn new(site: &Site) -> Result<Self> {
        let files = site.files("plain", SAMPLE)?;
        let forks = files.dir.join("forks");
        fs::create_dir(&forks)?;
        let journal = Connection::open(files.dir.join("journal.db"))?;
        journal.execute_batch(SCHEMA)?;
        Ok(Self { files, forks, journal })
    }

    /// Forks, edits and commits the sample, file by file. Time for one file.
    pub fn round(&self, site: &Site) -> Result<Duration> {
        let content = self.files.next_content();
        let cycle = |base: &PathBuf| self.cycle(base, &content);
        let time = site.time(|| self.files.paths.iter().try_for_each(cycle))?;
        self.files.verify(&content)?;
        Ok(time / self.files.count())
    }

    fn cycle(&self, base: &Path, content: &str) -> Result<()> {
        let fork = self.forks.join(base.file_name().ok_or("a base without a name")?);
        fs::copy(base, &fork)?;
        let insert = "INSERT INTO forks (base, state) VALUES (?, 'forked')";
        let id = self.journal.prepare_cached(insert)?.insert([base.to_str()])?;
        fs::write(&fork, content)?;
        self.record(id, "committing")?;
        let claim = claim(base)?;
        exchange(&fork, base)?;
        drop(claim);
        self.record(id, "committed")?;
        Ok(fs::remove_file(&fork)?)
    }

    fn record(&self, id: i64, state: &str) -> Result<()> {
        let update = "UPDATE forks SET state = ? WHERE id = ?";
        self.journal.prepare_cached(update)?.execute((state, id))?;
        Ok(self.journal.query_row("PRAGMA wal_checkpoint(FULL)", [], |_| Ok(()))?)
    }
}

#[expect(unsafe_code, reason = "neither nix nor rustix wraps F_SETLEASE")]
fn claim(base: &Path) -> Result<File> {
    let file = File::open(base)?;
    flock(&file, FlockOperation::NonBlockingLockExclusive)?;
    // SAFETY: the descriptor is open, and F_SETLEASE takes an integer and touches no memory.
    if unsafe { libc::fcntl(file.as_raw_fd(), libc::F_SETLEASE, libc::F_WRLCK) } == -1 {
        return Err(io::Error::last_os_error().into());
    }
    Ok(file)
}
