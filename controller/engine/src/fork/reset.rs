//! Starting forks again, at the same paths.
//!
//! The fresh file goes in before its record. In between, the fork has new content and an old
//! ancestor, which at worst is a conflict. The other order would let old edits overrule the base.

use std::collections::BTreeSet;

use super::copy::{self, Drafts, Order};
use super::create;
use super::discard::{refuse_if_busy, release_packs};
use super::select::{Selected, check_name, no_such_fork};
use crate::error::{Error, Problem, Result};
use crate::fault::Step;
use crate::store::Store;
use crate::store::db::{Durability, Sql, Tables};
use crate::store::key::Key;
use crate::store::layout::{Layout, Token, WORK};
use crate::store::pack::read_index;
use crate::store::record::ForkRecord;

pub fn reset(
    store: &Store,
    forks: &[Selected],
    from: Option<&str>,
    force: bool,
) -> Result<Vec<ForkRecord>> {
    from.map(check_name).transpose()?;
    let Some(first) = forks.first() else { return Ok(Vec::new()) };
    refuse_if_busy(store, forks, force)?;
    let operation = store.begin()?;
    let token = operation.token;
    let orders = store.db.read(|tables| {
        let order = |(fork, index)| {
            order(tables, &store.layout, fork, from, token.draft_forks().join(format!("{index}")))
        };
        forks.iter().zip(0_usize..).map(order).collect::<Sql<Result<Vec<_>>>>()
    })??;
    let replaced = replace(store, token, &first.fork.name, &orders);
    if replaced.is_err() {
        store.tolerate(resume(store, token));
    }
    let Drafts { records, notices } = replaced?;
    store.tolerate(create::resume(store, token).and_then(|()| store.empty_garbage().map(drop)));
    notices.into_iter().for_each(|notice| store.post(notice));
    Ok(records)
}

fn order(
    tables: &Tables,
    layout: &Layout,
    Selected { fork, target }: &Selected,
    from: Option<&str>,
    draft: Key,
) -> Sql<Result<Order>> {
    let (base, file) = (fork.base.clone(), fork.file.clone());
    let Some(from) = from else {
        return Ok(Ok(Order {
            base,
            parent: fork.parent.clone(),
            source: target.clone(),
            draft,
            file,
        }));
    };
    let Some(parent) = tables.fork(from, &base)? else {
        return Ok(Err(no_such_fork(&layout.path(&base), from)));
    };
    let (mut above, mut visited) = (Some(parent.name.clone()), BTreeSet::from([fork.name.clone()]));
    while let Some(name) = above {
        above = tables.fork(&name, &base)?.and_then(|it| it.parent);
        if !visited.insert(name) {
            let problem =
                Problem::new(format!("{} can't start from itself or its own fork", fork.name));
            return Ok(Err(Error::Usage(problem.with_hint(format!("commit {from} instead")))));
        }
    }
    Ok(Ok(Order { base, parent: Some(parent.name), source: parent.file, draft, file }))
}

fn replace(store: &Store, token: Token, name: &str, orders: &[Order]) -> Result<Drafts> {
    let site = store.site();
    let pack = site.create(&token.draft_pack())?;
    site.make_dirs(&token.draft_forks())?;
    let drafts = copy::copy(store, token, &pack, name, orders)?;
    let files: Vec<_> =
        orders.iter().map(|order| order.draft.clone()).chain([token.draft_pack()]).collect();
    site.flush(Step::ForkFlush, &files, &BTreeSet::from([Key::new(WORK)]))?;

    // The user may have deleted a fork, directory and all.
    let parents: BTreeSet<_> = orders.iter().map(|order| order.file.parent()).collect();
    parents.iter().try_for_each(|parent| site.make_dirs(parent))?;
    for Order { draft, file, .. } in orders {
        Step::ResetExchange.pass().map_err(site.cannot("reset", file))?;
        if site.stat(file)?.is_some_and(|stat| stat.is_dir()) {
            site.remove(file)?;
        }
        site.rename(draft, file)?;
    }
    record(store, &drafts.records)?;
    Ok(drafts)
}

fn record(store: &Store, fresh: &[ForkRecord]) -> Result<()> {
    let site = store.site();
    let dirs = fresh.iter().flat_map(|fork| fork.file.parent().ancestors()).collect();
    site.flush(Step::ResetRecord, &[], &dirs)?;
    store.db.write_urgently(Durability::Now, |tables| {
        let mut former = Vec::new();
        for fork in fresh {
            // A later reset or commit has the last word.
            if let Some(old) = tables.fork_at(&fork.file)?.filter(|old| old.pack < fork.pack) {
                tables.update_fork(fork)?;
                former.push(Selected::of(tables, old)?);
            }
        }
        release_packs(tables, &former)
    })
}

/// Ends an operation that made a pack, and failed or died: each fork that already has its fresh file
/// gets its record, and the rest stay as they were.
pub fn resume(store: &Store, token: Token) -> Result<()> {
    let key = token.draft_pack();
    if store.site().exists(&token.draft_forks())? {
        let replaced = store.on_worker(|worker| {
            let Some(pack) = worker.open(&key)? else { return Ok(Vec::new()) };
            let index =
                read_index(&pack.file, pack.stat.size).map_err(worker.cannot("read", &key))?;
            let mut replaced = Vec::new();
            for fork in index.unwrap_or_default() {
                if worker.identity(&fork.file)?.as_ref() == Some(&fork.origin.identity) {
                    replaced.push(fork);
                }
            }
            Ok(replaced)
        })?;
        if !replaced.is_empty() {
            record(store, &replaced)?;
        }
    }
    create::resume(store, token)
}
