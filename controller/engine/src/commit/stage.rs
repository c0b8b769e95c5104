//! Step 2: copy the new content into the commit's staging files, and make it durable.
//!
//! The fork is copied and not moved, so it stays whole and isolated until the commit has ended,
//! whatever happens on the way.

mod unflushed;
mod verify;

use std::collections::{BTreeSet, HashMap};
use std::os::unix::fs::FileExt;

use self::unflushed::Unflushed;
use super::changeset::{Changeset, Content, Item, Refusal, Rules, Source, Special, are_files};
use crate::database::Logs;
use crate::error::{BusyReason, ConflictReason, Result};
use crate::fault::Step;
use crate::file::content::{self, BLOCK, Digest};
use crate::file::flags;
use crate::file::state::{ALWAYS_READ, Kind, ObservedFile, StatSignature, State};
use crate::git;
use crate::key::Key;
use crate::notice::{Notice, NoticeKind, Phase};
use crate::store::Store;
use crate::store::layout::OperationId;
use crate::store::operation::Operation;
use crate::store::pack::PackWriter;
use crate::store::record::{Action, Entry, ForkRecord, Retired, Staged, TreeEnd};
use crate::store::staging::{Rewritten, in_fork, new_content, retired_fork, staging_dir_of};
use crate::store::workers::{Open, Worker};
use crate::sys::fd::Fd;
use crate::sys::identity::Identity;
use crate::sys::stat::{self, Nanos};

/// The distance between the times of committed files. It survives a conversion to floating point,
/// and is less than any file takes to commit, so none is stamped in the future.
const STAMP_STEP: Nanos = 1000;

/// A changeset whose content is durable.
pub struct StagedChangeset<'s> {
    pub(super) store: &'s Store,
    pub(super) operation: Operation<'s>,
    pub(super) entries: Vec<Entry>,
    pub(super) notices: Vec<Notice>,
    /// The repositories of forks that stay, whose work goes to the base whole.
    pub(super) rebased: Vec<(Key, git::Snapshot)>,
    /// What each tree commits into, by its root.
    pub(super) tree_targets: HashMap<Key, Key>,
}

