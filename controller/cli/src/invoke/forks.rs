//! The commands that make, commit and drop forks.

use std::path::{Path, PathBuf};

use forkfs::{CommitReport, DiscardOptions, ResetOptions};

use super::selection::Selection;
use super::shell::Shell;
use super::{Invocation, Outcome};
use crate::args::{Commit, Forks, Source};
use crate::failure::{Failure, Kind, WaysPast};
use crate::report::{Report, Verb};

impl Invocation<'_> {
    pub(super) fn fork(
        &mut self,
        Selection { paths, name }: Selection,
        source: Source,
        at: Option<PathBuf>,
    ) -> Outcome {
        if paths.is_none() && Path::new(&name).symlink_metadata().is_ok() {
            let failure =
                Failure::new(Kind::Usage, format!("{name} is a path, and the fork has no name"));
            return Err(failure.hint(format!("add one: forkfs fork {name} draft")));
        }
        let mut options = source.options();
        options.at = at;
        let paths = paths.unwrap_or_else(|| vec![".".into()]);
        if paths.is_empty() {
            return Ok(Report::Paths(Vec::new()));
        }
        let registry = self.options(&paths)?.create_to_fork(&paths)?;
        Ok(Report::Paths(self.registry.insert(registry).fork_many(&paths, &name, &options)?))
    }

    pub(super) fn commit(&mut self, forks: Forks, flags: Commit) -> Outcome {
        let flags = flags.with_environment()?;
        let mut shell = Shell::here();
        let report = self.with(forks, |it, bases, name| {
            if let Some(shell) = shell.as_mut().filter(|shell| shell.may_be_in_a_fork(it)) {
                shell.locate(&it.look_up(bases.clone(), name)?);
            }
            flags.how.configure(it).commit_many(bases, name, &flags.options())
        });
        self.heed_mode(&flags.how);
        let report = report?;
        self.note_left(&report, &flags);
        self.notes.extend(shell.and_then(Shell::stranded));
        flags.how.report(report, Verb::Commit)
    }

    pub(super) fn note_left(&mut self, report: &CommitReport, flags: &Commit) {
        if !report.skipped.is_empty() {
            self.shortfall = Some(self.busy(WaysPast::SKIPPED));
        } else if !flags.only.is_empty() && report.committed.is_empty() {
            self.note_no_effect(
                "--only matches nothing to commit; write the paths as `forkfs diff --name-status` does",
            );
        }
    }

    pub(super) fn discard(&mut self, forks: Forks, force: bool) -> Outcome {
        let mut options = DiscardOptions::default();
        options.force = force;
        let shell = Shell::here();
        let forks = self.with(forks, |it, bases, name| it.discard_many(bases, name, &options));
        let forks = forks.map_err(|failure| self.explain(failure, WaysPast::DISCARD))?;
        self.notes.extend(shell.and_then(|mut shell| {
            shell.locate(&forks);
            shell.stranded()
        }));
        Ok(Report::Discarded(forks))
    }

    pub(super) fn reset(&mut self, forks: Forks, from: Option<String>, force: bool) -> Outcome {
        let mut options = ResetOptions::default();
        (options.from, options.force) = (from, force);
        let shell = Shell::here();
        let forks = self.with(forks, |it, bases, name| it.reset(bases, name, &options));
        let forks = forks.map_err(|failure| self.explain(failure, WaysPast::DISCARD))?;
        self.notes.extend(shell.and_then(Shell::stranded));
        Ok(Report::Reset(forks))
    }

    pub(super) fn template(&mut self, forks: Forks, frozen: bool) -> Outcome {
        let forks = self.with(forks, |it, bases, name| it.set_template(bases, name, frozen));
        forks.map(Report::Templates).map_err(|failure| self.explain(failure, WaysPast::WAIT))
    }
}
