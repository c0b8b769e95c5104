//! `run` and `lock`: the commands that wrap one of the user's.

use std::ffi::OsString;
use std::hash::{BuildHasher, RandomState};
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use forkfs::{Fork, ForkOptions, ForkRegistry, NoticeKind, PathLock};

use super::{Invocation, Outcome};
use crate::args::{Commit, Run};
use crate::failure::{Failure, Kind, WaysPast};
use crate::launch::race::{self, Race};
use crate::launch::view::View;
use crate::launch::{self, supervisor};
use crate::render::messages;
use crate::render::screen::Screen;
use crate::report::{Committed, Note, Ran, Report, Variant, Verb};

impl Invocation<'_> {
    pub(super) fn lock(&mut self, path: &Path, command: &[OsString]) -> Outcome {
        existing(path)?;
        let registry = self.options(&[path])?.create(&[path])?;
        let _lock = self.registry.insert(registry).lock(path)?;
        self.make_way()?;
        launch::attend(command, self.global.json).map(Report::Locked)
    }

    pub(super) fn run(&mut self, run: Run) -> Outcome {
        let Run { path, command, name, commit, discard, variants, source, flags } = run;
        let flags = commit.then(|| flags.with_environment()).transpose()?;
        let (names, mut options) = (names(name, variants)?, source.options());
        options.private = true;
        let tree = tree(&path)?;
        self.registry = Some(self.options(&[&tree])?.create_to_fork(&[&tree])?);
        flags.iter().for_each(|flags| self.heed_mode(&flags.how));

        let mut forks = Vec::new();
        let ready = self.prepare(&tree, &names, &options, &mut forks);
        let (locks, views, namespace) = ready.inspect_err(|_| self.drop_forks(&forks))?;
        let race = Race {
            command: &command,
            namespace,
            numbered: variants.is_some(),
            first_wins: commit,
            spares_stdout: self.global.json,
        };
        let finish = race.run(&views);
        drop(locks);
        self.progress.restart();

        let ran = finish.and_then(|finish| self.survey(&forks, finish, namespace));
        let mut ran = ran.map_err(|failure| staying(failure, &names))?;
        self.settle(&mut ran, flags.as_ref(), discard);
        Ok(Report::Ran(ran))
    }

    fn registry(&mut self) -> Outcome<&mut ForkRegistry> {
        self.registry.as_mut().ok_or_else(|| Failure::new(Kind::Store, "the store is not open"))
    }

    /// Makes and locks the forks, and says whether they can be seen at their base's path. What it
    /// has made is in `forks`, after a failure too.
    fn prepare(
        &mut self,
        tree: &Path,
        names: &[String],
        options: &ForkOptions,
        forks: &mut Vec<Fork>,
    ) -> Outcome<(Vec<PathLock>, Vec<View>, bool)> {
        let registry = self.registry()?;
        let (mut locks, mut views) = (Vec::new(), Vec::new());
        for name in names {
            forks.extend(registry.fork_many(&[tree], name, options)?);
            if let Some(fork) = forks.last() {
                locks.push(registry.lock(&fork.path)?);
                views.push(View::new(fork, tree, registry.store_path())?);
            }
        }
        let denial = views.first().map(supervisor::try_view).transpose()?.flatten();
        if let Some((view, cause)) =
            views.first().filter(|it| !it.overlay.is_empty()).zip(denial.as_ref())
        {
            let message =
                format!("{} can't be forked with --method lazy: {cause}", view.base.display());
            let hint = "allow user namespaces (Linux 5.11), or start the service (`forkfs daemon`); or use --method auto";
            return Err(Failure::new(Kind::Unsupported, message).at(&view.base).hint(hint));
        }
        self.note_view(forks.first().map_or(tree, |fork| &fork.base), denial.as_deref());
        self.notes.extend(views.first().filter(|_| denial.is_none()).and_then(starts_outside));
        self.make_way()?;
        Ok((locks, views, denial.is_none()))
    }

    fn note_view(&mut self, base: &Path, denial: Option<&str>) {
        self.gather_notices();
        match denial {
            None => {
                // What points at the base's path now points at the fork.
                self.notes.retain(|note| note.kind != NoticeKind::PointsAtBase.as_str());
                self.notes.extend(repository_above(base));
            }
            Some(cause) => {
                let message = format!(
                    "the command runs in the fork's own directory, and absolute paths still lead to {}: {cause}",
                    base.display()
                );
                self.notes.push(Note::new("no_namespace", base, message));
            }
        }
    }

    /// Leaves the terminal to the command, with all said that should be known before it starts.
    fn make_way(&mut self) -> Outcome<()> {
        self.progress.clear();
        self.progress.release_signals();
        self.gather_notices();
        let mut screen = Screen::stderr();
        let notes = if self.global.quiet { &[] } else { &self.notes[..] };
        let shown = messages::notices(&mut screen, notes).and_then(|()| screen.flush());
        self.notes.iter_mut().for_each(|note| note.shown = true);
        shown
            .map_err(|cause| Failure::new(Kind::Error, format!("cannot write the output: {cause}")))
    }

    fn survey(&mut self, forks: &[Fork], finish: race::Finish, namespace: bool) -> Outcome<Ran> {
        let mut variants = Vec::new();
        for (fork, status) in forks.iter().zip(finish.statuses) {
            let found = self.registry()?.status([&fork.base], &fork.name)?;
            variants.extend(found.into_iter().map(|fork| Variant { fork, status, kept: true }));
        }
        Ok(Ran { exit: finish.exit, variants, winner: finish.winner, commit: None, namespace })
    }

    /// Commits and discards as asked. A winner that was to be committed is never discarded.
    fn settle(&mut self, ran: &mut Ran, flags: Option<&Commit>, discard: bool) {
        let chosen = ran.winner.zip(flags);
        for (index, variant) in ran.variants.iter_mut().enumerate() {
            let fork = &variant.fork.fork;
            match chosen {
                Some((winner, flags)) if winner == index => {
                    ran.commit = self.commit_winner(fork, flags);
                    variant.kept = ran.commit.is_none() || self.still_has(fork);
                }
                None if !discard => {}
                _ => variant.kept = !self.drop_fork(fork),
            }
        }
    }

    fn commit_winner(&mut self, fork: &Fork, flags: &Commit) -> Option<Committed> {
        let outcome = self.registry().and_then(|registry| {
            let registry = flags.how.configure(registry);
            Ok(registry.commit_many([&fork.base], &fork.name, &flags.options())?)
        });
        let committed = match outcome {
            Ok(report) => {
                self.note_left(&report, flags);
                Some(Committed { report, verb: Verb::Commit, dry_run: flags.how.dry_run })
            }
            Err(failure) => {
                self.shortfall = Some(self.explain(failure, self.ways));
                None
            }
        };
        self.shortfall =
            self.shortfall.take().map(|it| staying(it, std::slice::from_ref(&fork.name)));
        committed
    }

    fn still_has(&self, fork: &Fork) -> bool {
        let found = self.registry.as_ref().map(|it| it.look_up([&fork.base], &fork.name));
        !matches!(found, Some(Err(forkfs::Error::NotFound(_))))
    }

    fn drop_forks(&mut self, forks: &[Fork]) {
        for fork in forks {
            self.drop_fork(fork);
        }
    }

    /// False, with a notice, if the fork stays: someone else may have come to use it.
    fn drop_fork(&mut self, fork: &Fork) -> bool {
        let dropped = self.registry().and_then(|it| Ok(it.discard(&fork.base, &fork.name)?));
        let Err(failure) = dropped else { return true };
        let cause = self.explain(failure, WaysPast::DISCARD).message;
        let message = format!("the fork {} could not be discarded: {cause}", fork.name);
        self.notes.push(Note::new("fork_kept", &fork.path, message));
        false
    }
}

