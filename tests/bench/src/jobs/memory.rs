//! The command's peak resident memory, over fork, commit and undo.

use std::fs;

use crate::Result;
use crate::children::succeed;
use crate::figure::{Figure, Unit, grouped};
use crate::files::{Files, write_all};
use crate::site::{NAME, Site};
use crate::tree::Tree;

pub fn run(site: &Site) -> Result<Vec<Figure>> {
    let count = site.scaled(10_000);
    let one = peaks(site, &site.files("one", 1)?, 5)?;
    let many = peaks(site, &site.files("many", count)?, 1)?;
    let work = format!("peak memory, {} files", grouped(count));
    Ok(vec![
        Figure::new("peak memory, one file", Unit::Megabytes, one, 8.0),
        Figure::new(&work, Unit::Megabytes, many, site.scaled(40) as f64)
            .noting("Peak memory is the highest RSS among `fork`, `commit` and `undo`."),
    ])
}

pub fn on_a_tree(site: &Site) -> Result<Vec<Figure>> {
    let tree = Tree::create(site)?;
    let changed = tree.sample(site.scaled(10_000));
    let peaks = (0..site.rounds(1)).map(|_| peak_on_a_tree(site, &tree, &changed));
    let (work, limit) = (format!("peak memory, {}", tree.label()), site.scaled(100) as f64);
    let figure = Figure::new(&work, Unit::Megabytes, peaks.collect::<Result<_>>()?, limit);
    Ok(vec![figure.noting(format!(
        "On a tree, peak memory is the highest RSS among `fork`, `list`, `diff`, `commit` with \
         the removal of its fork, and `undo`, with {} files changed.",
        grouped(changed.paths.len())
    ))])
}

fn peak_on_a_tree(site: &Site, tree: &Tree, changed: &Files) -> Result<f64> {
    let method = site.filesystem.copying();
    let fork = ["fork", ".", NAME, "--method", method.name(), "--json"];
    let (printed, mut peak) = megabytes(site, changed, &fork)?;
    let content = tree.edit(&method.verified_path(&printed)?, changed)?;
    for args in [&["list"][..], &["diff", NAME], &["commit", NAME], &["gc"]] {
        peak = peak.max(megabytes(site, changed, args)?.1);
    }
    changed.verify(&content)?;
    Ok(peak.max(megabytes(site, changed, &["undo"])?.1))
}

fn peaks(site: &Site, files: &Files, rounds: usize) -> Result<Vec<f64>> {
    (0..site.rounds(rounds)).map(|_| peak(site, files)).collect()
}

fn peak(site: &Site, files: &Files) -> Result<f64> {
    let (content, list) = (files.next_content(), site.list(files)?);
    let (forks, fork) = megabytes(site, files, &["fork", "--files-from", &list, NAME])?;
    write_all(forks.lines(), &content)?;
    let (_, commit) = megabytes(site, files, &["commit", NAME])?;
    files.verify(&content)?;
    let (_, undo) = megabytes(site, files, &["undo"])?;
    Ok(fork.max(commit).max(undo))
}

/// A child's peak starts at its parent's, so the small GNU `time` has to be the parent.
pub fn megabytes(site: &Site, files: &Files, args: &[&str]) -> Result<(String, f64)> {
    let report = site.path("rss").display().to_string();
    let time = ["/usr/bin/time", "--format=%M", "--output", &report];
    // A detached process would go unmeasured.
    let printed = succeed(site.forkfs_under(&time, files, args).env("FORKFS_UPKEEP", "inline"))?;
    let kibibytes: f64 = fs::read_to_string(report)?.trim().parse()?;
    Ok((printed, kibibytes * 1024.0 / 1e6))
}
