//! What forks from a template cost in disk, processes and memory.

use std::time::Duration;

use super::{Project, TEMPLATE};
use crate::Result;
use crate::children;
use crate::figure::{Figure, Unit};
use crate::jobs::memory;
use crate::method::Method;
use crate::site::NAME;

const FORKS: u32 = 100;
/// A detached process that lives longer than this is there for a fork, and not for upkeep.
const GRACE: Duration = Duration::from_secs(10);

pub fn of_many(project: &Project) -> Result<Vec<Figure>> {
    let Project { site, tree, unchanged, .. } = project;
    let names: Vec<_> = (0..FORKS).map(|index| format!("{NAME}-{index}")).collect();
    let before = site.used_bytes()?;
    let forks = names.iter().map(|name| tree.fork_by(Method::Lazy, &[name, "--from", TEMPLATE]));
    let forks = forks.collect::<Result<Vec<_>>>()?;
    let processes = children::count_after(GRACE)? as f64;
    let bytes = site.used_bytes()?.checked_sub(before).ok_or("free space grew with the forks")?;
    forks.iter().try_for_each(|(fork, _)| unchanged.verify_twins(fork))?;
    names.iter().try_for_each(|name| tree.forkfs(&["discard", name]).map(drop))?;
    tree.await_upkeep()?;

    let each = |what, unit, total: f64, limit| {
        let work = format!("{what} for each of {FORKS} live forks");
        Figure::new(&work, unit, vec![total / f64::from(FORKS)], limit)
    };
    Ok(vec![
        each("disk", Unit::Megabytes, bytes as f64 / 1e6, 1.0).noting(
            "The live forks are from one template. Their disk is the fall in the volume's free \
             space, metadata included.",
        ),
        each("processes", Unit::Count, processes, 0.0),
    ])
}

pub fn in_memory(project: &Project) -> Result<Vec<Figure>> {
    let Project { site, tree, unchanged, .. } = project;
    let args = ["fork", ".", NAME, "--from", TEMPLATE, "--method", Method::Lazy.name(), "--json"];
    let peak = |_| {
        let (printed, peak) = memory::megabytes(site, &tree.files, &args)?;
        unchanged.verify_twins(&Method::Lazy.verified_path(&printed)?)?;
        tree.discard()?;
        Ok(peak)
    };
    let peaks = (0..site.rounds(5)).map(peak).collect::<Result<_>>()?;
    Ok(vec![Figure::new("peak memory, fork from a template", Unit::Megabytes, peaks, 10.0)])
}
