//! SQLite databases, whose files make sense only together.

use std::io;
use std::time::{Duration, Instant};

use super::Relative;
use crate::error::Result;
use crate::file::content;
use crate::store::crew::{Open, Worker};
use crate::store::key::Key;
use crate::store::mounted;
use crate::sys::dir::{Access, Dir};
use crate::sys::fd::Fd;
use crate::sys::lock;

const MAGIC: &[u8] = b"SQLite format 3\0";
const SMALLEST_PAGE: u64 = 512;

pub const SHARED_MEMORY: &str = "-shm";
pub const COMPANIONS: [&str; 3] = ["-wal", "-journal", SHARED_MEMORY];

/// The bytes of a database that each reader locks. Whoever writes to the file needs them alone.
const READERS: std::ops::Range<i64> = 0x4000_0002..0x4000_0200;
/// The first two read marks in `-shm`. A checkpoint needs the first alone, and starting the log anew
/// needs the second.
const READ_MARKS: std::ops::Range<i64> = 123..125;

const PATIENCE: Duration = Duration::from_secs(2);

/// The database that `path` would be a companion of, by its name.
pub fn database_of(path: &Relative) -> Option<Relative> {
    let stem =
        COMPANIONS.iter().find_map(|suffix| path.as_bytes().strip_suffix(suffix.as_bytes()))?;
    (!stem.is_empty() && !stem.ends_with(b"/")).then(|| Key::new(stem))
}

pub fn has_magic(Open { file, stat }: &Open) -> io::Result<bool> {
    Ok(stat.size > 0
        && stat.size.is_multiple_of(SMALLEST_PAGE)
        && content::read(file, 0..MAGIC.len() as u64)? == MAGIC)
}

pub fn is_database(worker: &Worker, key: &Key) -> Result<bool> {
    worker.open(key)?.map_or(Ok(false), |open| has_magic(&open).map_err(worker.cannot("read", key)))
}

/// Takes the locks of a reader, until the result is dropped. Meanwhile the database's file stands
/// still and its log only grows, so a copy of the one and then the other is consistent. Writers in WAL
/// mode go on. `None` if a writer keeps the locks.
pub fn hold_still(worker: &Worker, key: &Key) -> Result<Option<Vec<Fd>>> {
    let (start, mut held) = (Instant::now(), Vec::new());
    for (key, range) in [(key.clone(), READERS), (key.with_suffix(SHARED_MEMORY), READ_MARKS)] {
        let Some(open) = worker.open(&key)? else { continue };
        for file in [open.file].into_iter().chain(in_mounts(worker, &key)) {
            while !lock::try_share(&file, range.clone()).map_err(worker.cannot("lock", &key))? {
                if start.elapsed() > PATIENCE {
                    return Ok(None);
                }
                std::thread::sleep(Duration::from_micros(200));
            }
            held.push(file);
        }
    }
    Ok(Some(held))
}

/// A mount has locks of its own. One that can't open the file has no users of it to wait for.
fn in_mounts(worker: &Worker, key: &Key) -> impl Iterator<Item = Fd> {
    let shown = worker.layout.may_be_mounted().then(|| mounted::shown(&worker.path(key)));
    shown.into_iter().flatten().filter_map(|path| {
        let dir = Dir::open(path.parent()?).ok()?;
        dir.open_file(path.file_name()?.as_encoded_bytes(), Access::Read).ok()
    })
}
