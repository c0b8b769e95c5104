//! Forks whose parent was discarded.
//!
//! They keep their ancestor, which has the parent's edits in it. So a path that both edited conflicts
//! even with a base that never changed. That is right, or the commit would bring back what was
//! discarded; but the refusal must not blame the base.

use std::collections::HashSet;

use super::select::Selected;
use crate::error::{ConflictReason, Error};
use crate::store::Store;
use crate::store::db::{Sql, Tables};
use crate::store::record::ForkRecord;

pub fn mark_children(tables: &Tables, parent: &ForkRecord) -> Sql<()> {
    tables.children_of(parent)?.iter().try_for_each(|child| tables.set_orphan(&child.file, true))
}

/// Gives the conflicts of the orphans among `forks` their true reason.
pub fn explain(store: &Store, forks: &[Selected], error: Error) -> Error {
    use ConflictReason::{Changed, Created, Deleted, DirectoryGone, ParentDiscarded, TypeChanged};
    let Error::Conflict(mut conflicts) = error else { return error };
    let targets = store.db.read(|tables| {
        let mut targets = HashSet::new();
        for Selected { fork, target, .. } in forks {
            targets.extend(tables.is_orphan(&fork.file)?.then(|| store.layout.path(target)));
        }
        Ok(targets)
    });
    let targets = match targets {
        Ok(targets) => targets,
        Err(error) => return error,
    };
    for conflict in &mut conflicts {
        if matches!(conflict.reason, Changed | Created | Deleted | DirectoryGone | TypeChanged)
            && conflict.path.ancestors().any(|above| targets.contains(above))
        {
            conflict.reason = ParentDiscarded;
        }
    }
    Error::Conflict(conflicts)
}
