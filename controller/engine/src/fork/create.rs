//! Making forks, all or none.
//!
//! They are built in `work/`, published by one rename, flushed, and only then recorded. The pack
//! stays in `work/` until after that, so it marks forks that a crash left unrecorded.

use std::collections::{BTreeSet, HashSet};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use super::between_commits::Attempt;
use super::copy::{self, Drafts, Order};
use super::select::{Selected, check_count, check_name, no_such_fork};
use super::tree::copy::Recipe;
use super::{discard, lazy};
use crate::database;
use crate::error::{Error, Problem, Result};
use crate::fault::Step;
use crate::key::Key;
use crate::notice::Phase;
use crate::store::Store;
use crate::store::db::{Durability, Sql, Tables};
use crate::store::layout::{FORKS, Layout, OVERLAYS, Token};
use crate::store::pack::read_index;
use crate::store::record::{ForkRecord, Method};
use crate::store::resolve::{Resolver, common_dir};
use crate::store::site::Site;
use crate::sys::dir::Dir;
use crate::sys::stat::Stat;
use crate::sys::{ABSENT, btrfs, unless};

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

const PATH_MAX: usize = libc::PATH_MAX as usize;

/// Refuses what can't be forked, before a store is made for it.
pub fn check_forkable(path: &Path) -> Result<()> {
    let (given, path) = (path, Resolver::default().followed(path)?);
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
    let mut resolver = Resolver::default();
    let keys = paths.iter().map(|path| Ok(store.layout.key(&resolver.followed(path)?)));
    let keys = keys.map(|key: Result<Key>| database_for_companion(store, key?));
    let keys = keys.collect::<Result<Vec<_>>>()?;
    let mut sources =
        store.db.read(|tables| sources(tables, &store.layout, keys, name, from))??;
    if sources.is_empty() {
        return Ok(Vec::new());
    }
    lazy::reach_around(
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
    let token = operation.token;
    let mut orders = place(&store.layout, token, name, sources)?;
    shape(store, &mut orders, options)?;
    let layers = orders[0].is_tree.then(|| store.keep_layers()).transpose()?;
    let made = make(store, token, name, &orders, attempt);
    store.tolerate(if made.is_ok() { publish_pack(store, token) } else { resume(store, token) });
    drop((layers, operation));
    let Drafts { mut records, notices } = made?;
    notices.into_iter().for_each(|notice| store.post(notice));
    let mounted = records.iter_mut().try_for_each(|fork| mount(store, fork, options));
    mounted.inspect_err(|_| store.tolerate(take_back(store, &records)))?;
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
        Some(now) if now.backing.is_some() => {
            lazy::fill::fill(store, &now, "its forks link its files, with --share".to_owned())
        }
        now => Ok(now.unwrap_or_else(|| template.clone())),
    }
}

