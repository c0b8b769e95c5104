//! The directories of other version control systems, such as `.jj` and `.hg`.
//!
//! Their files refer to one another and to the work tree, and forkfs can't merge them. So each is one
//! thing: the base gets all of the fork's or none, and a change on both sides is a conflict.

use std::collections::{BTreeMap, BTreeSet};

use super::{Planner, Step, is_within};
use crate::commit::changeset::Refusal;
use crate::error::{ConflictReason, Result};
use crate::fork::tree::Relative;
use crate::fork::tree::manifest::Scope;
use crate::fork::tree::walk::walk;
use crate::notice::Phase;
use crate::store::Store;

const NAMES: [&[u8]; 5] = [b".jj", b".hg", b".sl", b".svn", b".bzr"];

/// The outermost such directory at or above `path`.
pub(super) fn vcs_dir_of(path: &Relative) -> Option<Relative> {
    let has_one = path.as_bytes().split(|&byte| byte == b'/').any(|name| NAMES.contains(&name));
    has_one.then(|| path.ancestors().filter(|it| NAMES.contains(&it.split().1)).last()).flatten()
}

impl Planner<'_> {
    /// Where the base has changed such a directory too, replaces the steps in it by one conflict; or,
    /// to overwrite it, by steps that leave the base with exactly the fork's.
    pub(super) fn guard_other_vcs(
        &self,
        store: &Store,
        steps: &mut BTreeMap<Relative, Step>,
    ) -> Result<()> {
        let dirs = Vec::from_iter(steps.keys().filter_map(vcs_dir_of).collect::<BTreeSet<_>>());
        for dir in self.scan.changed_in_base(store, &self.tree.target, &dirs, true)? {
            let key = self.tree.target.down(&dir);
            let removed = steps.extract_if(.., |path, _| is_within(path, &dir));
            let mut paths: BTreeSet<_> = removed.map(|(path, _)| path).collect();
            if !self.rules.overwrites(&key) {
                let conflict = Refusal::conflict(&store.site(), &key, ConflictReason::Repository);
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
        Ok(())
    }
}
