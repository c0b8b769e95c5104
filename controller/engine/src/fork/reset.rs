//! Starting forks again, at the same paths.

use std::collections::BTreeSet;

use super::between_commits::Attempt;
use super::copy::{self, Drafts, Order};
use super::discard::{note_locks_passed, refuse_if_busy};
use super::replace::{self, Former, draft, hold, resume};
use super::select::{Selected, check_name, no_such_fork};
use super::tree::copy::Recipe;
use super::tree::manifest::{Header, Manifest};
use super::tree::place;
use super::{create, lazy};
use crate::database;
use crate::error::{Error, Problem, Result};
use crate::key::Key;
use crate::notice::Phase;
use crate::store::Store;
use crate::store::crew::Worker;
use crate::store::db::{Durability, Sql, Tables};
use crate::store::layout::{Layout, Token};
use crate::store::record::ForkRecord;

pub fn reset(
    store: &Store,
    forks: &[Selected],
    from: Option<&str>,
    force: bool,
    attempt: &Attempt,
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
        Ok(if orders.is_ok() {
            hold(store, tables, token, forks.iter().map(|it| &it.fork))?.and(orders)
        } else {
            orders
        })
    })??;
    for (order, recipe) in orders.iter_mut().zip(recipes) {
        order.recipe = Recipe {
            share: if order.template.is_some() { recipe.share } else { Vec::new() },
            ..recipe
        };
    }
    let replaced = make_anew(store, token, &first.fork.name, forks, &orders, attempt);
    store.tolerate(resume(store, token).and_then(|()| store.empty_garbage().map(drop)));
    drop(operation);
    let Drafts { records, notices } = replaced.inspect_err(|_| lazy::wake_again(store, forks))?;
    store.tolerate(note_locks_passed(store, forks, force));
    notices.into_iter().for_each(|notice| store.post(notice));
    records.into_iter().map(|fork| lazy::reach(store, fork)).collect()
}

/// A tree is made again as it was made first.
fn recipe(store: &Store, fork: &ForkRecord) -> Result<Recipe> {
    let header = if fork.is_tree() { Manifest::of(store, fork)?.header } else { Header::default() };
    let Header { exclude, share, method, .. } = header;
    Ok(Recipe { exclude, share, method, lenient: true, private: false })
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
            (parent.clone().filter(|it| it.template).map(Box::new), parent.map(|it| it.name));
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

fn make_anew(
    store: &Store,
    token: Token,
    name: &str,
    former: &[Selected],
    orders: &[Order],
    attempt: &Attempt,
) -> Result<Drafts> {
    lazy::reach_around(store, orders.iter().map(|order| &order.source))?;
    let (site, _layers) = (store.site(), store.keep_layers()?);
    let pack = site.create(&token.draft_pack())?;
    site.make_dirs(&token.draft_resets())?;
    let sources = orders.iter().map(|order| &order.source);
    let drafts = attempt.copy(sources, || copy::copy(store, token, &pack, name, orders))?;
    create::flush(store, token, &drafts.records, orders.iter().map(|order| &order.draft))?;
    drop_logs(store, former)?;
    let _turns = lazy::park_all(store, former)?;
    replace::swap_in(store, token, &drafts.records, Former::Dropped).map(|()| drafts)
}

/// The log of a database's fork would destroy the fresh one. A checkpoint keeps the former fork whole
/// in case the reset fails; one that is in use is reset only by force.
fn drop_logs(store: &Store, forks: &[Selected]) -> Result<()> {
    let mut files = Vec::new();
    for Selected { fork, .. } in forks {
        if !fork.is_tree() && database::may_have_companions(&store.site(), &fork.file)? {
            files.push(&fork.file);
        }
    }
    let is_a_fork = |key: &Key| forks.iter().any(|it| it.fork.file == *key);
    let drop_one = |worker: &Worker, _, file: &&Key| {
        database::checkpoint(worker, file)?;
        let companions = database::companions_beside(worker, file)?;
        companions.iter().filter(|it| !is_a_fork(it)).try_for_each(|it| worker.remove(it))
    };
    store.each(Phase::Upkeep, &files, drop_one).map(drop)
}