impl Changeset {
    pub fn stage<'s>(
        self,
        store: &'s Store,
        rules: &Rules,
    ) -> Result<StagedChangeset<'s>, Refusal> {
        let operation = store.begin()?;
        operation.mark()?;
        let staging_dirs: Vec<_> =
            self.items.iter().map(|item| staging_dir_for(item, rules)).collect();
        let operation_id = operation.id;
        let staging_file = |index: usize| {
            in_fork(
                operation_id.staging_file(index, &self.items[index].target),
                staging_dirs[index].as_ref(),
            )
        };
        let filled = make_staging_dirs(store, &staging_dirs)
            .map_err(Refusal::from)
            .and_then(|()| self.write_staging_files(store, operation.id, &staging_file, rules));
        let actions = match filled {
            Ok(actions) => actions,
            Err(refusal) => {
                store.warn_on_error(remove_staging_files(
                    store,
                    &operation,
                    (0..self.items.len()).map(staging_file),
                ));
                return Err(refusal);
            }
        };
        let rebased = self.items.iter().filter_map(|item| match item.special.as_deref()? {
            Special::Git { from, note, .. } => from.clone().zip(note.clone()),
            _ => None,
        });
        let trees = self.items.iter().filter_map(|item| match item.special.as_deref()? {
            Special::Tree { target, .. } => Some((item.target.clone(), target.clone())),
            Special::Git { .. } => None,
        });
        let tree_targets = trees.collect();
        let (rebased, mut notices) = (rebased.collect(), Vec::new());
        let entry =
            |((item, staging_dir), (action, notice)): ((Item, _), (Action, Option<Notice>))| {
                notices.extend(item.notices.into_iter().chain(notice));
                Entry { target: item.target, action, fork: item.fork, staging_dir }
            };
        let entries = self.items.into_iter().zip(staging_dirs).zip(actions).map(entry).collect();
        Ok(StagedChangeset { store, operation, entries, notices, rebased, tree_targets })
    }

    fn write_staging_files(
        &self,
        store: &Store,
        operation_id: OperationId,
        staging_file: &(impl Fn(usize) -> Key + Sync),
        rules: &Rules,
    ) -> Result<Vec<(Action, Option<Notice>)>, Refusal> {
        let start = stat::now();
        let mut orders: Vec<_> =
            self.items.iter().filter_map(|item| Some(item.after.as_ref()?.order)).collect();
        orders.sort_unstable();
        orders.dedup();
        let mtime =
            |order| start + STAMP_STEP * orders.partition_point(|&other| other <= order) as Nanos;
        let flushes_each = store.must_flush_each()?;
        let mut actions =
            store.spread(Some(Phase::Stage), &self.items, |worker, first, batch| {
                let mut unflushed = Unflushed::new(worker);
                let mut written = |key, file| match flushes_each {
                    true => unflushed.add(key, file),
                    false => Ok(()),
                };
                let stage = |(item, index): (&Item, usize)| {
                    let mtime = item.after.as_ref().map_or(start, |content| {
                        content.dated.unwrap_or_else(|| mtime(content.order))
                    });
                    stage(
                        worker,
                        item,
                        &staging_file(index),
                        mtime,
                        rules.options.in_place,
                        &mut written,
                    )
                };
                let actions =
                    batch.iter().zip(first..).map(stage).collect::<Result<_, Refusal>>()?;
                Ok::<Vec<_>, Refusal>(unflushed.flush().map(|()| actions)?)
            })?;
        let mut files = self.stage_specials(store, operation_id, &mut actions)?;
        let mut dirs = BTreeSet::new();
        for (index, (action, _)) in actions.iter().enumerate() {
            let Some(after) = action.after() else { continue };
            let staging_file = staging_file(index);
            if flushes_each && after.kind == Kind::File {
                dirs.insert(staging_file.parent());
                continue;
            }
            files.extend(
                matches!(action, Action::Rewrite { .. })
                    .then(|| new_content(&staging_file, Rewritten::Not)),
            );
            files.push(staging_file);
        }
        // A fork whose edit the base already has is about to go, so the base's copy must last.
        files.extend(
            self.items.iter().filter(|item| item.relied_on).map(|item| item.target.clone()),
        );
        store.progress(Phase::Flush, 0, files.len());
        // Recovery reads a missing staging file as "not staged" or "moved", so the names must be
        // durable too.
        dirs.extend(files.iter().map(Key::parent));
        match self
            .items
            .iter()
            .filter_map(|item| item.after.as_ref())
            .all(|it| it.state.kind == Kind::File)
        {
            true => store.flush(Step::FlushContent, &files, &dirs)?,
            false => store.flush_any(Step::FlushContent, &files, &dirs)?,
        }
        Ok(actions)
    }

    /// Gives the base the git objects that it will need, and packs the manifests of trees that stay.
    /// Returns the files that are still to be flushed.
    fn stage_specials(
        &self,
        store: &Store,
        operation_id: OperationId,
        actions: &mut [(Action, Option<Notice>)],
    ) -> Result<Vec<Key>> {
        let (resolver, key, writer) =
            (store.resolver(), operation_id.draft_pack(), PackWriter::default());
        let (mut pack, mut records) = (None, Vec::new());
        for (index, item) in self.items.iter().enumerate() {
            actions[index].0 = match item.special.as_deref() {
                None => continue,
                Some(Special::Git { update, from, .. }) => {
                    let base = resolver.path(&item.target.parent());
                    from.iter().try_for_each(|fork| {
                        git::transfer(&base, &resolver.path(fork), update, store.layout.durable)
                    })?;
                    Action::Git(update.clone(), from.clone())
                }
                Some(Special::Tree { record, target, scanned, set_aside, next: None }) => {
                    let (dir, target) = (
                        retired_fork(&operation_id.staging_file(index, &item.target)),
                        target.clone(),
                    );
                    Action::Tree(Box::new(TreeEnd::Goes(Retired {
                        dir,
                        target,
                        scanned: *scanned,
                        set_aside: set_aside.clone(),
                        searched: false,
                        backing: record.backing.clone(),
                        in_fork: Vec::new(),
                    })))
                }
                Some(Special::Tree { record, next: Some(manifest), .. }) => {
                    let pack = if let Some(pack) = &pack {
                        pack
                    } else {
                        pack.insert(resolver.create(&key)?)
                    };
                    let mut record = ForkRecord { pack: operation_id, ..(**record).clone() };
                    let offset =
                        writer.add_bytes(pack, manifest).map_err(resolver.cannot("write", &key))?;
                    record.origin.record_manifest(manifest, offset);
                    records.push(record.clone());
                    Action::Tree(Box::new(TreeEnd::Stays(Box::new(record))))
                }
            };
        }
        let written = pack
            .map(|pack| writer.finish(&pack, &records))
            .transpose()
            .map_err(resolver.cannot("write", &key))?;
        // After the end record, only the marker says that git has yet to be updated, or a tree moved.
        let lasts = actions.iter().any(|it| matches!(it.0, Action::Git(..) | Action::Tree(_)));
        Ok(written.map(|()| key).into_iter().chain(lasts.then(|| operation_id.marker())).collect())
    }
}

