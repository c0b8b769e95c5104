//! The oldest versions go at the limit.

use crate::commit::late::{self, Care};
use crate::error::Result;
use crate::store::Store;
use crate::store::db::Durability;
use crate::store::key::Key;
use crate::store::record::{Retention, VersionRecord};

/// Leaves `key` its `room` newest former versions, those that an undo needs, and the late ones.
pub fn trim(store: &Store, key: &Key, room: u32) -> Result<()> {
    let mut surplus = store.db.read(|tables| tables.versions_of(key))?;
    surplus.retain(|it| matches!(it.retention, Retention::Window | Retention::Limit));
    surplus.truncate(surplus.len().saturating_sub(room as usize));
    surplus.retain(|it| it.source.is_none() || it.retention == Retention::Limit);
    if surplus.is_empty() {
        return Ok(());
    }
    let watched =
        |version: &VersionRecord| late::Watched { version: version.clone(), spent: false };
    // That changes the retention of any that was written to, and so keeps it from being removed.
    late::inspect(store, &surplus.iter().map(watched).collect::<Vec<_>>(), Care::Quick)?;
    remove(store, &surplus)
}

pub fn remove(store: &Store, versions: &[VersionRecord]) -> Result<()> {
    if !versions.is_empty() {
        store.db.write_urgently(Durability::Now, |tables| {
            versions.iter().try_for_each(|version| tables.remove_version(version).map(drop))
        })?;
        store.tolerate(store.empty_garbage().map(drop));
    }
    Ok(())
}
