//! `crash-forkfs`: which trials forkfs is put through.

mod check;
mod model;
mod observe;
mod perform;
mod scenario;
mod service;
mod stepper;
mod tree;
mod workloads;

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;
use std::process::Command;

use anyhow::{Context, Result};
use clap::builder::PossibleValuesParser;
use fastrand::Rng;

pub use self::scenario::Scenario;
use self::scenario::{Fault, Point};
use super::campaign::{Campaign, Options};
use super::state::Depth;
use super::trial::{Mark, Subject, Trial};
use crate::filesystem::Filesystem;
use crate::tool::{self, Run};

#[derive(clap::Args)]
pub struct Arguments {
    /// The forkfs command to try
    forkfs: PathBuf,
    /// How much to try
    #[arg(long, default_value = "ci")]
    scale: Scale,
    /// Only these workloads. Steps may then go unreached.
    #[arg(long = "workload", value_name = "NAME", value_delimiter = ',')]
    #[arg(value_parser = PossibleValuesParser::new(workloads::ALL.map(|(name, _)| name)))]
    workloads: Vec<String>,
    /// Strike these at every pass of every step, in place of the scale's sample
    #[arg(long = "fault", value_name = "KIND", value_delimiter = ',')]
    faults: Vec<Fault>,
    #[command(flatten)]
    options: Options,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Scale {
    /// A cut at every step, and nothing more
    Steps,
    /// That, and a sample of everything else
    Ci,
    /// Every flush, and a reboot at every step
    Full,
}

/// The counts are for each filesystem.
struct Effort {
    depth: Depth,
    /// Workloads that are run again, among other programs' flushes.
    noisy_trials: usize,
    /// Of each kind.
    faults: usize,
    reboots: usize,
}

impl Scale {
    fn effort(self) -> Effort {
        let depth = |subsets, sample| Depth { subsets, sample };
        match self {
            Self::Steps => Effort { depth: depth(0, 0), noisy_trials: 0, faults: 0, reboots: 0 },
            Self::Ci => Effort { depth: depth(1, 3), noisy_trials: 2, faults: 1, reboots: 1 },
            Self::Full => Effort {
                depth: depth(2, usize::MAX),
                noisy_trials: 32,
                faults: 12,
                reboots: usize::MAX,
            },
        }
    }
}

/// For each step, the workloads that reach it and their passes.
type Reach = BTreeMap<String, Vec<(String, usize)>>;

pub fn run(arguments: &Arguments) -> Result<bool> {
    let forkfs = tool::find(&arguments.forkfs)?;
    let steps = Command::new(&forkfs).arg("crash-points").run()?;
    let program =
        forkfs.file_name().and_then(|name| name.to_str()).context("a name is not UTF-8")?;
    let mut options = arguments.options.clone();
    options.setup.with.extend([forkfs.clone(), "git".into(), "btrfs".into(), "setpriv".into()]);
    let (effort, filesystems) = (arguments.scale.effort(), &arguments.options.filesystems);
    let mut names: Vec<_> = workloads::ALL.iter().map(|(name, _)| *name).collect();
    names.retain(|name| {
        arguments.workloads.is_empty() || arguments.workloads.iter().any(|it| it == name)
    });
    if names.contains(&"service") {
        options.setup.with.push(forkfs.with_file_name("forkfs-daemon"));
    }
    let mut planner = Planner { program, random: Rng::with_seed(options.seed) };
    let campaign = Campaign::new(options)?;

    let plain: Vec<_> =
        filesystems.iter().flat_map(|&it| planner.plain(it, &names, &effort)).collect();
    let marks = campaign.run(&plain, effort.depth)?;

    let mut faulty = Vec::new();
    for &filesystem in filesystems {
        let reach = reach(plain.iter().zip(&marks).filter(|(it, _)| it.filesystem == filesystem));
        let missed =
            steps.lines().filter(|&it| arguments.workloads.is_empty() && !reach.contains_key(it));
        let gaps = missed.map(|step| format!("no workload reached {step} on {filesystem}"));
        campaign.report.lock().unwrap().gaps.extend(gaps);
        faulty.extend(match &arguments.faults[..] {
            [] => planner.faulty(filesystem, &reach, &effort),
            faults => planner.everywhere(filesystem, &reach, faults),
        });
    }
    let marks = campaign.run(&faulty, effort.depth)?;
    count_faults(&campaign, &faulty, &marks);
    campaign.finish()
}

fn reach<'a>(trials: impl Iterator<Item = (&'a Trial, &'a Vec<Mark>)>) -> Reach {
    let mut reach = Reach::new();
    for (trial, marks) in trials {
        let mut passes = BTreeMap::new();
        // What comes before the last start has not been judged.
        let start = marks.iter().rposition(|mark| *mark == Mark::Start).unwrap_or(0);
        for (index, mark) in marks.iter().enumerate() {
            let Mark::Step(step) = mark else { continue };
            let pass = *passes.entry(step).and_modify(|pass| *pass += 1).or_insert(1);
            if index > start {
                reach.entry(step.clone()).or_default().push((trial.group().to_owned(), pass));
            }
        }
    }
    reach
}

