//! The summary of a campaign, as a table or as JSON.

use std::collections::BTreeMap;
use std::io::{self, Write};

use serde::Serialize;

use super::trial::Trial;
use crate::filesystem::Filesystem;

#[derive(Clone, Copy, Default, Serialize)]
pub struct Tally {
    pub trials: u64,
    /// Disks that differ in content.
    pub states: u64,
    /// A state is checked again when more was promised of it, or with a base edited.
    pub checks: u64,
    pub failed: u64,
    pub edited: u64,
    pub reused_inodes: u64,
}

impl Tally {
    fn add(&mut self, other: Self) {
        self.trials += other.trials;
        self.states += other.states;
        self.checks += other.checks;
        self.failed += other.failed;
        self.edited += other.edited;
        self.reused_inodes += other.reused_inodes;
    }
}

#[derive(Serialize)]
pub struct Failure {
    pub trial: String,
    pub after: String,
    pub message: String,
    pub reproduce: String,
}

#[derive(Default, Serialize)]
pub struct Report {
    pub total: Tally,
    workloads: BTreeMap<String, BTreeMap<Filesystem, Tally>>,
    /// How many times each kind of fault struck.
    pub faults: BTreeMap<String, u64>,
    pub failures: Vec<Failure>,
    /// What the campaign should have covered, and did not.
    pub gaps: Vec<String>,
}

impl Report {
    pub fn add(&mut self, trial: &Trial, tally: Tally) {
        let row = self.workloads.entry(trial.group().to_owned()).or_default();
        row.entry(trial.filesystem).or_default().add(tally);
        self.total.add(tally);
    }

    pub fn passed(&self) -> bool {
        self.total.checks > 0 && self.total.failed == 0 && self.gaps.is_empty()
    }

    pub fn print(&self, json: bool) -> io::Result<()> {
        let mut out = io::stdout().lock();
        if json {
            return writeln!(out, "{}", serde_json::to_string_pretty(self)?);
        }
        let mut alike = BTreeMap::<_, Vec<_>>::new();
        for failure in &self.failures {
            alike.entry((&failure.trial, &failure.message)).or_default().push(failure);
        }
        for ((trial, message), failures) in alike {
            let (after, message) = (&failures[0].after, message.replace('\n', "\n  "));
            writeln!(out, "FAILED: {trial}, cut after {after}\n  {message}")?;
            failures.iter().try_for_each(|it| writeln!(out, "  reproduce: {}", it.reproduce))?;
            writeln!(out)?;
        }
        self.gaps.iter().try_for_each(|gap| writeln!(out, "FAILED: {gap}"))?;
        self.print_table(&mut out)?;
        self.faults.iter().try_for_each(|(fault, count)| writeln!(out, "{fault}: {count}"))?;
        let Tally { checks, failed, edited, reused_inodes, .. } = self.total;
        if edited > 0 {
            writeln!(out, "a base edited before recovery: {edited}")?;
            writeln!(out, "its inode number reused: {reused_inodes}")?;
        }
        writeln!(out, "{} passed, {failed} failed", checks - failed)
    }

    fn print_table(&self, out: &mut impl Write) -> io::Result<()> {
        let width = self.workloads.keys().map(String::len).fold("workload".len(), usize::max);
        writeln!(out, "{:width$}  filesystem  trials  states  checks  failed", "workload")?;
        let mut row = |name: &str, filesystem: &str, tally: &Tally| {
            let Tally { trials, states, checks, failed, .. } = tally;
            writeln!(out, "{name:width$}  {filesystem:10}{trials:8}{states:8}{checks:8}{failed:8}")
        };
        for (name, tallies) in &self.workloads {
            tallies.iter().try_for_each(|(filesystem, it)| row(name, filesystem.name(), it))?;
        }
        row("total", "", &self.total)
    }
}
