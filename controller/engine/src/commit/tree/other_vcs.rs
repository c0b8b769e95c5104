//! The directories of other version control systems, such as `.jj` and `.hg`.
//!
//! Their files refer to one another and to the work tree, and forkfs can't merge them. So each is one
//! thing: the base gets all of the fork's or none, and a change on both sides is a conflict.

use std::collections::{BTreeMap, BTreeSet};

use super::{Planner, Step, is_within};
use crate::commit::changeset::Refusal;
use crate::error::{ConflictReason, Result};
use crate::fork::tree::manifest::Scope;
use crate::fork::tree::walk::walk;
use crate::fork::tree::{TreePath, is_vcs_cache, vcs_dir_of};
use crate::git;
use crate::notice::Phase;
use crate::store::Store;

impl Planner<'_> {
    /// Where the base has changed such a directory too, replaces the steps in it by one conflict; or,
    /// to overwrite it, by steps that leave the base with exactly the fork's.
    ///
    /// Returns the git work trees whose `.jj` goes to the base. That names git's refs, so those must go
    /// exactly as they are.
    pub(super) fn guard_other_vcs(
        &self,
        store: &Store,
        steps: &mut BTreeMap<TreePath, Step>,
    ) -> Result<BTreeSet<TreePath>> {
        // Where both sides have refreshed a cache, the base's will do.
        let is_work = |path: &&TreePath| !is_vcs_cache(path);
        steps.retain(|path, step| {
            step.outcome.is_ok() || !is_vcs_cache(path) || path.split().1 == b"dirstate"
        });
        let dirs = Vec::from_iter(
            steps.keys().filter(is_work).filter_map(vcs_dir_of).collect::<BTreeSet<_>>(),
        );
        let mut contested = self.scan.changed_in_base(store, &self.tree.target, &dirs, true)?;
        let is_colocated = |dir: &&TreePath| {
            dir.split().1 == b".jj" && self.scan.repositories.contains(&dir.parent())
        };
        let (mut mirrored, mut moved) = (BTreeSet::new(), BTreeSet::new());
        for dir in dirs.iter().filter(is_colocated) {
            let roots = [&self.tree.target, self.scan.work_tree(store)?];
            let [base, fork] = roots.map(|root| store.layout.path(&root.down(&dir.parent())));
            moved.extend((!git::can_mirror(&base, &fork)?).then(|| dir.clone()));
            mirrored.insert(dir.parent());
        }
        contested.extend(moved.iter().cloned());
        for dir in contested {
            let key = self.tree.target.down(&dir);
            let removed = steps.extract_if(.., |path, _| is_within(path, &dir));
            let mut paths: BTreeSet<_> = removed.map(|(path, _)| path).collect();
            // Over refs that have moved, jj would abandon the fork's commits.
            if !self.rules.overwrites(&key) || moved.contains(&dir) {
                let conflict =
                    Refusal::conflict(&store.resolver(), &key, ConflictReason::Repository);
                steps.insert(dir, Step { fork: None, outcome: Err(conflict) });
                continue;
            }
            let made = self.scan.manifest.sift(store, &Scope::beneath([dir.clone()]), |_| true)?;
            paths.extend(made.into_iter().map(|line| line.path));
            paths.extend(walk(store, &key, |_| true, |_| true)?.iter().map(|it| dir.down(&it.0)));
            paths.insert(dir);
            let paths = Vec::from_iter(paths);
            let imposed =
                store.each(Phase::Compare, &paths, |worker, _, it| self.impose(worker, it))?;
            steps.extend(paths.into_iter().zip(imposed));
        }
        Ok(mirrored)
    }
}
