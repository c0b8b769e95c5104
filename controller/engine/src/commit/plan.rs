//! Planning the commit of one fork: ancestor, base and fork, compared three ways.

use super::changeset::{Content, Item, Refusal, Request, Rules, Source, Target};
use super::merge::{merge_meta, merge_text};
use crate::config::CommitMode;
use crate::database;
use crate::error::{BusyReason, ConflictReason, Error, Problem, Result};
use crate::file::content::{self, Digest, LARGEST_TEXT};
use crate::file::meta::Meta;
use crate::file::state::{Kind, ObservedFile, State};
use crate::fork::ancestor;
use crate::fork::edit::Edit;
use crate::fork::select::Selected;
use crate::key::Key;
use crate::notice::{Notice, NoticeKind};
use crate::store::record::{Consumed, ForkRecord};
use crate::store::workers::{Found, Worker};

impl Request for Selected {
    fn target(&self) -> &Key {
        &self.target
    }

    fn fork(&self) -> Option<&ForkRecord> {
        Some(&self.fork)
    }

    fn plan(&self, worker: &Worker, rules: &Rules) -> Result<Item, Refusal> {
        let (edit, held) = self.read_fork(worker, rules)?;
        let mut item = match edit.is_untouched(&self.fork.origin) {
            false => self.plan_edit(worker, &edit, rules)?,
            true if rules.alone && !rules.options.merge && !self.fork.origin.merged => {
                self.plan_backup(worker, &edit, rules)?
            }
            true if rules.orphans.contains(&self.fork.file) => {
                self.plan_inherited(worker, &edit, rules)?
            }
            true => Item::unchanged(&self.target),
        };
        item = note_ignored_mode(worker, item, &edit);
        item.notices.extend(held.then(|| forced_fork(worker, &self.target)));
        Ok(Item { fork: Some(self.consumed(edit)), ..item })
    }
}

impl Selected {
    fn consumed(&self, edit: Edit) -> Consumed {
        let ForkRecord { base, file, pack, .. } = &self.fork;
        Consumed { base: base.clone(), file: file.clone(), pack: *pack, seen: edit.seen }
    }

    /// Also says whether it is in use, which only force mode lets pass.
    fn read_fork(&self, worker: &Worker, rules: &Rules) -> Result<(Edit, bool), Refusal> {
        let file = &self.fork.file;
        let mut probed = worker.probe(file)?;
        // What is retired, or becomes the next ancestor, is then the whole database.
        if matches!(&probed.found, Found::File(open) if database::may_have_size(open.stat.size))
            && !rules.options.dry_run
            && database::may_have_companions(worker, file)?
        {
            drop(probed);
            database::checkpoint(worker, file)?;
            probed = worker.probe(file)?;
        }
        let predicate = match &probed.found {
            Found::File(open) if !probed.in_use() || rules.forced => {
                return Ok((Edit::of(worker, &self.fork, open)?, probed.in_use()));
            }
            Found::File(_) | Found::Busy => {
                return Err(Refusal::busy(&self.target, file, BusyReason::Held));
            }
            Found::Other(stat) => {
                format!("is {}, and the fork of a file must be a file", stat.kind_name())
            }
            Found::Nothing => "is missing, and a file's fork can't delete its base".to_owned(),
        };
        let problem = Problem::about(&worker.path(file), predicate);
        Err(Error::Unsupported(problem.with_hint("put a file there, or reset or discard the fork"))
            .into())
    }

    /// "Fork as a backup, edit the base, commit to roll back."
    fn plan_backup(&self, worker: &Worker, edit: &Edit, rules: &Rules) -> Result<Item, Refusal> {
        let ancestor = &self.fork.origin.ancestor;
        let target = Target::look(worker, &self.target, Some(ancestor), false, rules)?;
        if target.state().is_some_and(|now| now.looks_like(&ancestor.state)) {
            return Ok(Item::unchanged(&self.target));
        }
        if rules.mode == CommitMode::Agent && !rules.overwrites(&self.target) {
            return Err(target.conflict(worker, ConflictReason::ChangedUnderUntouchedFork));
        }
        let content = Content::of_file(&self.fork.file, &edit.seen, edit.state.clone());
        let mut item = target.change_to(worker, Some(content), rules)?;
        let predicate = "is back as it was when it was forked; `forkfs undo` reverses that";
        item.notices.push(Notice::about(
            NoticeKind::Restored,
            worker.path(&self.target),
            predicate,
        ));
        Ok(item)
    }

    /// An untouched fork whose parent was discarded may have the only copy of that parent's edit.
    fn plan_inherited(&self, worker: &Worker, edit: &Edit, rules: &Rules) -> Result<Item, Refusal> {
        let target = Target::look(worker, &self.target, None, false, rules)?;
        if target.state().is_some_and(|now| now.digest == edit.state.digest) {
            return Ok(Item::unchanged(&self.target));
        } else if !rules.overwrites(&self.target) {
            return Err(target.conflict(worker, ConflictReason::ParentDiscarded));
        }
        let content = Content::of_file(&self.fork.file, &edit.seen, edit.state.clone());
        target.change_to(worker, Some(content), rules)
    }