/// A fork is mounted only once it is recorded, so that a crash leaves no mount that nothing knows.
fn mount(store: &Store, fork: &mut ForkRecord, options: &ForkOptions) -> Result<()> {
    match lazy::mount::wake(store, fork)? {
        Ok(()) => {}
        Err(_) if options.private && fork.overlay().is_some_and(|it| !it.trusted) => {}
        Err(obstacle) if options.method.is_some() => {
            return Err(obstacle.refusal(&store.layout.path(&fork.base), Method::Lazy));
        }
        Err(obstacle) => *fork = lazy::fill::instead_of_mounting(store, fork, &obstacle)?,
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

struct Source {
    base: Key,
    parent: Option<Box<ForkRecord>>,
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

fn is_in_a_tree(tables: &Tables, key: &Key) -> Sql<bool> {
    Ok(key
        .ancestors()
        .map(|above| tables.fork_at(&above))
        .collect::<Sql<Vec<_>>>()?
        .iter()
        .any(Option::is_some))
}

/// Tells files from trees, and checks that the options suit them.
fn shape(store: &Store, orders: &mut [Order], options: &ForkOptions) -> Result<()> {
    let ForkOptions { at, exclude, share, method, private, .. } = options;
    let site = store.site();
    // The others are looked at when they are opened, and refused then if they are not files.
    let is_tree = site.stat_dir(&orders[0].source)?.is_some();
    let mut refusal = None;
    for order in orders.iter_mut() {
        (order.is_tree, order.recipe) = (
            is_tree,
            Recipe {
                exclude: exclude.clone(),
                share: share.clone(),
                method: *method,
                lenient: false,
                private: *private,
            },
        );
        if is_tree && site.stat_dir(&order.source)?.is_none() {
            return Err(copy::not_forkable(&site.path(&order.source), site.stat(&order.source)?));
        }
        let base = store.layout.path(&order.base);
        exclude.iter().chain(share).try_for_each(|glob| refuse_absolute(glob, &base))?;
        if !share.is_empty() && order.template.is_none() {
            refusal = Some((
                "--share works only from a template",
                "promote a fork with `forkfs template promote`, and name it with --from",
            ));
        }
    }
    let nested = |order: &Order| {
        orders.iter().any(|other| {
            order.base.beneath(other.base.as_bytes()).is_some() && other.base != order.base
        })
    };
    if !is_tree && (at.is_some() || !exclude.is_empty()) {
        refusal = Some(("--at and --exclude are for directories", "leave them out to fork files"));
    } else if !is_tree && matches!(method, Some(Method::Snapshot | Method::Lazy)) {
        refusal = Some((
            "--method snapshot and --method lazy are for directories",
            "fork files with --method auto",
        ));
    } else if is_tree && (at.is_some() && orders.len() > 1 || orders.iter().any(nested)) {
        refusal =
            Some(("these directories can't be forked in one call", "fork them one at a time"));
    }
    match (refusal, at) {
        (Some((message, hint)), _) => Err(Error::Usage(Problem::new(message).with_hint(hint))),
        (None, Some(at)) => place_at(store, &mut orders[0], at),
        (None, None) => Ok(()),
    }
}

/// A leading slash anchors a glob at the tree's root, so the absolute path of something in the tree
/// would match nothing. Unless `/app`, say, has an `app` of its own.
fn refuse_absolute(glob: &str, tree: &Path) -> Result<()> {
    let repeats = || tree.strip_prefix("/").is_ok_and(|again| tree.join(again).exists());
    match Path::new(glob).strip_prefix(tree) {
        Ok(rest) if !repeats() => {
            let problem = Problem::new(format!("`{glob}` is an absolute path, and not a glob"));
            let hint = format!("start it at the root of the tree: /{}", rest.display());
            Err(Error::Usage(problem.with_hint(hint)))
        }
        _ => Ok(()),
    }
}

fn place_at(store: &Store, order: &mut Order, at: &Path) -> Result<()> {
    let (site, path) = (store.site(), Resolver::default().followed(at)?);
    let key = store.layout.key(&path);
    let refuse = |kind: fn(Problem) -> Error, predicate, hint| {
        Err(kind(Problem::about(&path, predicate).with_hint(hint)))
    };
    let taken = store.db.read(|tables| is_in_a_tree(tables, &key))?
        || key == order.base
        || key.as_bytes().is_empty()
        || key.is_in_store();
    if taken || site.stat(&key)?.is_some_and(|stat| !stat.is_dir()) || !site.list(&key)?.is_empty()
    {
        return refuse(
            Error::Exists,
            "can't take a fork: it is not an empty directory, or is forkfs's own",
            "name a new or empty directory that is neither the base nor in a fork or the store",
        );
    }
    match site.stat_dir(&key.parent())? {
        None => {
            return refuse(
                Error::NotFound,
                "is in a directory that does not exist",
                "make that first",
            );
        }
        // Of all directories, only a subvolume can be moved out of another.
        Some(dir)
            if !dir.same_mount(&store.mount)
                && dir.mount == store.mount.mount
                && is_snapshot(&site, order)? =>
        {
            (order.file, order.recipe.method) = (key, Some(Method::Snapshot));
        }
        Some(dir) if !dir.same_mount(&store.mount) => {
            return refuse(
                Error::Unsupported,
                "is on another mount or subvolume than the store",
                "choose a place on the same mount",
            );
        }
        Some(_) => order.file = key,
    }
    Ok(())
}

fn is_snapshot(site: &Site, Order { source, recipe, .. }: &Order) -> Result<bool> {
    let is_subvolume = |stat| btrfs::is_subvolume(&site.path(source), &stat);
    Ok(matches!(recipe.method, None | Some(Method::Snapshot))
        && site.stat_dir(source)?.is_some_and(is_subvolume))
}

fn exists(base: &Path, name: &str) -> Error {
    let hint = "commit, discard or reset that fork, or choose another name";
    Error::Exists(Problem::about(base, format!("already has a fork called {name}")).with_hint(hint))
}

/// Forks keep their file names and lie to one another as their bases do, so that editors know their
/// types and relative includes work.
fn place(layout: &Layout, token: Token, name: &str, sources: Vec<Source>) -> Result<Vec<Order>> {
    let paths: Vec<PathBuf> = sources.iter().map(|source| layout.path(&source.base)).collect();
    let common =
        common_dir(paths.iter().filter_map(|path| path.parent())).unwrap_or(Path::new("/"));
    let (drafts, files) = (token.draft_forks(), token.forks_dir(name));
    let room = PATH_MAX.saturating_sub(layout.path(&files).as_os_str().len() + 1);
    let order = |(Source { base, parent }, path): (Source, &PathBuf)| {
        let relative = path.strip_prefix(common).unwrap_or(path).as_os_str().as_bytes();
        if relative.len() >= room {
            let problem = Problem::about(path, "would have a fork whose path is too long to open");
            return Err(Error::Unsupported(problem.with_hint("fork it in a call of its own")));
        }
        let template = parent.clone().filter(|parent| parent.template);
        let (parent, source) = parent.map_or((None, base.clone()), |it| (Some(it.name), it.file));
        Ok(Order {
            base,
            parent,
            source,
            draft: drafts.join(relative),
            file: files.join(relative),
            recipe: Recipe::default(),
            is_tree: false,
            template,
        })
    };
    let mut orders = Vec::with_capacity(paths.len());
    for source in sources.into_iter().zip(&paths) {
        orders.push(order(source)?);
    }
    Ok(orders)
}

fn make(
    store: &Store,
    token: Token,
    name: &str,
    orders: &[Order],
    attempt: &Attempt,
) -> Result<Drafts> {
    let (site, dir) = (store.site(), token.forks_dir(name));
    let pack = site.create(&token.draft_pack())?;
    let parents: BTreeSet<_> = orders.iter().map(|order| order.draft.parent()).collect();
    parents.iter().try_for_each(|parent| site.make_dirs(parent))?;
    let sources = orders.iter().map(|order| &order.source);
    let drafts = attempt.copy(sources, || copy::copy(store, token, &pack, name, orders))?;

    Step::ForkPublish.pass().map_err(site.cannot("make", &dir))?;
    store.progress(Phase::Flush, 0, orders.len());
    let outside = orders.first().filter(|order| !order.file.is_in_store());
    let published = match outside {
        Some(order) => publish_outside(store, token, order, &drafts.records),
        None => site
            .rename(&token.draft_forks(), &dir)
            .and_then(|()| flush(store, token, &drafts.records, orders.iter().map(|it| &it.file))),
    };
    let recorded = published.and_then(|()| {
        Step::ForkRecord.pass().map_err(site.cannot("record", &dir))?;
        store.db.write(Durability::Now, |tables| record(tables, &store.layout, &drafts.records))?
    });
    if let Some(Order { draft, file, .. }) = outside.filter(|_| recorded.is_err())
        && !site.exists(draft)?
    {
        store.db.overrule_failed_write()?;
        site.rename(file, draft)?;
    }
    recorded.map(|()| drafts)
}

/// Anyone may enter it at once, so it is whole before it has its name, and a crash does not undo it.
fn publish_outside(
    store: &Store,
    token: Token,
    Order { draft, file, .. }: &Order,
    forks: &[ForkRecord],
) -> Result<()> {
    let site = store.site();
    flush(store, token, forks, [draft].into_iter())?;
    // A subvolume replaces nothing, not even an empty directory.
    if forks.iter().any(|fork| fork.origin.method == Method::Snapshot) {
        unless(ABSENT, site.at(file, Dir::remove_dir)).map_err(site.cannot("make", file))?;
    }
    site.between(draft, file, Dir::rename).map_err(site.cannot("make", file))?;
    store.flush(Step::ForkFlush, &[], &BTreeSet::from([file.parent(), draft.parent()]))
}

/// Makes new forks durable, which are at `places` for now. A layer has been flushed already.
pub fn flush<'k>(
    store: &Store,
    token: Token,
    forks: &[ForkRecord],
    places: impl Iterator<Item = &'k Key>,
) -> Result<()> {
    if forks.iter().any(|fork| fork.is_tree() && fork.overlay().is_none()) {
        let overlays = forks.iter().filter_map(|fork| Some(fork.overlay()?.dir.clone()));
        let roots = places.cloned().chain(overlays).chain([token.draft_pack()]);
        return store.flush_trees(Step::ForkFlush, &Vec::from_iter(roots));
    }
    let files: Vec<_> = places.cloned().chain([token.draft_pack()]).collect();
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

pub fn publish_pack(store: &Store, token: Token) -> Result<()> {
    store.site().rename(&token.draft_pack(), &token.pack())
}

/// Ends an operation that made a pack, and failed or died. What the registry knows stays.
pub fn resume(store: &Store, token: Token) -> Result<()> {
    let site = store.site();
    for draft in site.list(&token.draft_forks())? {
        site.throw_away(&draft)?;
    }
    site.remove(&token.draft_forks()).and_then(|()| site.remove(&token.trial()))?;
    if !site.exists(&token.draft_pack())? {
        return Ok(());
    }
    for fork in store.on_worker(|worker| read_index(worker, &token.draft_pack()))? {
        if !fork.file.is_in_store()
            && site.identity(&fork.file)?.as_ref() == Some(&fork.origin.identity)
        {
            // It is refused if the fork is already recorded, as one that was reset is.
            store.db.write(Durability::Now, |tables| record(tables, &store.layout, &[fork]))?.ok();
        }
    }
    if store.db.read(|tables| tables.uses_pack(token))? {
        // After a power cut on btrfs a file can have both names, and then a rename does nothing.
        return publish_pack(store, token).and_then(|()| site.remove(&token.draft_pack()));
    }
    for dir in [site.list(&Key::new(FORKS))?, site.list(&Key::new(OVERLAYS))?].concat() {
        if Token::of_name(dir.split().1) == Some(token) {
            // Forks that were reset since use another pack. For the rest, the write also
            // overrules a record whose flush failed, and which a crash could bring back.
            if store.db.read(|tables| {
                Ok(tables.has_forks_in(&dir)? || tables.overlays()?.contains(&dir))
            })? {
                continue;
            }
            store.db.write_urgently(Durability::Now, |tables| tables.add_garbage(&dir))?;
            store.tolerate(store.empty_garbage().map(drop));
        }
    }
    site.remove(&token.draft_pack())
}