/// From the base's path, git finds a repository that was not forked.
fn repository_above(base: &Path) -> Option<Note> {
    let root =
        base.ancestors().find(|dir| dir.join(".git").exists()).filter(|root| *root != base)?;
    let message = format!(
        "only a part of the repository {0} is forked, so git commands act on the real one; to fork it all: forkfs run {0}",
        root.display()
    );
    Some(Note::new(NoticeKind::Git.as_str(), base, message))
}

/// `forkfs run project -- make` looks as if make ran in the project.
fn starts_outside(View { directory, base, .. }: &View) -> Option<Note> {
    let message = format!(
        "the command starts in {}, outside the fork, so what it writes there is real; to start inside, first cd {}",
        directory.display(),
        base.display()
    );
    (!directory.starts_with(base)).then(|| Note::new("current_directory", directory, message))
}

/// Tells the user where the command's work is.
fn staying(failure: Failure, names: &[String]) -> Failure {
    let place = format!("the command's work is kept in the fork {}", names.join(", "));
    let hint = failure.hint.as_ref().map_or(place.clone(), |hint| format!("{place}; {hint}"));
    failure.hint(hint)
}

fn names(name: Option<String>, variants: Option<u16>) -> Outcome<Vec<String>> {
    let fresh = || format!("run-{:06x}", RandomState::new().hash_one(()) & 0xff_ffff);
    let name = name.unwrap_or_else(fresh);
    forkfs::check_name(&name)?;
    let names = match variants {
        Some(count) => (1..=count).map(|number| format!("{name}-{number}")).collect(),
        None => vec![name],
    };
    names.iter().try_for_each(|name| forkfs::check_name(name))?;
    Ok(names)
}

fn existing(path: &Path) -> Outcome<PathBuf> {
    path.canonicalize().map_err(|cause| match cause.kind() {
        io::ErrorKind::NotFound => {
            let message = format!("{} does not exist", path.display());
            Failure::new(Kind::NotFound, message).at(path).hint("check the path")
        }
        _ => Failure::io("resolve", path, cause).hint("check the path"),
    })
}

/// A file that is mounted over can't be saved by rename, and without a namespace the command would
/// edit the base.
fn tree(path: &Path) -> Outcome<PathBuf> {
    let tree = existing(path)?;
    if tree.is_dir() {
        return Ok(tree);
    }
    let failure = Failure::new(Kind::Usage, format!("{} is not a directory", path.display()));
    Err(failure.at(path).hint("run in the directory that holds it, or use `forkfs fork`"))
}
