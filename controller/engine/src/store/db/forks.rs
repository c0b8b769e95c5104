//! The `forks` table.

use rusqlite::{Row, params};

use super::column::Packed;
use super::{Sql, Tables};
use crate::key::Key;
use crate::store::layout::OperationId;
use crate::store::record::ForkRecord;

macro_rules! select {
    ($rest:literal) => {
        concat!(
            "SELECT name, base, file, parent, pack, origin, template, why, backing FROM forks ",
            $rest
        )
    };
}

fn decode(row: &Row) -> Sql<ForkRecord> {
    Ok(ForkRecord {
        name: row.get(0)?,
        base: row.get(1)?,
        file: row.get(2)?,
        parent: row.get(3)?,
        pack: row.get(4)?,
        origin: row.get::<_, Packed<_>>(5)?.0,
        template: row.get(6)?,
        why: row.get(7)?,
        backing: row.get::<_, Option<Packed<_>>>(8)?.map(|packed| packed.0),
    })
}

impl Tables<'_> {
    pub fn fork(&self, name: &str, base: &Key) -> Sql<Option<ForkRecord>> {
        self.one(select!("WHERE name = ? AND base = ?"), params![name, base], decode)
    }

    /// The pack of a fork. It changes whenever the fork gets a new ancestor.
    pub fn pack_of(&self, name: &str, base: &Key) -> Sql<Option<OperationId>> {
        let sql = "SELECT pack FROM forks WHERE name = ? AND base = ?";
        self.one(sql, params![name, base], |row| row.get(0))
    }

    pub fn fork_at(&self, file: &Key) -> Sql<Option<ForkRecord>> {
        self.one(select!("WHERE file = ?"), [file], decode)
    }

    pub fn forks_named(&self, name: &str) -> Sql<Vec<ForkRecord>> {
        self.all(select!("WHERE name = ? ORDER BY base"), [name], decode)
    }

    pub fn forks(&self) -> Sql<Vec<ForkRecord>> {
        self.all(select!("ORDER BY name, base"), [], decode)
    }

    /// A random sample, so that forks which must stay can't keep the rest from being looked at.
    pub fn forks_older_than(&self, operation_id: OperationId, most: usize) -> Sql<Vec<ForkRecord>> {
        let sql = select!(
            "WHERE rowid IN (SELECT rowid FROM forks WHERE pack < ? ORDER BY random() LIMIT ?)"
        );
        self.all(sql, params![operation_id, most], decode)
    }

    /// The bases at which the fork called `name` has forks of its own.
    pub fn bases_with_children(&self, name: &str) -> Sql<Vec<Key>> {
        self.all("SELECT DISTINCT base FROM forks WHERE parent = ?", [name], |row| row.get(0))
    }

    pub fn children_of(&self, fork: &ForkRecord) -> Sql<Vec<ForkRecord>> {
        self.all(select!("WHERE parent = ? AND base = ?"), params![fork.name, fork.base], decode)
    }

    /// The forks that were placed outside the store.
    pub fn forks_outside(&self) -> Sql<Vec<Key>> {
        let sql = "SELECT file FROM forks WHERE file < ? OR file >= ?";
        self.all(sql, [Key::new("./"), Key::new(".0")], |row| row.get(0))
    }

    /// The snapshots and lazy forks.
    pub fn backed_forks(&self) -> Sql<Vec<ForkRecord>> {
        self.all(select!("WHERE backing IS NOT NULL"), [], decode)
    }

    /// Only their places.
    pub fn backed_roots(&self) -> Sql<Vec<Key>> {
        self.all("SELECT file FROM forks WHERE backing IS NOT NULL", [], |row| row.get(0))
    }

    pub fn set_template(&self, file: &Key, template: bool) -> Sql<()> {
        self.run("UPDATE forks SET template = ? WHERE file = ?", params![template, file]).map(drop)
    }

    pub fn has_forks_in(&self, dir: &Key) -> Sql<bool> {
        let (from, to) = (dir.with_suffix("/"), dir.with_suffix("0"));
        self.any("SELECT 1 FROM forks WHERE file > ? AND file < ?", [from, to])
    }

    pub fn uses_pack(&self, pack: OperationId) -> Sql<bool> {
        self.any("SELECT 1 FROM forks WHERE pack = ?", [pack])
    }

    pub fn add_fork(&self, fork: &ForkRecord) -> Sql<()> {
        let ForkRecord { name, base, file, parent, pack, origin, template, why, backing } = fork;
        let (origin, backing) = (Packed(origin), backing.as_ref().map(Packed));
        let values = params![name, base, file, parent, pack, origin, template, why, backing];
        self.run("INSERT INTO forks VALUES (?, ?, ?, ?, ?, ?, ?, 0, ?, ?)", values).map(drop)
    }

    /// Gives the fork at the same file a new parent and ancestor.
    pub fn update_fork(&self, fork: &ForkRecord) -> Sql<()> {
        let (origin, backing) = (Packed(&fork.origin), fork.backing.as_ref().map(Packed));
        let sql = "UPDATE forks SET parent = ?, pack = ?, origin = ?, why = ?, backing = ?
                   WHERE file = ?";
        self.run(sql, params![fork.parent, fork.pack, origin, fork.why, backing, fork.file])
            .map(drop)
    }

    pub fn remove_fork(&self, file: &Key) -> Sql<bool> {
        Ok(self.run("DELETE FROM forks WHERE file = ?", [file])? > 0)
    }

    /// The children of `fork` become children of its parent.
    pub fn pass_on_children(&self, fork: &ForkRecord) -> Sql<()> {
        let values = params![fork.parent, fork.name, fork.base];
        self.run("UPDATE forks SET parent = ? WHERE parent = ? AND base = ?", values).map(drop)
    }

    pub fn set_orphan(&self, file: &Key, orphan: bool) -> Sql<()> {
        self.run("UPDATE forks SET orphan = ? WHERE file = ?", params![orphan, file]).map(drop)
    }

    pub fn orphans(&self, name: &str) -> Sql<Vec<Key>> {
        self.all("SELECT file FROM forks WHERE name = ? AND orphan", [name], |row| row.get(0))
    }

    pub(super) fn decode_forks(&self) -> Sql<()> {
        self.decode_all(select!(""), decode)
    }
}
