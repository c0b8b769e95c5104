//! The `versions` and `limits` tables.

use std::collections::HashMap;

use rusqlite::{Row, params};

use super::column::{Packed, Time};
use super::{Sql, Tables};
use crate::key::Key;
use crate::store::record::{Retention, VersionRecord};
use crate::sys::stat::Nanos;

macro_rules! select {
    ($rest:literal) => {
        concat!(
            "SELECT path, number, file, commit_id, entry, kept, retention, fingerprint FROM versions ",
            $rest
        )
    };
}

fn decode(row: &Row) -> Sql<VersionRecord> {
    Ok(VersionRecord {
        path: row.get(0)?,
        number: row.get(1)?,
        file: row.get(2)?,
        source: row.get::<_, Option<_>>(3)?.zip(row.get(4)?),
        kept: row.get::<_, Time>(5)?.0,
        retention: row.get(6)?,
        fingerprint: row.get::<_, Packed<_>>(7)?.0,
    })
}

fn decode_limit(row: &Row) -> Sql<(Key, u32)> {
    Ok((row.get(0)?, row.get(1)?))
}

/// Where `key` is once `from` has become `to`, if it was there.
fn moved(key: &Key, [from, to]: &[Key; 2]) -> Option<Key> {
    if key == from {
        Some(to.clone())
    } else {
        key.beneath(from.as_bytes()).map(|rest| to.join(rest))
    }
}

