//! `diff` and `commit` of a tree, against the walk that they can't avoid.

use std::path::Path;
use std::time::Duration;

use crate::Result;
use crate::baselines::floors;
use crate::figure::{Figure, grouped};
use crate::files::Files;
use crate::site::{NAME, Site};
use crate::tree::Tree;

/// A commit uses up its fork, so each round makes one, and times all three on it.
pub fn few_changes(site: &Site) -> Result<Vec<Figure>> {
    let tree = Tree::create(site)?;
    let changed = tree.sample(10);
    let (mut walks, mut diffs, mut commits) = (Vec::new(), Vec::new(), Vec::new());
    for _ in 0..site.rounds(3) {
        let fork = tree.fork()?;
        let content = tree.edit(&fork, &changed)?;
        walks.push(tree.walk(&fork)?);
        diffs.push(diff(site, &tree, &changed)?);
        commits.push(commit(site, &tree, &fork)?);
        changed.verify(&content)?;
    }
    let walk = ("`find` with stat over fork and base", &*walks);
    let work = |command| format!("`{command}` of {} changes in {}", changed.count(), tree.label());
    Ok(vec![
        Figure::ratio((&work("diff"), &diffs), walk, 1.5),
        Figure::ratio((&work("commit"), &commits), walk, 1.5),
    ])
}

/// The floor replaces the same files of the base, while there is no fork.
pub fn many_changes(site: &Site) -> Result<Vec<Figure>> {
    let tree = Tree::create(site)?;
    let changed = tree.sample(site.scaled(10_000));
    let (mut budgets, mut commits) = (Vec::new(), Vec::new());
    for _ in 0..site.rounds(3) {
        let floor = floors::batch(site, &changed)?;
        let fork = tree.fork()?;
        let content = tree.edit(&fork, &changed)?;
        budgets.push(tree.walk(&fork)? + 3 * floor);
        commits.push(commit(site, &tree, &fork)?);
        changed.verify(&content)?;
    }
    let work = format!("`commit` of {} changes in {}", grouped(changed.paths.len()), tree.label());
    Ok(vec![Figure::ratio((&work, &commits), ("that `find` plus 3 batch floors", &budgets), 1.0)])
}

fn diff(site: &Site, tree: &Tree, changed: &Files) -> Result<Duration> {
    let mut patch = String::new();
    let time = site.time(|| tree.forkfs(&["diff", NAME]).map(|printed| patch = printed))?;
    let files = patch.lines().filter(|line| line.starts_with("diff --git ")).count();
    if files != changed.paths.len() {
        return Err(format!("the patch has {files} files").into());
    }
    Ok(time)
}

fn commit(site: &Site, tree: &Tree, fork: &Path) -> Result<Duration> {
    let time = site.time(|| tree.forkfs(&["commit", NAME]))?;
    if fork.exists() {
        return Err("the commit left its fork".into());
    }
    tree.await_upkeep()?;
    Ok(time)
}
