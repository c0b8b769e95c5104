//! The `garbage`, `retired` and `collection` tables.

use rusqlite::params;

use super::column::{Packed, Time};
use super::{Sql, Tables};
use crate::key::Key;
use crate::store::record::Retired;
use crate::sys::stat::Nanos;

impl Tables<'_> {
    pub fn add_garbage(&self, file: &Key) -> Sql<()> {
        self.run("INSERT OR IGNORE INTO garbage VALUES (?)", [file]).map(drop)
    }

    pub fn has_garbage(&self) -> Sql<bool> {
        self.any("SELECT 1 FROM garbage", [])
    }

    pub fn garbage(&self) -> Sql<Vec<Key>> {
        self.all("SELECT file FROM garbage", [], |row| row.get(0))
    }

    pub fn remove_garbage(&self, file: &Key) -> Sql<()> {
        self.run("DELETE FROM garbage WHERE file = ?", [file]).map(drop)
    }

    pub fn add_retired(&self, tree: &Retired) -> Sql<()> {
        self.run("INSERT INTO retired VALUES (?, ?)", params![tree.dir, Packed(tree)]).map(drop)
    }

    pub fn retired(&self) -> Sql<Vec<Retired>> {
        self.all("SELECT record FROM retired", [], |row| Ok(row.get::<_, Packed<_>>(0)?.0))
    }

    pub fn remove_retired(&self, dir: &Key) -> Sql<()> {
        self.run("DELETE FROM retired WHERE dir = ?", [dir]).map(drop)
    }

    /// When collection last took a step, and the newest commit then.
    pub fn last_collection(&self) -> Sql<(Nanos, u64)> {
        let sql = "SELECT time, commit_id FROM collection";
        let row = self.one(sql, [], |row| Ok((row.get::<_, Time>(0)?.0, row.get(1)?)))?;
        Ok(row.unwrap_or_default())
    }

    pub fn set_last_collection(&self, time: Nanos, commit: u64) -> Sql<()> {
        let sql = "INSERT OR REPLACE INTO collection (rowid, time, commit_id) VALUES (1, ?, ?)";
        self.run(sql, params![Time(time), commit]).map(drop)
    }
}
