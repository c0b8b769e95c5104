//! Step 6: journal the end, and take the committed forks away.

use std::collections::{BTreeSet, HashSet};

use super::rollback::version;
use crate::database;
use crate::error::Result;
use crate::fault::Step;
use crate::file::state::{Kind, ObservedFile, StatSignature, State};
use crate::fork::ancestor;
use crate::fork::create::publish_pack;
use crate::fork::select::Selected;
use crate::git;
use crate::key::Key;
use crate::notice::{Notice, NoticeKind, Phase};
use crate::store::Store;
use crate::store::db::{Durability, Sql, Tables};
use crate::store::layout::{OperationId, REGISTRY, WORK};
use crate::store::operation::Operation;
use crate::store::record::{
    Action, CommitRecord, CommitState, Consumed, Entry, ForkRecord, Retention, Retired, TreeEnd,
    VersionInFork, VersionRecord,
};
use crate::store::resolver::PathResolver;
use crate::store::staging::retired_fork;
use crate::sys::dir::Dir;
use crate::sys::{Errno, stat, unless};

/// Makes both ends of every rename durable.
pub fn flush_dirs(
    store: &Store,
    step: Step,
    operation_id: OperationId,
    entries: &[Entry],
) -> Result<()> {
    let renamed = |entry: &Entry| entry.action.moves_a_file() || entry.action.is_on_directory();
    let renames = entries.iter().enumerate().filter(|(_, entry)| renamed(entry));
    let mut dirs = BTreeSet::new();
    for (index, entry) in renames {
        dirs.extend([
            entry.target.parent(),
            entry.staging_dir.clone().unwrap_or_else(|| operation_id.shard(index)),
        ]);
        dirs.extend(entry.action.is_on_directory().then(|| entry.target.clone()));
    }
    store.flush(step, &[], &dirs)
}

/// What became of a commit's forks.
#[derive(Default)]
pub struct Ended {
    /// The entries whose forks are no longer in the registry.
    pub retired: Vec<usize>,
    /// The forks that stay, with what was committed as their ancestor.
    rebased: Vec<Selected>,
}

pub fn record_end(store: &Store, commit: &CommitRecord, entries: &[Entry]) -> Result<Ended> {
    let edited =
        if commit.purpose.keeps_forks { HashSet::new() } else { edited_forks(store, entries)? };
    // The staging files tell recovery that the renames were all made, so this record can wait for
    // the next flush. Rewrites and directories leave no such evidence, and git must not be updated
    // twice.
    let unproven = has_git(entries) || entries.iter().any(|it| it.action.leaves_no_evidence());
    let durability = if unproven { Durability::Now } else { Durability::Eventually };
    Step::Finish.pass().map_err(store.resolver().cannot("write to", &Key::new(REGISTRY)))?;
    let ended = store.db.write_urgently(durability, |tables| {
        for (index, entry) in entries.iter().enumerate() {
            if let Some(before) = entry.action.displaced() {
                let staging_file = entry.staging_file(commit.operation_id, index);
                tables.add_version(&version(
                    commit,
                    index,
                    entry,
                    &staging_file,
                    before,
                    Retention::Window,
                ))?;
            }
        }
        note_undo(tables, commit)?;
        tables.set_state(commit.id, CommitState::Done, stat::now())?;
        end_forks(tables, commit, entries, &edited)
    })?;
    for file in edited {
        store.notify(
            NoticeKind::ForkKept,
            file,
            "was changed during its commit, so it stays; commit it again",
        );
    }
    Ok(ended)
}

/// The forks that hold more than was committed. The cleanup finds what a stamp can't show.
fn edited_forks<'e>(store: &Store, entries: &'e [Entry]) -> Result<HashSet<&'e Key>> {
    let (resolver, mut candidates) = (store.resolver(), Vec::new());
    for fork in entries
        .iter()
        .filter_map(|entry| entry.fork.as_ref())
        .filter(|it| it.seen.state.kind == Kind::File)
    {
        if resolver.stat(&fork.file)?.is_some_and(|now| !fork.seen.stamp.matches(&now))
            || database::may_have_state(&fork.seen.state)
                && database::may_have_companions(&resolver, &fork.file)?
        {
            candidates.push(fork);
        }
    }
    let edited = store.spread(None::<Phase>, &candidates, |worker, _, batch| {
        let edited = |fork: &&'e Consumed| {
            let now = worker.look(&fork.file, None)?;
            // The plan checkpointed a database, so a log is of a later connection.
            let has_log = !database::written_logs(worker, &fork.file)?.is_empty()
                && database::is_database(worker, &fork.file)?;
            Ok((has_log || now.is_none_or(|now| now.state != fork.seen.state))
                .then_some(&fork.file))
        };
        batch.iter().map(edited).collect::<Result<Vec<_>>>()
    })?;
    Ok(edited.into_iter().flatten().collect())
}

