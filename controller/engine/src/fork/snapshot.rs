//! Forks that are btrfs snapshots.
//!
//! A fork is a snapshot of a frozen snapshot of its source. All three agree in the number and the
//! times of nearly every inode, so the frozen one serves as the manifest, and as the ancestor of each file.

use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::path::Path;
use std::rc::Rc;

use super::frozen::Source;
use super::frozen::signature::holds_objects;
use super::method::{Attempt, Unavailable};
use super::tree::copy::{Copied, detach_repositories};
use super::tree::entry::{Job, Product};
use super::tree::manifest::{Line, Scope};
use super::tree::survey::Survey;
use super::tree::walk::{is_store, walk, walk_all};
use super::tree::{TreePath, is_within};
use crate::database;
use crate::error::{Error, Problem, Result};
use crate::fault::Step;
use crate::file::content::Digest;
use crate::file::meta::Meta;
use crate::file::state::{Kind, ObservedFile, StatSignature, State};
use crate::globs::Globs;
use crate::key::Key;
use crate::notice::{Notice, Phase};
use crate::store::Store;
use crate::store::layout::OperationId;
use crate::store::record::{Frozen, Method, Origin};
use crate::store::resolver::PathResolver;
use crate::sys::dir::Dir;
use crate::sys::fd::Fd;
use crate::sys::identity::Identity;
use crate::sys::stat::{NANOS, Nanos, Stat};
use crate::sys::{Errno, btrfs, process};

/// More than the longest tick of the clock that stamps files.
const TICK: Nanos = NANOS / 50;

/// Whether the tree at `root` can be snapshot into `place`.
pub fn check(root: &Path, stat: &Stat, place: &Stat) -> Result<(), Unavailable> {
    let refuse = |cause, hint| Err(Unavailable::new(format!("{} {cause}", root.display()), hint));
    if !btrfs::is_subvolume(root, stat) {
        refuse(
            "is not a btrfs subvolume",
            "keep the tree in one, made with `btrfs subvolume create`",
        )
    } else if stat.mount != place.mount {
        refuse("is on another mount than its store", "fork it with a store on its own mount")
    } else if ![0, stat.uid].contains(&process::user_id()) {
        refuse("is someone else's subvolume", "fork it as its owner")
    } else {
        Ok(())
    }
}

pub fn freeze(store: &Store, source: &Source, survey: &Survey) -> Attempt<(Frozen, Vec<Notice>)> {
    let (resolver, user, bound) =
        (store.resolver(), process::user_id(), !process::overrides_permissions());
    let left_out = survey.left_out.iter().filter(|(_, stat)| stat.uid != user && bound);
    for (path, stat) in survey.entries.iter().chain(left_out) {
        let cause = match stat {
            _ if !stat.same_mount(&survey.root) => "is a mount point or a subvolume of its own",
            _ if bound && stat.uid != user => "is someone else's, and would stay so",
            _ if bound && stat.mode & 0o400 == 0 => "can't be read",
            _ => continue,
        };
        let cause = format!("{} {cause}", resolver.path(&source.root.down(path)).display());
        return Ok(Err(Unavailable::new(cause, "move it out of the tree")));
    }

    let layer = OperationId::fresh();
    let tree = layer.layer_tree();
    resolver.make_dirs(&layer.layer())?;
    if let Err(error) = take(&resolver, source.root, &tree) {
        return Ok(Err(Unavailable::of(&error)));
    }
    for (path, _) in &survey.left_out {
        leave_out(&resolver, &tree.down(path))?;
    }
    let mut notices = copy_busy_files(store, source, survey, layer)?;
    notices.extend(detach_repositories(
        store,
        &survey.repositories,
        [source.root, &tree, source.home],
        &[],
    )?);
    let unflushed_in = Some(process::boot_id());
    Ok(Ok((Frozen { layers: vec![layer], git: None, unflushed_in }, notices)))
}

/// Whether the snapshot's root has names that came after the survey, of which the signatures say
/// nothing. Those that are excluded are removed.
pub fn check_newcomers(
    store: &Store,
    source: &Source,
    survey: &Survey,
    frozen: &Frozen,
) -> Result<bool> {
    let (resolver, exclude) = (store.resolver(), Globs::new(source.exclude)?);
    let top = survey.entries.iter().map(|it| it.0.as_bytes()).take_while(|it| !it.contains(&b'/'));
    let (known, mut found): (HashSet<_>, _) = (top.collect(), false);
    for layer in frozen.all() {
        for key in
            resolver.list(&layer.layer_tree())?.iter().filter(|it| !known.contains(it.split().1))
        {
            match exclude.matches(&TreePath::new(key.split().1), resolver.stat_dir(key)?.is_some())
            {
                true => leave_out(&resolver, key)?,
                false => found = true,
            }
        }
    }
    Ok(found)
}

pub fn take(resolver: &PathResolver, source: &Key, snapshot: &Key) -> Result<()> {
    let take = |from: Rc<Dir>| resolver.at(snapshot, |dir, name| btrfs::snapshot(&from, dir, name));
    let taken = Step::ForkCopy.pass().and_then(|()| resolver.dir(source.as_bytes())).and_then(take);
    taken.map_err(resolver.cannot("take a snapshot of", source))
}

