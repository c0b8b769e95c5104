//! The inodes that the kernel knows. Each is found again by its names, since a descriptor for each would
//! soon be too many, and file handles take a privilege.

use std::collections::BTreeMap;
use std::ffi::{OsStr, OsString};
use std::hash::{BuildHasher, RandomState};
use std::os::fd::OwnedFd;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustix::fs::StatxTimestamp;

use crate::hooks::versions::Moved;
use crate::lower::Stat;

/// The kernel's name for an inode, and the number that `stat` shows.
pub type Id = u64;
pub const ROOT: Id = 1;

#[derive(Default)]
pub struct Node {
    /// How many answers have named it, less those that the kernel has forgotten.
    lookups: u64,
    /// Tells it from an earlier inode with its number.
    pub generation: u32,
    pub watching: Watching,
    /// Its ctime when the kernel began to cache its content.
    pub cached_at: i64,
    /// A mapping may be writing to it below, of which no event tells.
    pub may_be_mapped: bool,
    pub unfilled: Option<Box<Unfilled>>,
    /// The newest last.
    pub names: Vec<(Id, Box<OsStr>)>,
    pub nameless: Option<Box<Nameless>>,
}

/// How an inode looked before it was filled. It goes on looking so until something else changes it, since
/// tar and others take a new ctime or size for someone's write.
pub struct Unfilled {
    ctime: StatxTimestamp,
    size: u64,
    /// What filling leaves as it is.
    constant: (i64, u32, u32, u32, u32),
}

impl Unfilled {
    pub fn of(stat: &Stat) -> Self {
        let links = if stat.is_dir() { 0 } else { stat.0.stx_nlink };
        let constant = (stat.mtime(), stat.mode(), stat.0.stx_uid, stat.0.stx_gid, links);
        Self { ctime: stat.0.stx_ctime, size: stat.size(), constant }
    }

    pub fn apply(&self, stat: &mut Stat) {
        if self.constant == Self::of(stat).constant && (stat.is_dir() || stat.size() == self.size) {
            (stat.0.stx_ctime, stat.0.stx_size) = (self.ctime, self.size);
        }
    }
}

/// Whether changes to a directory's entries are noticed.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Watching {
    #[default]
    NotEntered,
    By(i32),
    Failed,
}

/// The way to an inode that has no name.
#[derive(Clone)]
pub enum Nameless {
    Deleted(Arc<OwnedFd>),
    /// It was deleted, and is now a version in the store.
    Moved(Arc<OwnedFd>, Arc<Moved>),
    /// It is shown as `name#N`.
    Version(PathBuf),
}

/// B-trees give their memory back as they shrink.
pub struct Nodes {
    all: BTreeMap<Id, Node>,
    /// By directory and the hash of the name, which no caller can foresee.
    named: BTreeMap<(Id, u64), Id>,
    hasher: RandomState,
    watched: BTreeMap<i32, Id>,
}

impl Default for Nodes {
    fn default() -> Self {
        let all = [(ROOT, Node::default())].into();
        Self { all, named: BTreeMap::new(), hasher: RandomState::new(), watched: BTreeMap::new() }
    }
}

impl Nodes {
    pub fn len(&self) -> usize {
        self.all.len()
    }

    pub fn ids(&self) -> Vec<Id> {
        self.all.keys().copied().collect()
    }

    pub fn get(&self, id: Id) -> Option<&Node> {
        self.all.get(&id)
    }

    pub fn get_mut(&mut self, id: Id) -> Option<&mut Node> {
        self.all.get_mut(&id)
    }

    fn key(&self, dir: Id, name: &OsStr) -> (Id, u64) {
        (dir, self.hasher.hash_one(name))
    }

    pub fn at(&self, dir: Id, name: &OsStr) -> Option<Id> {
        self.named.get(&self.key(dir, name)).copied()
    }

    /// Counts an answer that names it. The kernel adds up those for all generations of a number.
    pub fn remember(&mut self, id: Id, generation: u32) -> &mut Node {
        if self.all.get(&id).is_some_and(|node| node.generation != generation) {
            let lookups = self.remove(id).map_or(0, |node| node.lookups);
            self.all.insert(id, Node { lookups, ..Node::default() });
        }
        let node = self.all.entry(id).or_default();
        node.generation = generation;
        node.lookups += 1;
        node
    }

    /// Returns the node, if that was the last of it.
    pub fn forget(&mut self, id: Id, count: u64) -> Option<Node> {
        let node = self.all.get_mut(&id).filter(|_| id != ROOT)?;
        node.lookups = node.lookups.saturating_sub(count);
        if node.lookups > 0 { None } else { self.remove(id) }
    }

