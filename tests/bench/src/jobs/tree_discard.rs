//! How soon `discard` returns, and whether the space then comes back by itself.

use std::process::Command;

use crate::Result;
use crate::baselines::copies;
use crate::children::succeed;
use crate::figure::{Figure, Unit};
use crate::site::{NAME, Site};
use crate::tree::Tree;

pub fn run(site: &Site) -> Result<Vec<Figure>> {
    let (tree, copy) = (Tree::create(site)?, site.path("copy"));
    let mut left = Vec::new();
    let mut discard = || {
        tree.fork()?;
        let time = site.time(|| tree.forkfs(&["discard", NAME]))?;
        tree.await_upkeep()?;
        left.push(megabytes_in_store(&tree)?);
        Ok(time)
    };
    let mut rm = || copies::cp(site, &tree, &copy).and_then(|_| copies::rm(site, &copy));
    let [ours, theirs] = site.interleave(3, [&mut discard, &mut rm])?;
    Ok(vec![
        Figure::ratio((&format!("`discard` {}", tree.label()), &ours), ("`rm -rf`", &theirs), 0.05),
        Figure::new("left in the store with no further command", Unit::Megabytes, left, 1.0)
            .noting("What `discard` leaves is measured once its detached process has ended."),
    ])
}

fn megabytes_in_store(tree: &Tree) -> Result<f64> {
    let mut du = Command::new("du");
    let printed =
        succeed(du.args(["-sb", "--exclude=registry.db*"]).arg(tree.base().join(".forkfs")))?;
    Ok(printed.split('\t').next().unwrap_or_default().parse::<f64>()? / 1e6)
}
