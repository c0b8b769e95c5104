//! Build output in a tree's commit. It is of use only whole, and only for the sources that it was
//! built from.

use std::collections::{BTreeMap, BTreeSet};

use super::{Planner, Step, is_within, vcs_dir_of};
use crate::commit::changeset::Refusal;
use crate::database;
use crate::error::{ConflictReason, Result};
use crate::file::state::Kind;
use crate::fork::tree::TreePath;
use crate::fork::tree::scan::ChangeCandidate;
use crate::git;
use crate::notice::{Notice, NoticeKind, Phase};
use crate::store::Store;
use crate::sys::stat::NANOS;

/// With more changes than this, a walk of the base is a small part of a commit.
const FEW_CHANGES: usize = 1000;
/// The files of build tools that go by modification times.
const RECIPES: [&str; 9] = [
    "Makefile",
    "makefile",
    "GNUmakefile",
    "build.ninja",
    "CMakeLists.txt",
    "meson.build",
    "Cargo.toml",
    "pom.xml",
    "Rakefile",
];

/// The directories of which the base keeps its own.
pub(super) struct SetAside {
    pub dirs: BTreeSet<TreePath>,
    /// What the fork changed in them, which is to become versions.
    pub files: Vec<TreePath>,
}

impl Planner<'_> {
    /// Where both sides changed a directory that git ignores, such as `target/`, the base keeps its
    /// own.
    pub(super) fn guard_build_output(
        &self,
        store: &Store,
        steps: &mut BTreeMap<TreePath, Step>,
    ) -> Result<SetAside> {
        let (mut files, ignored) = (Vec::new(), self.ignored(store, steps)?);
        let (ignored_files, ignored): (Vec<_>, _) =
            ignored.into_iter().partition(|path| self.is_asked_as_file(steps, path));
        let mut dirs = self.scan.changed_in_base(store, &self.tree.target, &ignored, true)?;
        // Whoever asks with --only for nothing else means them, and gets a conflict to overwrite.
        if !self.rules.options.only.is_empty()
            && steps.keys().all(|path| dirs.iter().any(|dir| is_within(path, dir)))
        {
            for dir in std::mem::take(&mut dirs) {
                let key = self.tree.target.down(&dir);
                if !self.rules.overwrites(&key) {
                    let conflict =
                        Refusal::conflict(&store.resolver(), &key, ConflictReason::Changed);
                    steps.insert(dir, Step { fork: None, outcome: Err(conflict) });
                }
            }
        }
        let mut left = BTreeSet::new();
        for dir in &dirs {
            let data = self.databases_in(store, dir, steps)?;
            let removed =
                steps.extract_if(.., |path, _| is_within(path, dir) && !data.contains(path));
            let removed: Vec<_> = removed.collect();
            left.extend((!removed.is_empty()).then(|| dir.clone()));
            // A refused step may not know what the fork has.
            let kept = removed
                .into_iter()
                .filter(|(_, step)| step.fork.is_some() || step.outcome.is_err());
            files.extend(kept.map(|(path, _)| path));
        }
        if !ignored.is_empty() || !ignored_files.is_empty() || self.may_have_output(store, steps)? {
            self.age_output(store, steps, &ignored)?;
        }
        Ok(SetAside { dirs: left, files })
    }

    /// The databases in `dir` that only the fork has changed, with their companions. Unless `dir` is
    /// tagged as a cache they are data, such as a migrated `instance/app.db`, and go with the code.
    fn databases_in(
        &self,
        store: &Store,
        dir: &TreePath,
        steps: &BTreeMap<TreePath, Step>,
    ) -> Result<BTreeSet<TreePath>> {
        let is_edit = |it: &&ChangeCandidate| {
            let step = steps.get(&it.path);
            it.origin
                .as_ref()
                .is_some_and(|origin| database::may_have_state(&origin.ancestor.state))
                && it.stat.is_some()
                && is_within(&it.path, dir)
                && step.is_some_and(|step| !matches!(step.outcome, Err(Refusal::Conflict(_))))
        };
        let edited: Vec<_> = self.scan.candidates.iter().filter(is_edit).collect();
        if edited.is_empty()
            || store.resolver().exists(&self.tree.target.down(dir).join("CACHEDIR.TAG"))?
        {
            return Ok(BTreeSet::new());
        }
        let members =
            store.each(Phase::Compare, &edited, |worker, _, ChangeCandidate { path, .. }| {
                let is_database = database::is_database(worker, &self.tree.target.down(path))?;
                Ok(is_database.then(|| database::members_of(path)))
            })?;
        Ok(members.into_iter().flatten().flatten().collect())
    }

    pub(super) fn set_aside_notice(&self, store: &Store, dir: &TreePath, stays: bool) -> Notice {
        let fate = match stays {
            true => "the fork keeps its own, which --only and --overwrite can commit",
            false => "the fork's files become versions",
        };
        let predicate =
            format!("is ignored and changed on both sides, so it stays as it is; {fate}");
        Notice::about(
            NoticeKind::SetAside,
            store.layout.path(&self.tree.target.down(dir)),
            predicate,
        )
    }

    /// A lazy fork's commit costs what changed, so it walks the base only if a build may have run.
    /// Where git ignores nothing that changed, that takes a file which git does not speak for, with
    /// the recipe of a build somewhere above it.
    fn may_have_output(&self, store: &Store, steps: &BTreeMap<TreePath, Step>) -> Result<bool> {
        if self.scan.view.is_none() || steps.len() > FEW_CHANGES {
            return Ok(true);
        }
        let is_tracked = |it: &&ChangeCandidate| {
            it.origin.is_some() && self.scan.repositories.iter().any(|dir| is_within(&it.path, dir))
        };
        let files = self.scan.candidates.iter().filter(|it| {
            it.stat.is_some_and(|stat| stat.is_file()) && steps.contains_key(&it.path)
        });
        let dirs: BTreeSet<_> =
            files.filter(|it| !is_tracked(it)).flat_map(|it| it.path.ancestors().skip(1)).collect();
        let resolver = store.resolver();
        for recipe in dirs.iter().flat_map(|dir| RECIPES.map(|name| dir.join(name))) {
            if resolver.exists(&self.scan.source(&resolver, &recipe)?)? {
                return Ok(true);
            }
        }
        Ok(false)
    }

    fn is_asked_as_file(&self, steps: &BTreeMap<TreePath, Step>, path: &TreePath) -> bool {
        let fork = steps.get(path).and_then(|step| step.fork.as_ref());
        self.scan.view.is_some()
            && steps.len() <= FEW_CHANGES
            && fork.is_some_and(|seen| seen.state.kind == Kind::File)
    }

    /// If the base has had edits that the fork's build never saw, its output must not pass for fresh.
    /// What git ignores is dated before them. Nothing else can be told from a source, so the order of
    /// the other times is reversed, which makes each output older than the fork's own edits.
    fn age_output(
        &self,
        store: &Store,
        steps: &mut BTreeMap<TreePath, Step>,
        ignored: &[TreePath],
    ) -> Result<()> {
        let contents = steps
            .iter_mut()
            .filter_map(|(path, step)| Some((path, step.outcome.as_mut().ok()?.after.as_mut()?)));
        let contents: Vec<_> =
            contents.filter(|(_, content)| content.state.kind == Kind::File).collect();
        // A source that is new in the base has no output yet, so it is built in any case.
        let matters = contents.len() > 1 || !contents.is_empty() && !ignored.is_empty();
        if !matters
            || self
                .scan
                .changed_in_base(store, &self.tree.target, &[TreePath::new("")], false)?
                .is_empty()
        {
            return Ok(());
        }
        let ignored: BTreeSet<_> = ignored.iter().collect();
        // A second earlier, since file times lag behind the clock.
        let forked = self.tree.fork.pack.time() - NANOS;
        for (path, content) in contents {
            content.order = -content.order;
            content.dated =
                path.ancestors().any(|above| ignored.contains(&above)).then_some(forked);
        }
        Ok(())
    }

    /// The topmost ignored directories with a change in them, and in a lazy fork the ignored files.
    fn ignored(&self, store: &Store, steps: &BTreeMap<TreePath, Step>) -> Result<Vec<TreePath>> {
        let mut dirs = BTreeSet::new();
        let paths = steps.keys().filter(|path| vcs_dir_of(path).is_none());
        for path in paths.filter(|_| !self.scan.repositories.is_empty()) {
            path.ancestors().skip(1).take_while(|above| dirs.insert(above.clone())).for_each(drop);
            dirs.extend(self.is_asked_as_file(steps, path).then(|| path.clone()));
        }
        let mut ignored: Vec<TreePath> = Vec::new();
        for repository in self.scan.repositories.iter().rev() {
            let own: Vec<_> = dirs
                .extract_if(.., |dir| {
                    dir != repository && dir.beneath(repository.as_bytes()).is_some()
                })
                .collect();
            let paths: Vec<_> =
                own.iter().filter_map(|dir| dir.beneath(repository.as_bytes())).collect();
            if !paths.is_empty() {
                let answers = git::ignored(
                    &store.layout.path(&self.scan.work_tree(store)?.down(repository)),
                    &paths,
                )?;
                ignored.extend(own.iter().zip(answers).filter(|it| it.1).map(|it| it.0.clone()));
            }
        }
        let all: BTreeSet<_> = ignored.iter().cloned().collect();
        ignored.retain(|dir| !dir.ancestors().skip(1).any(|above| all.contains(&above)));
        Ok(ignored)
    }
}
