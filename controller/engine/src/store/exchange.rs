//! Swapping a staging file with its target, where need be without `RENAME_EXCHANGE`.
//!
//! The stand-in takes three renames, by way of `<name>.aside`, and none of them replaces anything.
//! The target is missing between the first two.

use std::io;

use super::resolver::PathResolver;
use super::staging::aside;
use crate::error::Result;
use crate::fault::Step;
use crate::key::Key;
use crate::sys::dir::{Dir, NO_RENAME_FLAGS};
use crate::sys::{Errno, unless};

/// After an error, [`mend`] must be called.
pub fn swap(resolver: &PathResolver, staging_file: &Key, target: &Key) -> io::Result<()> {
    if unless(NO_RENAME_FLAGS, resolver.between(staging_file, target, Dir::exchange))?.is_some() {
        return Ok(());
    }
    let aside = aside(staging_file);
    resolver.between(target, &aside, Dir::take_away)?;
    Step::Rename.pass()?;
    resolver.between(staging_file, target, Dir::rename_new)?;
    Step::Rename.pass()?;
    resolver.between(&aside, staging_file, Dir::rename)
}

/// Brings an interrupted move to its start or its end, as if it had been atomic. If someone has
/// made a new file at the target meanwhile, the former one is left over, and is returned.
pub fn mend(resolver: &PathResolver, staging_file: &Key, target: &Key) -> Result<Option<Key>> {
    let aside = aside(staging_file);
    let in_staging_file = drop_second_name(resolver, staging_file, target)?;
    if !drop_second_name(resolver, &aside, target)? {
        return Ok(None);
    }
    if !in_staging_file {
        return resolver.rename(&aside, staging_file).map(|()| None);
    }
    Ok((!put_back(resolver, &aside, target)?).then_some(aside))
}

/// False if the target's name is taken, or its directory gone.
pub fn put_back(resolver: &PathResolver, file: &Key, target: &Key) -> Result<bool> {
    let moved = unless(
        &[Errno::EXIST, Errno::NOENT, Errno::NOTDIR],
        resolver.between(file, target, Dir::rename_new),
    );
    Ok(moved.map_err(resolver.cannot("put back", target))?.is_some())
}

/// Without `RENAME_NOREPLACE` a move is a link and an unlink, and on btrfs a power cut can leave just
/// the link of any move. Finishes one from `file` to `target`, and says whether `file` is still there.
pub fn drop_second_name(resolver: &PathResolver, file: &Key, target: &Key) -> Result<bool> {
    let Some(stat) = resolver.stat(file)? else { return Ok(false) };
    if stat.links > 1 && resolver.stat(target)?.is_some_and(|other| other.same_inode(&stat)) {
        return resolver.remove(file).map(|()| false);
    }
    Ok(true)
}
