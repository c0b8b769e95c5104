//! The jobs that the harness gives to itself, in a guest or in namespaces of its own.

mod disk;
mod mapper;

use std::path::Path;
use std::time::{Duration, Instant};
use std::{env, fs, thread};

use anyhow::{Context, Result, bail};
use rustix::io::Errno;
use rustix::mount::UnmountFlags;

pub use self::disk::{Behaviour, Disk};
use super::script::NotStarted;
use super::trial::{Case, Fact, Mark, Subject, Trial, Verdict};
use crate::tool::{self, Run};

/// The same wherever a disk is mounted, in case a workload keeps absolute paths.
const MOUNT_POINT: &str = "/run/disk";
/// Where workloads and checks run.
pub const WORK: &str = "/run/disk/work";
/// What takes up the space of a full disk.
pub const FILLER: &str = "/run/disk/filler";
/// Holds the complaint about a word that could not be marked.
pub const BAD_MARK: &str = "/run/bad-mark";

#[derive(clap::Subcommand)]
pub enum Arguments {
    Record { trial: String },
    Judge { case: String },
    Mark { word: String },
}

pub fn run(arguments: &Arguments) -> Result<()> {
    let in_guest = env::var_os("FORKFS_GUEST").is_some();
    match arguments {
        Arguments::Record { trial } if in_guest => record(&serde_json::from_str(trial)?),
        Arguments::Mark { word } if in_guest => mark(word),
        Arguments::Judge { case } if in_guest || std::process::id() == 1 => {
            let verdict = judge(&serde_json::from_str(case)?)?;
            Ok(serde_json::to_writer(std::io::stdout(), &verdict)?)
        }
        _ => bail!("only the harness itself may run this"),
    }
}

fn record(trial: &Trial) -> Result<()> {
    let disk = Disk::attach(trial.filesystem)?;
    fs::create_dir(WORK)?;
    match &trial.subject {
        Subject::Scripts(scripts) => scripts.perform(&disk),
        Subject::Forkfs(scenario) => scenario.perform(&disk),
    }?;
    disk.detach()
}

fn mark(word: &str) -> Result<()> {
    let plain = word.chars().all(|it| it.is_ascii_alphanumeric() || "._-=".contains(it));
    let fits = (1..=200).contains(&word.len());
    if !plain || !fits {
        let complaint = format!("a mark is 1 to 200 letters, digits and `._-=`, not `{word}`");
        fs::write(BAD_MARK, &complaint)?;
        bail!(complaint);
    }
    disk::mark(&Mark::Fact(Fact::Said(word.to_owned())))
}

fn judge(case: &Case) -> Result<Verdict> {
    if let Err(error) = mount(case) {
        return Ok(Verdict::of(Err(error)));
    }
    let outcome = match &case.trial.subject {
        Subject::Scripts(scripts) => scripts.judge(&case.facts),
        Subject::Forkfs(scenario) => scenario.judge(&case.facts, case.meddling),
    };
    unmount()?;
    match outcome {
        Err(error) if error.is::<NotStarted>() => Err(error),
        outcome => Ok(Verdict::of(outcome)),
    }
}

fn mount(Case { trial, disk, .. }: &Case) -> Result<()> {
    if !disk.is_file() {
        return trial.filesystem.mount(disk, Path::new(MOUNT_POINT));
    }
    fs::create_dir(MOUNT_POINT)?;
    let mut mount = tool::command("mount")?;
    mount.args(["-o", "loop", "-t", trial.filesystem.name()]).arg(disk).arg(MOUNT_POINT);
    mount.run().map(drop)
}

/// Processes that were killed take a moment to let go.
/// Lazy forks have mounts of their own on the disk.
pub fn unmount_forks() -> Result<()> {
    let table = fs::read_to_string("/proc/thread-self/mountinfo")?;
    let points = table.lines().rev().filter_map(|line| line.split(' ').nth(4));
    let mut forks = points.filter(|point| point.starts_with(&format!("{WORK}/")));
    Ok(forks.try_for_each(|point| rustix::mount::unmount(point, UnmountFlags::DETACH))?)
}

fn unmount() -> Result<()> {
    unmount_forks()?;
    patiently(|| rustix::mount::unmount(MOUNT_POINT, UnmountFlags::empty()))
        .context("cannot unmount the disk; was a process left running?")
}

fn patiently(mut call: impl FnMut() -> Result<(), Errno>) -> Result<(), Errno> {
    let start = Instant::now();
    loop {
        match call() {
            Err(Errno::BUSY) if start.elapsed() < Duration::from_secs(30) => {
                thread::sleep(Duration::from_millis(10));
            }
            outcome => return outcome,
        }
    }
}
