//! Deleting what ended commits have spent: committed forks, and staged files that were rolled back.

use std::collections::{BTreeSet, HashMap, HashSet};

use super::finish::take_away;
use super::late::{self, Care, Watched};
use crate::error::Result;
use crate::fault::Step;
use crate::key::Key;
use crate::notice::Phase;
use crate::store::Store;
use crate::store::db::Durability;
use crate::store::exchange::drop_second_name;
use crate::store::layout::{ANCESTORS, BATCH_SIZE};
use crate::store::operation::Lock;
use crate::store::record::{
    Action, Batch, CommitRecord, CommitState, Consumed, Entry, VersionRecord, Watch,
};
use crate::store::staging::{Rewritten, new_content, retired_fork};
use crate::store::workers::{Found, Worker};
use crate::sys::Errno;
use crate::sys::dir::Access;
use crate::sys::lease::{self, Lease};
use crate::sys::stat::{self, NANOS, Nanos, Stat};

/// How long a spent file waits for an `open` that had resolved its old name and has yet to reach the
/// inode, where a lease would see it. That stretch of the kernel does not wait for user space.
pub const GRACE: Nanos = NANOS;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cleanup {
    /// Keeps what can't be shown to be closed.
    Early,
    /// The undo window has ended: keeps only what is known to be open.
    Last,
    /// The same, for files that never had a name outside the store, and so need no grace.
    Unexposed,
}

/// What is known of a watched file.
pub enum Verdict {
    Gone,
    Late,
    Open,
    /// It is unchanged, and may or may not be open.
    Unknown,
    /// It is unchanged and closed.
    Free,
}

/// Judges a kept file, and calls `if_unwritten` while nobody can open it.
pub fn judge(
    worker: &Worker,
    version: &VersionRecord,
    care: Care,
    if_unwritten: impl FnOnce(&Verdict) -> Result<()>,
) -> Result<Verdict> {
    let stat = worker.stat(&version.file)?;
    // Its other name may be in use by anyone, who should not wait for a lease of ours.
    if stat.is_some_and(|stat| stat.is_file() && stat.links > 1) {
        return match late::is_written(worker, version, care)? {
            Some(false) => if_unwritten(&Verdict::Unknown).map(|()| Verdict::Unknown),
            Some(true) => Ok(Verdict::Late),
            None => Ok(Verdict::Gone),
        };
    }
    let claimed = match worker.claim(&version.file, stat, Access::Read) {
        Err(error) if error.has_errno(&[Errno::ACCESS]) => return Ok(Verdict::Late),
        claimed => claimed?,
    };
    let verdict = match (&claimed.found, claimed.lease) {
        (Found::Nothing, _) => return Ok(Verdict::Gone),
        (Found::Other(_), _) => Verdict::Free,
        (Found::File(open), _) if late::differs(worker, version, open, care)? => {
            return Ok(Verdict::Late);
        }
        (Found::Busy, _) | (_, Lease::InUse) => Verdict::Open,
        (_, Lease::Unavailable) => Verdict::Unknown,
        (Found::File(open), Lease::Granted) => {
            let waiter =
                lease::waiter(&open.file).map_err(worker.cannot("lease", &version.file))?;
            if waiter.is_some() { Verdict::Open } else { Verdict::Free }
        }
    };
    if_unwritten(&verdict).map(|()| verdict)
}

#[derive(Default)]
struct Cleaned {
    late: Vec<Watched>,
    /// What its batch still needs, if anything.
    watch: Option<Watch>,
    freed: u64,
}

/// Sweeps a commit that has just been rolled back, unless someone else is collecting.
pub fn clean_now(store: &Store, commit: u64, kind: Cleanup) -> Result<()> {
    let Some(collector) = store.collector()? else { return Ok(()) };
    let batches = store.db.read(|tables| tables.watched_batches(commit))?;
    cleanup(store, &collector, &batches, kind).map(drop)
}

