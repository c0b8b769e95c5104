//! Starting forks again, at the same paths.
//!
//! Each fork is exchanged with a fresh copy, and then all are recorded at once. In between, a fork has
//! new content and an old ancestor, which at worst is a conflict; the other order would let old edits
//! overrule the base. Until the record, a failure or a crash is undone by exchanging them back.

use std::collections::BTreeSet;

use super::copy::{self, Drafts, Order};
use super::create;
use super::discard::{refuse_if_busy, release_packs};
use super::select::{Selected, check_name, no_such_fork};
use super::tree::copy::Recipe;
use super::tree::manifest::{Header, Manifest};
use super::tree::place;
use crate::error::{Busy, BusyReason, Error, Problem, Result};
use crate::fault::Step;
use crate::file::state::State;
use crate::store::Store;
use crate::store::crew::{Found, Worker};
use crate::store::db::{Durability, Sql, Tables};
use crate::store::exchange;
use crate::store::key::Key;
use crate::store::layout::{Layout, Token, WORK};
use crate::store::pack::read_index;
use crate::store::record::ForkRecord;
use crate::sys::dir::Access;

pub fn reset(
    store: &Store,
    forks: &[Selected],
    from: Option<&str>,
    force: bool,
) -> Result<Vec<ForkRecord>> {
    from.map(check_name).transpose()?;
    let Some(first) = forks.first() else { return Ok(Vec::new()) };
    super::select::refuse_mixture(forks)?;
    refuse_if_busy(store, forks, force)?;
    forks.iter().try_for_each(|it| place::refuse_if_taken(&store.site(), &it.fork))?;
    let operation = store.begin()?;
    let token = operation.token;
    let recipes = forks.iter().map(|it| recipe(store, &it.fork)).collect::<Result<Vec<_>>>()?;
    let mut orders = store.db.write(Durability::Eventually, |tables| {
        let order = |(index, fork)| order(tables, &store.layout, fork, from, draft(token, index));
        let orders = forks.iter().enumerate().map(order).collect::<Sql<Result<Vec<_>>>>()?;
        Ok(if orders.is_ok() { hold(store, tables, token, forks)?.and(orders) } else { orders })
    })??;
    for (order, recipe) in orders.iter_mut().zip(recipes) {
        order.recipe = Recipe {
            share: if order.template.is_some() { recipe.share } else { Vec::new() },
            ..recipe
        };
    }
    let replaced = replace(store, token, &first.fork.name, &orders);
    store.tolerate(resume(store, token).and_then(|()| store.empty_garbage().map(drop)));
    let Drafts { records, notices } = replaced?;
    notices.into_iter().for_each(|notice| store.post(notice));
    Ok(records)
}

/// Keeps commits, discards and other resets away from the forks, if they are still as selected.
fn hold(store: &Store, tables: &Tables, token: Token, forks: &[Selected]) -> Sql<Result<()>> {
    let claims = tables.claims()?;
    for Selected { fork, .. } in forks {
        if claims.reason(&fork.file) == Some(BusyReason::Claimed)
            || tables.pack_of(&fork.name, &fork.base)? != Some(fork.pack)
        {
            let busy = Busy::new(store.layout.path(&fork.file), BusyReason::Claimed);
            return Ok(Err(store.refuse(vec![busy])));
        }
    }
    forks.iter().try_for_each(|it| tables.add_hold(token, &it.fork.file, false)).map(Ok)
}

/// A tree is made again as it was made first.
fn recipe(store: &Store, fork: &ForkRecord) -> Result<Recipe> {
    let header = if fork.is_tree() { Manifest::of(store, fork)?.header } else { Header::default() };
    Ok(Recipe { exclude: header.exclude, share: header.share, method: None })
}

fn draft(token: Token, index: usize) -> Key {
    token.draft_resets().join(index.to_string())
}