/// A snapshot has what was written before it began. Of later writes it has whichever pages reached the
/// disk, so those files are copied into it, with the care that any copy takes.
fn copy_busy_files(
    store: &Store,
    source: &Source,
    survey: &Survey,
    layer: OperationId,
) -> Result<Vec<Notice>> {
    let (resolver, tree, exclude) =
        (store.resolver(), layer.layer_tree(), Globs::new(source.exclude)?);
    let is_recent = |stat: &Stat| stat.ctime >= layer.time() - TICK;
    let own = store.mount;
    // The survey has decided for the companions of databases.
    let is_excluded = |path: &TreePath, is_dir: bool| match database::database_of(path) {
        Some(_) if !is_dir => survey.left_out.iter().any(|(other, _)| other == path),
        _ => exclude.matches(path, is_dir),
    };
    let wanted = |path: &TreePath, stat: &Stat| {
        (stat.is_dir() || is_recent(stat))
            && !is_store(path, stat, &own)
            && !is_excluded(path, stat.is_dir())
    };
    let is_quiet = |path: &TreePath| {
        holds_objects(path)
            && resolver
                .stat(&source.root.down(path))
                .is_ok_and(|it| it.is_some_and(|it| !is_recent(&it)))
    };
    let recent = walk_all(store, source.root, wanted, |path| !is_quiet(path))?;

    let mut busy = BTreeSet::new();
    for (path, _) in recent.into_iter().filter(|(_, stat)| stat.is_file()) {
        busy.extend(database::members_of(&path));
    }
    let (mut dirs, mut entries) = (BTreeMap::new(), Vec::new());
    for path in busy.into_iter().filter(|path| !is_excluded(path, false)) {
        let (key, dir) = (tree.down(&path), tree.down(&path.parent()));
        let Some(stat) = resolver.stat_dir(&dir)? else { continue };
        let (there, now) = (resolver.stat(&key)?, resolver.stat(&source.root.down(&path))?);
        if there.iter().chain(&now).all(Stat::is_file) && there.or(now).is_some() {
            resolver.make_writable(&dir).and_then(|()| resolver.remove(&key))?;
            dirs.entry(dir).or_insert(stat);
            entries.extend(now.map(|stat| (path, stat)));
        }
    }
    let (find, mut copied) = (|path: &TreePath| source.root.down(path), Copied::default());
    Job::new(&find, &tree, Product::Layer)?.copy_entries(store, entries, &mut copied)?;
    dirs.iter().try_for_each(|(dir, before)| restore(&resolver, dir, before))?;
    Ok(copied.notices)
}

/// Removes `key`, and leaves its directory as it was otherwise.
fn leave_out(resolver: &PathResolver, key: &Key) -> Result<()> {
    let dir = key.parent();
    let Some(before) = resolver.stat_dir(&dir)? else { return Ok(()) };
    resolver.make_writable(&dir).and_then(|()| resolver.remove(key))?;
    restore(resolver, &dir, &before)
}

fn restore(resolver: &PathResolver, dir: &Key, before: &Stat) -> Result<()> {
    let restore = |dir: Fd| {
        dir.set_mtime(before.mtime, Some(before.atime)).and_then(|()| dir.set_mode(before.mode))
    };
    resolver.open_dir(dir).and_then(restore).map_err(resolver.cannot("set the mode of", dir))
}

/// [`Manifest::sift`](super::tree::manifest::Manifest::sift) for a frozen snapshot.
pub fn sift(
    store: &Store,
    frozen: &Frozen,
    scope: &Scope,
    mut keep: impl FnMut(&Line) -> bool,
) -> Result<Vec<Line>> {
    let Some(layer) = frozen.layers.first() else { return Ok(Vec::new()) };
    let tree = layer.layer_tree();
    if store.resolver().stat_dir(&tree)?.is_none() {
        let problem =
            Problem::about(&store.layout.path(&tree), "is missing, and says what snapshots held");
        return Err(Error::Store(
            problem.with_hint("copy out what you need, and discard those forks"),
        ));
    }
    let leads_in = |dir: &TreePath| {
        scope.is_in_trees(dir)
            || scope.trees.iter().chain(&scope.paths).any(|it| is_within(it, dir))
    };
    let mut entries = walk(store, &tree, |_| true, leads_in)?;
    entries.retain(|(path, stat)| scope.has(path) && keep(&sketch(*layer, path, stat)));
    store.each(Phase::Compare, &entries, |worker, _, (path, stat)| {
        let (key, mut line) = (tree.down(path), sketch(*layer, path, stat));
        let seen = worker.look_any(&key, None)?;
        let state = seen.ok_or_else(|| worker.cannot("read", &key)(Errno::NOENT.into()))?.state;
        (line.origin.meta, line.origin.ancestor.state) = (state.meta.clone(), state);
        Ok(line)
    })
}

/// A line with all that `stat` tells.
fn sketch(layer: OperationId, path: &TreePath, stat: &Stat) -> Line {
    let meta = Meta { mode: stat.mode, uid: stat.uid, gid: stat.gid, xattrs: Default::default() };
    let state = State {
        kind: Kind::of(stat),
        size: stat.size,
        digest: Digest::default(),
        meta: meta.clone(),
    };
    // The source may have changed again in the tick in which the snapshot was taken.
    let stamp = StatSignature::of(&Stat { settled: stat.ctime < layer.time() - TICK, ..*stat });
    let origin = Origin {
        method: Method::Snapshot,
        ancestor: ObservedFile { stamp, state },
        offset: None,
        stamp: StatSignature::of(stat),
        meta,
        identity: Identity::of_number(stat.ino),
        merged: false,
    };
    Line { path: path.clone(), origin, shared: false }
}
