//! Repositories that another user can write to.
//!
//! The copy of a git directory is rewritten by path. A symlink in it would let whoever made the link
//! choose where those writes land.

use super::TreePath;
use crate::error::{Error, Problem, Result};
use crate::key::Key;
use crate::store::resolver::PathResolver;
use crate::sys::rights::{self, Right};
use crate::sys::stat::Stat;
use crate::sys::{Errno, unless};

/// Refuses such a link in `draft`'s copy of the `repository` that is in `source`.
pub fn refuse_links(
    resolver: &PathResolver,
    repository: &TreePath,
    [source, draft]: [&Key; 2],
) -> Result<()> {
    let is_foreign = |key: &Key| -> Result<bool> {
        let stat = resolver.stat(key)?.filter(|stat| !stat.is_symlink());
        Ok(stat.is_some_and(|stat| rights::others_have(Right::Write, &resolver.path(key), &stat)))
    };
    let (work_tree, copy) = (source.down(repository), draft.down(repository).join(".git"));
    let git_dir = work_tree.join(".git");
    if !is_foreign(&work_tree)? && !is_foreign(&git_dir)? {
        return Ok(());
    }
    for (key, _) in resolver.entries_beneath(&copy)?.iter().filter(|(_, stat)| stat.is_symlink()) {
        let inside = key.beneath(copy.as_bytes()).unwrap_or_default();
        // One at the top has the copy replaced by a git directory without links. Hooks are not written.
        if inside.contains(&b'/') && !inside.starts_with(b"hooks/") {
            let predicate = "is a symlink in a repository that another user can write to";
            let problem = Problem::about(&resolver.path(&git_dir.join(inside)), predicate);
            let hint = "replace the link with a copy of what it leads to, or fork as that user";
            return Err(Error::Unsupported(problem.with_hint(hint)));
        }
    }
    Ok(())
}

/// Git runs the commands in a repository's config only for its owner. So a git directory that was put
/// together from another user's must be that user's, if the caller can give it away.
pub fn keep_owner(
    resolver: &PathResolver,
    repository: &TreePath,
    [source, draft]: [&Key; 2],
) -> Result<()> {
    let [original, copy] = [source, draft].map(|root| root.down(repository).join(".git"));
    let Some(Stat { uid, gid, .. }) = resolver.stat(&original)? else { return Ok(()) };
    if rights::is_trusted(uid) {
        return Ok(());
    }
    let given = resolver.at(&copy, |dir, name| dir.set_owner(name, uid, gid));
    let refusals = &[Errno::PERM, Errno::INVAL, Errno::NOENT];
    unless(refusals, given).map(drop).map_err(resolver.cannot("set the owner of", &copy))
}
