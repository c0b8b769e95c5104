//! A directory for git to work in, in place of a lazy fork that is not mounted. It has the git
//! directories, and of the work tree only what says which of the changed paths are ignored.

use std::collections::{BTreeMap, BTreeSet};

use super::listing::View;
use crate::error::Result;
use crate::fork::frozen::signature::holds_objects;
use crate::fork::tree::TreePath;
use crate::fork::tree::copy::Copied;
use crate::fork::tree::entry::{Job, Product};
use crate::fork::tree::scan::Scan;
use crate::git;
use crate::key::Key;
use crate::store::Store;
use crate::store::layout::OperationId;

/// Returns its root, which goes with the overlay's directory at the latest.
pub fn make(store: &Store, view: &View, scan: &Scan) -> Result<Key> {
    let (resolver, root) =
        (store.resolver(), view.overlay.dir.join(format!("stand-in-{}", OperationId::fresh())));
    let changed = scan.candidates.iter().filter(|it| it.stat.is_some());
    let dirs = changed.map(|it| {
        if it.stat.is_some_and(|stat| stat.is_dir()) { it.path.clone() } else { it.path.parent() }
    });
    let dirs: BTreeSet<_> =
        dirs.chain(scan.repositories.iter().cloned()).flat_map(|dir| dir.ancestors()).collect();

    let mut nodes = BTreeMap::new();
    for path in dirs.iter().flat_map(|dir| [dir.clone(), dir.join(".gitignore")]) {
        nodes.extend(view.union.find(&resolver, &path)?.map(|node| (path, node)));
    }
    nodes.remove(&TreePath::new(""));
    for git in scan.repositories.iter().filter(|_| scan.git_touched).map(|dir| dir.join(".git")) {
        nodes.extend(view.union.walk(&resolver, &git, |_| true)?);
        nodes.extend(view.union.find(&resolver, &git)?.map(|node| (git, node)));
    }
    let is_object = |path: &TreePath| path.ancestors().skip(1).any(|above| holds_objects(&above));
    let objects: Vec<_> =
        nodes.extract_if(.., |path, node| node.stat.is_file() && is_object(path)).collect();

    let absent = view.overlay.dir.join("absent");
    let source = |path: &TreePath| nodes.get(path).map_or(&absent, |node| &node.key).clone();
    let entries = nodes.iter().map(|(path, node)| (path.clone(), node.stat)).collect();
    Job::new(&source, &root, Product::Filling)?.copy_entries(
        store,
        entries,
        &mut Copied::default(),
    )?;
    for (path, node) in objects {
        git::link_object(&resolver.path(&node.key), &resolver.path(&root.down(&path)))?;
    }
    for repository in scan.repositories.iter().filter(|_| !scan.git_touched) {
        let work_tree = view.source(&resolver, &repository.join(".git"))?.parent();
        git::borrow(&resolver.path(&work_tree), &resolver.path(&root.down(repository)))?;
    }
    Ok(root)
}
