//! A durable fork of a tree. Each copy goes before the next is made, so two trees fit the volume.

use std::path::{Path, PathBuf};
use std::time::Duration;

use crate::Result;
use crate::baselines::copies;
use crate::figure::Figure;
use crate::site::Site;
use crate::tree::Tree;

type Baseline = fn(&Site, &Tree, &Path) -> Result<Duration>;

pub fn against_cp(site: &Site) -> Result<Vec<Figure>> {
    let tree = Tree::create(site)?;
    let [ours, theirs] = compare(site, &tree, copies::cp)?;
    let work = format!("fork {}", tree.label());
    Ok(vec![Figure::ratio((&work, &ours), ("`cp -a`, `sync -f`", &theirs), 0.66)])
}

pub fn against_worktree(site: &Site) -> Result<Vec<Figure>> {
    let tree = Tree::create(site)?;
    copies::make_repository(site, &tree)?;
    let [ours, theirs] = compare(site, &tree, copies::worktree)?;
    let work = format!("fork {} and its repository", tree.label());
    Ok(vec![Figure::ratio((&work, &ours), ("`git worktree add`, `sync -f`", &theirs), 0.5)])
}

fn compare(site: &Site, tree: &Tree, baseline: Baseline) -> Result<[Vec<Duration>; 2]> {
    let copy = site.path("copy");
    let mut theirs = || {
        let time = baseline(site, tree, &copy)?;
        copies::rm(site, &copy)?;
        Ok(time)
    };
    site.interleave(3, [&mut || fork(site, tree), &mut theirs])
}

fn fork(site: &Site, tree: &Tree) -> Result<Duration> {
    let mut fork = PathBuf::new();
    let time = site.time(|| tree.fork().map(|path| fork = path))?;
    tree.verify_copy(&fork)?;
    tree.discard()?;
    Ok(time)
}
