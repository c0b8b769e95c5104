//! The oldest versions go at the limit.

use crate::commit::late::{self, Care};
use crate::error::Result;
use crate::history::limit;
use crate::key::Key;
use crate::store::Store;
use crate::store::db::Durability;
use crate::store::record::{Retention, VersionRecord};

/// Leaves each owner `most` versions of `key`, with the live file as one of those of `live_owner`.
/// Those that an undo needs stay too, and the late ones.
pub fn trim(store: &Store, key: &Key, most: u32, live_owner: Option<u32>) -> Result<()> {
    let mut former = store.db.read(|tables| tables.versions_of(key))?;
    former.retain(|it| matches!(it.retention, Retention::Window | Retention::Limit));
    if former.len() < most as usize {
        return Ok(());
    }
    let mut surplus = Vec::new();
    for (account, mut versions) in limit::by_account(&store.resolver(), former)? {
        let has_live = live_owner.map(limit::account_of) == Some(account);
        let room = most.saturating_sub(has_live.into());
        versions.truncate(versions.len().saturating_sub(room as usize));
        surplus.extend(versions);
    }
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
        store.warn_on_error(store.empty_garbage().map(drop));
    }
    Ok(())
}
