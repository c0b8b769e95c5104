//! Repositories that another user can write to.
//!
//! The copy of a git directory is rewritten by path. A symlink in it would let whoever made the link
//! choose where those writes land.

use super::Relative;
use crate::error::{Error, Problem, Result};
use crate::store::key::Key;
use crate::store::site::Site;
use crate::sys::rights::{self, Right};

/// Refuses such a link in `draft`'s copy of the `repository` that is in `source`.
pub fn refuse_links(site: &Site, repository: &Relative, [source, draft]: [&Key; 2]) -> Result<()> {
    let is_foreign = |key: &Key| -> Result<bool> {
        let stat = site.stat(key)?.filter(|stat| !stat.is_symlink());
        Ok(stat.is_some_and(|stat| rights::others_have(Right::Write, &site.path(key), &stat)))
    };
    let (work_tree, copy) = (source.down(repository), draft.down(repository).join(".git"));
    let git_dir = work_tree.join(".git");
    if !is_foreign(&work_tree)? && !is_foreign(&git_dir)? {
        return Ok(());
    }
    for (key, _) in site.entries_beneath(&copy)?.iter().filter(|(_, stat)| stat.is_symlink()) {
        let inside = key.beneath(copy.as_bytes()).unwrap_or_default();
        // One at the top has the copy replaced by a git directory without links. Hooks are not written.
        if inside.contains(&b'/') && !inside.starts_with(b"hooks/") {
            let predicate = "is a symlink in a repository that another user can write to";
            let problem = Problem::about(&site.path(&git_dir.join(inside)), predicate);
            let hint = "replace the link with a copy of what it leads to, or fork as that user";
            return Err(Error::Unsupported(problem.with_hint(hint)));
        }
    }
    Ok(())
}
