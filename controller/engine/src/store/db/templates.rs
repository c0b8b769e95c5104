//! The `templates` table, and what rests on layers.

use rusqlite::{Row, params};

use super::column::{Packed, Time};
use super::{Sql, Tables};
use crate::key::Key;
use crate::store::record::{Backing, InternalTemplate, Method};
use crate::sys::stat::Nanos;

/// Which internal template a fork can start from.
pub struct Lineage<'a> {
    pub source: &'a Key,
    pub method: Method,
    pub exclude: &'a [String],
}

impl Lineage<'_> {
    fn recipe(&self) -> Packed<(Method, &[String])> {
        Packed((self.method, self.exclude))
    }
}

impl Tables<'_> {
    pub fn internal_template(&self, lineage: &Lineage) -> Sql<Option<InternalTemplate>> {
        let sql = "SELECT record FROM templates WHERE source = ? AND recipe = ?";
        let values = params![lineage.source, lineage.recipe()];
        self.one(sql, values, |row| Ok(row.get::<_, Packed<_>>(0)?.0))
    }

    pub fn set_internal_template(
        &self,
        lineage: &Lineage,
        template: &InternalTemplate,
        used: Nanos,
    ) -> Sql<()> {
        let values = params![lineage.source, lineage.recipe(), Time(used), Packed(template)];
        self.run("INSERT OR REPLACE INTO templates VALUES (?, ?, ?, ?)", values).map(drop)
    }

    /// Has the next fork of `source` look at it again.
    pub fn unpromote(&self, source: &Key) -> Sql<()> {
        let sql = "SELECT recipe, record FROM templates WHERE source = ?";
        let decode = |row: &Row| {
            Ok((row.get::<_, Vec<u8>>(0)?, row.get::<_, Packed<InternalTemplate>>(1)?.0))
        };
        for (recipe, template) in self.all(sql, [source], decode)? {
            let record = Packed(InternalTemplate { promoted: None, ..template });
            self.run(
                "UPDATE templates SET record = ? WHERE source = ? AND recipe = ?",
                params![record, source, recipe],
            )?;
        }
        Ok(())
    }

    /// Each with its source, and when it was last used.
    pub fn internal_templates(&self) -> Sql<Vec<(Key, Nanos, InternalTemplate)>> {
        self.all("SELECT source, used, record FROM templates", [], |row| {
            Ok((row.get(0)?, row.get::<_, Time>(1)?.0, row.get::<_, Packed<_>>(2)?.0))
        })
    }

    /// Those of `source` that were last used by `time`.
    pub fn remove_internal_templates(&self, source: &Key, time: Nanos) -> Sql<()> {
        let sql = "DELETE FROM templates WHERE source = ? AND used <= ?";
        self.run(sql, params![source, Time(time)]).map(drop)
    }

    /// The directories of the overlays among the [`backings`](Self::backings).
    pub fn overlays(&self) -> Sql<Vec<Key>> {
        Ok(self.backings()?.into_iter().filter_map(|it| Some(it.overlay?.dir)).collect())
    }

    /// Those of forks, and of committed trees that have yet to be deleted.
    pub fn backings(&self) -> Sql<Vec<Backing>> {
        let forks = self.backed_forks()?.into_iter().map(|fork| fork.backing);
        let retired = self.retired()?.into_iter().map(|tree| tree.backing);
        Ok(forks.chain(retired).flatten().map(|backing| *backing).collect())
    }
}
