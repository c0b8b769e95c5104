//! Forks of another user's work tree that `safe.directory` names, as in a container that runs as root.
//!
//! The setting names the base's path, so git would refuse the fork. It looks only at who owns the
//! top directory and `.git`, so the caller gets those two.

use std::fs::Permissions;
use std::os::unix::fs::{PermissionsExt, lchown};

use crate::error::{Context, Result};
use crate::fork::copy::ForkRequest;
use crate::git;
use crate::key::Key;
use crate::store::record::Origin;
use crate::store::resolver::PathResolver;
use crate::sys::process;

/// `top` is the fork's root, or the upper directory of its overlay. `origin` is the root's, and
/// learns that its owner is no change to commit.
pub fn take_over(
    resolver: &PathResolver,
    request: &ForkRequest,
    top: &Key,
    origin: &mut Origin,
) -> Result<()> {
    let user = process::user_id();
    // Under `run` the fork has the base's path.
    if origin.meta.uid == user
        || request.tree_options.private
        || !git::is_trusted_by_path(&resolver.path(&request.source))?
    {
        return Ok(());
    }
    let git_dir = top.join(".git");
    if !resolver.exists(&git_dir)? {
        let excluded = crate::globs::Globs::new(&request.tree_options.exclude)?
            .matches(&Key::new(".git"), true);
        if excluded {
            return Ok(());
        }
        // An overlay shows the upper directory's owner, and the layers' entries.
        resolver.make_dirs(&git_dir)?;
        let mode = resolver.stat_dir(&request.source.join(".git"))?.map_or(0o755, |stat| stat.mode);
        let path = resolver.path(&git_dir);
        std::fs::set_permissions(&path, Permissions::from_mode(mode))
            .cannot("set the mode of", &path)?;
    }
    for path in [top, &git_dir].map(|key| resolver.path(key)) {
        lchown(&path, Some(user), None).cannot("set the owner of", &path)?;
    }
    origin.meta.uid = user;
    Ok(())
}
