//! Recovering a commit that was killed when it had the most to put back, or to finish.

use std::os::unix::process::ExitStatusExt;
use std::time::Duration;

use crate::Result;
use crate::children::succeed;
use crate::figure::{Figure, grouped};
use crate::files::{Files, write_all};
use crate::site::{NAME, Site};

pub fn run(site: &Site) -> Result<Vec<Figure>> {
    let count = site.scaled(1000);
    let files = site.files("forkfs", count)?;
    let [commit, back, forward] = site.interleave(
        5,
        [&mut || commit(site, &files), &mut || roll_back(site, &files), &mut || {
            roll_forward(site, &files)
        }],
    )?;
    let figure = |direction, times| {
        let work = format!("recovering {} paths, rolling {direction}", grouped(count));
        Figure::ratio((&work, times), ("committing them", &commit), 1.0)
    };
    Ok(vec![figure("back", &back), figure("forward", &forward)])
}

fn commit(site: &Site, files: &Files) -> Result<Duration> {
    let new = fork_and_edit(site, files)?;
    let time = site.time(|| succeed(&mut site.forkfs(files, &["commit", NAME])))?;
    files.verify(&new)?;
    Ok(time)
}

fn roll_back(site: &Site, files: &Files) -> Result<Duration> {
    let old = std::fs::read_to_string(&files.paths[0])?;
    fork_and_edit(site, files)?;
    let time = recover_from(site, files, &format!("commit.exchange:{}", files.count()))?;
    files.verify(&old)?;
    succeed(&mut site.forkfs(files, &["discard", NAME]))?;
    Ok(time)
}

fn roll_forward(site: &Site, files: &Files) -> Result<Duration> {
    let new = fork_and_edit(site, files)?;
    let time = recover_from(site, files, "commit.flush-dirs")?;
    files.verify(&new)?;
    Ok(time)
}

/// Returns the forks' new content.
fn fork_and_edit(site: &Site, files: &Files) -> Result<String> {
    let (content, list) = (files.next_content(), site.list(files)?);
    let forks = succeed(&mut site.forkfs(files, &["fork", "--files-from", &list, NAME]))?;
    write_all(forks.lines(), &content)?;
    Ok(content)
}

fn recover_from(site: &Site, files: &Files, step: &str) -> Result<Duration> {
    let mut commit = site.forkfs(files, &["commit", NAME]);
    let output = commit.env("FORKFS_FAULT", format!("{step}=kill")).output()?;
    if output.status.signal() != Some(libc::SIGKILL) {
        return Err(format!("the commit was not killed at {step}: {output:?}").into());
    }
    site.time(|| succeed(&mut site.forkfs(files, &["recover"])))
}
