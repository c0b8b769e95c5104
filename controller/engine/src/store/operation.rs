//! Liveness. An operation is alive exactly while it holds the lock on its byte of `locks`.

use std::collections::BTreeSet;
use std::fs::File;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::time::{Duration, Instant};

use super::Store;
use super::create::open_locks;
use super::db::Durability;
use super::layout::{LOCKS, OperationId, WORK};
use crate::error::{Context, Result};
use crate::key::Key;
use crate::sys::dir::Dir;
use crate::sys::{Errno, lock, unless};

/// No operation id is this small, which leaves these bytes free.
const COLLECTOR: Range<i64> = 0..1;
const JANITOR: Range<i64> = 1..2;
const LAYERS: Range<i64> = 2..3;
const FREEZER: Range<i64> = 3..4;
const FORKING: Range<i64> = 4..5;

/// How long a commit waits for a fork, whose process may be stopped.
const FORK_TIMEOUT: Duration = Duration::from_secs(20);

/// Each lock has a descriptor of its own. One that lasted as long as the registry would be shared with
/// every child that the caller has forked, which would keep a dead operation alive.
#[derive(Debug)]
pub struct Lock {
    file: File,
    range: Range<i64>,
}

impl Drop for Lock {
    fn drop(&mut self) {
        // Closing does it too, but not while a child that is about to exec has the descriptor.
        lock::unlock(&self.file, self.range.clone()).ok();
    }
}

pub struct Operation<'s> {
    pub id: OperationId,
    store: &'s Store,
    lock: Lock,
}

impl Store {
    fn try_lock(&self, range: Range<i64>) -> Result<Option<Lock>> {
        let file = open_locks(&self.layout)?;
        let taken = lock::try_lock(&file, range.clone());
        let taken = taken.cannot("lock", &self.layout.path(&Key::new(LOCKS)))?;
        Ok(taken.then(|| Lock { file, range }))
    }

    pub fn begin(&self) -> Result<Operation<'_>> {
        // A fresh operation id is taken only by chance, or by a rebuild, which takes them all.
        for _ in 0..4 {
            if let Some(operation) = self.adopt(OperationId::fresh())? {
                return Ok(operation);
            }
        }
        Err(self.claimed())
    }

    /// Takes over an operation, unless it is alive.
    pub fn adopt(&self, operation_id: OperationId) -> Result<Option<Operation<'_>>> {
        Ok(self.try_lock(operation_id.0..operation_id.0.saturating_add(1))?.map(|lock| Operation {
            id: operation_id,
            store: self,
            lock,
        }))
    }

    /// The operations that have a marker, alive or not.
    pub fn marked(&self) -> Result<BTreeSet<OperationId>> {
        let markers = self.resolver().list(&Key::new(WORK))?;
        Ok(markers.iter().filter_map(|marker| OperationId::of_name(marker.split().1)).collect())
    }

    /// Notes that a commit starts an attempt, and returns a test of whether another has started one
    /// since. It only guides retries, so an error counts as "no".
    pub fn announce_attempt(&self) -> impl Fn() -> bool {
        let own = fastrand::u64(..).to_le_bytes();
        let written = self.sync_fd.write_all_at(&own, 0).is_ok();
        move || {
            let mut latest = own;
            written && self.sync_fd.read_exact_at(&mut latest, 0).is_ok() && latest != own
        }
    }

    /// The right to delete trees.
    pub fn janitor(&self) -> Result<Option<Lock>> {
        self.try_lock(JANITOR)
    }

    /// Keeps layers from being collected, for a fork that is not recorded yet.
    pub fn keep_layers(&self) -> Result<Lock> {
        let (file, path) = (open_locks(&self.layout)?, self.layout.path(&Key::new(LOCKS)));
        // The collector only renames them.
        for _ in 0..5000 {
            if lock::try_share(&file, LAYERS).cannot("lock", &path)? {
                return Ok(Lock { file, range: LAYERS });
            }
            std::thread::sleep(Duration::from_millis(1));
        }
        Err(self.claimed())
    }

    /// The right to delete the layers that nothing in the registry names.
    pub fn layer_collector(&self) -> Result<Option<Lock>> {
        self.try_lock(LAYERS)
    }

    /// The turn to make a layer. It only saves work: the next may find what it needs already made.
    pub fn freezer(&self, timeout: Duration) -> Result<Option<Lock>> {
        let start = Instant::now();
        loop {
            match self.try_lock(FREEZER)? {
                None if start.elapsed() < timeout => std::thread::sleep(Duration::from_millis(5)),
                turn => return Ok(turn),
            }
        }
    }

    /// Has commits wait, within bounds, while the result lives: for a fork that one has overlapped.
    pub fn ask_commits_to_wait(&self) -> Result<Option<Lock>> {
        let (file, path) = (open_locks(&self.layout)?, self.layout.path(&Key::new(LOCKS)));
        let taken = lock::try_share(&file, FORKING).cannot("lock", &path)?;
        Ok(taken.then(|| Lock { file, range: FORKING }))
    }

    /// The other side of that. A fork is whole without it, so an error counts as "nobody asks".
    pub fn let_forks_finish(&self) {
        let start = Instant::now();
        while lock::is_held(&self.sync_fd, FORKING).unwrap_or(false)
            && start.elapsed() < FORK_TIMEOUT
            && !self.is_cancelled()
        {
            std::thread::sleep(Duration::from_millis(2).max(start.elapsed() / 50));
        }
    }

    /// Forgets the path locks whose holders have let go or died.
    pub fn drop_dead_locks(&self) -> Result<()> {
        for operation_id in self.db.read(|tables| tables.holding_operations(true))? {
            if self.adopt(operation_id)?.is_some() {
                self.db.write_urgently(Durability::Eventually, |tables| {
                    tables.remove_holds(operation_id)
                })?;
            }
        }
        Ok(())
    }

    /// The right to delete what the store keeps. `None` if another process has it.
    pub fn collector(&self) -> Result<Option<Lock>> {
        self.try_lock(COLLECTOR)
    }
}

impl Operation<'_> {
    /// Tells recovery to look for this operation's staging files. A link costs less than a new
    /// inode.
    pub fn mark(&self) -> Result<()> {
        let (resolver, marker) = (self.store.resolver(), self.id.marker());
        let linked = resolver.between(&Key::new(LOCKS), &marker, Dir::link);
        unless(&[Errno::EXIST], linked).map(drop).or_else(|_| resolver.create(&marker).map(drop))
    }

    pub fn into_lock(self) -> Lock {
        self.lock
    }

    pub fn unmark(&self) -> Result<()> {
        self.store.resolver().remove(&self.id.marker())
    }
}