fn staging_dir_for(item: &Item, rules: &Rules) -> Option<Key> {
    let has_staging_file = item.before.is_some() || item.after.is_some();
    rules.staging_root(&item.target).filter(|_| has_staging_file).map(staging_dir_of)
}

fn make_staging_dirs(store: &Store, staging_dirs: &[Option<Key>]) -> Result<()> {
    let resolver = store.resolver();
    for staging_dir in staging_dirs.iter().flatten().collect::<BTreeSet<_>>() {
        resolver.make_dirs(staging_dir)?;
        let ignore = staging_dir.parent().join(".gitignore");
        if !resolver.exists(&ignore)? {
            resolver
                .create(&ignore)?
                .write_all_at(b"*\n", 0)
                .map_err(resolver.cannot("write", &ignore))?;
        }
    }
    Ok(())
}

/// Ends an operation whose intent is known not to be in the journal.
pub fn remove_staging_files(
    store: &Store,
    operation: &Operation,
    staging_files: impl Iterator<Item = Key>,
) -> Result<()> {
    let resolver = store.resolver();
    for staging_file in staging_files {
        resolver.remove(&new_content(&staging_file, Rewritten::Not))?;
        resolver.remove(&staging_file)?;
    }
    resolver.remove(&operation.id.draft_pack())?;
    operation.unmark()
}

/// `written` is given each file that it has filled.
fn stage(
    worker: &Worker,
    item: &Item,
    staging_file: &Key,
    mtime: Nanos,
    in_place: bool,
    written: &mut impl FnMut(Key, Fd) -> Result<()>,
) -> Result<(Action, Option<Notice>), Refusal> {
    let (target, failed) = (&item.target, worker.cannot("stage the new content of", &item.target));
    let Some(content) = &item.after else {
        return Ok((
            item.before.clone().map_or(Action::Nothing, |before| Action::Remove { before }),
            None,
        ));
    };
    Step::Stage.pass().map_err(&failed)?;
    if content.state.kind != Kind::File {
        let action = stage_node(worker, item, content, staging_file)?;
        let lost = action.after().and_then(|after| content.state.meta.lost_flags(&after.meta));
        let notice = lost.map(|lost| {
            let predicate = format!("could not be given its {lost}");
            Notice::about(NoticeKind::Metadata, worker.path(target), predicate)
        });
        return Ok((action, notice));
    }
    if let Some(before) =
        item.before.clone().filter(|before| in_place && are_files(Some(before), Some(content)))
    {
        let new = new_content(staging_file, Rewritten::Not);
        written(new.clone(), fill(worker, target, content, &new)?)?;
        written(staging_file.clone(), back_up(worker, target, &before, staging_file)?)?;
        return Ok((Action::Rewrite { before, after: content.state.clone(), mtime }, None));
    }
    let file = fill(worker, target, content, staging_file)?;
    let meta = content.state.meta.apply(&file).map_err(&failed)?;
    file.set_mtime(mtime, None).map_err(&failed)?;
    let identity = file.stat().and_then(|stat| Identity::of(&file, &stat)).map_err(&failed)?;
    let notice = content.state.meta.losses(&meta).map(|lost| {
        let predicate =
            format!("could not keep its {lost}; --in-place keeps the inode and all that it has");
        Notice::about(NoticeKind::Metadata, worker.path(target), predicate)
    });
    written(staging_file.clone(), file)?;
    let after = Staged { identity, state: State { meta, ..content.state } };
    Ok(match item.before.clone() {
        Some(before) => (Action::Replace { before, after }, notice),
        None => (Action::Add { after }, notice),
    })
}