/// Undoing an undo puts its commit back in force, and so on down the chain.
fn note_undo(tables: &Tables, commit: &CommitRecord) -> Sql<()> {
    let (mut by, mut next, mut undone) = (commit.id, commit.purpose.undoes, true);
    while let Some(id) = next.filter(|&id| id < by) {
        tables.set_undone_by(id, undone.then_some(by))?;
        (by, next, undone) = (id, tables.commit(id)?.and_then(|it| it.purpose.undoes), !undone);
    }
    Ok(())
}

fn end_forks(
    tables: &Tables,
    commit: &CommitRecord,
    entries: &[Entry],
    edited: &HashSet<&Key>,
) -> Sql<Ended> {
    let mut ended = Ended::default();
    let Some(name) = &commit.purpose.name else { return Ok(ended) };
    let parents: HashSet<_> = tables.bases_with_children(name)?.into_iter().collect();
    for (index, entry) in entries.iter().enumerate() {
        let Some(consumed) = &entry.fork else { continue };
        let tree = if let Action::Tree(end) = &entry.action { Some(&**end) } else { None };
        if let Some(TreeEnd::Stays(fork)) = tree {
            let parent = tables.fork_at(&fork.file)?.and_then(|now| now.parent);
            tables.update_fork(&ForkRecord { parent, ..(**fork).clone() })?;
        } else if !commit.purpose.keeps_forks && !edited.contains(&consumed.file) {
            if let Some(TreeEnd::Goes(retired)) = tree {
                tables.add_retired(&with_versions_in_fork(tables, retired, &consumed.file)?)?;
            }
            if parents.contains(&consumed.base)
                && let Some(parent) = tables.fork_at(&consumed.file)?
            {
                tables.pass_on_children(&parent)?;
            }
            tables.remove_fork(&consumed.file)?;
            ended.retired.push(index);
        } else if let Some(fork) =
            tables.fork_at(&consumed.file)?.filter(|fork| fork.pack == consumed.pack)
        {
            let fork = rebase(fork, commit.operation_id, entry, &consumed.seen);
            tables.update_fork(&fork)?;
            ended.rebased.push(Selected { fork, target: entry.target.clone(), template: None });
        }
    }
    Ok(ended)
}

/// The versions in a fork's staging directory go with the fork. Upkeep keeps those that hold a late
/// write.
fn with_versions_in_fork(tables: &Tables, tree: &Retired, root: &Key) -> Sql<Retired> {
    let versions =
        if tree.backing.is_some() { tables.take_versions_in_fork(root)? } else { Vec::new() };
    let within = |key: &Key| Key::new(key.beneath(root.as_bytes()).unwrap_or_default());
    let describe = |it: VersionRecord| VersionInFork {
        file: within(&it.file),
        path: within(&it.path),
        late: matches!(it.retention, Retention::Late | Retention::Found),
        digest: it.fingerprint.digest,
    };
    let mut in_fork: Vec<_> = versions.into_iter().map(describe).collect();
    in_fork.sort_by(|one, other| one.file.cmp(&other.file));
    Ok(Retired { in_fork, ..tree.clone() })
}

fn rebase(
    mut fork: ForkRecord,
    pack: OperationId,
    entry: &Entry,
    committed: &ObservedFile,
) -> ForkRecord {
    let origin = &mut fork.origin;
    if entry.action.changes_anything() || committed.state != origin.pristine().state {
        let meta =
            entry.action.after().map_or(&origin.ancestor.state.meta, |after| &after.meta).clone();
        origin.ancestor = ObservedFile {
            stamp: StatSignature::default(),
            state: State { meta, ..committed.state },
        };
        (origin.stamp, origin.meta) = (committed.stamp, committed.state.meta.clone());
        origin.merged =
            entry.action.after().is_some_and(|after| after.digest != committed.state.digest);
        (origin.offset, fork.pack) = (None, pack);
    }
    fork
}

