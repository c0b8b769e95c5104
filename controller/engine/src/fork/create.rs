//! Making forks, all or none.
//!
//! They are built in `work/`, published by one rename, flushed, and only then recorded. The pack
//! stays in `work/` until after that, so it marks forks that a crash left unrecorded.

use std::collections::{BTreeSet, HashSet};
use std::path::{Path, PathBuf};

use super::between_commits::Attempt;
use super::copy::{self, Drafts, ForkRequest};
use super::request::{Source, is_in_a_tree, place, shape};
use super::select::{Selected, check_count, check_name, no_such_fork};
use super::{discard, lazy};
use crate::database;
use crate::error::{Error, Problem, Result};
use crate::fault::Step;
use crate::key::Key;
use crate::notice::Phase;
use crate::store::Store;
use crate::store::db::{Durability, Sql, Tables};
use crate::store::layout::{FORKS, Layout, OVERLAYS, OperationId};
use crate::store::normalize::PathNormalizer;
use crate::store::pack::read_index;
use crate::store::record::{ForkRecord, Method};
use crate::sys::dir::Dir;
use crate::sys::stat::Stat;
use crate::sys::{ABSENT, unless};

/// How to fork. Start from the default and set fields.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct ForkOptions {
    /// Start from this fork of each base, and commit into it; into its base, if it is a template.
    pub from: Option<String>,
    /// Put the fork of one tree here rather than in the store.
    pub at: Option<PathBuf>,
    /// Leave what these globs match out of a tree. They read as lines of `.gitignore` do.
    pub exclude: Vec<String>,
    /// Hard-link what these globs match from the template, read-only, rather than copy it.
    pub share: Vec<String>,
    /// `None` is the cheapest that works.
    pub method: Option<Method>,
    /// The caller will mount a lazy fork itself, in a user namespace, if nobody else can.
    #[doc(hidden)]
    pub private: bool,
}

/// Refuses what can't be forked, before a store is made for it.
pub fn check_forkable(path: &Path) -> Result<()> {
    let (given, path) = (path, PathNormalizer::default().followed(path)?);
    match unless(ABSENT, Stat::of_path(&path))
        .map_err(|cause| Error::io("look at", &path, cause))?
    {
        Some(stat) if stat.is_file() || stat.is_dir() => Ok(()),
        None if given.is_symlink() => {
            let problem = Problem::about(
                given,
                format!("is a symlink to {}, which does not exist", path.display()),
            );
            Err(Error::NotFound(problem.with_hint("make its target first")))
        }
        other => Err(copy::not_forkable(&path, other)),
    }
}

pub fn fork(
    store: &Store,
    paths: &[&Path],
    name: &str,
    options: &ForkOptions,
    attempt: &Attempt,
) -> Result<Vec<ForkRecord>> {
    let from = options.from.as_deref();
    check_name(name)?;
    from.map(check_name).transpose()?;
    check_count(paths.len())?;
    let mut normalizer = PathNormalizer::default();
    let keys = paths.iter().map(|path| Ok(store.layout.key(&normalizer.followed(path)?)));
    let keys = keys.map(|key: Result<Key>| database_for_companion(store, key?));
    let keys = keys.collect::<Result<Vec<_>>>()?;
    let mut sources =
        store.db.read(|tables| sources(tables, &store.layout, keys, name, from))??;
    if sources.is_empty() {
        return Ok(Vec::new());
    }
    lazy::ensure_accessible_around(
        store,
        sources.iter().map(|it| it.parent.as_ref().map_or(&it.base, |it| &it.file)),
    )?;
    for parent in sources
        .iter_mut()
        .filter_map(|it| it.parent.as_mut())
        .filter(|it| it.template && !options.share.is_empty())
    {
        **parent = make_linkable(store, parent)?;
    }

    let operation = store.begin()?;
    let operation_id = operation.id;
    let mut requests = place(&store.layout, operation_id, name, sources)?;
    shape(store, &mut requests, options)?;
    let layers = requests[0].is_tree.then(|| store.keep_layers()).transpose()?;
    let made = make(store, operation_id, name, &requests, attempt);
    store.warn_on_error(if made.is_ok() {
        publish_pack(store, operation_id)
    } else {
        resume(store, operation_id)
    });
    drop((layers, operation));
    let Drafts { mut records, notices } = made?;
    notices.into_iter().for_each(|notice| store.post(notice));
    let mounted = records.iter_mut().try_for_each(|fork| mount(store, fork, options));
    mounted.inspect_err(|_| store.warn_on_error(take_back(store, &records)))?;
    Ok(records)
}

/// A database is forked whole, and the path of a companion stands for it.
fn database_for_companion(store: &Store, key: Key) -> Result<Key> {
    let Some(owner) = database::database_of(&key) else { return Ok(key) };
    let is_companion = store.on_worker(|worker| database::names_a_companion(worker, &key))?;
    Ok(if is_companion { owner } else { key })
}

