//! Which paths `--overwrite` replaces: those in conflict, and no others.
//!
//! A commit first plans without it, and then again with the fork winning at each path that was in
//! conflict. Every refusal is also noted in the store. If a path is in conflict that the refusals
//! did not list, say because another fork has landed since, the caller has not seen it, and is refused
//! again. With no earlier refusal, the caller has asked for whatever is in the way.

use std::collections::BTreeSet;
use std::os::unix::fs::FileExt;

use super::changeset::Rules;
use crate::error::{Conflict, ConflictReason, Error, Result};
use crate::file::content;
use crate::key::Key;
use crate::notice::{Notice, NoticeKind, Phase};
use crate::store::Store;
use crate::store::layout::OperationId;
use crate::sys::dir::Dir;

/// Winning one conflict can uncover another, as can a base that keeps changing.
const MOST_ROUNDS: usize = 8;

/// The conflicts of one commit or undo.
pub struct Conflicts<'s> {
    store: &'s Store,
    /// The files with the paths that refusals have listed, each ended by a NUL.
    lists: Vec<Key>,
    won: Vec<Conflict>,
    rounds: usize,
}

impl<'s> Conflicts<'s> {
    /// `owners` are the operations that made the forks, or the commit that is undone. Each has a list.
    pub fn new(store: &'s Store, owners: &BTreeSet<OperationId>) -> Self {
        Self {
            store,
            lists: owners.iter().map(|operation_id| operation_id.refusals()).collect(),
            won: Vec::new(),
            rounds: 0,
        }
    }

    /// Lets the next plan win `conflicts`, or returns the refusal.
    pub fn overwrite_or_refuse(
        &mut self,
        mut conflicts: Vec<Conflict>,
        rules: &mut Rules,
    ) -> Result<()> {
        let key = |conflict: &Conflict| self.store.layout.key(&conflict.path);
        let are_all_known = conflicts.iter().all(|it| rules.overwrites(&key(it)));
        if !rules.options.overwrite || are_all_known || self.rounds == MOST_ROUNDS {
            return Err(self.refuse(conflicts));
        }
        if let Some(listed) = self.read()?
            && let Some(unlisted) = conflicts.iter().find(|it| !listed.contains(&key(it)))
        {
            let predicate = "is in conflict too, and the last refusal did not list it; \
                             to overwrite all that is listed here, run this again";
            self.store.post(Notice::about(
                NoticeKind::NotOverwritten,
                unlisted.path.clone(),
                predicate,
            ));
            conflicts.splice(..0, std::mem::take(&mut self.won));
            return Err(self.refuse(conflicts));
        }
        self.won.extend(conflicts.into_iter().filter(|it| rules.overwritten.insert(key(it))));
        self.rounds += 1;
        Ok(())
    }

    pub fn refuse(&self, conflicts: Vec<Conflict>) -> Error {
        if !self.store.is_read_only() {
            self.store.warn_on_error(self.note(&conflicts));
        }
        Error::Conflict(conflicts)
    }

    /// Names what a commit that went through has overwritten. `skipped` was left because it is busy.
    pub fn end(self, rules: &Rules, skipped: &BTreeSet<Key>) {
        let is_reported = |it: &&Conflict| {
            it.reason != ConflictReason::ChangedUnderUntouchedFork
                && !skipped.contains(&self.store.layout.key(&it.path))
        };
        for conflict in self.won.iter().filter(is_reported) {
            self.store.post(overwritten(conflict.path.clone(), rules));
        }
        if !self.won.is_empty() && !rules.options.dry_run {
            self.store.warn_on_error(
                self.lists.iter().try_for_each(|it| self.store.resolver().remove(it)),
            );
        }
    }

    /// `None` if there has been no refusal.
    fn read(&self) -> Result<Option<BTreeSet<Key>>> {
        let lists = self.store.spread(None::<Phase>, &self.lists, |worker, _, lists| {
            let read = |key: &Key| {
                let bytes =
                    worker.open(key)?.map(|open| content::read(&open.file, 0..open.stat.size));
                Ok(bytes.transpose().map_err(worker.cannot("read", key))?.unwrap_or_default())
            };
            lists.iter().map(read).collect::<Result<Vec<_>>>()
        })?;
        let bytes = lists.concat();
        let paths = bytes.strip_suffix(&[0]).map(|paths| paths.split(|&byte| byte == 0));
        Ok(paths.map(|paths| paths.map(Key::new).collect()))
    }

    fn note(&self, conflicts: &[Conflict]) -> Result<()> {
        let (resolver, mut paths) = (self.store.resolver(), self.read()?.unwrap_or_default());
        paths.extend(conflicts.iter().map(|conflict| self.store.layout.key(&conflict.path)));
        let bytes: Vec<_> =
            paths.iter().flat_map(|path| [path.as_bytes(), &[0]].concat()).collect();
        let Some((first, others)) = self.lists.split_first() else { return Ok(()) };
        self.lists.iter().try_for_each(|list| resolver.remove(list))?;
        let written = resolver
            .create(first)?
            .write_all_at(&bytes, 0)
            .map_err(resolver.cannot("write", first));
        // On a full disk, a list that can never be completed would refuse every overwrite.
        written.or_else(|error| resolver.remove(first).and(Err(error)))?;
        others.iter().try_for_each(|list| {
            resolver.between(first, list, Dir::link).map_err(resolver.cannot("make", list))
        })
    }
}

pub fn overwritten(path: std::path::PathBuf, rules: &Rules) -> Notice {
    let predicate = match rules.options.dry_run {
        true => "would be overwritten",
        false => "was overwritten; what was there is a version, and `forkfs undo` puts it back",
    };
    Notice::about(NoticeKind::Overwritten, path, predicate)
}
