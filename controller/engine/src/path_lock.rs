//! A lock that programs hold, shared, to keep commits out of what they are reading.

use std::path::Path;
use std::time::{Duration, Instant};

use crate::error::{Busy, BusyReason, Error, Problem, Result};
use crate::store::Store;
use crate::store::db::Durability;
use crate::store::normalize::PathNormalizer;
use crate::store::operation::Lock;

const COMMIT_TIMEOUT: Duration = Duration::from_secs(45);

/// Keeps commits, undos, resets and discards out of a path until it is dropped, or its process ends.
#[must_use]
#[derive(Debug)]
pub struct PathLock {
    _alive: Lock,
}

pub fn lock(store: &Store, path: &Path) -> Result<PathLock> {
    let path = PathNormalizer::default().followed(path)?;
    if !path.exists() {
        return Err(Error::NotFound(
            Problem::about(&path, "does not exist").with_hint("check the path"),
        ));
    }
    let (key, operation, start) = (store.layout.key(&path), store.begin()?, Instant::now());
    // The row goes in first, so that no new commit starts while those under way end.
    store.db.write(Durability::Eventually, |tables| tables.add_hold(operation.id, &key, true))?;
    while store.db.read(|tables| tables.claims())?.reason(&key) == Some(BusyReason::Claimed) {
        if start.elapsed() > COMMIT_TIMEOUT {
            return Err(store.refuse(vec![Busy::new(path, BusyReason::Claimed)]));
        }
        std::thread::sleep(Duration::from_millis(10));
    }
    Ok(PathLock { _alive: operation.into_lock() })
}
