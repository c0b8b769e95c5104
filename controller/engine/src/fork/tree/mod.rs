//! Forks of whole directories.
//!
//! A tree's record is that of its root. Its ancestor, in the pack, is its [`manifest`].

pub mod copy;
mod databases;
pub mod entry;
mod foreign;
pub mod listing;
pub mod manifest;
pub mod place;
pub mod scan;
pub mod survey;
pub mod template;
pub mod trusted;
pub mod walk;

use crate::key::Key;

/// A path from the root of a tree.
pub type TreePath = Key;

pub fn is_git_dir(path: &TreePath) -> bool {
    path.split().1 == b".git"
}

/// The outermost directory at or above `path` in which a version control system other than git keeps
/// its repository.
pub fn vcs_dir_of(path: &Key) -> Option<Key> {
    const NAMES: [&[u8]; 5] = [b".jj", b".hg", b".sl", b".svn", b".bzr"];
    let has_one = path.as_bytes().split(|&byte| byte == b'/').any(|name| NAMES.contains(&name));
    has_one.then(|| path.ancestors().filter(|it| NAMES.contains(&it.split().1)).last()).flatten()
}

/// Whether `path` is something that such a system rewrites when it only looks, as `hg status` does. A
/// change to it is no work in the repository.
pub fn is_vcs_cache(path: &Key) -> bool {
    const CACHES: [&[u8]; 4] = [b"cache", b"wcache", b"dirstate", b"blackbox.log"];
    let Some(dir) = vcs_dir_of(path) else { return false };
    let first =
        path.beneath(dir.as_bytes()).and_then(|rest| rest.split(|&byte| byte == b'/').next());
    first.is_some_and(|name| CACHES.contains(&name))
}

impl Key {
    /// `path` from this root. An empty one is the root itself.
    pub fn down(&self, path: &TreePath) -> Self {
        if path.as_bytes().is_empty() { self.clone() } else { self.join(path.as_bytes()) }
    }
}

/// Whether `path` is `dir`, or lies beneath it.
pub fn is_within(path: &Key, dir: &Key) -> bool {
    path == dir || path.beneath(dir.as_bytes()).is_some()
}
