//! One durable commit, through the library.

use std::fs;
use std::time::Duration;

use forkfs::ForkRegistry;

use crate::Result;
use crate::baselines::floors;
use crate::figure::Figure;
use crate::files::Files;
use crate::site::{NAME, Site, stopwatch};

pub fn run(site: &Site) -> Result<Vec<Figure>> {
    let files = site.files("forkfs", site.scaled(40))?;
    let floor_files = site.files("floor", site.scaled(40))?;
    let mut registry = ForkRegistry::init(&files.dir)?;
    let mut ours = || commit_each(site, &mut registry, &files);
    let mut floor = || floors::replace(site, &floor_files);
    let [ours, floor] = site.interleave(9, [&mut ours, &mut floor])?;
    let figure = Figure::ratio(("one durable commit", &ours), ("replace floor", &floor), 2.0);
    Ok(vec![
        figure.noting("A commit is timed straight after the edit, so it pays for flushing it."),
    ])
}

/// Time for one commit.
pub fn commit_each(site: &Site, registry: &mut ForkRegistry, files: &Files) -> Result<Duration> {
    let content = files.next_content();
    let mut forks = Vec::new();
    for base in &files.paths {
        forks.push(registry.fork(base, NAME)?);
    }
    site.settle()?;
    let mut time = Duration::ZERO;
    for (base, fork) in files.paths.iter().zip(forks) {
        // Left dirty, because the floor has to flush its content too.
        fs::write(fork, &content)?;
        time += stopwatch(|| Ok(registry.commit(base, NAME)?))?;
    }
    files.verify(&content)?;
    Ok(time / files.count())
}
