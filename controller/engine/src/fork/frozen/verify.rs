//! Finding damage in what snapshots and lazy forks rest on.
//!
//! ```text
//! layers/<id>/adapted   of a git layer: the files that were changed after they were copied
//! layers/<id>/sealed    of a snapshot: an empty file, made after the last change to it
//! layers/<id>/damaged   an empty file, once damage was found; no new fork rests on the layer
//! ```
//!
//! A layer is compared with its catalog. A snapshot has none, so only times can give a change away.

use std::collections::{HashMap, HashSet};
use std::os::unix::fs::FileExt;

use super::catalog::Catalog;
use super::signature::holds_objects;
use crate::error::{Error, Problem, Result};
use crate::file::content::{self, Digest};
use crate::file::state::{Kind, StatSignature};
use crate::fork::tree::TreePath;
use crate::fork::tree::manifest::{self, Line, Scope};
use crate::fork::tree::walk::walk;
use crate::key::Key;
use crate::store::Store;
use crate::store::layout::OperationId;
use crate::store::record::{Backing, Frozen, Method};
use crate::store::resolver::PathResolver;
use crate::store::workers::Worker;
use crate::sys::dir::Dir;
use crate::sys::stat::Stat;
use crate::sys::{Errno, btrfs, unless};

/// Which files are read.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Reading {
    /// Those whose stamps have changed.
    Doubtful,
    All,
}

/// What the catalog says of one path. With no content, the layer deletes the path.
struct Expected {
    path: TreePath,
    content: Option<Content>,
}

struct Content {
    kind: Kind,
    stamp: StatSignature,
    digest: Digest,
}

/// `digest` is `None` for a file that was removed.
#[derive(serde::Serialize, serde::Deserialize)]
struct Adapted {
    path: TreePath,
    digest: Option<Digest>,
}

impl OperationId {
    fn adapted(self) -> Key {
        self.layer().join("adapted")
    }

    fn sealed(self) -> Key {
        self.layer().join("sealed")
    }

    pub fn damaged(self) -> Key {
        self.layer().join("damaged")
    }
}

impl Backing {
    /// The first entry in `scope` that is not as it was frozen.
    pub fn find_damage(
        &self,
        store: &Store,
        scope: &Scope,
        reading: Reading,
    ) -> Result<Option<Key>> {
        let method = if self.overlay.is_some() { Method::Lazy } else { Method::Snapshot };
        find_damage(store, &self.frozen, method, scope, reading)
    }

    pub fn refuse_damage(&self, store: &Store, scope: &Scope) -> Result<()> {
        let Some(key) = self.find_damage(store, scope, Reading::All)? else { return Ok(()) };
        let predicate = "is damaged: it is not as it was frozen, and this fork rests on it";
        let hint = match &self.overlay {
            Some(overlay) => format!(
                "copy out your work, check it for that damage, and reset the fork; the files that it changed are also in {}",
                store.layout.path(&overlay.upper()).display()
            ),
            None => "the fork's own files are whole: copy out your work, and reset it".to_owned(),
        };
        Err(Error::Store(Problem::about(&store.layout.path(&key), predicate).with_hint(hint)))
    }
}

pub fn find_damage(
    store: &Store,
    frozen: &Frozen,
    method: Method,
    scope: &Scope,
    reading: Reading,
) -> Result<Option<Key>> {
    for layer in frozen.all() {
        let found = match method {
            Method::Snapshot => in_snapshot(store, layer, scope)?,
            _ => in_layer(store, layer, frozen.git == Some(layer), scope, reading)?,
        };
        if found.is_some() {
            store.warn_on_error(touch(&store.resolver(), &layer.damaged()));
            return Ok(found);
        }
    }
    Ok(None)
}

fn touch(resolver: &PathResolver, key: &Key) -> Result<()> {
    unless(&[Errno::EXIST], resolver.at(key, Dir::create_file))
        .map(drop)
        .map_err(resolver.cannot("create", key))
}

/// Call it after the last change to a frozen snapshot.
pub fn seal(resolver: &PathResolver, snapshot: &Frozen) -> Result<()> {
    snapshot.all().try_for_each(|layer| touch(resolver, &layer.sealed()))
}

/// A write, and the coming or going of an entry, moves both times. A change of mode, or a file that
/// is dated in the future, has only one of them late.
fn in_snapshot(store: &Store, layer: OperationId, scope: &Scope) -> Result<Option<Key>> {
    let (resolver, tree) = (store.resolver(), layer.layer_tree());
    let Some(root) = resolver.stat(&tree)? else { return Ok(Some(tree)) };
    // In a copy of the store it is a plain directory, whose times say nothing.
    let is_original = btrfs::is_subvolume(&resolver.path(&tree), &root);
    let Some(seal) = resolver.stat(&layer.sealed())?.filter(|_| is_original) else {
        return Ok(None);
    };
    let is_late = |stat: &Stat| stat.mtime.min(stat.ctime) > seal.mtime;
    for dir in scope.trees.iter().map(|dir| tree.down(dir)) {
        let entries = walk(store, &dir, |_| true, |path| !holds_objects(path))?;
        if let Some((path, _)) = entries.iter().rfind(|(_, stat)| is_late(stat)) {
            return Ok(Some(dir.down(path)));
        }
    }
    for key in scope.paths.iter().rev().chain(&scope.trees).map(|path| tree.down(path)) {
        if resolver.stat(&key)?.as_ref().is_some_and(is_late) {
            return Ok(Some(key));
        }
    }
    Ok(None)
}

