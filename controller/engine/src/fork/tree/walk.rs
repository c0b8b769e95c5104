//! Listing a tree, a level at a time, with the directories of each level shared among workers.

use super::Relative;
use crate::error::Result;
use crate::store::Store;
use crate::store::crew::Worker;
use crate::store::key::Key;
use crate::store::layout::STORE_NAME;
use crate::sys::stat::Stat;
use crate::sys::{ABSENT, unless};

/// How many directories a worker lists at a time.
const SHARE: usize = 16;

/// Every entry under `root` that `wanted` accepts, each directory before its entries. Stores are left
/// out. So is what lies under a mount point, or a directory that `enter` refuses.
pub fn walk(
    store: &Store,
    root: &Key,
    wanted: impl Fn(&Relative) -> bool + Sync,
    enter: impl Fn(&Relative) -> bool,
) -> Result<Vec<(Relative, Stat)>> {
    let own = store.mount;
    walk_all(store, root, |path, stat| !is_store(path, stat, &own) && wanted(path), enter)
}

/// `own` is the directory of the caller's store, which may have any name.
pub fn is_store(path: &Relative, stat: &Stat, own: &Stat) -> bool {
    path.split().1 == STORE_NAME.as_bytes() || stat.same_inode(own)
}

/// The same as [`walk`], but `wanted` is asked about stores too.
pub fn walk_all(
    store: &Store,
    root: &Key,
    wanted: impl Fn(&Relative, &Stat) -> bool + Sync,
    enter: impl Fn(&Relative) -> bool,
) -> Result<Vec<(Relative, Stat)>> {
    let mount = store.site().stat_dir(root)?.map(|stat| stat.mount);
    let (mut found, mut level) = (Vec::new(), vec![Relative::new("")]);
    while !level.is_empty() {
        let listed = store.share(SHARE, None, &level, |worker, _, dirs| {
            let mut entries = Vec::new();
            dirs.iter().try_for_each(|dir| list(worker, root, dir, &mut entries))?;
            entries.retain(|(path, stat)| wanted(path, stat));
            Ok::<_, crate::Error>(entries)
        })?;
        let deeper = listed
            .iter()
            .filter(|(path, stat)| stat.is_dir() && Some(stat.mount) == mount && enter(path));
        level = deeper.map(|(path, _)| path.clone()).collect();
        found.extend(listed);
    }
    Ok(found)
}

fn list(
    worker: &Worker,
    root: &Key,
    path: &Relative,
    entries: &mut Vec<(Relative, Stat)>,
) -> Result<()> {
    let key = root.down(path);
    let listed = worker.dir(key.as_bytes()).and_then(|dir| {
        for name in &dir.names()? {
            entries.extend(unless(ABSENT, dir.stat(name))?.map(|stat| (path.join(name), stat)));
        }
        Ok(())
    });
    unless(ABSENT, listed).map(drop).map_err(worker.cannot("list", &key))
}
