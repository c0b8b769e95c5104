//! The command's peak resident memory, over fork, commit and undo.

use std::fs;

use crate::Result;
use crate::figure::{Figure, Unit, grouped};
use crate::files::{Files, write_all};
use crate::site::{NAME, Site, succeed};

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
fn megabytes(site: &Site, files: &Files, args: &[&str]) -> Result<(String, f64)> {
    let report = site.path("rss").display().to_string();
    let time = ["/usr/bin/time", "--format=%M", "--output", &report];
    let printed = succeed(&mut site.forkfs_under(&time, files, args))?;
    let kibibytes: f64 = fs::read_to_string(report)?.trim().parse()?;
    Ok((printed, kibibytes * 1024.0 / 1e6))
}
