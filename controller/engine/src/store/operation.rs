//! Liveness. An operation is alive exactly while it holds the lock on its byte of `locks`.

use std::ops::Range;

use super::Store;
use super::key::Key;
use super::layout::{LOCKS, Token};
use crate::error::{Context, Result};
use crate::sys::dir::Dir;
use crate::sys::{Errno, lock, unless};

/// Tokens are positive, which leaves this byte free.
const COLLECTOR: Range<i64> = 0..1;

pub struct Lock<'s> {
    store: &'s Store,
    range: Range<i64>,
}

impl Drop for Lock<'_> {
    fn drop(&mut self) {
        // Unlocking a whole range can't fail, and a lock that stayed would end with the registry.
        lock::unlock(&self.store.locks, self.range.clone()).ok();
    }
}

pub struct Operation<'s> {
    pub token: Token,
    lock: Lock<'s>,
}

impl Store {
    fn try_lock(&self, range: Range<i64>) -> Result<Option<Lock<'_>>> {
        let taken = lock::try_lock(&self.locks, range.clone());
        let taken = taken.cannot("lock", &self.layout.path(&Key::new(LOCKS)))?;
        Ok(taken.then(|| Lock { store: self, range }))
    }

    pub fn begin(&self) -> Result<Operation<'_>> {
        // A fresh token is taken only by chance, or by a rebuild, which takes them all.
        for _ in 0..4 {
            if let Some(operation) = self.adopt(Token::fresh())? {
                return Ok(operation);
            }
        }
        Err(self.claimed())
    }

    /// Takes over an operation, unless it is alive.
    pub fn adopt(&self, token: Token) -> Result<Option<Operation<'_>>> {
        Ok(self.try_lock(token.0..token.0.saturating_add(1))?.map(|lock| Operation { token, lock }))
    }

    /// The right to delete what the store keeps. `None` if another process has it.
    pub fn collector(&self) -> Result<Option<Lock<'_>>> {
        self.try_lock(COLLECTOR)
    }
}

impl Operation<'_> {
    /// Tells recovery to look for this operation's slots. A link costs less than a new inode.
    pub fn mark(&self) -> Result<()> {
        let (site, marker) = (self.lock.store.site(), self.token.marker());
        let linked = site.between(&Key::new(LOCKS), &marker, Dir::link);
        unless(&[Errno::EXIST], linked).map(drop).or_else(|_| site.create(&marker).map(drop))
    }

    pub fn unmark(&self) -> Result<()> {
        self.lock.store.site().remove(&self.token.marker())
    }
}
