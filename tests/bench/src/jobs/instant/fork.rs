//! Making and discarding forks, all in turn with one `cp` and `rm` a round.

use std::time::Duration;

use super::Project;
use crate::Result;
use crate::baselines::branchfs;
use crate::baselines::copies::{CP, Sampler};
use crate::figure::Figure;
use crate::files::write_all;
use crate::jobs::Job;
use crate::method::Method;
use crate::site::{NAME, median_of};

/// How often a fork from the template, or its peer, is timed in one round.
const SAMPLES: u32 = 5;
/// The same for forks that walk the base.
const LIVE_SAMPLES: u32 = 3;

pub fn run(project: &Project, rows: &[Job]) -> Result<Vec<Figure>> {
    let own = [Job::LazyTemplate, Job::LazyLive, Job::Snapshot, Job::LazyDiscard];
    if !own.iter().any(|row| rows.contains(row)) {
        return Ok(Vec::new());
    }
    let Project { site, tree, unchanged, .. } = project;
    let if_asked = |row, samples, side: &dyn Fn() -> Result<Duration>| match rows.contains(&row) {
        true => median_of(samples, side),
        false => Ok(Duration::ZERO),
    };
    let (mut sampler, mut removals) = (Sampler::new(site, tree), Vec::new());
    let [template, branch, live, snapshot, discards, copies] = site.interleave(
        3,
        [
            &mut || if_asked(Job::LazyTemplate, SAMPLES, &|| from_template(project)),
            &mut || {
                if_asked(Job::LazyTemplate, 1, &|| branchfs::create(site, tree, unchanged, SAMPLES))
            },
            &mut || if_asked(Job::LazyLive, LIVE_SAMPLES, &|| of_live_base(project, Method::Lazy)),
            &mut || {
                if_asked(Job::Snapshot, LIVE_SAMPLES, &|| of_live_base(project, Method::Snapshot))
            },
            &mut || if_asked(Job::LazyDiscard, SAMPLES, &|| discard(project)),
            &mut || {
                let (cp, rm) = sampler.cp_and_rm()?;
                removals.push(rm);
                Ok(cp)
            },
        ],
    )?;

    let ratio = |work: &str, ours: &[Duration], theirs: (&str, &[Duration]), limit| {
        Figure::ratio((&format!("{work}, {}", tree.label()), ours), theirs, limit)
    };
    let figures_of = |row: &Job| match row {
        Job::LazyTemplate => vec![
            ratio("fork from a template", &template, (CP, &copies), 0.01).noting(sampler.note()),
            ratio("fork from a template", &template, ("`branchfs create`", &branch), 1.0)
                .noting(branchfs::NOTE),
        ],
        Job::LazyLive => vec![
            ratio("later fork of a live base", &live, (CP, &copies), 0.066)
                .noting("Ten files of a live base are edited before each fork or snapshot of it."),
        ],
        Job::Snapshot => vec![ratio("snapshot of a live base", &snapshot, (CP, &copies), 0.066)],
        Job::LazyDiscard => vec![ratio(
            "`discard` a lazy fork with 10 changes",
            &discards,
            ("`rm -rf`", &removals),
            0.05,
        )],
        _ => Vec::new(),
    };
    Ok(rows.iter().flat_map(figures_of).collect())
}

fn from_template(project: &Project) -> Result<Duration> {
    let (_, time) = project.fork_template()?;
    project.tree.discard()?;
    Ok(time)
}

/// The edit shows that the fork is of the base as it is now, and not as an earlier fork saw it.
fn of_live_base(project: &Project, method: Method) -> Result<Duration> {
    let Project { tree, changed, .. } = project;
    write_all(&changed.paths, &changed.next_content())?;
    let (fork, time) = project.fork(method, &[])?;
    changed.verify_twins(&fork)?;
    tree.discard()?;
    Ok(time)
}

fn discard(project: &Project) -> Result<Duration> {
    let Project { site, tree, changed, .. } = project;
    let (fork, _) = project.fork_template()?;
    tree.edit(&fork, changed)?;
    let time = site.time(|| tree.forkfs(&["discard", NAME]))?;
    if fork.try_exists()? {
        return Err("`discard` left its fork".into());
    }
    tree.await_upkeep()?;
    Ok(time)
}