    fn remove(&mut self, id: Id) -> Option<Node> {
        let node = self.all.remove(&id)?;
        for (dir, name) in &node.names {
            self.named.remove(&self.key(*dir, name));
        }
        if let Watching::By(watch) = node.watching {
            self.watched.remove(&watch);
        }
        Some(node)
    }

    /// Gives `id` a name, which whoever had it loses. With `only`, it loses its others.
    pub fn name(&mut self, id: Id, dir: Id, name: &OsStr, only: bool) {
        if self.at(dir, name) == Some(id) {
            return;
        }
        self.unname(dir, name);
        let Some(node) = self.all.get_mut(&id) else { return };
        let former = if only { std::mem::take(&mut node.names) } else { Vec::new() };
        node.names.reserve_exact(1);
        node.names.push((dir, name.into()));
        node.nameless = None;
        for (dir, name) in former {
            self.named.remove(&self.key(dir, &name));
        }
        self.named.insert(self.key(dir, name), id);
    }

    /// Returns the node that had the name.
    pub fn unname(&mut self, dir: Id, name: &OsStr) -> Option<(Id, &mut Node)> {
        let id = self.named.remove(&self.key(dir, name))?;
        let node = self.all.get_mut(&id)?;
        node.names.retain(|it| (it.0, &*it.1) != (dir, name));
        node.unfilled = None;
        Some((id, node))
    }

    /// The same. If that was its last name, it is reached by `way` from now on.
    pub fn orphan(&mut self, dir: Id, name: &OsStr, way: Nameless) -> Option<Id> {
        let (id, node) = self.unname(dir, name)?;
        if node.names.is_empty() {
            node.nameless = Some(way.into());
        }
        Some(id)
    }

    /// The path of a directory. Renames below can leave the known names in a ring, which has none.
    fn path_of(&self, mut dir: Id) -> Option<PathBuf> {
        let mut names = Vec::new();
        while dir != ROOT {
            let (parent, name) =
                self.all.get(&dir)?.names.last().filter(|_| names.len() < self.len())?;
            names.push(Path::new(name));
            dir = *parent;
        }
        Some(names.into_iter().rev().collect())
    }

    /// Each name of `id` with its directory's path, the newest first.
    pub fn names_of(&self, id: Id) -> Vec<(PathBuf, OsString)> {
        let names = self.all.get(&id).into_iter().flat_map(|node| node.names.iter().rev());
        names.filter_map(|(dir, name)| Some((self.path_of(*dir)?, name.into()))).collect()
    }

    pub fn set_watching(&mut self, dir: Id, watching: Watching) {
        let Some(node) = self.all.get_mut(&dir) else { return };
        if let Watching::By(former) = std::mem::replace(&mut node.watching, watching) {
            self.watched.remove(&former);
        }
        if let Watching::By(watch) = watching {
            self.watched.insert(watch, dir);
        }
    }

    pub fn watched_by(&self, watch: i32) -> Option<Id> {
        self.watched.get(&watch).copied()
    }

    pub fn watches(&self) -> usize {
        self.watched.len()
    }

    /// Whether a change to it below would be noticed.
    pub fn is_watched(&self, id: Id) -> bool {
        let is_seen = |(dir, _): &(Id, _)| {
            self.get(*dir).is_some_and(|it| matches!(it.watching, Watching::By(_)))
        };
        self.get(id).is_some_and(|node| {
            node.watching != Watching::Failed
                && (id == ROOT || node.names.last().is_some_and(is_seen))
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn add(nodes: &mut Nodes, id: Id, dir: Id, name: &str) {
        nodes.remember(id, 0);
        nodes.name(id, dir, name.as_ref(), true);
    }

    #[test]
    fn forgetting_leaves_nothing_behind() {
        let mut nodes = Nodes::default();
        add(&mut nodes, 2, ROOT, "a");
        add(&mut nodes, 2, ROOT, "b");
        nodes.set_watching(2, Watching::By(7));
        assert!(nodes.forget(2, 1).is_none());
        assert!(nodes.forget(2, 1).is_some());
        assert_eq!((nodes.len(), nodes.named.len(), nodes.watches()), (1, 0, 0));
    }

    #[test]
    fn reused_number_loses_its_names_and_keeps_its_count() {
        let mut nodes = Nodes::default();
        add(&mut nodes, 2, ROOT, "a");
        nodes.remember(2, 1);
        assert_eq!(nodes.at(ROOT, "a".as_ref()), None);
        assert!(nodes.forget(2, 1).is_none());
    }

    #[test]
    fn names_in_a_ring_lead_nowhere() {
        let mut nodes = Nodes::default();
        add(&mut nodes, 2, 3, "a");
        add(&mut nodes, 3, 2, "b");
        assert!(nodes.names_of(2).is_empty());
    }
}