impl Tables<'_> {
    /// Adds the newest version of its path.
    pub fn add_version(&self, version: &VersionRecord) -> Sql<()> {
        self.add_version_from(version, 0)
    }

    /// The same, with a number of at least `least`.
    fn add_version_from(&self, version: &VersionRecord, least: u64) -> Sql<()> {
        let VersionRecord { path, file, source, kept, retention, fingerprint, .. } = version;
        let (commit, entry) = source.unzip();
        let number = self.live_number(path)?.max(least);
        let values =
            params![path, number, file, commit, entry, Time(*kept), retention, Packed(fingerprint)];
        self.run("INSERT INTO versions VALUES (?, ?, ?, ?, ?, ?, ?, ?)", values).map(drop)
    }

    pub fn live_number(&self, path: &Key) -> Sql<u64> {
        let sql = "SELECT number + 1 FROM versions WHERE path = ? ORDER BY number DESC";
        Ok(self.one(sql, [path], |row| row.get(0))?.unwrap_or(0))
    }

    pub fn versions_of(&self, path: &Key) -> Sql<Vec<VersionRecord>> {
        self.all(select!("WHERE path = ? ORDER BY number"), [path], decode)
    }

    /// The version of `path` that is kept in `file`.
    pub fn version_in(&self, path: &Key, file: &Key) -> Sql<Option<VersionRecord>> {
        self.one(select!("WHERE path = ? AND file = ? ORDER BY number DESC"), [path, file], decode)
    }

    /// A page of all versions, starting after `after`.
    pub fn versions_after(
        &self,
        after: Option<&VersionRecord>,
        most: usize,
    ) -> Sql<Vec<VersionRecord>> {
        let (path, number) = after.map_or((&[][..], 0), |last| (last.path.as_bytes(), last.number));
        let sql = select!("WHERE (path, number) > (?, ?) ORDER BY path, number LIMIT ?");
        self.all(sql, params![path, number, most], decode)
    }

    /// The oldest versions that have `retention`, and were kept by `time`.
    pub fn versions_kept(
        &self,
        retention: Retention,
        time: Nanos,
        most: usize,
    ) -> Sql<Vec<VersionRecord>> {
        let sql = select!("WHERE retention = ? AND kept <= ? ORDER BY kept LIMIT ?");
        self.all(sql, params![retention, Time(time), most.min(i64::MAX as usize)], decode)
    }

    pub fn late_versions(&self) -> Sql<Vec<VersionRecord>> {
        self.versions_kept(Retention::Late, Nanos::MAX, usize::MAX)
    }

    pub fn version_files(&self) -> Sql<Vec<Key>> {
        self.all("SELECT file FROM versions", [], |row| row.get(0))
    }

    /// A late version stays late. The file guards against a renumbering since `version` was read.
    pub fn set_retention(
        &self,
        version: &VersionRecord,
        retention: Retention,
        kept: Nanos,
    ) -> Sql<()> {
        let sql = "UPDATE versions SET retention = ?, kept = ?
                   WHERE path = ? AND number = ? AND file = ? AND retention != 2";
        let values = params![retention, Time(kept), version.path, version.number, version.file];
        self.run(sql, values).map(drop)
    }

    /// Makes the version's file garbage, unless the row has changed since `version` was read.
    pub fn remove_version(&self, version: &VersionRecord) -> Sql<bool> {
        let sql =
            "DELETE FROM versions WHERE path = ? AND number = ? AND file = ? AND retention = ?";
        let VersionRecord { path, number, file, retention, .. } = version;
        let removed = self.run(sql, params![path, number, file, retention])? > 0;
        if removed {
            self.add_garbage(file)?;
        }
        Ok(removed)
    }

    /// Forgets the versions in the staging directory of the fork at `root`, and returns them.
    pub fn take_versions_in_fork(&self, root: &Key) -> Sql<Vec<VersionRecord>> {
        let bounds = [root.with_suffix("/"), root.with_suffix("0")];
        let sql = "DELETE FROM versions WHERE path > ?1 AND path < ?2 AND file > ?1 AND file < ?2";
        let in_fork = select!("WHERE path > ?1 AND path < ?2 AND file > ?1 AND file < ?2");
        let versions = self.all(in_fork, bounds.clone(), decode)?;
        self.run(sql, bounds).map(|_| versions)
    }

    /// The versions of all paths under `dir`, each path's in order.
    pub fn versions_beneath(&self, dir: &Key) -> Sql<Vec<VersionRecord>> {
        let mut all = match dir.as_bytes() {
            b"" | b"/" => self.all(select!("ORDER BY path, number"), [], decode)?,
            _ => {
                let sql = select!("WHERE path > ? AND path < ? ORDER BY path, number");
                self.all(sql, [dir.with_suffix("/"), dir.with_suffix("0")], decode)?
            }
        };
        all.retain(|version| version.path.beneath(dir.as_bytes()).is_some());
        Ok(all)
    }

    /// Whether [`move_history`](Self::move_history) may have anything to take from `dirs`.
    pub fn has_history_in<'k>(&self, dirs: impl Iterator<Item = &'k Key>) -> Sql<bool> {
        for dir in dirs {
            let sql = "SELECT 1 FROM limits WHERE dir >= ?1 AND dir < ?2
                UNION ALL SELECT 1 FROM versions WHERE path > ?1 AND path < ?2";
            if self.any(sql, [dir, &dir.with_suffix("0")])? {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Gives the second directory of each pair the limits of the first, where it has none. Returns where.
    pub fn lend_limits(&self, moves: &[[Key; 2]]) -> Sql<Vec<Key>> {
        let (limits, mut lent) = (self.limits()?, Vec::new());
        for (pair, (dir, &most)) in
            moves.iter().flat_map(|pair| limits.iter().map(move |it| (pair, it)))
        {
            if let Some(new) = moved(dir, pair).filter(|new| most > 0 && !limits.contains_key(new))
            {
                self.set_limit(&new, most)?;
                lent.push(new);
            }
        }
        Ok(lent)
    }

    pub fn remove_limit(&self, dir: &Key) -> Sql<()> {
        self.run("DELETE FROM limits WHERE dir = ?", [dir]).map(drop)
    }

    /// Takes limits and versions from the first directory of each pair to the second. A commit's
    /// versions stay where its undo looks for them.
    pub fn move_history(&self, moves: &[[Key; 2]]) -> Sql<()> {
        let (mut versions, mut limits) = (Vec::new(), Vec::new());
        for pair in moves {
            for (dir, most) in self.limits()? {
                let Some(new) = moved(&dir, pair) else { continue };
                self.remove_limit(&dir)?;
                limits.push((new, most));
            }
            for it in self.versions_beneath(&pair[0])?.into_iter().filter(|it| it.source.is_none())
            {
                let Some(path) = moved(&it.path, pair) else { continue };
                let sql = "DELETE FROM versions WHERE path = ? AND number = ?";
                self.run(sql, params![it.path, it.number])?;
                versions.push(VersionRecord { path, ..it });
            }
        }
        limits.iter().try_for_each(|(dir, most)| self.set_limit(dir, *most))?;
        versions.iter().try_for_each(|version| self.add_version_from(version, version.number))
    }

    pub fn renumber_versions(&self, path: &Key) -> Sql<()> {
        for (version, number) in self.versions_of(path)?.iter().zip(0_u64..) {
            let sql = "UPDATE versions SET number = ? WHERE path = ? AND number = ?";
            self.run(sql, params![number, path, version.number])?;
        }
        Ok(())
    }

    pub fn limits(&self) -> Sql<HashMap<Key, u32>> {
        Ok(self.all("SELECT dir, most FROM limits", [], decode_limit)?.into_iter().collect())
    }

    /// Collection then looks again at every version that a limit has kept.
    pub fn set_limit(&self, dir: &Key, most: u32) -> Sql<()> {
        self.run("UPDATE versions SET retention = 0 WHERE retention = 1", [])?;
        self.run("INSERT OR REPLACE INTO limits VALUES (?, ?)", params![dir, most]).map(drop)
    }

    /// The versions and limits that can still be read from a damaged registry.
    pub fn salvage_history(&self) -> (Vec<VersionRecord>, Vec<(Key, u32)>) {
        (
            self.salvage(select!(""), decode),
            self.salvage("SELECT dir, most FROM limits", decode_limit),
        )
    }

    pub(super) fn decode_versions(&self) -> Sql<()> {
        self.decode_all(select!(""), decode)
    }
}
