//! Strikes one workload at every pass of every step, each time in a fresh project.

use std::sync::LazyLock;
use std::thread;

use nix::sys::signal::Signal;

use super::state::{State, assert_settled, observe, read_if_there, unforked};
use crate::invocation::{Invocation, Outcome};
use crate::project::Project;

/// Every step that `forkfs crash-points` lists.
pub static STEPS: LazyLock<Vec<String>> = LazyLock::new(|| {
    let listed = Project::new().forkfs("crash-points").ok().text();
    listed.lines().map(str::to_owned).collect()
});

#[derive(Clone, Copy)]
pub struct Workload {
    pub bases: &'static [&'static str],
    /// Takes a project of unforked bases to the state `old`.
    pub prepare: fn(&Project, &[&str]),
    pub command: &'static str,
    /// A fault that strikes in every run, to make the command roll back.
    pub first_fault: Option<&'static str>,
    /// For a command that is not a transaction: it is judged after a second, undisturbed run.
    pub resumes: bool,
    pub old: State,
    pub new: State,
    /// The steps that it must reach. Any others that it reaches are swept too.
    pub steps: &'static [&'static str],
}

/// Names the case in the output of a test that fails inside it.
pub struct Case(pub String);

impl Drop for Case {
    fn drop(&mut self) {
        if thread::panicking() {
            eprintln!("in the case: {}", self.0);
        }
    }
}

impl Workload {
    /// Kills the command, and makes it fail in both ways, at every pass of every step.
    pub fn crash_matrix(&self) {
        self.each_point(|point| {
            let killed = self.strike(&format!("{point}=kill")).was_killed();
            if killed {
                thread::scope(|scope| {
                    scope.spawn(|| self.strike(&format!("{point}=EIO")));
                    self.strike(&format!("{point}=ENOSPC"));
                });
            }
            killed
        });
    }

    /// Sends Ctrl-C's signal at every pass of every step.
    pub fn sweep_with_interrupts(&self) {
        self.each_point(|point| {
            let _case = Case(format!("SIGINT at {point}"));
            let project = self.project();
            let mut running = self.invocation(&project, &format!("{point}=stop")).spawn();
            let reached = running.wait_for_stop();
            if reached {
                running.signal(Signal::SIGINT);
                self.judge(&project, &running.resume(), true);
            }
            reached
        });
    }

    /// Visits `step:1`, `step:2` and so on, until `visit` says that the point was not reached.
    fn each_point(&self, visit: impl Fn(&str) -> bool + Sync) {
        let passes = |step: &str| (1..).take_while(|pass| visit(&format!("{step}:{pass}"))).count();
        for step in self.steps {
            assert!(passes(step) > 0, "`{}` never reached {step}", self.command);
        }
        let others: Vec<_> = STEPS.iter().filter(|step| !self.covers(step)).collect();
        if self.reaches_any(&others) {
            // At once, because `gc` waits a second for the files of a fresh commit.
            thread::scope(|scope| others.iter().for_each(|step| _ = scope.spawn(|| passes(step))));
        }
    }

    /// The steps before a first fault belong to the crash matrix of the undisturbed command.
    fn covers(&self, step: &str) -> bool {
        self.steps.contains(&step) || (self.first_fault.is_some() && step.starts_with("commit."))
    }

    fn reaches_any(&self, steps: &[&String]) -> bool {
        let faults: Vec<_> = steps.iter().map(|step| format!("{step}=kill")).collect();
        self.invocation(&self.project(), &faults.join(",")).run().was_killed()
    }

    fn strike(&self, fault: &str) -> Outcome {
        let _case = Case(format!("FORKFS_FAULT={fault} forkfs {}", self.command));
        let project = self.project();
        let outcome = self.invocation(&project, fault).run();
        let is_kill = fault.ends_with("=kill");
        if outcome.was_killed() || !is_kill {
            assert!(is_kill || matches!(outcome.status.code(), Some(0 | 1)), "{outcome}");
            self.judge(&project, &outcome, is_kill);
        }
        outcome
    }

    fn project(&self) -> Project {
        let project = unforked(self.bases);
        (self.prepare)(&project, self.bases);
        project
    }

    fn invocation(&self, project: &Project, fault: &str) -> Invocation {
        let faults: Vec<_> = self.first_fault.into_iter().chain([fault]).collect();
        project.forkfs(self.command).fault(&faults.join(","))
    }

    /// A command that was `cut_short` could not say how it ended, so it may have gone either way.
    fn judge(&self, project: &Project, outcome: &Outcome, cut_short: bool) {
        if self.resumes {
            // Whatever the store still lists must be readable meanwhile.
            observe(project, self.bases);
            project.forkfs(self.command).ok();
        }
        let mut seen = observe(project, self.bases);
        seen.iter_mut().zip(self.bases).for_each(|(seen, base)| seen.forget_torn_versions(base));
        let is_new = seen == self.new.of(self.bases);
        let expected = outcome.status.success() || (cut_short && is_new);
        let expected = if expected { self.new } else { self.old };
        assert_eq!(seen, expected.of(self.bases), "{outcome}");
        assert_settled(project);
        project.forkfs("check").ok();
        if !is_new {
            self.assert_retry_works(project);
        }
    }

    fn assert_retry_works(&self, project: &Project) {
        project.forkfs(self.command).arg("--no-sync").ok();
        for (base, expected) in self.bases.iter().zip(self.new.of(self.bases)) {
            assert_eq!(read_if_there(&project.path(base)), expected.live);
        }
    }
}
