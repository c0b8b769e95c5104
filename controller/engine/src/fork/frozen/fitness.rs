//! Attributes that keep a file out of a layer.

use std::path::PathBuf;

use crate::error::{Error, Result};
use crate::file::flags;
use crate::fork::method::Unavailable;
use crate::fork::tree::TreePath;
use crate::key::Key;
use crate::store::Store;
use crate::sys::process;
use crate::sys::stat::Stat;
use crate::sys::xattr::{self, ACCESS_ACL, DEFAULT_ACL, Xattrs};

/// Looks before anything is copied. What it can't look at is found in the copy.
pub fn why_unavailable(
    store: &Store,
    root: &Key,
    entries: &[(TreePath, Stat)],
) -> Result<Option<Unavailable>> {
    let found = store.spread(None, entries, |worker, _, batch| {
        let unavailable = batch.iter().find_map(|(path, stat)| {
            let (key, path) = (root.down(path), worker.path(&root.down(path)));
            let folds = || worker.open_dir(&key).and_then(|dir| flags::folds_case(&dir));
            if stat.is_dir() && folds().unwrap_or(false) {
                let cause = format!("{} folds case, which an overlay can't", path.display());
                return Some(Unavailable::new(cause, "leave it out with --exclude"));
            }
            unavailable(|| path.clone(), &xattr::peek_all(&path))
        });
        Ok::<_, Error>(Vec::from_iter(unavailable))
    })?;
    Ok(found.into_iter().next())
}

pub fn unavailable(path: impl Fn() -> PathBuf, xattrs: &Xattrs) -> Option<Unavailable> {
    let cause = xattrs.iter().find_map(|(name, value)| match name.as_slice() {
        ACCESS_ACL | DEFAULT_ACL
            if names_another_user(value) && !process::sees_trusted_attributes() =>
        {
            Some("has an ACL for another user, which only root's overlay could copy")
        }
        name => xattr::overlay_mark(name).map(|_| "has attributes that an overlay would act on"),
    })?;
    Some(Unavailable::new(format!("{} {cause}", path().display()), "leave it out with --exclude"))
}

/// After a version, each entry is a tag and permissions of 16 bits, and an id of 32.
fn names_another_user(acl: &[u8]) -> bool {
    const USER: [u8; 2] = 2_u16.to_le_bytes();
    let (entries, _) = acl.get(4..).unwrap_or_default().as_chunks::<8>();
    entries.iter().any(|entry| entry[..2] == USER && entry[4..] != process::user_id().to_le_bytes())
}
