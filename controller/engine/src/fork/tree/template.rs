//! Templates: forks that others start from, and that stay as they are while any does.

use crate::error::{Busy, BusyReason, Error, Problem, Result};
use crate::fork::select::Selected;
use crate::fork::{lazy, method};
use crate::store::Store;
use crate::store::db::{Durability, Sql, Tables};
use crate::store::layout::Layout;
use crate::store::record::ForkRecord;

/// The refusal for a template that has forks. They are counted from their records each time, so one
/// that can't be read is an error and not a smaller count.
pub fn in_use(tables: &Tables, layout: &Layout, fork: &ForkRecord) -> Sql<Option<Busy>> {
    let is_template = tables.fork_at(&fork.file)?.is_some_and(|now| now.template);
    let used = is_template && !tables.children_of(fork)?.is_empty();
    Ok(used.then(|| Busy::new(layout.path(&fork.file), BusyReason::HasForks)))
}

pub fn set(store: &Store, forks: &[Selected], template: bool) -> Result<Vec<ForkRecord>> {
    if let Some(file) = forks.iter().find(|it| !it.fork.is_tree()) {
        let problem = Problem::about(
            &store.layout.path(&file.fork.base),
            "is a file, and only a tree can be a template",
        );
        return Err(Error::Unsupported(problem.with_hint("fork its directory")));
    }
    let busy = store.db.write(Durability::Now, |tables| {
        let (claims, mut busy) = (tables.claims()?, Vec::new());
        for Selected { fork, .. } in forks.iter().filter(|it| it.fork.template != template) {
            // Its forks would change where they commit to, whichever way it is switched.
            let has_forks = (!tables.children_of(fork)?.is_empty()).then_some(BusyReason::HasForks);
            let reason = has_forks
                .or(claims.reason(&fork.file).filter(|reason| *reason == BusyReason::Claimed));
            busy.extend(reason.map(|reason| Busy::new(store.layout.path(&fork.file), reason)));
        }
        if busy.is_empty() {
            for Selected { fork, .. } in forks.iter().filter(|it| it.fork.template != template) {
                tables.set_template(&fork.file, template)?;
                tables.unpromote(&fork.file)?;
            }
        }
        Ok(busy)
    })?;
    if !busy.is_empty() {
        return Err(store.refuse(busy));
    }
    let records: Vec<_> =
        forks.iter().map(|it| ForkRecord { template, ..it.fork.clone() }).collect();
    for fork in records.iter().filter(|_| template) {
        // Without it, the first fork does this.
        let freeze = |mounted: Result<_, _>| {
            mounted.map_or(Ok(()), |()| method::freeze_template(store, fork))
        };
        store.warn_on_error(lazy::mount::ensure_mounted(store, fork).and_then(freeze));
    }
    Ok(records)
}
