//! The usual way to get a second working tree, and to be rid of it.

use std::path::Path;
use std::process::Command;
use std::time::Duration;

use crate::Result;
use crate::children::succeed;
use crate::site::Site;
use crate::tree::Tree;

/// What the tables call [`cp`].
pub const CP: &str = "`cp -a`, `sync -f`";

/// `cp -a` of everything but the store, which takes reflinks where it can, then `sync -f`.
pub fn cp(site: &Site, tree: &Tree, copy: &Path) -> Result<Duration> {
    let tops = tree.tops().map(|top| tree.base().join(top));
    std::fs::create_dir(copy)?;
    let time = site.time(|| {
        succeed(Command::new("cp").args(["-a", "--reflink=auto"]).args(tops).arg(copy))?;
        site.settle()
    })?;
    tree.verify_copy(copy)?;
    Ok(time)
}

pub fn rm(site: &Site, copy: &Path) -> Result<Duration> {
    site.time(|| succeed(Command::new("rm").arg("-rf").arg(copy)))
}

/// Copies and removes the tree for rows that take far less time than that.
pub struct Sampler<'a> {
    site: &'a Site<'a>,
    tree: &'a Tree<'a>,
    last: Option<(Duration, Duration)>,
}

impl<'a> Sampler<'a> {
    pub fn new(site: &'a Site, tree: &'a Tree) -> Self {
        Self { site, tree, last: None }
    }

    /// The times of [`cp`] and [`rm`]. On an enlarged tree, the first round's serve for all.
    pub fn cp_and_rm(&mut self) -> Result<(Duration, Duration)> {
        if let Some(times) = self.last.filter(|_| self.site.is_enlarged()) {
            return Ok(times);
        }
        let copy = self.site.path("copy");
        let times = (cp(self.site, self.tree, &copy)?, rm(self.site, &copy)?);
        Ok(*self.last.insert(times))
    }

    pub fn note(&self) -> String {
        let often = if self.site.is_enlarged() { "once for all rounds" } else { "once a round" };
        format!(
            "Beside lazy forks and snapshots, `cp` and `rm` are timed {often}. A round's time for \
             a fork, a `run` or a `discard` is the median of several."
        )
    }
}