    fn plan_edit(&self, worker: &Worker, edit: &Edit, rules: &Rules) -> Result<Item, Refusal> {
        let (ancestor, read_ancestor) =
            (&self.fork.origin.ancestor, &|| ancestor::read(worker, self));
        let target = Target::look(worker, &self.target, Some(ancestor), true, rules)?;
        Sides { ancestor, edit, source: &self.fork.file, read_ancestor }.plan(worker, target, rules)
    }
}

pub fn forced_fork(worker: &Worker, target: &Key) -> Notice {
    let predicate = "had its fork in use; what is written there now becomes a late version";
    Notice::about(NoticeKind::Forced, worker.path(target), predicate)
}

pub fn note_ignored_mode(worker: &Worker, mut item: Item, edit: &Edit) -> Item {
    if edit.mode_ignored {
        let (kept, found) = (edit.state.meta.mode, edit.seen.state.meta.mode);
        let predicate = format!(
            "has mode {kept:04o}: the fork's {found:04o} looks like a side effect of saving it; chmod the file if it was meant"
        );
        item.notices.push(Notice::about(
            NoticeKind::Metadata,
            worker.path(&item.target),
            predicate,
        ));
    }
    item
}

/// A file that was edited in a fork.
pub struct Sides<'a> {
    pub ancestor: &'a ObservedFile,
    pub edit: &'a Edit,
    /// The fork's file.
    pub source: &'a Key,
    pub read_ancestor: &'a dyn Fn() -> Result<Option<Vec<u8>>>,
}

impl Sides<'_> {
    pub fn plan(&self, worker: &Worker, target: Target, rules: &Rules) -> Result<Item, Refusal> {
        let (Self { ancestor, edit, .. }, options) = (self, rules.options);
        let overwrite = rules.overwrites(target.key);
        let forks = |meta| Content::of_file(self.source, &edit.seen, State { meta, ..edit.state });
        let Some(base) = &target.seen else {
            if !overwrite {
                return Err(target.conflict(worker, ConflictReason::Deleted));
            }
            return target.change_to(worker, Some(forks(edit.state.meta.clone())), rules);
        };
        let meta = merge_meta(&ancestor.state.meta, &base.state.meta, &edit.state.meta, overwrite)
            .ok_or_else(|| target.conflict(worker, ConflictReason::Metadata))?;
        let content = if [ancestor.state.digest, edit.state.digest].contains(&base.state.digest) {
            forks(meta)
        } else if options.merge
            && let Some(merged) = self.merge(worker, target.key, base, &meta, rules)?
        {
            merged
        } else if overwrite {
            forks(meta)
        } else {
            let reason =
                if options.merge { ConflictReason::Unmergeable } else { ConflictReason::Changed };
            return Err(target.conflict(worker, reason));
        };
        target.change_to(worker, Some(content), rules)
    }

    fn merge(
        &self,
        worker: &Worker,
        target: &Key,
        base: &ObservedFile,
        meta: &Meta,
        rules: &Rules,
    ) -> Result<Option<Content>, Refusal> {
        let (ancestor, edit, meta) = (&self.ancestor.state, self.edit, meta.clone());
        if edit.state.digest == ancestor.digest {
            return Ok(Some(Content::of_file(target, base, State { meta, ..base.state })));
        }
        if [ancestor, &base.state, &edit.state].iter().any(|state| state.size > LARGEST_TEXT)
            || database::may_have_state(&base.state) && database::is_database(worker, target)?
            || edit.state.digest != edit.seen.state.digest
        {
            return Ok(None);
        }
        let original = match (self.read_ancestor)()? {
            Some(original) => original,
            None if rules.overwrites(target) => return Ok(None),
            None => return Err(Refusal::conflict(worker, target, ConflictReason::NoAncestor)),
        };
        let ours = self.read_as_seen(worker, target, target, &base.state)?;
        let theirs = self.read_as_seen(worker, target, self.source, &edit.state)?;
        Ok(merge_text(&original, &ours, &theirs).map(|bytes| Content {
            state: State {
                kind: Kind::File,
                size: bytes.len() as u64,
                digest: Digest::of_bytes(&bytes),
                meta,
            },
            source: Source::Bytes(bytes),
            order: edit.seen.stamp.mtime,
            dated: None,
        }))
    }

    fn read_as_seen(
        &self,
        worker: &Worker,
        target: &Key,
        key: &Key,
        state: &State,
    ) -> Result<Vec<u8>, Refusal> {
        let bytes = worker.open(key)?.map(|open| content::read(&open.file, 0..state.size));
        let bytes = bytes.transpose().map_err(worker.cannot("read", key))?;
        let bytes = bytes.filter(|bytes| Digest::of_bytes(bytes) == state.digest);
        bytes.ok_or_else(|| Refusal::busy(target, key, BusyReason::Changing))
    }
}

/// A fork that is to go only if it is untouched. One that is not counts as busy.
pub struct Idle(pub Selected);

impl Request for Idle {
    fn target(&self) -> &Key {
        &self.0.target
    }

    fn fork(&self) -> Option<&ForkRecord> {
        Some(&self.0.fork)
    }

    fn plan(&self, worker: &Worker, rules: &Rules) -> Result<Item, Refusal> {
        let Selected { fork, target, .. } = &self.0;
        let (edit, _) = self.0.read_fork(worker, rules)?;
        if !edit.is_untouched(&fork.origin) {
            return Err(Refusal::busy(target, &fork.file, BusyReason::Changing));
        }
        Ok(Item { fork: Some(self.0.consumed(edit)), ..Item::unchanged(target) })
    }
}
