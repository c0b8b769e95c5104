//! Which paths the fork of a tree has changed.

use crate::commit;
use crate::error::{Error, Result};
use crate::file::content::Digest;
use crate::file::state::Kind;
use crate::fork::Fork;
use crate::fork::select::{Bases, select};
use crate::fork::status::content_changed;
use crate::fork::tree::scan::Scan;
use crate::git;
use crate::notice::Phase;
use crate::registry::ForkRegistry;

/// A path that a fork added, changed or deleted.
pub struct Edited {
    /// From the root of the tree.
    pub path: Vec<u8>,
    /// What it commits into has changed there too.
    pub contested: bool,
    /// The fork has a directory there, or had one and has nothing now.
    pub is_dir: bool,
    /// The fork has nothing there.
    pub is_gone: bool,
    ancestor: Option<Digest>,
}

impl Edited {
    /// Whether it was a file with this content at fork time.
    pub fn started_as(&self, content: &[u8]) -> bool {
        self.ancestor == Some(Digest::of_bytes(content))
    }
}

/// Sorted by path. Directories are among them.
pub fn edits(registry: &ForkRegistry, fork: &Fork) -> Result<Vec<Edited>> {
    let store = registry.ready()?;
    let mut edits = Vec::new();
    for tree in select(store, &Bases::from([&fork.base]), &fork.name)? {
        let scan = Scan::of(store, &tree.fork)?;
        edits = store.each(Phase::Compare, &scan.changed(store)?, |worker, _, candidate| {
            let theirs = tree.target.down(&candidate.path);
            let contested = match &candidate.origin {
                Some(origin) => content_changed(worker, &theirs, &origin.ancestor)?,
                None => worker.exists(&theirs)?,
            };
            let ancestor = candidate.origin.as_ref().map(|origin| origin.ancestor.state.digest);
            let was_dir = candidate
                .origin
                .as_ref()
                .is_some_and(|it| it.ancestor.state.kind == Kind::Directory);
            Ok::<_, Error>(Edited {
                path: candidate.path.as_bytes().to_vec(),
                contested,
                is_dir: candidate.stat.map_or(was_dir, |stat| stat.is_dir()),
                is_gone: candidate.stat.is_none(),
                ancestor,
            })
        })?;
        scan.confirm(store, &tree.fork)?;
    }
    Ok(edits)
}

/// Whether its own repositories have commits, refs, staged changes or settings that the base's lack.
pub fn has_git_work(registry: &ForkRegistry, fork: &Fork) -> Result<bool> {
    let (store, mut found) = (registry.ready()?, false);
    for tree in select(store, &Bases::from([&fork.base]), &fork.name)? {
        let scan = Scan::of(store, &tree.fork)?;
        found |= !commit::tree::leftovers(store, &tree, &scan)?.is_empty();
        if scan.git_touched && !scan.repositories.is_empty() {
            let [base, own] =
                [&tree.target, scan.work_tree(store)?].map(|it| store.layout.path(it));
            found |= git::has_work(&base, &own, &scan.repositories, &fork.name);
        }
        scan.confirm(store, &tree.fork)?;
    }
    Ok(found)
}
