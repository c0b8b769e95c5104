//! Running many trials, several at a time. Only the recordings in hand are in memory.

use std::collections::HashSet;
use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::sync::Mutex;
use std::thread;

use anyhow::{Context, Result};
use fastrand::Rng;
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

use super::recording::Recording;
use super::replay;
use super::report::{Failure, Report, Tally};
use super::rig::{Rig, Setup};
use super::state::{self, Depth, State};
use super::trial::{Mark, Meddling, Subject, Trial};
use crate::filesystem::Filesystem;

/// The length of one trial in the progress bar.
const TRIAL_LENGTH: u64 = 1000;
/// One state of forkfs in this many is judged again, with a base changed before recovery.
const MEDDLED: u8 = 4;

#[derive(Clone, clap::Args)]
pub struct Options {
    #[command(flatten)]
    pub setup: Setup,
    /// The filesystems to try
    #[arg(long = "fs", value_name = "FS", value_delimiter = ',', default_value = "ext4,xfs,btrfs")]
    pub filesystems: Vec<Filesystem>,
    /// Decides every random choice
    #[arg(long, default_value_t = 1)]
    pub seed: u64,
    /// How many guests run at once [default: one for each processor]
    #[arg(long)]
    jobs: Option<NonZeroUsize>,
    /// Where the recordings of failures are kept
    #[arg(long, value_name = "DIR", default_value = "target/crash-failures")]
    keep: PathBuf,
    /// Print the summary as JSON
    #[arg(long)]
    json: bool,
}

pub struct Campaign {
    options: Options,
    pub report: Mutex<Report>,
    progress: ProgressBar,
}

impl Campaign {
    pub fn new(mut options: Options) -> Result<Self> {
        options.setup = options.setup.resolve()?;
        let style = ProgressStyle::with_template("{wide_bar} {percent}%, {msg} {elapsed}")?;
        let progress = ProgressBar::new(0).with_style(style).with_finish(ProgressFinish::AndClear);
        Ok(Self { options, report: Mutex::default(), progress })
    }

    /// Returns the marks of each trial, in order.
    pub fn run(&self, trials: &[Trial], depth: Depth) -> Result<Vec<Vec<Mark>>> {
        self.progress.inc_length(TRIAL_LENGTH * trials.len() as u64);
        let jobs = self.options.jobs.map_or_else(thread::available_parallelism, Ok)?.get();
        let queue = Mutex::new(trials.iter().enumerate());
        let work = || {
            let (mut rig, mut done) = (Rig::new(&self.options.setup)?, Vec::new());
            let next = || queue.lock().unwrap().next();
            while let Some((index, trial)) = next() {
                let mut random = Rng::with_seed(self.options.seed ^ (index as u64) << 32);
                let marks = self.try_one(&mut rig, trial, depth, &mut random);
                // After an error the other threads find nothing more to do.
                let marks = marks.inspect_err(|_| _ = queue.lock().unwrap().by_ref().count());
                done.push((index, marks.with_context(|| trial.to_string())?));
            }
            anyhow::Ok(done)
        };
        let done = thread::scope(|scope| {
            let threads: Vec<_> = (0..jobs.min(trials.len())).map(|_| scope.spawn(work)).collect();
            threads.into_iter().map(|thread| thread.join().unwrap()).collect::<Result<Vec<_>>>()
        })?;
        let mut done: Vec<_> = done.into_iter().flatten().collect();
        done.sort_by_key(|(index, _)| *index);
        Ok(done.into_iter().map(|(_, marks)| marks).collect())
    }

    /// Prints the summary, and says whether all passed.
    pub fn finish(self) -> Result<bool> {
        self.progress.finish_and_clear();
        let report = self.report.into_inner().unwrap();
        report.print(self.options.json)?;
        Ok(report.passed())
    }

    fn try_one(
        &self,
        rig: &mut Rig,
        trial: &Trial,
        depth: Depth,
        random: &mut Rng,
    ) -> Result<Vec<Mark>> {
        let recording = rig.record(trial)?;
        let mut hearing = Hearing { campaign: self, trial, recording: &recording, kept: None };
        self.count(trial, Tally { trials: 1, ..Tally::default() });
        let (mut contents, mut judged, mut last) = (HashSet::new(), HashSet::new(), None);
        let states = state::choose(&recording, depth, random);
        let share = |done: u64| TRIAL_LENGTH * done / states.len() as u64;
        for (done, &state) in (0..).zip(&states) {
            self.progress.inc(share(done + 1) - share(done));
            if last.replace(state).is_some_and(|last| state.repeats(last, &recording)) {
                continue;
            }
            state.write(&recording, &rig.image)?;
            let digest = state::digest(&rig.image)?;
            if !judged.insert((digest, state.facts(&recording))) {
                continue;
            }
            self.count(trial, Tally { states: contents.insert(digest).into(), ..Tally::default() });
            hearing.judge(rig, state, None)?;
            if matches!(trial.subject, Subject::Forkfs(_)) && random.u8(..MEDDLED) == 0 {
                state.write(&recording, &rig.image)?;
                hearing.judge(rig, state, random.choice([Meddling::Append, Meddling::Recreate]))?;
            }
        }
        Ok(recording.marks().cloned().collect())
    }

    fn count(&self, trial: &Trial, tally: Tally) {
        let mut report = self.report.lock().unwrap();
        report.add(trial, tally);
        let Tally { states, failed, .. } = report.total;
        self.progress.set_message(format!("{states} states, {failed} failed,"));
    }
}

/// The judging of one recording.
struct Hearing<'a> {
    campaign: &'a Campaign,
    trial: &'a Trial,
    recording: &'a Recording,
    kept: Option<PathBuf>,
}

impl Hearing<'_> {
    fn judge(&mut self, rig: &mut Rig, state: State, meddling: Option<Meddling>) -> Result<()> {
        let verdict = match rig.judge(self.trial, &state.facts(self.recording), meddling) {
            Ok(verdict) => verdict,
            Err(error) => {
                let command = self.reproduction(state, meddling)?;
                anyhow::bail!("{error:#}\nreproduce: {command}");
            }
        };
        let tally = Tally {
            checks: 1,
            failed: verdict.failure.is_some().into(),
            edited: meddling.is_some().into(),
            reused_inodes: verdict.reused_inode.into(),
            ..Tally::default()
        };
        self.campaign.count(self.trial, tally);
        let Some(message) = verdict.failure else { return Ok(()) };
        let (trial, after) = (self.trial.to_string(), state.place(self.recording).to_owned());
        let reproduce = self.reproduction(state, meddling)?;
        let failure = Failure { trial, after, message, reproduce };
        self.campaign.report.lock().unwrap().failures.push(failure);
        Ok(())
    }

    fn reproduction(&mut self, state: State, meddling: Option<Meddling>) -> Result<String> {
        let Options { setup, keep, .. } = &self.campaign.options;
        let file = match &self.kept {
            Some(file) => file,
            None => self.kept.insert(replay::keep(keep, setup, self.trial, self.recording)?),
        };
        replay::command(file, state, meddling)
    }
}