/// Returns the bytes that it freed.
pub fn cleanup(store: &Store, _: &Lock, batches: &[Batch], kind: Cleanup) -> Result<u64> {
    if batches.is_empty() {
        return Ok(0);
    }
    let marked = store.marked()?;
    let (mut commits, known) = store
        .db
        .read(|tables| Ok((late::commits_of(tables, batches)?, late::late_files(tables)?)))?;
    // One that still has its marker has yet to take its forks away.
    commits.retain(|_, commit| !marked.contains(&commit.operation_id));
    let batches: Vec<_> =
        batches.iter().filter_map(|batch| Some((batch, commits.get(&batch.commit)?))).collect();
    let entries: Vec<_> = (batches.iter())
        .flat_map(|&(batch, commit)| {
            batch
                .entries
                .iter()
                .zip(batch.first..)
                .map(move |(entry, index)| (commit, index, entry))
        })
        .collect();
    take_stragglers_away(store, &entries)?;
    let cleaned = store.each(Phase::Upkeep, &entries, |worker, _, &(commit, index, entry)| {
        clean_entry(worker, commit, index, entry, &known, kind)
    })?;
    let mut watches = HashMap::new();
    for ((commit, index, _), watch) in
        entries.iter().zip(&cleaned).filter_map(|(entry, it)| Some((entry, it.watch?)))
    {
        let most = watches.entry((commit.id, index - index % BATCH_SIZE)).or_insert(watch);
        *most = watch.min(*most);
    }
    let packs: BTreeSet<_> =
        entries.iter().filter_map(|(.., entry)| Some(entry.fork.as_ref()?.pack)).collect();

    // A pack that no fork uses never gets one again, and nothing that is journalled needs it.
    let unused = store.db.read(|tables| {
        packs
            .iter()
            .map(|&pack| Ok((!tables.uses_pack(pack)?).then_some(pack)))
            .collect::<Result<Vec<_>, _>>()
    })?;
    let (resolver, mut freed) =
        (store.resolver(), cleaned.iter().map(|cleaned| cleaned.freed).sum::<u64>());
    let unused: BTreeSet<_> = unused.into_iter().flatten().collect();
    for pack in &unused {
        freed += resolver.stat(&pack.pack())?.map_or(0, |stat| stat.allocated);
        resolver.remove(&pack.pack())?;
    }
    // Were a fork to come back with its pack, `recover` would think that the registry had lost it.
    let mut dirs = late::unflushed_dirs(cleaned.iter().flat_map(|cleaned| &cleaned.late));
    dirs.extend(entries.iter().filter_map(|&(commit, _, entry)| {
        let fork = spent_fork(commit, entry).filter(|fork| !unused.contains(&fork.pack))?;
        fork.file.parent().ancestors().find(|dir| !matches!(resolver.exists(dir), Ok(false)))
    }));
    dirs.extend((!unused.is_empty()).then(|| Key::new(ANCESTORS)));
    if !dirs.is_empty() {
        store.flush(Step::CollectRemove, &[], &dirs)?;
    }
    store.db.write_urgently(Durability::Eventually, |tables| {
        cleaned
            .iter()
            .flat_map(|cleaned| &cleaned.late)
            .try_for_each(|file| late::record(tables, file))?;
        batches.iter().try_for_each(|(batch, _)| {
            tables.set_watch(
                batch,
                watches.get(&(batch.commit, batch.first)).copied().unwrap_or(Watch::Settled),
            )
        })
    })?;
    Ok(freed)
}

/// The fork of a file, if its commit was to take it away.
fn spent_fork<'e>(commit: &CommitRecord, entry: &'e Entry) -> Option<&'e Consumed> {
    let goes = commit.state == CommitState::Done && !commit.purpose.keeps_forks;
    entry.fork.as_ref().filter(|_| goes && !matches!(entry.action, Action::Tree(_)))
}

/// Committed files are taken away without a flush, so a power cut can put one back.
fn take_stragglers_away(store: &Store, entries: &[(&CommitRecord, usize, &Entry)]) -> Result<()> {
    let (resolver, mut taken) = (store.resolver(), Vec::new());
    for &(commit, index, entry) in entries {
        if let Some(Consumed { file, .. }) = spent_fork(commit, entry)
            && resolver.stat(file)?.is_some_and(|stat| stat.is_file())
            && store.db.read(|tables| tables.fork_at(file))?.is_none()
        {
            let staging_file = commit.operation_id.staging_file(index, &entry.target);
            if drop_second_name(&resolver, file, &retired_fork(&staging_file))? {
                take_away(&resolver, file, &staging_file)?;
            }
            taken.push(file);
        }
    }
    store.prune_dirs(taken)
}

fn clean_entry(
    worker: &Worker,
    commit: &CommitRecord,
    index: usize,
    entry: &Entry,
    known_late: &HashSet<Key>,
    kind: Cleanup,
) -> Result<Cleaned> {
    let mut cleaned = Cleaned::default();
    let mut remove = |file: &Key| {
        Step::CollectRemove.pass().map_err(worker.cannot("remove", file))?;
        cleaned.freed += worker.stat(file)?.map_or(0, |stat| stat.allocated);
        worker.remove(file)
    };
    let staging_file = entry.staging_file(commit.operation_id, index);
    if matches!(entry.action, Action::Rewrite { .. }) {
        Rewritten::ALL
            .into_iter()
            .try_for_each(|progress| remove(&new_content(&staging_file, progress)))?;
        if commit.state == CommitState::RolledBack && !known_late.contains(&staging_file) {
            remove(&staging_file)?;
        }
    }
    for file in late::watched_by(commit, index, entry) {
        if known_late.contains(&file.version.file) || !file.spent && kind != Cleanup::Early {
            continue;
        }
        // The rename that took its name away set its ctime.
        let young = |stat: Stat| (stat::now() - GRACE..stat::now() + GRACE).contains(&stat.ctime);
        if file.spent
            && kind != Cleanup::Unexposed
            && worker.stat(&file.version.file)?.is_some_and(young)
        {
            cleaned.watch = Some(Watch::AwaitsCleanup);
            continue;
        }
        let done_with = |verdict: &Verdict| match verdict {
            Verdict::Open => false,
            Verdict::Unknown => kind != Cleanup::Early,
            _ => true,
        };
        let care = if file.spent { Care::Thorough } else { Care::Quick };
        let dispose = |verdict: &Verdict| {
            if file.spent && done_with(verdict) { remove(&file.version.file) } else { Ok(()) }
        };
        match judge(worker, &file.version, care, dispose)? {
            Verdict::Late => cleaned.late.push(file),
            verdict if !done_with(&verdict) => {
                cleaned.watch = cleaned.watch.or(Some(Watch::Reachable))
            }
            _ => {}
        }
    }
    Ok(cleaned)
}
