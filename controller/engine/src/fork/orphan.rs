//! Forks whose parent was discarded or reset.
//!
//! They keep their ancestor, which has the parent's edits in it. So a path that both edited conflicts
//! even with a base that never changed. That is right, or the commit would bring back what was
//! discarded; but the refusal must not blame the base. And an orphan may have the only copy of those
//! edits, so no commit drops it while the base lacks them.

use std::collections::HashSet;

use super::select::Selected;
use crate::error::{ConflictReason, Error, Result};
use crate::key::Key;
use crate::store::Store;
use crate::store::db::{Sql, Tables};
use crate::store::record::ForkRecord;

pub fn mark_children(tables: &Tables, parent: &ForkRecord) -> Sql<()> {
    tables.children_of(parent)?.iter().try_for_each(|child| tables.set_orphan(&child.file, true))
}

/// The paths of the orphans among `forks`, which have one name.
pub fn among(store: &Store, forks: &[Selected]) -> Result<HashSet<Key>> {
    let Some(first) = forks.first() else { return Ok(HashSet::new()) };
    let all = HashSet::<Key>::from_iter(store.db.read(|tables| tables.orphans(&first.fork.name))?);
    Ok(forks.iter().map(|it| &it.fork.file).filter(|file| all.contains(file)).cloned().collect())
}

/// Gives the conflicts of the orphans among `forks` their true reason.
pub fn explain(store: &Store, forks: &[Selected], error: Error) -> Error {
    use ConflictReason::{Changed, Created, Deleted, DirectoryGone, ParentDiscarded, TypeChanged};
    let Error::Conflict(mut conflicts) = error else { return error };
    let orphans = match among(store, forks) {
        Ok(orphans) => orphans,
        Err(error) => return error,
    };
    let orphans = forks.iter().filter(|it| orphans.contains(&it.fork.file));
    let targets: HashSet<_> = orphans.map(|it| store.layout.path(&it.target)).collect();
    for conflict in &mut conflicts {
        if matches!(conflict.reason, Changed | Created | Deleted | DirectoryGone | TypeChanged)
            && conflict.path.ancestors().any(|above| targets.contains(above))
        {
            conflict.reason = ParentDiscarded;
        }
    }
    Error::Conflict(conflicts)
}
