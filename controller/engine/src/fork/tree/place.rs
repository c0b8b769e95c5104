//! Trees that lie outside the store. Their names can be taken by something else, and a copy of the
//! store names them too.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use crate::error::{Error, Problem, Result};
use crate::key::{Anchor, anchor_of};
use crate::store::layout::STORE_XATTR;
use crate::store::record::ForkRecord;
use crate::store::resolver::PathResolver;
use crate::sys::{rights, xattr};

/// Whether something that is not the fork has its path.
pub fn is_taken(resolver: &PathResolver, fork: &ForkRecord) -> Result<bool> {
    let anchor = anchor_of(fork.file.as_bytes()).0;
    if anchor == Anchor::Store || is_mounted(resolver, fork)? {
        return Ok(false);
    }
    let Some(identity) = resolver.identity(&fork.file)? else { return Ok(false) };
    let mark = xattr::peek(&resolver.path(&fork.file), STORE_XATTR);
    // Anyone can give a directory of their own the mark.
    let is_usual_owner = |uid| uid == fork.origin.meta.uid || rights::is_trusted(uid);
    let is_credible = resolver.stat(&fork.file)?.is_some_and(|stat| is_usual_owner(stat.uid));
    Ok(match mark.as_deref().map(|store| Path::new(OsStr::from_bytes(store))) {
        // Within the project it is moved or copied along, with the old store's name on it.
        Some(store) if store == resolver.layout.dir || anchor == Anchor::Root => {
            !is_credible && identity != fork.origin.identity
        }
        Some(store) if store.exists() => true,
        // Any empty directory will do as a lazy fork's pad.
        _ if fork.overlay().is_some()
            && resolver.stat_dir(&fork.file)?.is_some()
            && resolver.list(&fork.file)?.is_empty() =>
        {
            false
        }
        _ => identity != fork.origin.identity,
    })
}

pub fn refuse_if_taken(resolver: &PathResolver, fork: &ForkRecord) -> Result<()> {
    if !is_taken(resolver, fork)? {
        return Ok(());
    }
    let predicate = format!("is no longer this store's fork {}", fork.name);
    let hint = "put the fork back there; or discard it, which leaves that path alone";
    Err(Error::Exists(Problem::about(&resolver.path(&fork.file), predicate).with_hint(hint)))
}

fn is_mounted(resolver: &PathResolver, fork: &ForkRecord) -> Result<bool> {
    fork.overlay().map_or(Ok(false), |overlay| overlay.is_mounted_at(resolver, &fork.file))
}

/// Whether the very directory that was made for the fork has its path.
pub fn is_there(resolver: &PathResolver, fork: &ForkRecord) -> Result<bool> {
    Ok(is_mounted(resolver, fork)?
        || resolver.identity(&fork.file)?.as_ref() == Some(&fork.origin.identity))
}