/// Collection goes by the clock, so a pass of its step that one trial made may not come up in the next.
fn count_faults(campaign: &Campaign, trials: &[Trial], marks: &[Vec<Mark>]) {
    let mut report = campaign.report.lock().unwrap();
    for (trial, marks) in trials.iter().zip(marks) {
        if let Subject::Forkfs(Scenario { fault: Some((fault, at)), .. }) = &trial.subject {
            let struck = marks.contains(&Mark::Struck);
            if !struck && !at.step.starts_with("collect.") {
                report.gaps.push(format!("the fault never struck in {trial}"));
            }
            let name = if struck { fault.to_string() } else { format!("{fault}, not reached") };
            *report.faults.entry(name).or_default() += 1;
        }
    }
}

struct Planner<'a> {
    program: &'a str,
    random: Rng,
}

impl Planner<'_> {
    fn plain(&mut self, filesystem: Filesystem, names: &[&str], effort: &Effort) -> Vec<Trial> {
        let mut shuffled = names.to_vec();
        self.random.shuffle(&mut shuffled);
        let noisy = shuffled.iter().cycle().take(effort.noisy_trials).map(|name| (name, true));
        let all = names.iter().map(|name| (name, false)).chain(noisy);
        all.map(|(name, noisy)| self.trial(filesystem, name, noisy, None)).collect()
    }

    /// Picks steps first and workloads second, so that rare steps get their share.
    fn faulty(&mut self, filesystem: Filesystem, reach: &Reach, effort: &Effort) -> Vec<Trial> {
        let mut trials = Vec::new();
        for fault in [Fault::Crash, Fault::DeadDisk, Fault::Glitch, Fault::FullDisk, Fault::Reboot]
        {
            let mut steps: Vec<_> = reach.iter().collect();
            self.random.shuffle(&mut steps);
            steps.truncate(if fault == Fault::Reboot { effort.reboots } else { effort.faults });
            for (step, places) in steps {
                let (workload, pass) = &places[self.random.usize(..places.len())];
                let (point, noisy) =
                    (Point { step: step.clone(), pass: *pass }, self.random.bool());
                trials.push(self.trial(filesystem, workload, noisy, Some((fault, point))));
            }
        }
        trials
    }

    fn everywhere(
        &mut self,
        filesystem: Filesystem,
        reach: &Reach,
        faults: &[Fault],
    ) -> Vec<Trial> {
        let mut trials = Vec::new();
        for (step, places) in reach {
            for (workload, pass) in places.iter().collect::<BTreeSet<_>>() {
                for &fault in faults {
                    let point = Point { step: step.clone(), pass: *pass };
                    trials.push(self.trial(filesystem, workload, false, Some((fault, point))));
                }
            }
        }
        trials
    }

    fn trial(
        &mut self,
        filesystem: Filesystem,
        workload: &str,
        noisy: bool,
        fault: Option<(Fault, Point)>,
    ) -> Trial {
        let (program, workload) = (self.program.to_owned(), workload.to_owned());
        let noise = noisy.then(|| self.random.u64(..));
        Trial { filesystem, subject: Subject::Forkfs(Scenario { program, workload, noise, fault }) }
    }
}
