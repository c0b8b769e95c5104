//! The `garbage` and `collection` tables.

use rusqlite::params;

use super::column::Time;
use super::{Sql, Tables};
use crate::store::key::Key;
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
