//! Starting forks again, at the same paths.

use std::collections::BTreeSet;

use super::between_commits::Attempt;
use super::copy::{self, Drafts, ForkRequest};
use super::discard::{note_locks_passed, refuse_if_busy};
use super::replace::{self, Former, draft, hold, resume};
use super::select::{Selected, check_name, no_such_fork};
use super::tree::copy::TreeOptions;
use super::tree::manifest::{Header, Manifest};
use super::tree::place;
use super::{create, lazy};
use crate::database;
use crate::error::{Error, Problem, Result};
use crate::key::Key;
use crate::notice::Phase;
use crate::store::Store;
use crate::store::db::{Durability, Sql, Tables};
use crate::store::layout::{Layout, OperationId};
use crate::store::record::ForkRecord;
use crate::store::workers::Worker;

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
    forks.iter().try_for_each(|it| place::refuse_if_taken(&store.resolver(), &it.fork))?;
    let operation = store.begin()?;
    let operation_id = operation.id;
    let all_tree_options =
        forks.iter().map(|it| tree_options(store, &it.fork)).collect::<Result<Vec<_>>>()?;
    let mut requests = store.db.write(Durability::Eventually, |tables| {
        let request =
            |(index, fork)| request(tables, &store.layout, fork, from, draft(operation_id, index));
        let requests = forks.iter().enumerate().map(request).collect::<Sql<Result<Vec<_>>>>()?;
        Ok(if requests.is_ok() {
            hold(store, tables, operation_id, forks.iter().map(|it| &it.fork))?.and(requests)
        } else {
            requests
        })
    })??;
    for (request, tree_options) in requests.iter_mut().zip(all_tree_options) {
        request.tree_options = TreeOptions {
            share: if request.template.is_some() { tree_options.share } else { Vec::new() },
            ..tree_options
        };
    }
    let replaced = make_anew(store, operation_id, &first.fork.name, forks, &requests, attempt);
    store.warn_on_error(resume(store, operation_id).and_then(|()| store.empty_garbage().map(drop)));
    drop(operation);
    let Drafts { records, notices } = replaced.inspect_err(|_| lazy::mount_again(store, forks))?;
    store.warn_on_error(note_locks_passed(store, forks, force));
    notices.into_iter().for_each(|notice| store.post(notice));
    records.into_iter().map(|fork| lazy::ensure_accessible(store, fork)).collect()
}

/// A tree is made again as it was made first.
fn tree_options(store: &Store, fork: &ForkRecord) -> Result<TreeOptions> {
    let header = if fork.is_tree() { Manifest::of(store, fork)?.header } else { Header::default() };
    let Header { exclude, share, method, .. } = header;
    Ok(TreeOptions { exclude, share, method, lenient: true, private: false })
}

fn request(
    tables: &Tables,
    layout: &Layout,
    Selected { fork, .. }: &Selected,
    from: Option<&str>,
    draft: Key,
) -> Sql<Result<ForkRequest>> {
    let (base, file, is_tree) = (fork.base.clone(), fork.file.clone(), fork.is_tree());
    let request = |parent: Option<ForkRecord>| {
        let source = parent.as_ref().map_or(&base, |parent| &parent.file).clone();
        let (template, parent) =
            (parent.clone().filter(|it| it.template).map(Box::new), parent.map(|it| it.name));
        ForkRequest {
            base: base.clone(),
            parent,
            source,
            draft,
            file,
            tree_options: TreeOptions::default(),
            is_tree,
            template,
        }
    };
    let Some(from) = from else {
        return Ok(Ok(request(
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
    Ok(Ok(request(Some(parent))))
}

fn make_anew(
    store: &Store,
    operation_id: OperationId,
    name: &str,
    former: &[Selected],
    requests: &[ForkRequest],
    attempt: &Attempt,
) -> Result<Drafts> {
    lazy::ensure_accessible_around(store, requests.iter().map(|request| &request.source))?;
    let (resolver, _layers) = (store.resolver(), store.keep_layers()?);
    let pack = resolver.create(&operation_id.draft_pack())?;
    resolver.make_dirs(&operation_id.draft_resets())?;
    let sources = requests.iter().map(|request| &request.source);
    let drafts =
        attempt.copy(sources, || copy::copy(store, operation_id, &pack, name, requests))?;
    create::flush(
        store,
        operation_id,
        &drafts.records,
        requests.iter().map(|request| &request.draft),
    )?;
    drop_logs(store, former)?;
    let _turns = lazy::park_all(store, former)?;
    replace::swap_in(store, operation_id, &drafts.records, Former::Dropped).map(|()| drafts)
}

/// The log of a database's fork would destroy the fresh one. A checkpoint keeps the former fork whole
/// in case the reset fails; one that is in use is reset only by force.
fn drop_logs(store: &Store, forks: &[Selected]) -> Result<()> {
    let mut files = Vec::new();
    for Selected { fork, .. } in forks {
        if !fork.is_tree() && database::may_have_companions(&store.resolver(), &fork.file)? {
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