/// Notes how a new git layer differs from `lines`, which have what was copied into it.
pub fn note_adapted(store: &Store, layer: OperationId, lines: &[u8]) -> Result<()> {
    let (tree, key) = (layer.layer_tree(), layer.adapted());
    let adapted = store.on_worker(|worker| {
        let mut adapted = Vec::new();
        for Line { path, origin, .. } in manifest::decode(lines) {
            let file = tree.down(&path);
            // A change in the tick of the copy leaves the stamp as it was.
            if !worker.stat(&file)?.is_some_and(|stat| origin.stamp.proves_unchanged(&stat)) {
                let digest = worker.look_any(&file, None)?.map(|seen| seen.state.digest);
                let differs = digest != Some(origin.ancestor.state.digest);
                adapted.extend(differs.then_some(Adapted { path, digest }));
            }
        }
        Ok(adapted)
    })?;
    let (resolver, mut bytes) = (store.resolver(), Vec::new());
    manifest::encode(&mut bytes, &adapted)?;
    resolver.create(&key)?.write_all_at(&bytes, 0).map_err(resolver.cannot("write", &key))
}

fn read_whole(store: &Store, key: &Key) -> Result<Option<Vec<u8>>> {
    store.on_worker(|worker| {
        let bytes = worker.open(key)?.map(|open| content::read(&open.file, 0..open.stat.size));
        bytes.transpose().map_err(worker.cannot("read", key))
    })
}

fn in_layer(
    store: &Store,
    layer: OperationId,
    is_git: bool,
    scope: &Scope,
    reading: Reading,
) -> Result<Option<Key>> {
    let (tree, mut expected) = (layer.layer_tree(), Vec::new());
    let read = Catalog::open(&store.layout, [layer].into_iter()).and_then(|mut catalog| {
        let mut adapted = HashMap::new();
        if is_git {
            // A layer without that list can't be told from a damaged one.
            let Some(bytes) = read_whole(store, &layer.adapted())? else { return Ok(None) };
            let list: Vec<Adapted> = postcard::from_bytes(&bytes).unwrap_or_default();
            adapted.extend(list.into_iter().map(|it| (it.path, it.digest)));
        }
        catalog.visit_with_deletions(scope, |path, origin| {
            let mut content = origin.map(|it| Content {
                kind: it.ancestor.state.kind,
                stamp: it.stamp,
                digest: it.ancestor.state.digest,
            });
            match (adapted.get(&path), &mut content) {
                (Some(Some(digest)), Some(content)) => content.digest = *digest,
                (Some(None), _) => return,
                _ => {}
            }
            expected.push(Expected { path, content });
        })?;
        Ok(Some(catalog))
    });
    let mut catalog = match read {
        Ok(Some(catalog)) => catalog,
        Ok(None) => return Ok(None),
        Err(Error::Store(_)) => return Ok(Some(layer.catalog())),
        Err(error) => return Err(error),
    };
    let verdicts = store.spread(None, &expected, |worker, _, batch| {
        batch.iter().map(|it| it.compare(worker, &tree, reading)).collect::<Result<Vec<_>>>()
    })?;
    let with = |wanted| {
        let chosen = expected.iter().zip(&verdicts).filter(move |(_, it)| **it == wanted);
        chosen.map(|(expected, _)| &expected.path)
    };
    if let Some(path) = with(Verdict::Damaged).next() {
        return Ok(Some(tree.down(path)));
    }
    // Git's objects are in no catalog, and git verifies them.
    let root = TreePath::new("");
    let listed: HashSet<_> = with(Verdict::Relisted).chain([&root]).filter(|_| !is_git).collect();
    for dir in listed {
        for key in store.resolver().list(&tree.down(dir))? {
            if !catalog.mentions(&dir.join(key.split().1))? {
                return Ok(Some(key));
            }
        }
    }
    Ok(None)
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Verdict {
    Whole,
    /// A directory that may have gained entries.
    Relisted,
    Damaged,
}

impl Expected {
    fn compare(&self, worker: &Worker, tree: &Key, reading: Reading) -> Result<Verdict> {
        let key = tree.down(&self.path);
        let is_whole = match (&self.content, worker.stat(&key)?) {
            (None, Some(stat)) => stat.is_whiteout(),
            // A deletion has no whiteout of its own if its directory is hidden too.
            (None, None) => worker.stat_dir(&key.parent())?.is_none(),
            (Some(_), None) => false,
            (Some(content), Some(stat)) if stat.is_dir() && content.kind == Kind::Directory => {
                let is_same = content.stamp.matches(&stat);
                return Ok(if is_same { Verdict::Whole } else { Verdict::Relisted });
            }
            (Some(content), Some(stat)) => {
                let is_same = content.stamp.matches(&stat);
                is_same && reading == Reading::Doubtful
                    || match worker.look_any(&key, None) {
                        Err(error) if error.has_errno(&[Errno::ACCESS]) => is_same,
                        Err(error) if error.has_errno(&[Errno::IO]) => false,
                        seen => seen?.is_some_and(|it| it.state.digest == content.digest),
                    }
            }
        };
        Ok(if is_whole { Verdict::Whole } else { Verdict::Damaged })
    }
}
