//! Fork, edit and commit one file after another, through the library.

use std::fs;
use std::time::Duration;

use forkfs::{ForkRegistry, Options};

use crate::Result;
use crate::baselines::plain::{Plain, SAMPLE};
use crate::figure::{Figure, grouped};
use crate::files::Files;
use crate::site::{NAME, Site};

/// The long workload is cut into this many rounds, so that the baseline runs in between.
const PARTS: usize = 5;

pub fn durable(site: &Site) -> Result<Vec<Figure>> {
    let files = site.files("forkfs", site.scaled(SAMPLE))?;
    let registry = ForkRegistry::init(&files.dir)?;
    let [ours, plain] = against_plain(site, registry, &[files])?;
    let work = "fork, edit, commit, file by file";
    Ok(vec![Figure::ratio((work, &ours), ("plain protocol", &plain), 1.0)])
}

pub fn without_flushes(site: &Site) -> Result<Vec<Figure>> {
    let (project, count) = (site.files("forkfs", 0)?, site.scaled(10_000));
    let registry = Options::new().sync(false).create(&[&project.dir])?;
    let parts = (0..PARTS).map(|part| site.files(&format!("forkfs/{part}"), count / PARTS));
    let [ours, plain] = against_plain(site, registry, &parts.collect::<Result<Vec<_>>>()?)?;
    let work = format!("file by file with `--no-sync`, each of {}", grouped(count));
    let figure = Figure::ratio((&work, &ours), ("plain protocol", &plain), 0.2);
    let note =
        format!("The plain protocol's cost for a file is sampled on {SAMPLE} files a round.");
    Ok(vec![figure.noting(note)])
}

fn against_plain(
    site: &Site,
    mut registry: ForkRegistry,
    parts: &[Files],
) -> Result<[Vec<Duration>; 2]> {
    let plain = Plain::new(site)?;
    let mut parts = parts.iter().cycle();
    let mut ours = || cycle_each(site, &mut registry, parts.next().ok_or("no files")?);
    site.interleave(PARTS, [&mut ours, &mut || plain.round(site)])
}

/// Time for one file.
fn cycle_each(site: &Site, registry: &mut ForkRegistry, files: &Files) -> Result<Duration> {
    let content = files.next_content();
    let time = site.time(|| {
        for base in &files.paths {
            fs::write(registry.fork(base, NAME)?, &content)?;
            registry.commit(base, NAME)?;
        }
        Ok(())
    })?;
    files.verify(&content)?;
    Ok(time / files.count())
}
