//! Many files forked, edited and committed as one transaction, through the command.

use std::time::Duration;

use crate::Result;
use crate::baselines::plain::{Plain, SAMPLE};
use crate::baselines::{floors, fstx};
use crate::children::succeed;
use crate::figure::{Figure, grouped};
use crate::files::{Files, write_all};
use crate::site::{NAME, Site, stopwatch};

/// fstx flushes file by file; at full size it would take most of the run.
const FSTX_SAMPLE: usize = 1000;

pub fn run(site: &Site) -> Result<Vec<Figure>> {
    let count = site.scaled(10_000);
    let files = site.files("forkfs", count)?;
    let floor_files = site.files("floor", count)?;
    let fstx_files = site.files("fstx", FSTX_SAMPLE)?;
    let plain = Plain::new(site)?;
    let mut commit = Vec::new();
    let [whole, plain, floor, fstx] = site.interleave(
        3,
        [
            &mut || transact(site, &files, &mut commit),
            &mut || Ok(plain.round(site)? * files.count()),
            &mut || floors::batch(site, &floor_files),
            &mut || Ok(fstx::apply(site, &fstx_files)? * files.count()),
        ],
    )?;
    let count = grouped(count);
    let whole_work = format!("fork, edit, commit {count} files as one transaction");
    let commit_work = format!("the commit of {count} files");
    Ok(vec![
        Figure::ratio((&whole_work, &whole), ("plain protocol", &plain), 0.1),
        Figure::ratio((&commit_work, &commit), ("batch floor", &floor), 3.0),
        Figure::ratio((&commit_work, &commit), ("`fstx`", &fstx), 1.0).noting(format!(
            "The times for {count} files are scaled up from {SAMPLE} for the plain protocol, and \
             from one transaction of {} for `fstx`.",
            grouped(FSTX_SAMPLE)
        )),
    ])
}

/// Returns the time of the whole, and adds that of its commit to `commits`. The edits are left
/// dirty, because the baselines have to flush their content too.
fn transact(site: &Site, files: &Files, commits: &mut Vec<Duration>) -> Result<Duration> {
    let (content, list) = (files.next_content(), site.list(files)?);
    let time = site.time(|| {
        let forks = succeed(&mut site.forkfs(files, &["fork", "--files-from", &list, NAME]))?;
        write_all(forks.lines(), &content)?;
        commits.push(stopwatch(|| succeed(&mut site.forkfs(files, &["commit", NAME])))?);
        Ok(())
    })?;
    files.verify(&content)?;
    Ok(time)
}
