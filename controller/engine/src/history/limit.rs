//! `dirmaxv`: how many versions the files under a directory keep, the live one included.

use std::collections::{BTreeMap, HashMap};
use std::path::Path;

use crate::error::{Error, Problem, Result};
use crate::key::Key;
use crate::store::Store;
use crate::store::db::Db;
use crate::store::db::Durability;
use crate::store::layout::Layout;
use crate::store::locate::{self, Seeker};
use crate::store::normalize::PathNormalizer;
use crate::store::record::VersionRecord;
use crate::store::resolver::PathResolver;
use crate::store::{create, mounted};
use crate::sys::process;

/// The limit that `key` has, or inherits from the nearest directory that has one.
pub fn inherited(limits: &HashMap<Key, u32>, key: &Key) -> u32 {
    if limits.is_empty() {
        return 0;
    }
    key.ancestors().find_map(|dir| limits.get(&dir).copied()).unwrap_or(0)
}

/// Whose versions a file's owner counts as. Only root keeps versions for other users, and there the
/// limit holds for each owner apart: in a shared directory, one name can be many users' in turn.
pub fn account_of(owner: u32) -> u32 {
    if process::user_id() == 0 { owner } else { 0 }
}

/// Splits one path's versions by [`account_of`] their files, and keeps their order.
pub fn by_account(
    resolver: &PathResolver,
    versions: Vec<VersionRecord>,
) -> Result<BTreeMap<u32, Vec<VersionRecord>>> {
    if process::user_id() != 0 {
        return Ok(BTreeMap::from([(0, versions)]));
    }
    let mut accounts = BTreeMap::<_, Vec<_>>::new();
    for version in versions {
        let owner = resolver.stat(&version.file)?.map_or(0, |stat| stat.uid);
        accounts.entry(owner).or_default().push(version);
    }
    Ok(accounts)
}

pub fn get(store: &Store, dir: &Path) -> Result<u32> {
    let key = directory(store, dir)?;
    Ok(inherited(&all(store)?, &key))
}

/// The store's limits. A project that has a store of its own inside a mount inherits the mount's limit.
pub fn all(store: &Store) -> Result<HashMap<Key, u32>> {
    with_outer(&store.layout, store.db.read(|tables| tables.limits())?)
}

fn with_outer(layout: &Layout, mut limits: HashMap<Key, u32>) -> Result<HashMap<Key, u32>> {
    let root = Key::new("");
    let above =
        layout.root.parent().filter(|_| !limits.contains_key(&root) && layout.may_lie_in_a_mount());
    if let Some(dir) = above
        .map(|dir| locate::nearest(dir, Seeker::Mount))
        .transpose()?
        .flatten()
        .filter(|dir| *dir != layout.dir)
    {
        let outer = Layout::new(dir, layout.durable);
        if layout.root.starts_with(&outer.root) && layout.root != outer.root {
            let outer = create::verified(outer)?;
            let theirs = with_outer(&outer, Db::open(&outer)?.read(|tables| tables.limits())?)?;
            limits.insert(root, inherited(&theirs, &outer.key(&layout.root)));
        }
    }
    Ok(limits)
}

pub fn set(store: &Store, dir: &Path, limit: u32) -> Result<()> {
    let key = directory(store, dir)?;
    store.db.write(Durability::Now, |tables| tables.set_limit(&key, limit))?;
    mounted::announce_limit(&store.layout.path(&key));
    Ok(())
}

fn directory(store: &Store, dir: &Path) -> Result<Key> {
    let key = store.layout.key(&PathNormalizer::default().followed(dir)?);
    if store.resolver().stat_dir(&key)?.is_some() {
        return Ok(key);
    }
    Err(Error::NotFound(Problem::about(dir, "is not a directory").with_hint("check the path")))
}
