//! Listing a tree, a level at a time, with the directories of each level shared among workers.

use super::TreePath;
use crate::error::Result;
use std::sync::atomic::{AtomicBool, Ordering};

use crate::file::mark::FileState;
use crate::key::Key;
use crate::store::layout::STORE_NAME;
use crate::store::workers::Worker;
use crate::store::{Store, mounted, placeholder};
use crate::sys::dir::Dir;
use crate::sys::stat::Stat;
use crate::sys::{ABSENT, Errno, unless};

/// How many directories a worker lists at a time.
const SHARE: usize = 16;

/// Every entry under `root` that `wanted` accepts, each directory before its entries. Stores are left
/// out. So is what lies under a mount point, or a directory that `enter` refuses. Placeholders are filled.
pub fn walk(
    store: &Store,
    root: &Key,
    wanted: impl Fn(&TreePath) -> bool + Sync,
    enter: impl Fn(&TreePath) -> bool,
) -> Result<Vec<(TreePath, Stat)>> {
    let own = store.mount;
    walk_all(store, root, |path, stat| !is_store(path, stat, &own) && wanted(path), enter)
}

/// `own` is the directory of the caller's store, which may have any name.
pub fn is_store(path: &TreePath, stat: &Stat, own: &Stat) -> bool {
    path.split().1 == STORE_NAME.as_bytes() || stat.same_inode(own)
}

/// The same as [`walk`], but `wanted` is asked about stores too.
pub fn walk_all(
    store: &Store,
    root: &Key,
    wanted: impl Fn(&TreePath, &Stat) -> bool + Sync,
    enter: impl Fn(&TreePath) -> bool,
) -> Result<Vec<(TreePath, Stat)>> {
    let mount = store.resolver().stat_dir(root)?.map(|stat| stat.mount);
    let (mut found, mut level) = (Vec::new(), vec![TreePath::new("")]);
    let filled = AtomicBool::new(false);
    while !level.is_empty() {
        let listed = store.share(SHARE, None, &level, |worker, _, dirs| {
            let mut entries = Vec::new();
            for dir in dirs {
                filled.fetch_or(list(worker, root, dir, &wanted, &mut entries)?, Ordering::Relaxed);
            }
            Ok::<_, crate::Error>(entries)
        })?;
        let deeper = listed
            .iter()
            .filter(|(path, stat)| stat.is_dir() && Some(stat.mount) == mount && enter(path));
        level = deeper.map(|(path, _)| path.clone()).collect();
        found.extend(listed);
    }
    if filled.into_inner() {
        mounted::settle(&store.layout.path(root));
    }
    Ok(found)
}

/// Adds the wanted entries of a directory. True if it had a placeholder filled.
fn list(
    worker: &Worker,
    root: &Key,
    path: &TreePath,
    wanted: &impl Fn(&TreePath, &Stat) -> bool,
    entries: &mut Vec<(TreePath, Stat)>,
) -> Result<bool> {
    let key = root.down(path);
    let failed = worker.cannot("list", &key);
    let opened = worker.dir(key.as_bytes()).and_then(|dir| Ok((dir.reopen()?, dir)));
    let Some((mut listing, dir)) = unless(ABSENT, opened).map_err(&failed)? else {
        // A tree that has been moved or unmounted must not pass for one with empty directories.
        if !path.as_bytes().is_empty() && worker.stat_dir(root)?.is_none() {
            return Err(failed(Errno::NOENT.into()));
        }
        return Ok(false);
    };
    let state = placeholder::state_of(&listing, || listing.stat()).map_err(&failed)?;
    let mut filled = state == Some(FileState::Placeholder);
    if filled {
        mounted::fill(&worker.path(&key))?;
        // btrfs lists only what was there when the directory was opened.
        listing = dir.reopen().map_err(&failed)?;
    }
    for name in &unless(ABSENT, Dir::names_in(&listing)).map_err(&failed)?.unwrap_or_default() {
        let (path, look) = (path.join(name), || unless(ABSENT, dir.stat(name)).map_err(&failed));
        let mut stat = look()?.filter(|stat| wanted(&path, stat));
        // A snapshot takes files without opening them, so this is its only look.
        if let Some(candidate) = stat.filter(|it| state.is_some() || it.allocated < it.size)
            && placeholder::is_at(&worker.path(&key.join(name)), &candidate)
        {
            mounted::fill(&worker.path(&key.join(name)))?;
            (stat, filled) = (look()?, true);
        }
        entries.extend(stat.map(|stat| (path, stat)));
    }
    Ok(filled)
}
