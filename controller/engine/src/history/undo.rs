//! Reversing a commit, by a commit.

use std::collections::BTreeMap;

use crate::commit::changeset::{Content, Item, Refusal, Request, Rules, Special, Target};
use crate::commit::{self, CommitOptions, CommitReport, Patience, merge_meta};
use crate::error::{Busy, BusyReason, ConflictReason, Error, Problem, Result};
use crate::file::state::{Kind, Seen, State};
use crate::fork::tree::sqlite;
use crate::git::Update;
use crate::notice::{Notice, NoticeKind};
use crate::store::Store;
use crate::store::crew::Worker;
use crate::store::key::Key;
use crate::store::layout::Token;
use crate::store::record::{Action, CommitKind, CommitRecord, CommitState, Entry, Purpose};
use crate::store::slot::shelved;

/// What a commit did to one path. A change of type took it two entries.
struct Reversal {
    target: Key,
    /// What was there, and the slot that has it now.
    before: Option<(Seen, Key)>,
    after: Option<State>,
    git: Option<Update>,
    /// For each of [`LOGS`], whether the commit changed that companion too.
    with_logs: [bool; 2],
}

/// What SQLite would replay into a database.
const LOGS: [&str; 2] = ["-wal", "-journal"];

fn reversals(token: Token, entries: Vec<Entry>) -> Vec<Reversal> {
    let mut by_path = BTreeMap::new();
    for (index, Entry { target, action, shelf, .. }) in
        entries.into_iter().enumerate().filter(|it| it.1.action.changes_anything())
    {
        let before = action
            .before()
            .map(|seen| (seen.clone(), shelved(token.slot(index, &target), shelf.as_ref())));
        let reversal = by_path.entry(target.clone()).or_insert(Reversal {
            target,
            before: None,
            after: None,
            git: None,
            with_logs: [false; 2],
        });
        reversal.before = reversal.before.take().or(before);
        reversal.after = reversal.after.take().or(action.after().cloned());
        if let Action::Git(update, _) = action {
            reversal.git = Some(update.reversed());
        }
    }
    let has_logs = |path: &Key| LOGS.map(|suffix| by_path.contains_key(&path.with_suffix(suffix)));
    let with_logs: Vec<_> = by_path.keys().map(has_logs).collect();
    by_path
        .into_values()
        .zip(with_logs)
        .map(|(it, with_logs)| Reversal { with_logs, ..it })
        .collect()
}

pub fn undo(
    store: &Store,
    id: Option<u64>,
    options: &CommitOptions,
    patience: Patience,
) -> Result<CommitReport> {
    let commit = find(store, id)?;
    let entries = store.db.read(|tables| tables.entries(commit.id))?;
    // Refs move after the commit's end, and would do so after its undo.
    if let Some(git) = entries.iter().find(|entry| matches!(entry.action, Action::Git(..)))
        && store.site().exists(&commit.token.marker())?
    {
        let path = store.layout.path(&git.target);
        return Err(store.refuse(vec![Busy::new(path, BusyReason::Claimed)]));
    }
    // What was rewritten in place has links or a mount that an exchange would leave behind.
    let rewritten = entries.iter().any(|entry| matches!(entry.action, Action::Rewrite { .. }));
    let in_place = options.in_place || rewritten;
    // An undo is logged as the reversal of a whole commit, so it skips nothing.
    let options = CommitOptions { in_place, skip_busy: false, ..options.clone() };
    let of_a_tree = |entry: &Entry| {
        let states =
            entry.action.before().map(|seen| &seen.state).into_iter().chain(entry.action.after());
        states.into_iter().any(|state| state.kind != Kind::File)
            || matches!(entry.action, Action::Tree(_) | Action::Git(..))
    };
    let trees = entries.iter().any(of_a_tree);
    let reversals = reversals(commit.token, entries);
    let purpose =
        Purpose { kind: CommitKind::Undo, name: None, keeps_forks: false, undoes: Some(commit.id) };
    commit::run(store, &purpose, &reversals, &options, patience, trees)
}

