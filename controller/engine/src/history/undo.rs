//! Reversing a commit, by a commit.

use std::collections::{BTreeMap, BTreeSet};

use super::exempt::Exempt;
use super::last_commit;
use crate::commit::changeset::{
    Changeset, Content, Item, Refusal, Request, Rules, Special, Target,
};
use crate::commit::{Attempts, BusyPolicy, CommitOptions, CommitReport, merge_meta};
use crate::database;
use crate::error::{Busy, BusyReason, ConflictReason, Error, Problem, Result};
use crate::file::state::{Kind, ObservedFile, State};
use crate::fork::tree::is_vcs_cache;
use crate::git::Update;
use crate::key::Key;
use crate::notice::{Notice, NoticeKind};
use crate::store::Store;
use crate::store::layout::OperationId;
use crate::store::record::{Action, CommitKind, CommitRecord, CommitState, Entry, Purpose};
use crate::store::staging::in_fork;
use crate::store::workers::Worker;

/// What a commit did to one path. A change of type took it two entries.
struct Reversal {
    target: Key,
    /// What was there, and the staging file that has it now.
    before: Option<(ObservedFile, Key)>,
    after: Option<State>,
    git: Option<Update>,
    /// The files of its database that the commit changed too, by their names.
    members: Vec<Key>,
}

fn reversals(operation_id: OperationId, entries: Vec<Entry>) -> Vec<Reversal> {
    let mut by_path = BTreeMap::new();
    for (index, Entry { target, action, staging_dir, .. }) in
        entries.into_iter().enumerate().filter(|it| it.1.action.changes_anything())
    {
        let before = action.before().map(|seen| {
            (seen.clone(), in_fork(operation_id.staging_file(index, &target), staging_dir.as_ref()))
        });
        let reversal = by_path.entry(target.clone()).or_insert(Reversal {
            target,
            before: None,
            after: None,
            git: None,
            members: Vec::new(),
        });
        reversal.before = reversal.before.take().or(before);
        reversal.after = reversal.after.take().or(action.after().cloned());
        if let Action::Git(update, _) = action {
            reversal.git = Some(update.reversed());
        }
    }
    let companions: Vec<_> =
        by_path.keys().filter(|it| database::database_of(it).is_some()).cloned().collect();
    for companion in companions {
        let mut members = database::members_of(&companion).to_vec();
        members.retain(|member| by_path.contains_key(member));
        for member in &members {
            by_path
                .entry(member.clone())
                .and_modify(|it: &mut Reversal| it.members = members.clone());
        }
    }
    by_path.into_values().collect()
}

pub fn undo(
    store: &Store,
    id: Option<u64>,
    options: &CommitOptions,
    busy_policy: BusyPolicy,
) -> Result<CommitReport> {
    let commit = id.map_or_else(|| last_commit::find(store), |id| find(store, id))?;
    let entries = store.db.read(|tables| tables.entries(commit.id))?;
    // Refs move after the commit's end, and would do so after its undo.
    if let Some(git) = entries.iter().find(|entry| matches!(entry.action, Action::Git(..)))
        && store.resolver().exists(&commit.operation_id.marker())?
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
    let reversals = reversals(commit.operation_id, entries);
    let purpose =
        Purpose { kind: CommitKind::Undo, name: None, keeps_forks: false, undoes: Some(commit.id) };
    let targets = reversals.iter().map(|it| &it.target);
    let mut attempts = Attempts::new(store, &purpose, &options, busy_policy, targets)?;
    (attempts.rules.trees, attempts.owners) = (trees, [commit.operation_id].into());
    let mut left = Exempt::new(store, reversals.iter().map(|it| &it.target), &commit)?;
    let report = attempts.retry_while_busy(|rules, _| plan(store, &reversals, rules, &mut left))?;
    left.announce(store);
    Ok(report)
}

/// Plans the reversals that are not `left`, and leaves the build output that stands in their way.
fn plan(
    store: &Store,
    reversals: &[Reversal],
    rules: &Rules,
    left: &mut Exempt,
) -> Result<Changeset, Refusal> {
    let added = reversals.iter().filter(|it| it.before.is_none());
    let added: BTreeSet<_> = added.map(|it| &it.target).collect();
    let is_left = |it: &Reversal, left: &Exempt| {
        left.has(&it.target) || it.members.iter().any(|member| left.has(member))
    };
    // Each round leaves out more paths, of which there are only so many.
    loop {
        let requests: Vec<_> = reversals.iter().filter(|it| !is_left(it, left)).collect();
        let refusal = match Changeset::plan(store, &requests, rules) {
            Err(refusal) if rules.trees => refusal,
            outcome => return outcome,
        };
        let mut more = left.clone();
        if !more.add(store, &refusal, |path| added.contains(path))?
            // A commit of nothing but ignored paths is what the caller wants undone.
            || reversals.iter().all(|it| is_left(it, &more))
        {
            return Err(refusal);
        }
        *left = more;
    }
}

