//! Lazy forks and snapshots. Preparing a tree takes far longer than these do, so the rows share one.

mod commit;
mod footprint;
mod fork;
pub mod read;

use std::path::PathBuf;
use std::time::Duration;

use super::Job;
use crate::Result;
use crate::figure::Figure;
use crate::files::Files;
use crate::method::Method;
use crate::site::{NAME, Site};
use crate::tree::Tree;

const TEMPLATE: &str = "template";

pub fn run(site: &Site, rows: &[Job]) -> Result<Vec<Figure>> {
    let project = Project::create(
        site,
        if rows == [Job::Snapshot] { Method::Snapshot } else { Method::Lazy },
    )?;
    let if_asked = |row, measure: fn(&Project) -> Result<Vec<Figure>>| match rows.contains(&row) {
        true => measure(&project),
        false => Ok(Vec::new()),
    };
    // Free space is steady only until something is deleted, and the base is like the template
    // only until it is edited. A repository would make the tree larger than what `cp` copies.
    let many = if_asked(Job::LazyMany, footprint::of_many)?;
    let memory = if_asked(Job::LazyMemory, footprint::in_memory)?;
    let reads = if_asked(Job::LazyRead, read::run)?;
    let forks = fork::run(&project, rows)?;
    let commit = if_asked(Job::LazyCommit, commit::run)?;
    Ok([forks, commit, reads, many, memory].into_iter().flatten().collect())
}

/// A tree that has been forked once, with that fork as its template.
struct Project<'a> {
    site: &'a Site<'a>,
    tree: Tree<'a>,
    /// The files that the rows edit, spread over the tree.
    changed: Files,
    /// A sample of the others, which every fork must show as the base has them.
    unchanged: Files,
}

impl<'a> Project<'a> {
    fn create(site: &'a Site, method: Method) -> Result<Self> {
        let tree = Tree::create_as_subvolume(site)?;
        let (changed, mut unchanged) = (tree.sample(10), tree.sample(100));
        unchanged.paths.retain(|path| !changed.paths.contains(path));
        tree.fork_by(method, &[TEMPLATE])?;
        tree.forkfs(&["template", "promote", TEMPLATE])?;
        tree.await_upkeep()?;
        Ok(Self { site, tree, changed, unchanged })
    }

    /// Makes the fork [`NAME`] with the further `flags`, and checks it outside the timing.
    fn fork(&self, method: Method, flags: &[&str]) -> Result<(PathBuf, Duration)> {
        self.site.settle()?;
        let (fork, time) = self.tree.fork_by(method, &[&[NAME], flags].concat())?;
        self.tree.await_upkeep()?;
        self.unchanged.verify_twins(&fork)?;
        Ok((fork, time))
    }

    fn fork_template(&self) -> Result<(PathBuf, Duration)> {
        self.fork(Method::Lazy, &["--from", TEMPLATE])
    }
}
