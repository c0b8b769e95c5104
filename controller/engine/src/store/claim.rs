//! Asking whether a file is in use, and keeping others out of it.

use std::sync::MutexGuard;

use super::workers::{Found, Open, Worker};
use crate::error::Result;
use crate::key::Key;
use crate::sys::dir::Access;
use crate::sys::lease::{self, Lease};
use crate::sys::stat::Stat;

/// An open file that was free of holders a moment ago, or not.
pub struct Probed<'w> {
    pub found: Found,
    pub lease: Lease,
    /// It can't be leased, but the service knows that nobody else has it open.
    pub vouched: bool,
    _turn: Option<MutexGuard<'w, ()>>,
}

impl Probed<'_> {
    pub fn in_use(&self) -> bool {
        self.lease == Lease::InUse
    }
}

impl Worker<'_> {
    /// Opens and leases what `seen` found at `key`. The lease lasts until the result is dropped.
    pub fn claim(&self, key: &Key, seen: Option<Stat>, access: Access) -> Result<Probed<'_>> {
        let turn = self.turn(seen.as_ref());
        let mut found = self.open_found(key, seen, access)?;
        let lease = match &mut found {
            Found::File(Open { file, stat }) => {
                let lease = self.lease(key, file)?;
                // Someone may have opened, written and closed it since it was opened here.
                *stat = file.stat().map_err(self.cannot("look at", key))?;
                lease
            }
            Found::Busy => Lease::InUse,
            Found::Other(_) | Found::Nothing => Lease::Unavailable,
        };
        let unleased = lease == Lease::Unavailable && matches!(found, Found::File(_));
        // One of the opens is this worker's.
        let opens =
            unleased.then(|| self.holders(&mut self.line(), key)).flatten().map(|it| it.len());
        let lease = if opens > Some(1) { Lease::InUse } else { lease };
        Ok(Probed { found, lease, vouched: opens == Some(1), _turn: turn })
    }

    /// The same, but gives the lease back at once, so that reading the file stalls nobody.
    pub fn probe(&self, key: &Key) -> Result<Probed<'_>> {
        let probed = self.claim(key, self.stat(key)?, Access::Read)?;
        if let Found::File(open) = &probed.found {
            lease::release(&open.file, probed.lease).map_err(self.cannot("lease", key))?;
        }
        Ok(probed)
    }
}
