//! What the other users of root's mount may do to limits. None may cost another their versions.

use std::path::Path;

use super::{Keeper, limit_at};
use crate::error::{Error, Result};
use crate::history::limit;
use crate::store::Store;
use crate::store::db::Durability;
use crate::store::key::Key;
use crate::sys::Errno;
use crate::sys::rights::{self, STICKY};

/// Refuses a limit that `user`, who may write to `dir`, must not give it.
pub fn check_limit(store: &Store, dir: &Key, most: u32, user: u32) -> Result<()> {
    if rights::is_trusted(user) {
        return Ok(());
    }
    let stat = store.site().stat_dir(dir)?;
    let is_guest = stat.is_none_or(|it| it.mode & STICKY != 0 && it.uid != user);
    if is_guest || most < limit_at(store, dir)? && holds_others(store, dir, user)? {
        let verb = format!("let user {user} set the limit for other users' files in");
        return Err(Error::io(&verb, &store.layout.path(dir), Errno::PERM.into()));
    }
    Ok(())
}

/// Whether `user` would put other users' files under a lower limit, by renaming `from` to `to`.
pub fn move_lowers_limit(store: &Store, [from, to]: &[Key; 2], user: u32) -> Result<bool> {
    if rights::is_trusted(user) {
        return Ok(false);
    }
    let limits = limit::all(store)?;
    // A directory's own limit goes with it.
    Ok(!limits.contains_key(from)
        && limit::inherited(&limits, to) < limit::inherited(&limits, from)
        && holds_others(store, from, user)?)
}

/// Whether any entry or version beneath `dir` is not `user`'s.
fn holds_others(store: &Store, dir: &Key, user: u32) -> Result<bool> {
    let site = store.site();
    for version in store.db.read(|tables| tables.versions_beneath(dir))? {
        if site.stat(&version.file)?.is_some_and(|stat| stat.uid != user) {
            return Ok(true);
        }
    }
    let mut pending = site.list(dir)?;
    while let Some(key) = pending.pop() {
        match site.stat(&key)? {
            Some(stat) if stat.uid != user => return Ok(true),
            Some(stat) if stat.is_dir() => pending.extend(site.list(&key)?),
            _ => {}
        }
    }
    Ok(false)
}

impl Keeper {
    /// After a user's directory has been removed from a shared one. The next to make a directory of
    /// that name must not find it with a lower limit than its neighbours have.
    pub fn forget_lower_limits(&self, dir: &Path) -> Result<()> {
        self.about(dir, |store, key| {
            let usual = limit_at(store, &key.parent())?;
            let mut limits = store.db.read(|tables| tables.limits())?;
            limits.retain(|it, most| *most < usual && it.ancestors().any(|above| above == key));
            if limits.is_empty() {
                return Ok(());
            }
            store.db.write_urgently(Durability::Now, |tables| {
                limits.keys().try_for_each(|dir| tables.remove_limit(dir))
            })
        })
    }
}
