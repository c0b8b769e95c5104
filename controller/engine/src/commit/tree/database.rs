//! SQLite databases in a tree's commit.

use std::collections::BTreeSet;

use super::{Planner, Step};
use crate::commit::changeset::{Item, Refusal};
use crate::error::{ConflictReason, Result};
use crate::file::state::State;
use crate::fork::tree::{Relative, sqlite};
use crate::store::crew::Worker;

impl Planner<'_> {
    /// A database and its companions go in together or not at all. So if one of them changed in the
    /// fork, the others may be neither changed nor in use in the base.
    pub(super) fn databases<'p>(
        &self,
        worker: &Worker,
        changed: impl Iterator<Item = &'p Relative> + Clone,
    ) -> Result<Vec<(Relative, Step)>> {
        let mut units = BTreeSet::new();
        for path in changed.clone() {
            let unit = sqlite::database_of(path);
            let beside = |suffix| worker.exists(&self.tree.target.down(path).with_suffix(suffix));
            if unit.is_some() || beside("-wal")? || beside("-journal")? {
                let unit = unit.unwrap_or_else(|| path.clone());
                if sqlite::is_database(worker, &self.scan.source(worker, &unit)?)?
                    || sqlite::is_database(worker, &self.tree.target.down(&unit))?
                {
                    units.insert(unit);
                }
            }
        }
        let members = units.iter().flat_map(|unit| {
            sqlite::COMPANIONS.iter().map(|suffix| unit.with_suffix(suffix)).chain([unit.clone()])
        });
        let mut steps = Vec::new();
        for path in members {
            let scratch = path.as_bytes().ends_with(sqlite::SHARED_MEMORY.as_bytes());
            if !scratch && changed.clone().any(|it| *it == path) {
                continue;
            }
            let mut step = self.impose(worker, &path)?;
            // The fork's side is untouched, so a difference is the base's. An empty log is none.
            let digest = |state: &State| Some(state.digest).filter(|_| state.size > 0);
            let differs = |item: &Item| {
                item.before.as_ref().and_then(|it| digest(&it.state))
                    != item.after.as_ref().and_then(|it| digest(&it.state))
            };
            if !scratch && !self.rules.options.overwrite && step.outcome.as_ref().is_ok_and(differs)
            {
                step.outcome = Err(Refusal::conflict(
                    worker,
                    &self.tree.target.down(&path),
                    ConflictReason::Changed,
                ));
            }
            steps.push((path, step));
        }
        Ok(steps)
    }
}
