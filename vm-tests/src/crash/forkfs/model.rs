//! What each act must do, worked out on trees in memory and with none of the engine's code.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use super::tree::{self, Content, Node, Tree};

pub type Name = &'static str;

#[derive(Clone)]
pub enum Act {
    /// Forks of these files, or with none, one of the whole tree.
    Fork(Name, Vec<PathBuf>),
    /// A fork of the second, which is that of a tree.
    ForkFrom(Name, Name),
    Edit(Name, Vec<Change>),
    /// A git commit of everything, in a fork or in the base, with this subject.
    Git(Option<Name>, &'static str),
    /// With these flags.
    Commit(Name, &'static [&'static str]),
    Undo,
    Reset(Name),
    Discard(Name),
    /// Closes the undo window, so that versions may be collected.
    Expire,
    Collect,
    /// Takes the mounts of lazy forks away, as a reboot does.
    Unmount,
    /// Asks for a fork's path, without the right to mount.
    Fill(Name),
}

#[derive(Clone)]
pub enum Change {
    Put(PathBuf, Node),
    Remove(&'static str),
    Rename(&'static str, &'static str),
}

/// A project's files, and the subject of its newest git commit.
#[derive(Clone, Default, PartialEq)]
pub struct Project {
    pub tree: Tree,
    pub head: Option<String>,
}

#[derive(Clone, Default)]
pub struct World {
    pub base: Project,
    pub forks: BTreeMap<String, Project>,
    /// Former contents that must be kept, with their paths.
    pub displaced: Vec<(PathBuf, Content)>,
    ancestors: BTreeMap<Name, Tree>,
    parents: BTreeMap<Name, Name>,
    before_commit: Project,
}

impl World {
    pub fn new(tree: Tree) -> Self {
        Self { base: Project { tree, head: None }, ..Self::default() }
    }

    pub fn after(mut self, act: &Act) -> Self {
        match *act {
            Act::Fork(name, ref files) => {
                let mut fork = self.base.clone();
                fork.tree.retain(|path, _| files.is_empty() || files.contains(path));
                self.ancestors.insert(name, fork.tree.clone());
                self.forks.insert(name.to_owned(), fork);
            }
            Act::ForkFrom(name, parent) => {
                let fork = self.fork(parent).clone();
                self.parents.insert(name, parent);
                self.ancestors.insert(name, fork.tree.clone());
                self.forks.insert(name.to_owned(), fork);
            }
            Act::Commit(name, _) if self.parents.contains_key(name) => {
                let (fork, parent) = (self.forks.remove(name), self.parents[name]);
                let mut inner = Self { base: self.fork(parent).clone(), ..Self::default() };
                inner.carry_over(
                    &self.ancestors[name],
                    fork.expect("a workload commits its own forks"),
                );
                *self.fork(parent) = inner.base;
            }
            Act::Edit(name, ref changes) => {
                changes.iter().for_each(|change| change.apply(&mut self.fork(name).tree));
            }
            Act::Git(None, subject) => self.base.head = Some(subject.to_owned()),
            Act::Git(Some(name), subject) => self.fork(name).head = Some(subject.to_owned()),
            Act::Commit(name, _) => {
                let fork = self.forks.remove(name).expect("a workload commits its own forks");
                self.before_commit = self.base.clone();
                self.carry_over(&self.ancestors[name].clone(), fork);
            }
            Act::Undo => self.carry_over(&self.base.tree.clone(), self.before_commit.clone()),
            Act::Reset(name) => self.fork(name).tree = self.ancestors[name].clone(),
            Act::Discard(name) => _ = self.forks.remove(name),
            Act::Expire => self.displaced.clear(),
            Act::Collect | Act::Unmount | Act::Fill(_) => {}
        }
        self
    }

    fn fork(&mut self, name: Name) -> &mut Project {
        self.forks.get_mut(name).expect("a workload edits its own forks")
    }

    /// Makes in the base the changes that lead from one tree to another.
    fn carry_over(&mut self, from: &Tree, to: Project) {
        for path in tree::changed(from, &to.tree) {
            let former = match to.tree.get(path) {
                Some(node) => {
                    self.base.tree.insert(path.clone(), Node { aged: false, ..node.clone() })
                }
                None => self.base.tree.remove(path),
            };
            let former = former.map(|node| node.content).filter(|it| *it != Content::Directory);
            self.displaced.extend(former.map(|content| (path.clone(), content)));
        }
        self.base.head = to.head;
    }
}

impl Change {
    fn apply(&self, tree: &mut Tree) {
        match self {
            Self::Put(path, node) => _ = tree.insert(path.clone(), node.clone()),
            Self::Remove(top) => tree.retain(|path, _| !path.starts_with(top)),
            Self::Rename(from, to) => {
                let rename = |path: PathBuf| match path.strip_prefix(from) {
                    Ok(rest) => Path::new(to).iter().chain(rest).collect(),
                    Err(_) => path,
                };
                *tree =
                    std::mem::take(tree).into_iter().map(|(path, it)| (rename(path), it)).collect();
            }
        }
    }
}
