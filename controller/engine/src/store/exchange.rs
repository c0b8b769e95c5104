//! Swapping a slot with its target, where need be without `RENAME_EXCHANGE`.
//!
//! The stand-in takes three renames, by way of `<slot>.aside`, and none of them replaces anything.
//! The target is missing between the first two.

use std::io;

use super::site::Site;
use super::slot::aside;
use crate::error::Result;
use crate::fault::Step;
use crate::key::Key;
use crate::sys::dir::{Dir, NO_RENAME_FLAGS};
use crate::sys::{Errno, unless};

/// After an error, [`mend`] must be called.
pub fn swap(site: &Site, slot: &Key, target: &Key) -> io::Result<()> {
    if unless(NO_RENAME_FLAGS, site.between(slot, target, Dir::exchange))?.is_some() {
        return Ok(());
    }
    let aside = aside(slot);
    site.between(target, &aside, Dir::take_away)?;
    Step::Rename.pass()?;
    site.between(slot, target, Dir::rename_new)?;
    Step::Rename.pass()?;
    site.between(&aside, slot, Dir::rename)
}

/// Brings an interrupted move to its start or its end, as if it had been atomic. If someone has
/// made a new file at the target meanwhile, the former one is left over, and is returned.
pub fn mend(site: &Site, slot: &Key, target: &Key) -> Result<Option<Key>> {
    let aside = aside(slot);
    let in_slot = drop_second_name(site, slot, target)?;
    if !drop_second_name(site, &aside, target)? {
        return Ok(None);
    }
    if !in_slot {
        return site.rename(&aside, slot).map(|()| None);
    }
    Ok((!put_back(site, &aside, target)?).then_some(aside))
}

/// False if the target's name is taken, or its directory gone.
pub fn put_back(site: &Site, file: &Key, target: &Key) -> Result<bool> {
    let moved = unless(
        &[Errno::EXIST, Errno::NOENT, Errno::NOTDIR],
        site.between(file, target, Dir::rename_new),
    );
    Ok(moved.map_err(site.cannot("put back", target))?.is_some())
}

/// Without `RENAME_NOREPLACE` a move is a link and an unlink, and on btrfs a power cut can leave just
/// the link of any move. Finishes one from `file` to `target`, and says whether `file` is still there.
pub fn drop_second_name(site: &Site, file: &Key, target: &Key) -> Result<bool> {
    let Some(stat) = site.stat(file)? else { return Ok(false) };
    if stat.links > 1 && site.stat(target)?.is_some_and(|other| other.same_inode(&stat)) {
        return site.remove(file).map(|()| false);
    }
    Ok(true)
}
