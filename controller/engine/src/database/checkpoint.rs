//! Making a database one file, as SQLite does when its last connection closes.

use std::ops::Range;

use super::{Logs, companions_beside, has_magic};
use crate::error::Result;
use crate::fault::Step;
use crate::key::Key;
use crate::store::workers::{Found, Worker};
use crate::sys::dir::{Access, Dir};
use crate::sys::{ABSENT, Errno, lock, unless};

/// All the bytes that SQLite locks in a database. Holding them alone is its exclusive lock.
const EXCLUSIVE: Range<i64> = 0x4000_0000..0x4000_0200;

/// Writes a database's logs into its file, and deletes its companions. Its content stays the same at
/// every instant: the logs go only once the file is durable, and applying one twice does no harm.
///
/// False if `key` is no database with companions, is in use, or can't be written to.
pub fn checkpoint(worker: &Worker, key: &Key) -> Result<bool> {
    let (failed, not_writable) = (worker.cannot("checkpoint", key), [Errno::ACCESS, Errno::PERM]);
    if companions_beside(worker, key)?.is_empty() {
        return Ok(false);
    }
    let claimed = match worker.claim(key, worker.stat(key)?, Access::ReadWrite) {
        Err(error) if error.has_errno(&not_writable) => return Ok(false),
        claimed => claimed?,
    };
    let Found::File(open) = &claimed.found else { return Ok(false) };
    // Only a file's owner gets a lease. SQLite's own lock keeps its clients out in any case.
    if claimed.in_use()
        || !has_magic(open).map_err(&failed)?
        || !lock::try_lock(&open.file, EXCLUSIVE).map_err(&failed)?
    {
        return Ok(false);
    }
    if let Some(logs) = Logs::beside(worker, key, open)? {
        logs.apply(&open.file).map_err(&failed)?;
        worker.layout.durable.then(|| open.file.sync_all()).transpose().map_err(&failed)?;
    }
    for companion in companions_beside(worker, key)? {
        let removed = Step::Stage.pass().and_then(|()| worker.at(&companion, Dir::remove_file));
        unless(ABSENT, removed).map_err(worker.cannot("remove", &companion))?;
    }
    // A log that came back after a power cut could meet another database.
    worker.flush_dir(&key.parent()).map(|()| true)
}
