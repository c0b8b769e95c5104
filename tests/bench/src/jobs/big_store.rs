//! Single commands in a store full of versions, and in one without them.

use std::time::Duration;

use forkfs::{CommitOptions, ForkOptions, Options};

use crate::Result;
use crate::children::succeed;
use crate::figure::{Figure, grouped};
use crate::files::{Files, write_all};
use crate::site::{NAME, Site};

const VERSIONS_PER_FILE: usize = 10;
/// How many commits `log` prints by default.
const LOG_LENGTH: usize = 20;
const COMMANDS: [&str; 5] = ["fork", "list", "commit", "versions", "log"];

pub fn run(site: &Site) -> Result<Vec<Figure>> {
    let versions = site.scaled(100_000);
    let stores = [site.files("full", 1)?, site.files("empty", 1)?];
    fill(&stores[0], &site.files("full/history", versions / VERSIONS_PER_FILE)?)?;
    for store in &stores {
        (0..LOG_LENGTH).try_for_each(|_| run_each(site, store).map(drop))?;
    }
    let mut rounds = [Vec::new(), Vec::new()];
    for round in 0..site.rounds(31) {
        for side in [round % 2, 1 - round % 2] {
            rounds[side].push(run_each(site, &stores[side])?);
        }
    }
    Ok(figures(versions, &rounds))
}

fn figures(versions: usize, [full, empty]: &[Vec<Vec<Duration>>; 2]) -> Vec<Figure> {
    let figure = |(index, command)| {
        let times = |rounds: &[Vec<_>]| rounds.iter().map(|round| round[index]).collect::<Vec<_>>();
        let work = format!("`{command}` in a store with {} versions", grouped(versions));
        Figure::ratio((&work, &times(full)), ("an empty store", &times(empty)), 1.2)
    };
    let mut figures: Vec<_> = COMMANDS.into_iter().enumerate().map(figure).collect();
    figures[0].note = Some(format!(
        "The empty store and the full one each get {LOG_LENGTH} commits of the measured file \
         first, so that `log` and `versions` print as much in both."
    ));
    figures
}

/// Gives the store of `project` versions of each file of `history`.
fn fill(project: &Files, history: &Files) -> Result<()> {
    let mut registry = Options::new().sync(false).create(&[&project.dir])?;
    for _ in 0..VERSIONS_PER_FILE {
        let forks = registry.fork_many(&history.paths, NAME, &ForkOptions::default())?;
        write_all(forks.iter().map(|fork| &fork.path), &history.next_content())?;
        registry.commit_many(&history.paths, NAME, &CommitOptions::default())?;
    }
    Ok(())
}

/// The time of each of [`COMMANDS`].
fn run_each(site: &Site, project: &Files) -> Result<Vec<Duration>> {
    let file = project.names().next().ok_or("no file")?;
    let content = project.next_content();
    let mut fork = String::new();
    let mut times = vec![site.time(|| {
        fork = succeed(&mut site.forkfs(project, &["fork", &file, NAME]))?;
        Ok(())
    })?];
    write_all(fork.lines(), &content)?;
    for args in [&["list"][..], &["commit", &file, NAME], &["versions", &file], &["log"]] {
        times.push(site.time(|| succeed(&mut site.forkfs(project, args)))?);
    }
    project.verify(&content)?;
    Ok(times)
}