/// No link leads out of a snapshot or an overlay, so a template that shares files is a copy.
fn make_linkable(store: &Store, template: &ForkRecord) -> Result<ForkRecord> {
    match store.db.read(|tables| tables.fork_at(&template.file))? {
        Some(now) if now.backing.is_some() => lazy::convert::convert_to_copy(
            store,
            &now,
            "its forks link its files, with --share".to_owned(),
        ),
        now => Ok(now.unwrap_or_else(|| template.clone())),
    }
}

/// A fork is mounted only once it is recorded, so that a crash leaves no mount that nothing knows.
fn mount(store: &Store, fork: &mut ForkRecord, options: &ForkOptions) -> Result<()> {
    match lazy::mount::ensure_mounted(store, fork)? {
        Ok(()) => {}
        Err(_) if options.private && fork.overlay().is_some_and(|it| !it.trusted) => {}
        Err(unavailable) if options.method.is_some() => {
            return Err(unavailable.refusal(&store.layout.path(&fork.base), Method::Lazy));
        }
        Err(unavailable) => *fork = lazy::convert::instead_of_mounting(store, fork, &unavailable)?,
    }
    Ok(())
}

fn take_back(store: &Store, forks: &[ForkRecord]) -> Result<()> {
    let selected = store.db.read(|tables| {
        let now = forks.iter().filter_map(|fork| tables.fork_at(&fork.file).transpose());
        now.map(|fork| Selected::of(tables, fork?)).collect::<Sql<Vec<_>>>()
    })?;
    discard::discard(store, &selected, true)
}

fn sources(
    tables: &Tables,
    layout: &Layout,
    keys: Vec<Key>,
    name: &str,
    from: Option<&str>,
) -> Sql<Result<Vec<Source>>> {
    let (mut sources, mut seen) = (Vec::with_capacity(keys.len()), HashSet::new());
    for key in keys {
        let mut source = Source { base: key, parent: None };
        if let Some(fork) = tables.fork_at(&source.base)? {
            source = Source { base: fork.base.clone(), parent: Some(Box::new(fork)) };
        } else if source.base.is_in_store() && !is_in_a_tree(tables, &source.base)? {
            let problem = Problem::about(&layout.path(&source.base), "is part of the store");
            return Ok(Err(Error::Unsupported(problem.with_hint(
                "if it was a fork that is gone, cd to the project; else copy it out first",
            ))));
        }
        if let Some(from) = from {
            source.parent = tables.fork(from, &source.base)?.map(Box::new);
            if source.parent.is_none() {
                return Ok(Err(no_such_fork(&layout.path(&source.base), from)));
            }
        }
        if tables.pack_of(name, &source.base)?.is_some() {
            return Ok(Err(exists(&layout.path(&source.base), name)));
        }
        if seen.insert(source.base.clone()) {
            sources.push(source);
        }
    }
    Ok(Ok(sources))
}

fn exists(base: &Path, name: &str) -> Error {
    let hint = "commit, discard or reset that fork, or choose another name";
    Error::Exists(Problem::about(base, format!("already has a fork called {name}")).with_hint(hint))
}

fn make(
    store: &Store,
    operation_id: OperationId,
    name: &str,
    requests: &[ForkRequest],
    attempt: &Attempt,
) -> Result<Drafts> {
    let (resolver, dir) = (store.resolver(), operation_id.forks_dir(name));
    let pack = resolver.create(&operation_id.draft_pack())?;
    let parents: BTreeSet<_> = requests.iter().map(|request| request.draft.parent()).collect();
    parents.iter().try_for_each(|parent| resolver.make_dirs(parent))?;
    let sources = requests.iter().map(|request| &request.source);
    let drafts =
        attempt.copy(sources, || copy::copy(store, operation_id, &pack, name, requests))?;

    Step::ForkPublish.pass().map_err(resolver.cannot("make", &dir))?;
    store.progress(Phase::Flush, 0, requests.len());
    let outside = requests.first().filter(|request| !request.file.is_in_store());
    let published = match outside {
        Some(request) => publish_outside(store, operation_id, request, &drafts.records),
        None => resolver.rename(&operation_id.draft_forks(), &dir).and_then(|()| {
            flush(store, operation_id, &drafts.records, requests.iter().map(|it| &it.file))
        }),
    };
    let recorded = published.and_then(|()| {
        Step::ForkRecord.pass().map_err(resolver.cannot("record", &dir))?;
        store.db.write(Durability::Now, |tables| record(tables, &store.layout, &drafts.records))?
    });
    if let Some(ForkRequest { draft, file, .. }) = outside.filter(|_| recorded.is_err())
        && !resolver.exists(draft)?
    {
        store.db.overrule_failed_write()?;
        resolver.rename(file, draft)?;
    }
    recorded.map(|()| drafts)
}

