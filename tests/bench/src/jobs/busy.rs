//! Refusing to commit a file that another process has open.

use std::fs;
use std::time::Duration;

use forkfs::{Error, ForkRegistry};

use super::commit::commit_each;
use crate::Result;
use crate::figure::{Figure, Unit, grouped};
use crate::files::Files;
use crate::holder::{DESCRIPTORS, Holder};
use crate::site::{NAME, Site};

const REFUSALS: u32 = 200;
const FLUSHES: &str = "trace=fsync,fdatasync,syncfs,sync,sync_file_range,msync";

pub fn run(site: &Site) -> Result<Vec<Figure>> {
    let held = site.files("held", 1)?;
    let mut registry = ForkRegistry::init(&held.dir)?;
    fs::write(registry.fork(&held.paths[0], NAME)?, held.next_content())?;
    drop(registry);
    let _holder = Holder::start(&held.paths[0])?;
    let flushes = vec![count_flushes(site, &held)? as f64];
    let flushes = Figure::new("flushes in refusing a busy file", Unit::Count, flushes, 0.0);

    let free = site.files("free", 20)?;
    let quiet = against_commit(site, &held, &free, "refusing a busy file")?;

    let (elsewhere, count) = (site.files("elsewhere", 1)?, site.scaled(100_000));
    let crowd = (0..count / DESCRIPTORS).map(|_| Holder::start(&elsewhere.paths[0]));
    let _crowd = crowd.collect::<Result<Vec<_>>>()?;
    let work = format!("refusing with {} descriptors open elsewhere", grouped(count));
    Ok(vec![flushes, quiet, against_commit(site, &held, &free, &work)?])
}

fn against_commit(site: &Site, held: &Files, free: &Files, work: &str) -> Result<Figure> {
    let mut refuser = ForkRegistry::init(&held.dir)?;
    let mut committer = ForkRegistry::init(&free.dir)?;
    let mut refusal = || refuse(site, &mut refuser, held);
    let mut commit = || commit_each(site, &mut committer, free);
    let [refusal, commit] = site.interleave(5, [&mut refusal, &mut commit])?;
    Ok(Figure::ratio((work, &refusal), ("one durable commit", &commit), 0.25))
}

/// Time for one refusal.
fn refuse(site: &Site, registry: &mut ForkRegistry, held: &Files) -> Result<Duration> {
    let attempt = |_| match registry.commit(&held.paths[0], NAME) {
        Err(Error::Busy) => Ok(()),
        other => Err(format!("expected a refusal, got {other:?}").into()),
    };
    Ok(site.time(|| (0..REFUSALS).try_for_each(attempt))? / REFUSALS)
}

/// Counts over the whole command, so opening and closing the store are included.
fn count_flushes(site: &Site, held: &Files) -> Result<usize> {
    let trace = site.path("trace").display().to_string();
    let strace = ["strace", "-f", "-o", &trace, "-e", FLUSHES];
    let output = site.forkfs_under(&strace, held, &["commit", NAME]).output()?;
    if output.status.code() != Some(3) {
        return Err(format!("expected a refusal, got {output:?}").into());
    }
    let is_call = |line: &&str| line.contains("sync") && !line.contains("resumed>");
    Ok(fs::read_to_string(trace)?.lines().filter(is_call).count())
}
