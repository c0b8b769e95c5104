//! The usual ways to get a second working tree, and to be rid of it.

use std::path::Path;
use std::process::Command;
use std::time::Duration;

use crate::Result;
use crate::site::{Site, succeed};
use crate::tree::Tree;

/// `cp -a` of everything but the store, which takes reflinks where it can, then `sync -f`.
pub fn cp(site: &Site, tree: &Tree, copy: &Path) -> Result<Duration> {
    let tops = (0..site.scaled(1)).map(|copy| tree.base().join(format!("copy-{copy}")));
    std::fs::create_dir(copy)?;
    let time = site.time(|| {
        succeed(Command::new("cp").args(["-a", "--reflink=auto"]).args(tops).arg(copy))?;
        site.settle()
    })?;
    tree.verify_copy(copy)?;
    Ok(time)
}

/// `git worktree add`, then `sync -f`. The tree must have been through [`make_repository`].
pub fn worktree(site: &Site, tree: &Tree, copy: &Path) -> Result<Duration> {
    succeed(git(tree).args(["worktree", "prune"]))?;
    let time = site.time(|| {
        succeed(git(tree).args(["worktree", "add", "--quiet", "--detach"]).arg(copy))?;
        site.settle()
    })?;
    tree.verify_copy(copy)?;
    Ok(time)
}

pub fn rm(site: &Site, copy: &Path) -> Result<Duration> {
    site.time(|| succeed(Command::new("rm").arg("-rf").arg(copy)))
}

/// Commits the whole tree, with its files in one pack as after a clone.
pub fn make_repository(site: &Site, tree: &Tree) -> Result<()> {
    succeed(git(tree).args(["init", "--quiet"]))?;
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