/// A fork's file is moved to its staging file and not deleted: an `open` may have resolved its
/// name.
pub fn clean_up(
    store: &Store,
    operation: &Operation,
    entries: &[Entry],
    ended: &Ended,
) -> Result<()> {
    let (resolver, operation_id) = (store.resolver(), operation.id);
    update_repositories(store, entries)?;
    let retired = || {
        ended.retired.iter().filter_map(|&index| Some((index, &entries[index].fork.as_ref()?.file)))
    };
    let mut left_by_trees = BTreeSet::new();
    for (index, file) in retired() {
        if let Action::Tree(end) = &entries[index].action {
            if let TreeEnd::Goes(tree) = &**end
                && let Some(overlay) = tree.overlay()
            {
                overlay.park(store, file)?;
            }
            resolver.make_writable(file)?;
            left_by_trees.extend([file.parent(), operation_id.shard(index)]);
        }
        take_away(&resolver, file, &operation_id.staging_file(index, &entries[index].target))?;
    }
    // A file that a power cut brings back is left to the cleanup. A tree might come back half
    // deleted.
    if !left_by_trees.is_empty() {
        store.flush(Step::Retire, &[], &left_by_trees)?;
    }
    store.prune_dirs(retired().map(|(_, file)| file))?;
    let rebased: Vec<_> =
        ended.rebased.iter().filter(|it| it.fork.pack == operation_id).cloned().collect();
    if !rebased.is_empty() {
        ancestor::save(store, operation_id, &rebased)?;
    } else if resolver.exists(&operation_id.draft_pack())? {
        publish_pack(store, operation_id)?;
    }
    operation.unmark()?;
    // With its marker back, recovery would move a branch that the user has since put back.
    if has_git(entries) { store.flush(Step::Retire, &[], &[Key::new(WORK)].into()) } else { Ok(()) }
}

fn has_git(entries: &[Entry]) -> bool {
    entries.iter().any(|entry| matches!(entry.action, Action::Git(..)))
}

pub fn take_away(resolver: &PathResolver, fork: &Key, staging_file: &Key) -> Result<()> {
    let rename = |()| resolver.between(fork, &retired_fork(staging_file), Dir::take_away);
    let moved = Step::Retire.pass().and_then(rename);
    unless(&[Errno::NOENT, Errno::NOTDIR, Errno::EXIST], moved)
        .map(drop)
        .map_err(resolver.cannot("take away", fork))
}

fn update_repositories(store: &Store, entries: &[Entry]) -> Result<()> {
    for entry in entries {
        let Action::Git(update, from) = &entry.action else { continue };
        let path = store.layout.path(&entry.target.parent());
        Step::Git.pass().map_err(store.resolver().cannot("update", &entry.target))?;
        let fork = from.as_ref().map(|fork| store.layout.path(fork));
        for message in git::apply(&path, fork.as_deref(), update, store.layout.durable)? {
            store.post(Notice { kind: NoticeKind::Git, path: path.clone(), message });
        }
    }
    Ok(())
}

impl Ended {
    /// For a commit that has ended, but died before it had cleaned up.
    pub fn read(tables: &Tables, operation_id: OperationId, entries: &[Entry]) -> Sql<Self> {
        let (mut ended, mut saved) = (Self::default(), false);
        for (index, entry) in entries.iter().enumerate() {
            let stays =
                matches!(&entry.action, Action::Tree(end) if matches!(**end, TreeEnd::Stays(_)));
            match entry.fork.as_ref().map(|fork| tables.fork_at(&fork.file)).transpose()? {
                // It has been discarded since, and something else may have its path.
                Some(None) if stays => {}
                Some(None) => ended.retired.push(index),
                Some(Some(fork)) if fork.pack == operation_id && !fork.is_tree() => {
                    saved |= fork.origin.offset.is_some();
                    ended.rebased.push(Selected {
                        fork,
                        target: entry.target.clone(),
                        template: None,
                    });
                }
                _ => {}
            }
        }
        if saved {
            ended.rebased.clear();
        }
        Ok(ended)
    }
}
