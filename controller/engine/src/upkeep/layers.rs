//! Collecting internal templates, and the layers and overlays that nothing rests on.

use std::collections::HashSet;

use super::orphans;
use crate::error::Result;
use crate::key::Key;
use crate::store::Store;
use crate::store::db::{Durability, Sql, Tables};
use crate::store::layout::{LAYERS, OperationId, WORK};
use crate::store::record::Frozen;
use crate::sys::stat::{NANOS, Nanos};

/// How long an internal template that no fork rests on waits for the next fork.
pub const IDLE: Nanos = 24 * 3600 * NANOS;

/// Drops the templates that have been idle `since`, and makes garbage of unused layers. Returns how
/// many of those. It does nothing while a fork is being made, which may be about to use any.
pub fn collect(store: &Store, since: Nanos) -> Result<usize> {
    let resolver = store.resolver();
    if !resolver.exists(&Key::new(LAYERS))? {
        return Ok(0);
    }
    let Some(_alone) = store.layer_collector()? else { return Ok(0) };
    // Recovery may yet record the forks of an operation that died.
    if resolver.list(&Key::new(WORK))?.iter().any(|it| {
        OperationId::of_name(it.split().1)
            .is_some_and(|operation_id| *it == operation_id.draft_pack())
    }) {
        return Ok(0);
    }
    let (idle, mut unused) =
        (store.db.read(|tables| idle_templates(tables, since))?, resolver.list(&Key::new(LAYERS))?);
    if !idle.is_empty() {
        store.db.write_urgently(Durability::Eventually, |tables| {
            idle.iter()
                .try_for_each(|(source, used)| tables.remove_internal_templates(source, *used))
        })?;
    }
    let used = store.db.read(used_layers)?;
    unused.retain(|layer| !used.contains(layer));
    if unused.is_empty() {
        return Ok(0);
    }
    let spared = orphans::unrecorded_forks(store)?.into_iter().filter_map(|fork| fork.backing);
    let spared: HashSet<_> =
        spared.flat_map(|it| Vec::from_iter(it.frozen.all())).map(OperationId::layer).collect();
    unused.retain(|layer| !spared.contains(layer));
    // This also makes durable the records that no longer name them.
    store.db.write_urgently(Durability::Now, |tables| {
        unused.iter().try_for_each(|layer| tables.add_garbage(layer))
    })?;
    store.empty_garbage().map(|_| unused.len())
}

/// Each with the time of its last use.
fn idle_templates(tables: &Tables, since: Nanos) -> Sql<Vec<(Key, Nanos)>> {
    let bottoms: HashSet<_> =
        tables.backings()?.iter().filter_map(|it| it.frozen.layers.last().copied()).collect();
    let mut idle = Vec::new();
    for (source, used, template) in tables.internal_templates()? {
        let forks = source.ancestors().map(|dir| tables.fork_at(&dir)).collect::<Sql<Vec<_>>>()?;
        let is_gone = source.is_in_store() && forks.iter().all(Option::is_none);
        let is_needed =
            forks.first().is_some_and(|fork| fork.as_ref().is_some_and(|it| it.template))
                || template.frozen.layers.last().is_some_and(|bottom| bottoms.contains(bottom));
        idle.extend((is_gone || used <= since && !is_needed).then_some((source, used)));
    }
    Ok(idle)
}

fn used_layers(tables: &Tables) -> Sql<HashSet<Key>> {
    let templates = tables.internal_templates()?.into_iter().map(|(.., template)| template.frozen);
    let frozen: Vec<_> =
        tables.backings()?.into_iter().map(|it| it.frozen).chain(templates).collect();
    Ok(frozen.iter().flat_map(Frozen::all).map(OperationId::layer).collect())
}
