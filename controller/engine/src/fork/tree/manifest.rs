//! What a tree held at fork time: a header, then a line for each path, in no order. It is kept
//! encoded, and read a line at a time, since most lines are needed only for a moment.
//!
//! The manifest of a snapshot or a lazy fork has lines only for its root, and for what commits have
//! changed since. The others come from the frozen tree that it rests on.

use std::collections::{BTreeSet, HashSet};

use serde::{Deserialize, Serialize};

use super::TreePath;
use crate::error::{Error, Problem, Result};
use crate::file::content::Digest;
use crate::fork::frozen::catalog::Catalog;
use crate::fork::{ancestor, snapshot};
use crate::store::Store;
use crate::store::record::{Backing, ForkRecord, Frozen, Method, Origin};
use crate::store::workers::Worker;

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Header {
    pub exclude: Vec<String>,
    pub share: Vec<String>,
    /// The method that was asked for.
    pub method: Option<Method>,
    /// The directories that had a `.git`, parents first.
    pub repositories: Vec<TreePath>,
    /// The paths of the frozen tree whose deletion has been committed. Sorted.
    pub deleted: Vec<TreePath>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Line {
    pub path: TreePath,
    /// Its stamp of the fork's side vouches for it whenever it matches: a fork is not published until
    /// the tick of its last change is over.
    pub origin: Origin,
    /// It is a hard link to the template's file, whose ctime moves with every new link.
    pub shared: bool,
}

pub struct Manifest {
    pub header: Header,
    bytes: Vec<u8>,
    start: usize,
    backing: Option<Backing>,
}

/// Some paths, and all that lies beneath some directories.
#[derive(Default)]
pub struct Scope {
    pub paths: BTreeSet<TreePath>,
    pub trees: BTreeSet<TreePath>,
}

impl Scope {
    pub fn beneath(trees: impl IntoIterator<Item = TreePath>) -> Self {
        Self { paths: BTreeSet::new(), trees: trees.into_iter().collect() }
    }

    pub fn whole() -> Self {
        Self::beneath([TreePath::new("")])
    }

    pub fn is_in_trees(&self, path: &TreePath) -> bool {
        let is_whole = self.trees.first().is_some_and(|first| first.as_bytes().is_empty());
        is_whole || path.ancestors().skip(1).any(|above| self.trees.contains(&above))
    }

    pub fn has(&self, path: &TreePath) -> bool {
        self.is_in_trees(path) || self.paths.contains(path)
    }
}

pub fn encode(bytes: &mut Vec<u8>, value: &impl Serialize) -> Result<()> {
    *bytes = postcard::to_extend(value, std::mem::take(bytes)).map_err(std::io::Error::other)?;
    Ok(())
}

impl Manifest {
    pub fn of(store: &Store, fork: &ForkRecord) -> Result<Self> {
        let damaged = || {
            let problem = Problem::about(
                &store.layout.path(&fork.file),
                "has lost its record of what it held at fork time",
            );
            Error::Store(
                problem.with_hint("its files are whole: copy out what you need, then discard it"),
            )
        };
        store.on_worker(|worker| Self::read(worker, fork))?.ok_or_else(damaged)
    }

    /// `None` if it is missing or damaged.
    pub fn read(worker: &Worker, fork: &ForkRecord) -> Result<Option<Self>> {
        Ok(ancestor::read_packed(worker, fork)?.and_then(|bytes| {
            let (header, rest) = postcard::take_from_bytes(&bytes).ok()?;
            let backing = fork.backing.as_deref().cloned();
            Some(Self { header, start: bytes.len() - rest.len(), bytes, backing })
        }))
    }

    /// Its own lines. Its digest has been checked, so every one decodes.
    pub fn lines(&self) -> impl Iterator<Item = Line> {
        decode(&self.bytes[self.start..])
    }

    /// The tree that it rests on.
    pub fn frozen(&self) -> Option<&Frozen> {
        self.backing.as_ref().map(|backing| &backing.frozen)
    }

    /// The lines in `scope` that `keep` accepts. That may look at a line's stamps, kind and size: the
    /// rest of a snapshot's is read only afterwards.
    pub fn sift(
        &self,
        store: &Store,
        scope: &Scope,
        mut keep: impl FnMut(&Line) -> bool,
    ) -> Result<Vec<Line>> {
        let mut kept: Vec<_> =
            self.lines().filter(|line| scope.has(&line.path) && keep(line)).collect();
        let Some(Backing { frozen, overlay }) = &self.backing else { return Ok(kept) };
        let own: HashSet<_> = self.lines().map(|line| line.path).collect();
        let mut keep = |line: &Line| {
            !own.contains(&line.path)
                && self.header.deleted.binary_search(&line.path).is_err()
                && keep(line)
        };
        match overlay {
            Some(_) => Catalog::open(&store.layout, frozen.all())?
                .visit(scope, |line| kept.extend(keep(&line).then_some(line)))?,
            None => kept.extend(snapshot::sift(store, frozen, scope, keep)?),
        }
        Ok(kept)
    }
}

pub fn decode(mut bytes: &[u8]) -> impl Iterator<Item = Line> {
    std::iter::from_fn(move || {
        let (line, after) = postcard::take_from_bytes(bytes).ok()?;
        bytes = after;
        Some(line)
    })
}

impl Origin {
    /// For a tree's root, whose ancestor is the manifest.
    pub fn record_manifest(&mut self, manifest: &[u8], offset: u64) {
        let state = &mut self.ancestor.state;
        (state.size, state.digest) = (manifest.len() as u64, Digest::of_bytes(manifest));
        self.offset = Some(offset);
    }
}
