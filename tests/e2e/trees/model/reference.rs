//! What a commit and an undo should do, on listings in memory.

use std::collections::BTreeMap;
use std::path::Path;

use crate::trees::listing::{Listing, Node, differing};

#[derive(Clone)]
pub struct Fork {
    pub ancestor: Listing,
    pub tree: Listing,
}

#[derive(Clone)]
pub struct Model {
    pub base: Listing,
    pub forks: BTreeMap<&'static str, Fork>,
    /// The base before and after the newest entry of the log.
    pub newest: Option<(Listing, Listing)>,
}

#[derive(Clone, Copy, Debug)]
pub enum Operation {
    Fork(&'static str),
    Reset(&'static str),
    Discard(&'static str),
    Commit {
        name: &'static str,
        keep: bool,
    },
    /// Of the newest entry of the log, which may be an undo itself.
    Undo,
}

impl Model {
    /// The state after `operation`, or `None` if it is a conflict.
    pub fn after(&self, operation: Operation) -> Option<Self> {
        let mut next = self.clone();
        match operation {
            Operation::Fork(name) | Operation::Reset(name) => {
                let fork = Fork { ancestor: self.base.clone(), tree: self.base.clone() };
                next.forks.insert(name, fork);
            }
            Operation::Discard(name) => _ = next.forks.remove(name),
            Operation::Commit { name, keep } => {
                let Fork { ancestor, tree } = next.forks.remove(name).unwrap();
                next.base = combine(&ancestor, &tree, &self.base)?;
                if keep {
                    next.forks.insert(name, Fork { ancestor: tree.clone(), tree });
                }
            }
            Operation::Undo => {
                let (before, after) = self.newest.as_ref().unwrap();
                next.base = combine(after, before, &self.base)?;
            }
        }
        if next.base != self.base {
            next.newest = Some((self.base.clone(), next.base.clone()));
        }
        Some(next)
    }

    /// Whether the paths of the newest commit are as it left them, which `undo` insists on.
    pub fn can_undo(&self) -> bool {
        self.newest.as_ref().is_some_and(|(before, after)| {
            differing(before, after).iter().all(|path| self.base.get(*path) == after.get(*path))
        })
    }
}

/// The base with the fork's changes, unless a path conflicts or would be left without a parent.
fn combine(ancestor: &Listing, fork: &Listing, base: &Listing) -> Option<Listing> {
    let mut result = base.clone();
    for path in differing(ancestor, fork) {
        match combine_nodes(ancestor.get(path), fork.get(path), base.get(path))? {
            Some(node) => result.insert(path.clone(), node),
            None => result.remove(path),
        };
    }
    let is_directory = |it: &Path| it == "" || result.get(it).is_some_and(Node::is_directory);
    result.keys().all(|path| is_directory(path.parent().unwrap())).then_some(result)
}

fn combine_nodes(
    ancestor: Option<&Node>,
    fork: Option<&Node>,
    base: Option<&Node>,
) -> Option<Option<Node>> {
    let (
        Some(Node::File { mode, content }),
        Some(Node::File { mode: our_mode, content: ours }),
        Some(Node::File { mode: their_mode, content: theirs }),
    ) = (ancestor, fork, base)
    else {
        return changed_side(ancestor, fork, base).map(Option::<&Node>::cloned);
    };
    if ours == content && theirs != content {
        // A new mode for content that the fork has not seen takes `--merge`.
        return (our_mode == their_mode).then(|| base.cloned());
    }
    let mode = *changed_side(mode, our_mode, their_mode)?;
    Some(Some(Node::File { mode, content: changed_side(content, ours, theirs)?.clone() }))
}

fn changed_side<T: PartialEq>(ancestor: T, fork: T, base: T) -> Option<T> {
    if fork == ancestor || fork == base { Some(base) } else { (base == ancestor).then_some(fork) }
}