/// Anyone may enter it at once, so it is whole before it has its name, and a crash does not undo it.
fn publish_outside(
    store: &Store,
    operation_id: OperationId,
    ForkRequest { draft, file, .. }: &ForkRequest,
    forks: &[ForkRecord],
) -> Result<()> {
    let resolver = store.resolver();
    flush(store, operation_id, forks, [draft].into_iter())?;
    // A subvolume replaces nothing, not even an empty directory.
    if forks.iter().any(|fork| fork.origin.method == Method::Snapshot) {
        unless(ABSENT, resolver.at(file, Dir::remove_dir))
            .map_err(resolver.cannot("make", file))?;
    }
    resolver.between(draft, file, Dir::rename).map_err(resolver.cannot("make", file))?;
    store.flush(Step::ForkFlush, &[], &BTreeSet::from([file.parent(), draft.parent()]))
}

/// Makes new forks durable, which are at `places` for now. A layer has been flushed already.
pub fn flush<'k>(
    store: &Store,
    operation_id: OperationId,
    forks: &[ForkRecord],
    places: impl Iterator<Item = &'k Key>,
) -> Result<()> {
    if forks.iter().any(|fork| fork.is_tree() && fork.overlay().is_none()) {
        let overlays = forks.iter().filter_map(|fork| Some(fork.overlay()?.dir.clone()));
        let roots = places.cloned().chain(overlays).chain([operation_id.draft_pack()]);
        return store.flush_trees(Step::ForkFlush, &Vec::from_iter(roots));
    }
    let files: Vec<_> = places.cloned().chain([operation_id.draft_pack()]).collect();
    let parents: BTreeSet<_> = files.iter().map(Key::parent).collect();
    let mut dirs: BTreeSet<_> = parents.iter().flat_map(Key::ancestors).collect();
    dirs.remove(&Key::new("."));
    for overlay in forks.iter().filter_map(ForkRecord::overlay) {
        dirs.extend(overlay.dirs().into_iter().chain([Key::new(".")]));
    }
    store.flush(Step::ForkFlush, &files, &dirs)
}

fn record(tables: &Tables, layout: &Layout, forks: &[ForkRecord]) -> Sql<Result<()>> {
    for ForkRecord { name, base, parent, .. } in forks {
        if tables.pack_of(name, base)?.is_some() {
            return Ok(Err(exists(&layout.path(base), name)));
        }
        if let Some(parent) = parent
            && tables.pack_of(parent, base)?.is_none()
        {
            return Ok(Err(no_such_fork(&layout.path(base), parent)));
        }
    }
    forks.iter().try_for_each(|fork| tables.add_fork(fork)).map(Ok)
}

pub fn publish_pack(store: &Store, operation_id: OperationId) -> Result<()> {
    store.resolver().rename(&operation_id.draft_pack(), &operation_id.pack())
}

/// Ends an operation that made a pack, and failed or died. What the registry knows stays.
pub fn resume(store: &Store, operation_id: OperationId) -> Result<()> {
    let resolver = store.resolver();
    for draft in resolver.list(&operation_id.draft_forks())? {
        resolver.throw_away(&draft)?;
    }
    resolver
        .remove(&operation_id.draft_forks())
        .and_then(|()| resolver.remove(&operation_id.trial()))?;
    if !resolver.exists(&operation_id.draft_pack())? {
        return Ok(());
    }
    for fork in store.on_worker(|worker| read_index(worker, &operation_id.draft_pack()))? {
        if !fork.file.is_in_store()
            && resolver.identity(&fork.file)?.as_ref() == Some(&fork.origin.identity)
        {
            // It is refused if the fork is already recorded, as one that was reset is.
            store.db.write(Durability::Now, |tables| record(tables, &store.layout, &[fork]))?.ok();
        }
    }
    if store.db.read(|tables| tables.uses_pack(operation_id))? {
        // After a power cut on btrfs a file can have both names, and then a rename does nothing.
        return publish_pack(store, operation_id)
            .and_then(|()| resolver.remove(&operation_id.draft_pack()));
    }
    for dir in [resolver.list(&Key::new(FORKS))?, resolver.list(&Key::new(OVERLAYS))?].concat() {
        if OperationId::of_name(dir.split().1) == Some(operation_id) {
            // Forks that were reset since use another pack. For the rest, the write also
            // overrules a record whose flush failed, and which a crash could bring back.
            if store.db.read(|tables| {
                Ok(tables.has_forks_in(&dir)? || tables.overlays()?.contains(&dir))
            })? {
                continue;
            }
            store.db.write_urgently(Durability::Now, |tables| tables.add_garbage(&dir))?;
            store.warn_on_error(store.empty_garbage().map(drop));
        }
    }
    resolver.remove(&operation_id.draft_pack())
}
