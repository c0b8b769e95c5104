//! What git takes for a second working tree, and for finding what changed in one.

use std::path::Path;
use std::process::Command;
use std::time::Duration;

use crate::Result;
use crate::children::succeed;
use crate::site::{Site, stopwatch};
use crate::tree::Tree;

/// `git worktree add`, then `sync -f`. The tree must have been through [`make_repository`].
pub fn worktree(site: &Site, tree: &Tree, copy: &Path) -> Result<Duration> {
    worktree_in_steps(site, tree, copy).map(|(added, flushed)| added + flushed)
}

/// The same, with the two times apart.
pub fn worktree_in_steps(site: &Site, tree: &Tree, copy: &Path) -> Result<(Duration, Duration)> {
    succeed(git(tree).args(["worktree", "prune"]))?;
    let added = site
        .time(|| succeed(git(tree).args(["worktree", "add", "--quiet", "--detach"]).arg(copy)))?;
    let flushed = stopwatch(|| site.settle())?;
    tree.verify_copy(copy).map(|()| (added, flushed))
}

/// `git status`, which must find `modified` files. An untimed one first refreshes the index.
pub fn status(site: &Site, tree: &Tree, modified: usize) -> Result<Duration> {
    let status = || succeed(git(tree).args(["status", "--short"]));
    let found = status()?.lines().count();
    if found != modified {
        return Err(format!("`git status` found {found} changes, not {modified}").into());
    }
    site.time(status)
}

/// Commits the whole tree, with its files in one pack as after a clone.
pub fn make_repository(site: &Site, tree: &Tree) -> Result<()> {
    succeed(git(tree).args(["init", "--quiet"]))?;
    import(site, tree)
}

/// As [`make_repository`], for [`status`]: it reads no file's object, so they are packed in haste.
pub fn make_clean_repository(site: &Site, tree: &Tree) -> Result<()> {
    succeed(git(tree).args(["init", "--quiet"]))?;
    succeed(git(tree).args(["config", "core.compression", "1"]))?;
    import(site, tree)?;
    // The import takes every copy to be like the first, and leaves their stat data out of the index.
    succeed(git(tree).args(["commit", "--quiet", "--all", "--allow-empty", "--message=Edits"]))?;
    Ok(())
}

fn import(site: &Site, tree: &Tree) -> Result<()> {
    // Files that count as big go straight into a pack, with no slow search for deltas.
    succeed(git(tree).args(["-c", "core.bigFileThreshold=1", "add", "--force", "copy-0"]))?;
    let first = succeed(git(tree).args(["write-tree", "--prefix=copy-0/"]))?;
    for copy in 1..site.scaled(1) {
        succeed(git(tree).args(["read-tree", &format!("--prefix=copy-{copy}/"), first.trim()]))?;
    }
    succeed(git(tree).args(["commit", "--quiet", "--message=Import"]))?;
    succeed(git(tree).args(["repack", "-d", "--quiet", "--window=0"]))?;
    Ok(())
}

fn git(tree: &Tree) -> Command {
    let mut git = Command::new("git");
    git.current_dir(tree.base());
    git.env("GIT_CONFIG_GLOBAL", "/dev/null").env("GIT_CONFIG_NOSYSTEM", "1");
    for setting in ["user.name=bench", "user.email=bench@example.org", "maintenance.auto=false"] {
        git.args(["-c", setting]);
    }
    git
}