fn order(
    tables: &Tables,
    layout: &Layout,
    Selected { fork, .. }: &Selected,
    from: Option<&str>,
    draft: Key,
) -> Sql<Result<Order>> {
    let (base, file, is_tree) = (fork.base.clone(), fork.file.clone(), fork.is_tree());
    let order = |parent: Option<ForkRecord>| {
        let source = parent.as_ref().map_or(&base, |parent| &parent.file).clone();
        let (template, parent) =
            (parent.clone().filter(|it| it.template), parent.map(|it| it.name));
        Order {
            base: base.clone(),
            parent,
            source,
            draft,
            file,
            recipe: Recipe::default(),
            is_tree,
            template,
        }
    };
    let Some(from) = from else {
        return Ok(Ok(order(
            fork.parent.as_ref().map(|name| tables.fork(name, &base)).transpose()?.flatten(),
        )));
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
    Ok(Ok(order(Some(parent))))
}

fn replace(store: &Store, token: Token, name: &str, orders: &[Order]) -> Result<Drafts> {
    let site = store.site();
    let pack = site.create(&token.draft_pack())?;
    site.make_dirs(&token.draft_resets())?;
    let drafts = copy::copy(store, token, &pack, name, orders)?;
    let files: Vec<_> =
        orders.iter().map(|order| order.draft.clone()).chain([token.draft_pack()]).collect();
    match orders.iter().any(|order| order.is_tree) {
        true => store.flush_all(Step::ForkFlush)?,
        false => store.flush(
            Step::ForkFlush,
            &files,
            &BTreeSet::from([Key::new(WORK), token.draft_resets()]),
        )?,
    }

    // The user may have deleted a fork, directory and all.
    let parents: BTreeSet<_> = orders.iter().map(|order| order.file.parent()).collect();
    parents
        .iter()
        .filter(|parent| parent.is_in_store())
        .try_for_each(|parent| site.make_dirs(parent))?;
    for Order { draft, file, .. } in orders {
        Step::ResetExchange.pass().map_err(site.cannot("reset", file))?;
        match site.exists(file)? {
            true => exchange::swap(&site, draft, file).map_err(site.cannot("reset", file))?,
            false => site.rename(draft, file)?,
        }
    }
    flush_dirs(store, token, &drafts.records)?;
    record(store, &drafts.records)?;
    Ok(drafts)
}

fn flush_dirs(store: &Store, token: Token, forks: &[ForkRecord]) -> Result<()> {
    let dirs = forks.iter().flat_map(|fork| fork.file.parent().ancestors());
    store.flush(Step::ResetRecord, &[], &dirs.chain([token.draft_resets()]).collect())
}

fn record(store: &Store, fresh: &[ForkRecord]) -> Result<()> {
    store.db.write_urgently(Durability::Now, |tables| {
        let mut former = Vec::new();
        for fork in fresh {
            if let Some(old) = tables.fork_at(&fork.file)? {
                tables.update_fork(fork)?;
                tables.set_orphan(&fork.file, false)?;
                former.push(Selected::of(tables, old)?);
            }
        }
        release_packs(tables, &former)
    })
}

/// Ends an operation that made a pack, however far it got.
pub fn resume(store: &Store, token: Token) -> Result<()> {
    let site = store.site();
    if site.exists(&token.draft_resets())? && !store.db.read(|tables| tables.uses_pack(token))? {
        store.db.overrule_failed_write()?;
        flush_dirs(store, token, &store.on_worker(|worker| exchange_back(worker, token))?)?;
    }
    for draft in site.list(&token.draft_resets())? {
        site.throw_away(&draft)?;
    }
    site.remove(&token.draft_resets())?;
    create::resume(store, token)?;
    if store.db.read(|tables| tables.holding_tokens(false))?.contains(&token) {
        store.db.write_urgently(Durability::Eventually, |tables| tables.remove_holds(token))?;
    }
    Ok(())
}

/// Returns the forks of the reset. A fresh file that someone has opened or changed stays, under its
/// old ancestor.
fn exchange_back(worker: &Worker, token: Token) -> Result<Vec<ForkRecord>> {
    let forks = read_index(worker, &token.draft_pack())?;
    for (index, fork @ ForkRecord { file, origin, .. }) in forks.iter().enumerate() {
        let draft = draft(token, index);
        exchange::mend(worker, &draft, file)?;
        if worker.identity(file)?.as_ref() != Some(&origin.identity) {
            continue;
        }
        let claimed = worker.claim(file, worker.stat(file)?, Access::Read)?;
        let pristine = match &claimed.found {
            Found::File(open) if !claimed.in_use() => {
                State::of(&open.file, &open.stat).map_err(worker.cannot("read", file))?
                    == origin.pristine().state
            }
            Found::Other(root) => root.mode == origin.meta.mode && is_untouched(worker, fork)?,
            _ => false,
        };
        if !pristine {
            continue;
        }
        worker.forget();
        match worker.exists(&draft)? {
            true => {
                exchange::swap(worker, &draft, file).map_err(worker.cannot("put back", file))?
            }
            false => worker.rename(file, &draft)?,
        }
    }
    Ok(forks)
}

/// For a fresh tree. Its root's own times say nothing, since XFS stamps a directory that it exchanges.
fn is_untouched(worker: &Worker, fork: &ForkRecord) -> Result<bool> {
    let Some(manifest) = Manifest::read(worker, fork)? else { return Ok(false) };
    let written = worker.stat(&fork.pack.draft_pack())?.map_or(0, |pack| pack.ctime);
    for line in manifest.lines().filter(|line| line.path.parent().as_bytes().is_empty()) {
        if !worker.exists(&fork.file.down(&line.path))? {
            return Ok(false);
        }
    }
    for (key, stat) in worker.entries_beneath(&fork.file)? {
        // A shared file may be open through another link, and is read-only.
        if stat.ctime >= written
            || stat.is_file() && stat.links == 1 && worker.probe(&key)?.in_use()
        {
            return Ok(false);
        }
    }
    Ok(true)
}
