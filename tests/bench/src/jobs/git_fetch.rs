//! A fetch through the git adapter when nothing has changed.

use std::path::Path;
use std::process::Command;

use crate::Result;
use crate::baselines::git;
use crate::children::succeed;
use crate::figure::Figure;
use crate::site::Site;
use crate::tree::Tree;

pub fn run(site: &Site) -> Result<Vec<Figure>> {
    let (tree, clone) = (Tree::create(site)?, site.path("clone"));
    git::make_clean_repository(site, &tree)?;
    let remote = format!("forkfs::{}", tree.base().display());
    succeed(
        client(site, &site.path(""))?
            .args(["clone", "--quiet", "--no-checkout", &remote])
            .arg(&clone),
    )?;
    let listed = succeed(client(site, &clone)?.args(["ls-tree", "-r", "origin/main"]))?;
    let files = listed.lines().filter(|line| line.starts_with("100")).count();
    if files != tree.files.paths.len() {
        return Err(
            format!("the clone has {files} files, and not those of {}", tree.label()).into()
        );
    }
    let fetch = || succeed(client(site, &clone)?.args(["fetch", "--quiet"]));
    fetch()?;
    let mut fetching = || site.time(fetch);
    let mut status = || git::status(site, &tree, 0);
    let [ours, theirs] = site.interleave(9, [&mut fetching, &mut status])?;
    let work = format!("`git fetch` from {}, unchanged", tree.label());
    Ok(vec![Figure::ratio((&work, &ours), ("`git status`", &theirs), 3.0)])
}

/// Git, which finds the remote helper beside the `forkfs` that is measured.
fn client(site: &Site, dir: &Path) -> Result<Command> {
    let inherited = std::env::var_os("PATH").unwrap_or_default();
    let own = site.forkfs_program().parent().map(Path::to_owned);
    let mut git = Command::new("git");
    git.env(
        "PATH",
        std::env::join_paths(own.into_iter().chain(std::env::split_paths(&inherited)))?,
    );
    git.env("GIT_CONFIG_GLOBAL", "/dev/null").env("GIT_CONFIG_NOSYSTEM", "1");
    git.env("XDG_CONFIG_HOME", site.path("no-config")).env_remove("FORKFS_STORE");
    git.current_dir(dir).args(["-c", "maintenance.auto=false"]);
    Ok(git)
}
