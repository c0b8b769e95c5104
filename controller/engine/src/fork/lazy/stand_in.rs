//! A directory for git to work in, in place of a lazy fork that is not mounted. It has the git
//! directories, and of the work tree only what says which of the changed paths are ignored.

use std::collections::{BTreeMap, BTreeSet};

use super::listing::View;
use crate::error::Result;
use crate::fork::frozen::signature::holds_objects;
use crate::fork::tree::Relative;
use crate::fork::tree::copy::Copied;
use crate::fork::tree::entry::{Job, Product};
use crate::fork::tree::scan::Scan;
use crate::git;
use crate::key::Key;
use crate::store::Store;
use crate::store::layout::Token;

/// Returns its root, which goes with the overlay's directory at the latest.
pub fn make(store: &Store, view: &View, scan: &Scan) -> Result<Key> {
    let (site, root) =
        (store.site(), view.overlay.dir.join(format!("stand-in-{}", Token::fresh())));
    let changed = scan.suspects.iter().filter(|it| it.stat.is_some());
    let dirs = changed.map(|it| {
        if it.stat.is_some_and(|stat| stat.is_dir()) { it.path.clone() } else { it.path.parent() }
    });
    let dirs: BTreeSet<_> =
        dirs.chain(scan.repositories.iter().cloned()).flat_map(|dir| dir.ancestors()).collect();

    let mut nodes = BTreeMap::new();
    for path in dirs.iter().flat_map(|dir| [dir.clone(), dir.join(".gitignore")]) {
        nodes.extend(view.union.find(&site, &path)?.map(|node| (path, node)));
    }
    nodes.remove(&Relative::new(""));
    for git in scan.repositories.iter().filter(|_| scan.git_touched).map(|dir| dir.join(".git")) {
        nodes.extend(view.union.walk(&site, &git, |_| true)?);
        nodes.extend(view.union.find(&site, &git)?.map(|node| (git, node)));
    }
    let is_object = |path: &Relative| path.ancestors().skip(1).any(|above| holds_objects(&above));
    let objects: Vec<_> =
        nodes.extract_if(.., |path, node| node.stat.is_file() && is_object(path)).collect();

    let absent = view.overlay.dir.join("absent");
    let source = |path: &Relative| nodes.get(path).map_or(&absent, |node| &node.key).clone();
    let entries = nodes.iter().map(|(path, node)| (path.clone(), node.stat)).collect();
    Job::new(&source, &root, Product::Filling)?.copy_entries(
        store,
        entries,
        &mut Copied::default(),
    )?;
    for (path, node) in objects {
        git::link_object(&site.path(&node.key), &site.path(&root.down(&path)))?;
    }
    for repository in scan.repositories.iter().filter(|_| !scan.git_touched) {
        let work_tree = view.source(&site, &repository.join(".git"))?.parent();
        git::borrow(&site.path(&work_tree), &site.path(&root.down(repository)))?;
    }
    Ok(root)
}
