//! What `--overwrite` does to directories that stand in the fork's way.

use std::collections::{BTreeMap, BTreeSet, HashSet};

use super::{Planner, Step};
use crate::commit::overwrite::overwritten;
use crate::error::Result;
use crate::file::state::Kind;
use crate::fork::tree::TreePath;
use crate::globs::Globs;
use crate::key::Key;
use crate::store::Store;
use crate::store::layout::STORE_NAME;
use crate::store::workers::Worker;

impl Planner<'_> {
    /// Empties the directories that the fork deleted, and makes again those that the base deleted
    /// and the fork still uses.
    pub(super) fn clear_the_way(
        &self,
        store: &Store,
        steps: &BTreeMap<TreePath, Step>,
    ) -> Result<Vec<(TreePath, Step)>> {
        let forks = store.db.read(|tables| tables.forks_outside())?;
        let exclude = Globs::new(&self.scan.manifest.header.exclude)?;
        store.on_worker(|worker| {
            let mut more = BTreeSet::new();
            for (path, step) in steps {
                let Ok(item) = &step.outcome else { continue };
                if item.removes_dir() && self.rules.overwrites(&item.target) {
                    more.extend(self.forkable_beneath(worker, &item.target, &exclude, &forks)?);
                }
                let needs_dirs = item.after.is_some() && self.rules.overwrites(&item.target);
                for above in path.ancestors().skip(1).filter(|_| needs_dirs) {
                    if more.contains(&above)
                        || worker.stat_dir(&self.tree.target.down(&above))?.is_some()
                    {
                        break;
                    }
                    more.insert(above);
                }
            }
            more.into_iter()
                .filter(|path| !steps.contains_key(path))
                .map(|path| self.impose_and_name(worker, &path).map(|step| (path, step)))
                .collect()
        })
    }

    fn impose_and_name(&self, worker: &Worker, path: &TreePath) -> Result<Step> {
        let mut step = self.impose(worker, path)?;
        if let Ok(item) = &mut step.outcome
            && item.before.as_ref().is_some_and(|seen| seen.state.kind != Kind::Directory)
        {
            item.notices.push(overwritten(worker.path(&item.target), self.rules));
        }
        Ok(step)
    }

    /// The fork has no say in what it would have left out, so that keeps its directory in conflict.
    fn forkable_beneath(
        &self,
        worker: &Worker,
        dir: &Key,
        exclude: &Globs,
        forks: &[Key],
    ) -> Result<Vec<TreePath>> {
        let (mut spared, mut paths) = (HashSet::new(), Vec::new());
        for (key, stat) in worker.entries_beneath(dir)? {
            let path = TreePath::new(key.beneath(self.tree.target.as_bytes()).unwrap_or_default());
            if spared.contains(&key.parent())
                || key.split().1 == STORE_NAME.as_bytes()
                || stat.same_inode(&self.rules.mount)
                || Kind::of(&stat) == Kind::Special
                || exclude.matches(&path, stat.is_dir())
                || forks.contains(&key)
            {
                spared.insert(key);
            } else {
                paths.push(path);
            }
        }
        Ok(paths)
    }
}
