//! The `holds` table, and the paths that operations under way have to themselves.

use std::collections::BTreeSet;

use rusqlite::params;

use super::{Sql, Tables};
use crate::error::BusyReason;
use crate::key::Key;
use crate::store::layout::OperationId;

/// What is not to be changed at present.
#[derive(Default)]
pub struct Claims {
    /// The bases and forks of commits and resets that have not ended. They may be half changed, so
    /// nothing may be decided from them either.
    claimed: BTreeSet<Key>,
    /// What cooperating programs are reading.
    locked: BTreeSet<Key>,
}

impl Claims {
    /// Why `key` may not be changed: it, a directory above it, or something under it is held.
    pub fn reason(&self, key: &Key) -> Option<BusyReason> {
        let touches = |held: &BTreeSet<Key>| {
            let whole_root =
                key.as_bytes().is_empty() && held.iter().any(|it| it.beneath(b"").is_some());
            !held.is_empty()
                && (whole_root
                    || key.ancestors().any(|above| held.contains(&above))
                    || held.range(key.with_suffix("/")..key.with_suffix("0")).next().is_some())
        };
        let reasons = [(&self.claimed, BusyReason::Claimed), (&self.locked, BusyReason::Locked)];
        reasons.into_iter().find(|(held, _)| touches(held)).map(|(_, reason)| reason)
    }
}

impl Tables<'_> {
    pub fn add_hold(&self, operation_id: OperationId, path: &Key, shared: bool) -> Sql<()> {
        self.run("INSERT INTO holds VALUES (?, ?, ?)", params![operation_id, path, shared])
            .map(drop)
    }

    pub fn remove_holds(&self, operation_id: OperationId) -> Sql<()> {
        self.run("DELETE FROM holds WHERE token = ?", [operation_id]).map(drop)
    }

    pub fn holding_operations(&self, shared: bool) -> Sql<Vec<OperationId>> {
        self.all("SELECT DISTINCT token FROM holds WHERE shared = ?", [shared], |row| row.get(0))
    }

    pub fn claims(&self) -> Sql<Claims> {
        let mut claims = Claims::default();
        for (path, shared) in
            self.all("SELECT path, shared FROM holds", [], |row| Ok((row.get(0)?, row.get(1)?)))?
        {
            if shared { &mut claims.locked } else { &mut claims.claimed }.insert(path);
        }
        for commit in self.unfinished_commits()? {
            for entry in self.entries(commit.id)? {
                claims.claimed.extend(entry.fork.map(|fork| fork.file));
                claims.claimed.insert(entry.target);
            }
        }
        Ok(claims)
    }
}
