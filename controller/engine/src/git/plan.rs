//! Deciding what a fork's git work does to the base's repositories. It changes nothing.

use std::collections::BTreeSet;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use super::command::path_of;
use super::modules::{Checkouts, route};
use super::note::{self, RefFiles};
use super::reach::Walk;
use super::repository::{Repository, no_repository};
use super::restamp::{self, Written};
use super::settings::{Settings, WORK_TREE};
use super::sides::{Scope, Sides};
use super::update::{Module, Setting, Update};
use crate::error::{Error, Problem, Result};
use crate::key::Key;

/// Plans for the repositories of one tree, which it must be given parents first.
pub struct Planner<'a> {
    fork_name: &'a str,
    checkouts: &'a Checkouts,
    /// The commits that the updates so far point at, which submodules must bring along. `None` if
    /// the tree has but one repository.
    gitlinks: Option<BTreeSet<String>>,
}

/// Whether a commit would have anything to do in the repositories of these work trees, or would
/// refuse one.
pub fn has_work(base: &Path, fork: &Path, work_trees: &[Key], fork_name: &str) -> bool {
    let work_trees = &Vec::from_iter(work_trees.iter().map(|it| path_of(it.as_bytes())));
    let Ok(checkouts) = Checkouts::of(base, fork, work_trees) else { return true };
    let mut planner = Planner::new(fork_name, &checkouts, false);
    let mut plan = |path| {
        planner.plan(
            &base.join(path),
            &fork.join(path),
            Scope { whole: true, ..Scope::default() },
            &[],
        )
    };
    work_trees.iter().any(|path| !matches!(plan(path), Ok(None)))
}

/// Whether [`Scope::mirror`] can be honoured: the base's refs and HEAD have not changed.
pub fn can_mirror(base: &Path, fork: &Path) -> Result<bool> {
    let both = Repository::open_base(base)?.zip(Repository::open_fork(fork)?);
    both.map_or(Ok(false), |(base, fork)| Ok(Sides::read(&base, &fork)?.can_mirror()))
}

impl<'a> Planner<'a> {
    pub fn new(fork_name: &'a str, checkouts: &'a Checkouts, has_several: bool) -> Self {
        Self { fork_name, checkouts, gitlinks: has_several.then(BTreeSet::new) }
    }

    /// `None` if there is nothing to do. `written` are the files that go to the base with it.
    pub fn plan(
        &mut self,
        base: &Path,
        fork: &Path,
        scope: Scope,
        written: &[Written],
    ) -> Result<Option<Update>> {
        let Some(fork) = Repository::open_fork(fork)? else { return refuse_if_damaged(fork) };
        let is_current = !scope.orphan && note::is_current(&fork)?;
        let Some(ours) = Repository::open(base)? else {
            return if is_current { Ok(None) } else { Err(no_repository(base)) };
        };
        let mut modules = Vec::new();
        for dir in self.checkouts.unpaired(&ours, &fork)? {
            if self.checkouts.change_of(&ours.dir.join(&dir)).is_some()
                || !is_idle(&ours, &fork, &dir)?
            {
                modules.push(dir);
            }
        }
        let mut update = Update::default();
        if !is_current || !modules.is_empty() {
            let base = ours.with_callers_trust()?;
            if !modules.is_empty() {
                self.gitlinks.get_or_insert_default();
            }
            update = self.update(Sides::read(&base, &fork)?, scope)?;
            for dir in &modules {
                update.extension.modules.extend(self.module(&base, &fork, dir, scope)?);
            }
        }
        Ok((!update.is_empty() || restamp::proves_any_unchanged(&fork, written)?).then_some(update))
    }

    fn update(&mut self, sides: Sides, scope: Scope) -> Result<Update> {
        let none = BTreeSet::new();
        let update =
            sides.update(self.fork_name, scope, self.gitlinks.as_ref().unwrap_or(&none))?;
        if let Some(gitlinks) = &mut self.gitlinks {
            gitlinks.extend(Walk { base: sides.base, fork: sides.fork }.gitlinks(&update)?);
        }
        Ok(update)
    }

    /// For the repository at `dir` in the git directories of `base` and `fork`.
    fn module(
        &mut self,
        base: &Repository,
        fork: &Repository,
        dir: &Path,
        scope: Scope,
    ) -> Result<Option<Module>> {
        let place = base.dir.join(dir);
        let (ours, theirs, change) =
            (base.module(dir)?, fork.module(dir)?, self.checkouts.change_of(&place));
        let from = ours.as_ref().map(Settings::of).transpose()?.unwrap_or_default();
        let to = change.flatten().map(|work_tree| route(&place, work_tree));
        let work_tree = (change.is_some() || ours.is_none()).then(|| Setting {
            name: WORK_TREE.to_vec(),
            from: from.get(WORK_TREE).cloned(),
            to,
        });
        let update = match (&ours, &theirs) {
            (Some(ours), Some(theirs)) => self.update(
                Sides::of_module(ours, theirs)?,
                Scope { whole: scope.whole && change.flatten().is_some(), mirror: false, ..scope },
            )?,
            _ => Update::default(),
        };
        let is_due = work_tree.is_some() || !update.is_empty();
        Ok(is_due.then(|| Module { dir: dir.as_os_str().as_bytes().to_vec(), work_tree, update }))
    }
}

/// True only if the fork has surely done nothing in the submodule's repository at `dir`.
fn is_idle(base: &Repository, fork: &Repository, dir: &Path) -> Result<bool> {
    let Some(theirs) = fork.module(dir)? else { return Ok(true) };
    let Some(ours) = base.module(dir)? else { return Ok(false) };
    Ok(note::is_current(&theirs)? || RefFiles::read(&ours)? == RefFiles::read(&theirs)?)
}

/// A repository that worked at fork time may hold commits that can still be rescued.
fn refuse_if_damaged(fork: &Path) -> Result<Option<Update>> {
    let dir = fork.join(".git");
    if !note::is_in(&dir)? {
        return Ok(None);
    }
    let problem = Problem::about(&dir, "is no longer a working repository");
    Err(Error::Unsupported(problem.with_hint("mend it, or delete it to commit only the files")))
}
