//! The commit of a few changes from a lazy fork of a repository, against git's look at the base.

use std::time::Duration;

use serde_json::Value;

use super::Project;
use crate::Result;
use crate::baselines::git;
use crate::figure::Figure;
use crate::method::Method;
use crate::site::{NAME, timed};

pub fn run(project: &Project) -> Result<Vec<Figure>> {
    let Project { site, tree, changed, .. } = project;
    git::make_clean_repository(site, tree)?;
    // From here on, git finds the same files modified in every round.
    commit(project)?;
    let mut status = || git::status(site, tree, changed.paths.len());
    let [ours, theirs] = site.interleave(5, [&mut || commit(project), &mut status])?;
    let work =
        format!("`commit` of {} changes from a lazy fork, {}", changed.count(), tree.label());
    Ok(vec![Figure::ratio((&work, &ours), ("`git status`", &theirs), 1.0).noting(
        "`git status` runs in the base, with a fresh index and the same ten files modified. It \
         flushes nothing, while the commit is durable.",
    )])
}

fn commit(project: &Project) -> Result<Duration> {
    let Project { site, tree, changed, .. } = project;
    let (fork, _) = project.fork(Method::Lazy, &[])?;
    let content = tree.edit(&fork, changed)?;
    site.settle()?;
    let (printed, time) = timed(|| tree.forkfs(&["commit", NAME, "--json"]))?;
    let committed = &serde_json::from_str::<Value>(&printed)?["committed"];
    if committed.as_array().map(Vec::len) != Some(changed.paths.len()) {
        return Err(format!("the commit changed {committed}").into());
    }
    changed.verify(&content)?;
    tree.await_upkeep()?;
    Ok(time)
}