fn find(store: &Store, id: Option<u64>) -> Result<CommitRecord> {
    let found = store
        .db
        .read(|tables| id.map_or_else(|| tables.newest_to_undo(), |id| tables.commit(id)))?;
    let found = found.filter(|commit| commit.state == CommitState::Done && commit.changes > 0);
    let message = match (found, id) {
        (Some(CommitRecord { id, undone_by: Some(undo), .. }), _) => {
            format!("commit {id} was already undone, by commit {undo}")
        }
        (Some(commit), _) => return Ok(commit),
        (None, Some(id)) => format!("there is no commit {id} to undo within the undo window"),
        (None, None) => "there is no commit to undo".to_owned(),
    };
    Err(Error::NotFound(Problem::new(message).with_hint("`forkfs log` lists the commits")))
}

impl Request for Reversal {
    fn target(&self) -> &Key {
        &self.target
    }

    fn plan(&self, worker: &Worker, rules: &Rules) -> Result<Item, Refusal> {
        if let Some(update) = self.git.clone() {
            let special = Some(Box::new(Special::Git { update, from: None, note: None }));
            return Ok(Item { special, ..Item::unchanged(&self.target) });
        }
        let target = Target::look(worker, &self.target, None, true, rules)?;
        let (before, after) = (self.before.as_ref().map(|it| &it.0), self.after.as_ref());
        let digest = |state: Option<&State>| state.map(|state| state.digest);
        let expected = [digest(after), digest(before.map(|seen| &seen.state))];
        if !expected.contains(&digest(target.state())) && !rules.options.overwrite {
            let reason =
                if after.is_some() { ConflictReason::Changed } else { ConflictReason::Created };
            return Err(target.conflict(worker, reason));
        }
        self.refuse_newer_log(worker)?;
        let Some((before, slot)) = &self.before else {
            return target.change_to(worker, None, rules);
        };
        let meta = match target
            .state()
            .zip(after)
            .filter(|(now, after)| [now.kind, after.kind] == [before.state.kind; 2])
        {
            Some((now, after)) => {
                merge_meta(&after.meta, &now.meta, &before.state.meta, rules.options.overwrite)
                    .ok_or_else(|| target.conflict(worker, ConflictReason::Metadata))?
            }
            None => before.state.meta.clone(),
        };
        let kept = if before.state.kind == Kind::Directory {
            before.clone()
        } else {
            self.displaced(worker, slot)?
        };
        let mut item = target.change_to(
            worker,
            Some(Content::of_file(slot, &kept, State { meta, ..kept.state })),
            rules,
        )?;
        if kept.state.digest != before.state.digest {
            let predicate = "comes back with a late write, made to it after the commit";
            item.notices.push(Notice::about(
                NoticeKind::LateVersion,
                worker.path(&self.target),
                predicate,
            ));
        }
        Ok(item)
    }
}

impl Reversal {
    /// A log that was written since the commit would corrupt the database that comes back.
    fn refuse_newer_log(&self, worker: &Worker) -> Result<(), Refusal> {
        for (suffix, _) in LOGS.iter().zip(self.with_logs).filter(|(_, reversed)| !reversed) {
            let log = self.target.with_suffix(suffix);
            if worker.stat(&log)?.is_some_and(|log| log.size > 0)
                && sqlite::is_database(worker, &self.target)?
            {
                return Err(Refusal::conflict(worker, &log, ConflictReason::Created));
            }
        }
        Ok(())
    }

    fn displaced(&self, worker: &Worker, slot: &Key) -> Result<Seen> {
        worker.look_any(slot, None)?.ok_or_else(|| {
            let predicate = "can't be put back: that version was purged, or has expired";
            let hint =
                "`forkfs restore` works on single files, and `forkfs undo ID` on earlier commits";
            Error::NotFound(Problem::about(&worker.path(&self.target), predicate).with_hint(hint))
        })
    }
}
