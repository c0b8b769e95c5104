//! What the other users of root's mount may do to limits. None may cost another their versions.

use std::path::Path;

use super::{VersionRecorder, limit_at};
use crate::error::{Error, Result};
use crate::history::limit;
use crate::key::Key;
use crate::store::Store;
use crate::store::db::Durability;
use crate::sys::Errno;
use crate::sys::rights::{self, STICKY};

/// Refuses a limit that `user`, who may write to `dir`, must not give it.
pub fn check_limit(store: &Store, dir: &Key, most: u32, user: u32) -> Result<()> {
    if rights::is_trusted(user) {
        return Ok(());
    }
    let stat = store.resolver().stat_dir(dir)?;
    let is_barred = stat.is_none_or(|it| it.mode & STICKY != 0 && it.uid != user);
    if is_barred || most < limit_at(store, dir)? && holds_others(store, dir, user)? {
        let verb = format!("let user {user} set the limit for other users' files in");
        return Err(Error::io(&verb, &store.layout.path(dir), Errno::PERM.into()));
    }
    Ok(())
}

/// Whether `user` would put other users' files or versions under a lower limit, by renaming `from` to `to`.
pub fn move_lowers_limit(store: &Store, [from, to]: &[Key; 2], user: u32) -> Result<bool> {
    if rights::is_trusted(user) {
        return Ok(false);
    }
    let limits = limit::all(store)?;
    let (here, there) = (limit::inherited(&limits, from), limit::inherited(&limits, to));
    // Limits that are set on it or beneath it go with it, and then hold for what was deleted at `to`.
    let brings_lower_limit = limits.iter().any(|(dir, &most)| {
        let rest = if dir == from { Some(&b""[..]) } else { dir.beneath(from.as_bytes()) };
        let arrival = rest.map(|rest| if rest.is_empty() { to.clone() } else { to.join(rest) });
        arrival.is_some_and(|arrival| most < limit::inherited(&limits, &arrival))
    });
    Ok(brings_lower_limit && has_others_versions(store, to, user)?
        || there < here && !limits.contains_key(from) && holds_others(store, from, user)?)
}

fn has_others_versions(store: &Store, dir: &Key, user: u32) -> Result<bool> {
    let resolver = store.resolver();
    for version in store.db.read(|tables| tables.versions_beneath(dir))? {
        if resolver.stat(&version.file)?.is_some_and(|stat| stat.uid != user) {
            return Ok(true);
        }
    }
    Ok(false)
}

/// Whether any entry or version beneath `dir` is not `user`'s.
fn holds_others(store: &Store, dir: &Key, user: u32) -> Result<bool> {
    let resolver = store.resolver();
    let mut pending = resolver.list(dir)?;
    while let Some(key) = pending.pop() {
        match resolver.stat(&key)? {
            Some(stat) if stat.uid != user => return Ok(true),
            Some(stat) if stat.is_dir() => pending.extend(resolver.list(&key)?),
            _ => {}
        }
    }
    has_others_versions(store, dir, user)
}

impl VersionRecorder {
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
