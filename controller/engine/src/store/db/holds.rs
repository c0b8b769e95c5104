//! The `holds` table, and the paths that operations under way have to themselves.

use std::collections::HashSet;

use rusqlite::params;

use super::{Sql, Tables};
use crate::store::key::Key;
use crate::store::layout::Token;

impl Tables<'_> {
    pub fn add_hold(&self, token: Token, path: &Key) -> Sql<()> {
        self.run("INSERT INTO holds VALUES (?, ?)", params![token, path]).map(drop)
    }

    pub fn remove_holds(&self, token: Token) -> Sql<()> {
        self.run("DELETE FROM holds WHERE token = ?", [token]).map(drop)
    }

    pub fn holding_tokens(&self) -> Sql<Vec<Token>> {
        self.all("SELECT DISTINCT token FROM holds", [], |row| row.get(0))
    }

    /// The bases and forks of commits and resets that have not ended. They may be half changed, so
    /// nothing else may be decided from them.
    pub fn claimed_paths(&self) -> Sql<HashSet<Key>> {
        let mut claimed: HashSet<_> =
            self.all("SELECT path FROM holds", [], |row| row.get(0))?.into_iter().collect();
        for commit in self.unfinished_commits()? {
            for entry in self.entries(commit.id)? {
                claimed.extend(entry.fork.map(|fork| fork.file));
                claimed.insert(entry.target);
            }
        }
        Ok(claimed)
    }
}