fn stage_node(
    worker: &Worker,
    item: &Item,
    content: &Content,
    staging_file: &Key,
) -> Result<Action, Refusal> {
    let (target, before) = (&item.target, item.before.clone());
    if let Some(before) = before.clone().filter(|_| content.state.kind == Kind::Directory) {
        return Ok(Action::SetMetadata { before, after: content.state.clone() });
    }
    let source = if let Source::File(source, _) = &content.source { source } else { target };
    let state = worker.make_node(staging_file, source, &content.state)?;
    let identity = worker.identity(staging_file)?.filter(|_| state.digest == content.state.digest);
    let after = Staged {
        identity: identity.ok_or_else(|| Refusal::busy(target, source, BusyReason::Changing))?,
        state,
    };
    Ok(match before {
        Some(before) => Action::Replace { before, after },
        None => Action::Add { after },
    })
}

fn fill(
    worker: &Worker,
    target: &Key,
    content: &Content,
    staging_file: &Key,
) -> Result<Fd, Refusal> {
    let file = worker.create(staging_file)?;
    flags::prepare(&content.state.meta.xattrs, &file).map_err(worker.cannot("stage", target))?;
    match &content.source {
        Source::Bytes(bytes) => {
            file.write_all_at(bytes, 0).map_err(worker.cannot("stage", target))?
        }
        Source::File(source, stamp)
            if copy_exactly(worker, source, stamp, &content.state, &file)? => {}
        Source::File(source, _) => return Err(Refusal::busy(target, source, BusyReason::Changing)),
    }
    Ok(file)
}

/// The copy from which a rewrite is rolled back, and which then serves as the version.
fn back_up(
    worker: &Worker,
    target: &Key,
    before: &ObservedFile,
    staging_file: &Key,
) -> Result<Fd, Refusal> {
    let file = worker.create(staging_file)?;
    flags::prepare(&before.state.meta.xattrs, &file).map_err(worker.cannot("copy", target))?;
    if !copy_exactly(worker, target, &before.stamp, &before.state, &file)? {
        return Err(Refusal::conflict(worker, target, ConflictReason::Changed));
    }
    let applied =
        before.state.meta.apply(&file).and_then(|_| file.set_mtime(before.stamp.mtime, None));
    Ok(applied.map(|()| file).map_err(worker.cannot("copy", target))?)
}

/// False if `source` no longer has the content that was planned for.
fn copy_exactly(
    worker: &Worker,
    source: &Key,
    stamp: &StatSignature,
    state: &State,
    to: &Fd,
) -> Result<bool> {
    let Some(open) = worker.open(source)? else { return Ok(false) };
    let Open { file, stat } = &open;
    let copied = (|| {
        // A reflink first writes out the source's dirty pages, which costs more than a small copy.
        if content::duplicate(file, stat, to, stat.size > BLOCK)? {
            // It shares what is on the disk, which after a failed write is not what the source reads as.
            if Digest::of_range(to, 0..stat.size)? == state.digest {
                return Ok(true);
            }
            to.set_len(0)?;
            content::duplicate(file, stat, to, false)?;
        }
        Ok(stat.size > ALWAYS_READ && stamp.proves_unchanged(&file.stat()?)
            || Digest::of_range(to, 0..stat.size)? == state.digest)
    })();
    let failed = worker.cannot("copy", source);
    if copied.map_err(&failed)? {
        return Ok(true);
    }
    // What was planned for may be a database's content, of which its file has only a part.
    let Some(logs) = Logs::beside(worker, source, &open)? else { return Ok(false) };
    let digest = logs.apply(to).and_then(|()| Digest::of_range(to, 0..logs.size()));
    Ok(digest.map_err(&failed)? == state.digest)
}
