//! What a tree inherited from a parent that has been discarded or reset.
//!
//! That work is in the tree's ancestor, so a commit does not carry it; and the tree may have its only
//! copy. So the tree stays for as long as the base lacks any of it. Once the tree has no changes of its
//! own, those paths are conflicts, and `--overwrite` takes them.

use std::collections::{BTreeMap, BTreeSet};

use super::{Planner, Step};
use crate::commit::changeset::Refusal;
use crate::database;
use crate::error::{ConflictReason, Result};
use crate::file::state::Kind;
use crate::fork::tree::TreePath;
use crate::fork::tree::manifest::{Line, Scope};
use crate::globs::Globs;
use crate::notice::{Notice, NoticeKind, Phase};
use crate::store::Store;
use crate::store::workers::Worker;

impl Planner<'_> {
    /// Adds the steps that take inherited work, or returns the notice that the fork stays for it.
    pub(super) fn guard_inherited(
        &self,
        store: &Store,
        only: &Globs,
        steps: &mut BTreeMap<TreePath, Step>,
    ) -> Result<Option<Notice>> {
        let mut paths = self.missing_from_base(store, steps)?;
        if steps.is_empty() {
            // A new directory goes in with anything in it.
            let chosen = paths.iter().filter(|path| only.is_empty() || only.covers(path, false));
            let chosen: BTreeSet<_> = chosen.flat_map(TreePath::ancestors).collect();
            let chosen: Vec<_> = paths.extract_if(.., |path| chosen.contains(path)).collect();
            let taken =
                store.each(Phase::Compare, &chosen, |worker, _, it| self.take(worker, it))?;
            steps.extend(chosen.into_iter().zip(taken));
        }
        // A repository that the parent made has no place to go to.
        for git_dir in self.scan.repositories.iter().map(|dir| dir.join(".git")) {
            paths.extend(
                (!store.resolver().exists(&self.tree.target.down(&git_dir))?).then_some(git_dir),
            );
        }
        paths.extend(steps.iter().filter(|(_, step)| step.is_merged()).map(|it| it.0.clone()));
        Ok(paths.iter().min().map(|first| {
            let others = match paths.len() - 1 {
                0 => String::new(),
                more => format!(" and {more} more"),
            };
            let predicate = format!(
                "stays: it has {}{others} from its former parent, and the base does not; \
                 commit it again to list such files, or copy out what you need and discard it",
                String::from_utf8_lossy(first.as_bytes())
            );
            Notice::about(NoticeKind::ForkKept, store.layout.path(&self.tree.fork.file), predicate)
        }))
    }

    fn take(&self, worker: &Worker, path: &TreePath) -> Result<Step> {
        let key = self.tree.target.down(path);
        if self.rules.overwrites(&key) {
            return self.impose(worker, path);
        }
        let outcome = Err(Refusal::conflict(worker, &key, ConflictReason::ParentDiscarded));
        Ok(Step { fork: None, outcome })
    }

    /// The paths that the fork did not touch, and whose content neither the base nor a version has.
    fn missing_from_base(
        &self,
        store: &Store,
        steps: &BTreeMap<TreePath, Step>,
    ) -> Result<Vec<TreePath>> {
        let is_untouched = |line: &Line| {
            !steps.contains_key(&line.path)
                && !line.path.as_bytes().split(|&byte| byte == b'/').any(|name| name == b".git")
        };
        let lines = self.scan.manifest.sift(store, &Scope::whole(), is_untouched)?;
        let differs = store
            .each(Phase::Compare, &lines, |worker, _, line| self.differs_in_base(worker, line))?;
        store.db.read(|tables| {
            let mut paths = Vec::new();
            for (Line { path, origin, .. }, _) in lines.into_iter().zip(differs).filter(|it| it.1) {
                let versions = tables.versions_of(&self.tree.target.down(&path))?;
                let digest = origin.ancestor.state.digest;
                paths.extend(
                    versions.iter().all(|it| it.fingerprint.digest != digest).then_some(path),
                );
            }
            Ok(paths)
        })
    }

    fn differs_in_base(&self, worker: &Worker, Line { path, origin, .. }: &Line) -> Result<bool> {
        let (key, source) = (self.tree.target.down(path), self.scan.source(worker, path)?);
        let ancestor = &origin.ancestor;
        if database::names_a_companion(worker, &source)? {
            return Ok(false);
        }
        // Every method keeps a file's mtime, so only what was written to needs reading.
        let is_original = worker.stat(&key)?.is_some_and(|stat| {
            (Kind::of(&stat), stat.size, stat.mtime)
                == (ancestor.state.kind, ancestor.state.size, ancestor.stamp.mtime)
        });
        if is_original && !database::may_have_state(&ancestor.state) {
            return Ok(false);
        }
        let Some(own) = database::look(worker, &source)? else { return Ok(false) };
        Ok(database::look(worker, &key)?.is_none_or(|base| base.state.digest != own.state.digest))
    }
}

impl Step {
    /// Whether the base gets other content than the fork has.
    fn is_merged(&self) -> bool {
        let committed = self.outcome.as_ref().ok().and_then(|item| item.after.as_ref());
        committed
            .zip(self.fork.as_ref())
            .is_some_and(|(new, own)| new.state.digest != own.state.digest)
    }
}