fn find(store: &Store, id: u64) -> Result<CommitRecord> {
    let found = store.db.read(|tables| tables.commit(id))?;
    let message = match found.filter(|it| it.state == CommitState::Done && it.changes > 0) {
        Some(CommitRecord { undone_by: Some(undo), .. }) => {
            format!("commit {id} was already undone, by commit {undo}")
        }
        Some(commit) => return Ok(commit),
        None => format!("there is no commit {id} to undo within the undo window"),
    };
    Err(Error::NotFound(Problem::new(message).with_hint("`forkfs log` lists the commits")))
}

impl Request for Reversal {
    fn target(&self) -> &Key {
        &self.target
    }

    fn plan(&self, worker: &Worker, rules: &Rules) -> Result<Item, Refusal> {
        if let Some(update) = self.git.clone() {
            let special =
                Some(Box::new(Special::Git { update: update.into(), from: None, note: None }));
            return Ok(Item { special, ..Item::unchanged(&self.target) });
        }
        let target = Target::look(worker, &self.target, None, true, rules)?;
        let after = self.after.as_ref();
        self.refuse_if_changed(worker, &target, rules)?;
        let Some((before, staging_file)) = &self.before else {
            return target.change_to(worker, None, rules);
        };
        let meta = match target
            .state()
            .zip(after)
            .filter(|(now, after)| [now.kind, after.kind] == [before.state.kind; 2])
        {
            Some((now, after)) => merge_meta(
                &after.meta,
                &now.meta,
                &before.state.meta,
                rules.overwrites(&self.target),
            )
            .ok_or_else(|| target.conflict(worker, ConflictReason::Metadata))?,
            None => before.state.meta.clone(),
        };
        let kept = if before.state.kind == Kind::Directory {
            before.clone()
        } else {
            self.displaced(worker, staging_file)?
        };
        let mut item = target.change_to(
            worker,
            Some(Content::of_file(staging_file, &kept, State { meta, ..kept.state })),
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
    /// A path must be as the commit left it, or already as it was before.
    fn refuse_if_changed(
        &self,
        worker: &Worker,
        target: &Target,
        rules: &Rules,
    ) -> Result<(), Refusal> {
        let digest = |state: Option<&State>| state.map(|state| state.digest);
        let expected =
            [digest(self.after.as_ref()), digest(self.before.as_ref().map(|it| &it.0.state))];
        let owner = database::database_of(&self.target);
        let has_database = owner.as_ref().is_some_and(|owner| self.members.contains(owner));
        if expected.contains(&digest(target.state()))
            || is_vcs_cache(&self.target)
            || has_database
                && database::is_shared_memory(&self.target)
                && database::names_a_companion(worker, &self.target)?
        {
            return Ok(());
        }
        // The database's file is as it was left, so the change is in a log. A log that the commit
        // changed has a reversal of its own, which checks it.
        if let Some(file) = target.without_logs.as_ref()
            && expected.contains(&Some(file.state.digest))
        {
            let mut logs = database::written_logs(worker, &self.target)?;
            logs.retain(|log| !self.members.contains(log) && !rules.overwrites(log));
            let newer =
                logs.first().map(|log| Refusal::conflict(worker, log, ConflictReason::Created));
            return newer.map_or(Ok(()), Err);
        }
        // A log can't be put back over a database that is not put back with it.
        let is_lone_log = match &owner {
            Some(_) if !has_database => database::names_a_companion(worker, &self.target)?,
            _ => false,
        };
        // A log that is overwritten has been checkpointed into its database by now.
        let logs = database::logs_of(&self.target);
        if [&self.target].into_iter().chain(&logs).any(|it| rules.overwrites(it)) && !is_lone_log {
            return Ok(());
        }
        let reason =
            if self.after.is_some() { ConflictReason::Changed } else { ConflictReason::Created };
        Err(target.conflict(worker, reason))
    }

    fn displaced(&self, worker: &Worker, staging_file: &Key) -> Result<ObservedFile> {
        worker.look_any(staging_file, None)?.ok_or_else(|| {
            let predicate = "can't be put back: that version was purged, or has expired";
            let hint =
                "`forkfs restore` works on single files, and `forkfs undo ID` on earlier commits";
            Error::NotFound(Problem::about(&worker.path(&self.target), predicate).with_hint(hint))
        })
    }
}
