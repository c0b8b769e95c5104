//! A durable fork of a tree. Each copy goes before the next is made, so two trees fit the volume.

use std::path::Path;
use std::time::Duration;

use crate::Result;
use crate::baselines::{copies, git};
use crate::figure::Figure;
use crate::site::{NAME, Site};
use crate::tree::Tree;

type Baseline = fn(&Site, &Tree, &Path) -> Result<Duration>;

pub fn against_cp(site: &Site) -> Result<Vec<Figure>> {
    let tree = Tree::create(site)?;
    let [ours, theirs] = compare(site, &tree, copies::cp)?;
    let work = format!("fork {}", tree.label());
    let note = "Rows on trees that name no lazy fork, template or live base use `--method copy` on \
                ext4, and `--method reflink` elsewhere.";
    Ok(vec![Figure::ratio((&work, &ours), (copies::CP, &theirs), 0.66).noting(note)])
}

pub fn against_worktree(site: &Site) -> Result<Vec<Figure>> {
    let tree = Tree::create(site)?;
    git::make_repository(site, &tree)?;
    let [ours, theirs] = compare(site, &tree, git::worktree)?;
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
    site.settle()?;
    let (fork, time) = tree.fork_by(site.filesystem.copying(), &[NAME])?;
    tree.verify_copy(&fork)?;
    tree.discard()?;
    Ok(time)
}
