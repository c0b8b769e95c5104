//! Step 1: what a commit will do. Nothing is written or flushed, and most refusals end here.

use std::collections::{BTreeSet, HashSet};

use super::{CommitOptions, CommitReport, databases, directories, links};
use crate::config::CommitMode;
use crate::database;
use crate::error::{BusyReason, Conflict, ConflictReason, Error, Problem, Result};
use crate::file::state::{Kind, ObservedFile, StatSignature, State};
use crate::git::{Snapshot, Update};
use crate::key::Key;
use crate::notice::{Notice, NoticeKind, Phase};
use crate::store::Store;
use crate::store::db::{Sql, Tables};
use crate::store::layout::Layout;
use crate::store::record::{Consumed, ForkRecord, Purpose};
use crate::store::resolver::PathResolver;
use crate::store::workers::{Found, Worker};
use crate::sys::Errno;
use crate::sys::dir::is_writable;
use crate::sys::lease::Lease;
use crate::sys::stat::{Nanos, Stat};

/// Something to be done to one path: committing a fork, reversing an entry, restoring a version.
pub trait Request: Sync {
    fn target(&self) -> &Key;

    fn fork(&self) -> Option<&ForkRecord> {
        None
    }

    fn plan(&self, worker: &Worker, rules: &Rules) -> Result<Item, Refusal>;
}

pub struct Rules<'a> {
    pub options: &'a CommitOptions,
    pub mode: CommitMode,
    /// The caller asked for a single path.
    pub alone: bool,
    /// Force mode has stopped waiting.
    pub forced: bool,
    /// Paths may be of any kind, and directories may come and go.
    pub trees: bool,
    /// The store's directory.
    pub mount: Stat,
    /// The snapshots and lazy forks that targets are in.
    pub backed: Vec<Key>,
    /// The conflicts that the incoming side wins.
    pub overwritten: BTreeSet<Key>,
    /// The forks whose parent was discarded or reset.
    pub orphans: HashSet<Key>,
}

impl Rules<'_> {
    pub fn overwrites(&self, target: &Key) -> bool {
        self.overwritten.contains(target)
    }

    /// The root of the fork whose staging directory has the staging file for `target`, if the store
    /// does not.
    pub fn staging_root(&self, target: &Key) -> Option<&Key> {
        self.backed
            .iter()
            .rev()
            .find(|root| *root != target && target.beneath(root.as_bytes()).is_some())
    }
}

pub enum Refusal {
    Busy(Vec<Hold>),
    Conflict(Vec<Conflict>),
    Failed(Error),
}

/// `held`, which is `target` or the source of its new content, keeps `target` from being changed.
pub struct Hold {
    pub target: Key,
    pub held: Key,
    pub reason: BusyReason,
}

impl Hold {
    /// Whether a program is using the file, as opposed to a lock or another operation.
    pub fn is_by_a_program(&self) -> bool {
        matches!(self.reason, BusyReason::Held | BusyReason::Changing)
    }
}

impl From<Error> for Refusal {
    fn from(error: Error) -> Self {
        Self::Failed(error)
    }
}

impl Refusal {
    pub fn busy(target: &Key, held: &Key, reason: BusyReason) -> Self {
        Self::Busy(vec![Hold { target: target.clone(), held: held.clone(), reason }])
    }

    pub fn conflict(resolver: &PathResolver, target: &Key, reason: ConflictReason) -> Self {
        Self::Conflict(vec![Conflict { path: resolver.path(target), reason }])
    }
}

/// One path of a changeset. With neither `before` nor `after`, the target stays as it is.
pub struct Item {
    pub target: Key,
    pub before: Option<ObservedFile>,
    pub after: Option<Content>,
    pub fork: Option<Consumed>,
    pub special: Option<Box<Special>>,
    /// The target stays as it is because it already has what was wanted.
    pub relied_on: bool,
    /// The target is a database whose files are all that shows it to be unchanged, so it must not be
    /// checkpointed.
    pub keeps_logs: bool,
    /// For the caller, if the commit goes through.
    pub notices: Vec<Notice>,
}

/// What an item stands for, where that is not the content of its target.
pub enum Special {
    /// `from` is the fork's repository, which has the objects; an undo has none. `note` is what a
    /// fork that stays is to start from.
    Git { update: Box<Update>, from: Option<Key>, note: Option<Snapshot> },
    /// `next` is the tree's new manifest, if it stays.
    Tree {
        record: Box<ForkRecord>,
        target: Key,
        scanned: Nanos,
        set_aside: Vec<Key>,
        next: Option<Vec<u8>>,
    },
}

pub struct Content {
    pub source: Source,
    pub state: State,
    /// New files are stamped in the order of this.
    pub order: Nanos,
    /// A time to give it instead.
    pub dated: Option<Nanos>,
}

pub enum Source {
    File(Key, StatSignature),
    Bytes(Vec<u8>),
}

impl Content {
    /// The content of `file`, as `seen`, to be given `state`'s metadata. If `state` has another
    /// digest, that is of a database with its logs.
    pub fn of_file(file: &Key, seen: &ObservedFile, state: State) -> Self {
        let stamp =
            if state.digest == seen.state.digest { seen.stamp } else { StatSignature::default() };
        Self {
            source: Source::File(file.clone(), stamp),
            state,
            order: seen.stamp.mtime,
            dated: None,
        }
    }
}

/// A path as the plan found it.
pub struct Target<'k> {
    pub key: &'k Key,
    /// `None` if there is nothing there. A database has its content here, logs included.
    pub seen: Option<ObservedFile>,
    /// The file alone, for a database that has logs.
    pub without_logs: Option<ObservedFile>,
    stat: Option<Stat>,
    lease: Lease,
    vouched: bool,
}

impl<'k> Target<'k> {
    /// With `will_change`, a file in use is refused before it is read.
    pub fn look(
        worker: &Worker,
        key: &'k Key,
        earlier: Option<&ObservedFile>,
        will_change: bool,
        rules: &Rules,
    ) -> Result<Self, Refusal> {
        let probed = worker.probe(key)?;
        let mut without_logs = None;
        let is_found = !matches!(probed.found, Found::Nothing);
        if rules.trees && is_found && !worker.is_spelled_as_listed(key)? {
            return Ok(Self {
                key,
                seen: None,
                without_logs,
                stat: None,
                lease: Lease::Granted,
                vouched: false,
            });
        }
        let (seen, stat) = match &probed.found {
            Found::Other(stat) if rules.trees => (Some(worker.look_node(key, stat)?), Some(*stat)),
            Found::Other(_) => {
                return Err(Refusal::conflict(worker, key, ConflictReason::TypeChanged));
            }
            Found::Nothing => (None, None),
            Found::File(open) if !(probed.in_use() && will_change) || rules.forced => {
                let seen = ObservedFile::of(&open.file, &open.stat, earlier);
                let mut seen = seen.map_err(worker.cannot("read", key))?;
                if let Some(content) = database::content_of(worker, key, open, &seen)? {
                    without_logs = Some(std::mem::replace(&mut seen, content));
                }
                (Some(seen), Some(open.stat))
            }
            Found::File(_) | Found::Busy => return Err(Refusal::busy(key, key, BusyReason::Held)),
        };
        Ok(Self { key, seen, without_logs, stat, lease: probed.lease, vouched: probed.vouched })
    }

    pub fn state(&self) -> Option<&State> {
        self.seen.as_ref().map(|seen| &seen.state)
    }

    /// The conflict for a target that is not as it was expected to be.
    pub fn conflict(&self, worker: &Worker, if_present: ConflictReason) -> Refusal {
        let reason = match worker.stat_dir(&self.key.parent()) {
            _ if self.seen.is_some() => if_present,
            Ok(Some(_)) => ConflictReason::Deleted,
            Ok(None) => ConflictReason::DirectoryGone,
            Err(error) => return error.into(),
        };
        Refusal::conflict(worker, self.key, reason)
    }

    /// The item that gives this target `after`, or removes it.
    pub fn change_to(
        self,
        worker: &Worker,
        after: Option<Content>,
        rules: &Rules,
    ) -> Result<Item, Refusal> {
        let mut item = Item::unchanged(self.key);
        if self.state() == after.as_ref().map(|it| &it.state) && self.without_logs.is_none() {
            return Ok(Item {
                relied_on: after.is_some_and(|content| content.state.kind == Kind::File),
                ..item
            });
        }
        if self.lease == Lease::InUse && !rules.forced {
            return Err(Refusal::busy(self.key, self.key, BusyReason::Held));
        }
        let rewritten = rules.options.in_place && are_files(self.seen.as_ref(), after.as_ref());
        if !rewritten {
            self.check_reach(worker, rules)?;
        }
        item.notices = self.notices(worker, rewritten);
        Ok(Item { before: self.without_logs.or(self.seen), after, ..item })
    }

    /// Refuses a target that no rename from the store can reach.
    fn check_reach(&self, worker: &Worker, rules: &Rules) -> Result<(), Refusal> {
        let Some(dir) = worker.stat_dir(&self.key.parent())? else {
            // It may be made by the same commit, which is checked when all is planned.
            if rules.trees {
                return Ok(());
            }
            return Err(Refusal::conflict(worker, self.key, ConflictReason::DirectoryGone));
        };
        // A real commit finds this out by trying.
        if rules.options.dry_run && !rules.trees && !is_writable(&worker.path(&self.key.parent())) {
            let error = worker.cannot("replace", self.key)(Errno::ACCESS.into());
            return Err(error
                .hinting("if you may write to the file but not replace it, use --in-place")
                .into());
        }
        // A fork's root is only ever given other metadata.
        if rules.backed.contains(self.key) {
            return Ok(());
        }
        let staging_dir =
            rules.staging_root(self.key).map(|root| worker.stat_dir(root)).transpose()?;
        let staging_files = staging_dir.flatten().unwrap_or(rules.mount);
        let is_mounted = self.stat.is_some_and(|stat| stat.mount != dir.mount);
        if (is_mounted || !dir.same_mount(&staging_files))
            && !self.stat.is_some_and(|it| it.is_file())
        {
            let predicate = "is a mount point or lies under one, and a commit does not cross those";
            let problem = Problem::about(&worker.path(self.key), predicate);
            let hint = "unmount it, or commit the rest with --only";
            return Err(Error::Unsupported(problem.with_hint(hint)).into());
        }
        let predicate = if !dir.same_mount(&staging_files) {
            "is on another mount than its store, so it can't be replaced"
        } else if is_mounted {
            "is a bind-mounted file, so it can't be replaced"
        } else {
            return Ok(());
        };
        let problem = Problem::about(
            &worker.path(self.key),
            format!("{predicate}, only rewritten with --in-place"),
        );
        Err(Error::Unsupported(problem.with_hint("try again with --in-place")).into())
    }

    fn notices(&self, worker: &Worker, rewritten: bool) -> Vec<Notice> {
        let Some(stat) = self.stat.filter(Stat::is_file) else { return Vec::new() };
        let holders = match self.lease {
            Lease::Granted => None,
            Lease::Unavailable if self.vouched => None,
            Lease::InUse if rewritten => Some((NoticeKind::Forced, "was rewritten while in use")),
            Lease::InUse => Some((NoticeKind::Forced, "was in use; its holders keep the old file")),
            Lease::Unavailable => Some((
                NoticeKind::HoldersUnchecked,
                "could not be leased, so its holders could not be checked; `forkfs check` reports late writes",
            )),
        };
        let links = "has other hard links, which keep the old content; --in-place updates them all";
        let links = (stat.links > 1 && !rewritten).then_some((NoticeKind::HardLink, links));
        let notice = |(kind, predicate)| Notice::about(kind, worker.path(self.key), predicate);
        holders.into_iter().chain(links).map(notice).collect()
    }
}

/// Only a file can be rewritten, and only with a file's content.
pub fn are_files(before: Option<&ObservedFile>, after: Option<&Content>) -> bool {
    before
        .zip(after)
        .is_some_and(|(before, after)| [before.state.kind, after.state.kind] == [Kind::File; 2])
}

impl Item {
    pub fn unchanged(target: &Key) -> Self {
        Self {
            target: target.clone(),
            before: None,
            after: None,
            fork: None,
            special: None,
            relied_on: false,
            keeps_logs: false,
            notices: Vec::new(),
        }
    }

    pub fn changes_anything(&self) -> bool {
        self.before.is_some()
            || self.after.is_some()
            || matches!(self.special.as_deref(), Some(Special::Git { .. }))
    }
}

pub struct Changeset {
    /// Those that change something come first.
    pub(super) items: Vec<Item>,
}

impl Changeset {
    /// Looks at every request, so that a refusal lists all that is in the way.
    pub fn plan<R: Request>(
        store: &Store,
        requests: &[&R],
        rules: &Rules,
    ) -> Result<Self, Refusal> {
        let paths = requests.iter().map(|it| (it.target(), it.fork().map(|fork| &fork.file)));
        let holds = store.db.read(|tables| held_by_others(tables, paths, rules.forced))?;
        if !holds.is_empty() {
            return Err(Refusal::Busy(holds));
        }
        let outcomes = store.each(Phase::Compare, requests, |worker, _, request| match request
            .plan(worker, rules)
        {
            Err(Refusal::Failed(error)) => Err(error),
            outcome => Ok(outcome),
        })?;
        Self::gather(store, outcomes, rules)
    }

    pub fn gather(
        store: &Store,
        outcomes: Vec<Result<Item, Refusal>>,
        rules: &Rules,
    ) -> Result<Self, Refusal> {
        let (mut conflicts, mut holds) = (Vec::new(), Vec::new());
        let keep_items = |outcome| {
            match outcome {
                Ok(item) => return Some(item),
                Err(Refusal::Busy(more)) => holds.extend(more),
                Err(Refusal::Conflict(more)) => conflicts.extend(more),
                Err(Refusal::Failed(_)) => {}
            }
            None
        };
        let mut items: Vec<Item> = outcomes.into_iter().filter_map(keep_items).collect();
        match databases::remove_companions(store, &mut items, rules) {
            Err(Refusal::Busy(more)) => holds.extend(more),
            outcome => outcome?,
        }
        if rules.trees {
            let targets = items
                .iter()
                .filter(|item| item.changes_anything())
                .map(|item| (&item.target, None));
            holds.extend(store.db.read(|tables| held_by_others(tables, targets, rules.forced))?);
            let in_conflict = conflicts.iter().map(|it: &Conflict| store.layout.key(&it.path));
            let refused = in_conflict.chain(holds.iter().map(|it| it.target.clone())).collect();
            match directories::fit(&store.resolver(), &mut items, &refused) {
                Err(Refusal::Conflict(more)) => conflicts.extend(more),
                outcome => outcome?,
            }
        }
        conflicts.extend(links::reconcile(&store.resolver(), &mut items, rules)?);
        if !conflicts.is_empty() {
            return Err(Refusal::Conflict(conflicts));
        } else if !holds.is_empty() {
            return Err(Refusal::Busy(holds));
        }
        if !items.is_sorted_by_key(|item| !item.changes_anything()) {
            items.sort_by_cached_key(|item| !item.changes_anything());
        }
        Ok(Self { items })
    }

    /// Whether there is nothing even to write down.
    pub fn is_idle(&self, purpose: &Purpose) -> bool {
        let matters = |item: &Item| item.changes_anything() || item.fork.is_some();
        self.items.is_empty() || purpose.undoes.is_none() && !self.items.iter().any(matters)
    }

    pub fn report(&self, layout: &Layout) -> CommitReport {
        let mut report = CommitReport::default();
        for item in &self.items {
            match item.special.as_deref() {
                _ if item.changes_anything() => report.committed.push(layout.path(&item.target)),
                Some(Special::Tree { target, .. }) if report.committed.is_empty() => {
                    report.unchanged.push(layout.path(target))
                }
                Some(_) => {}
                None => report.unchanged.push(layout.path(&item.target)),
            }
        }
        // A path that changes its type has two items.
        report.committed.sort_by(|one, other| one.as_os_str().cmp(other.as_os_str()));
        report.committed.dedup();
        report
    }

    pub fn into_notices(self) -> impl Iterator<Item = Notice> {
        self.items.into_iter().flat_map(|item| item.notices)
    }
}

/// What other commits have claimed, and unless `forced`, what is locked. Each path is a target, with its fork's file.
pub fn held_by_others<'a>(
    tables: &Tables,
    paths: impl Iterator<Item = (&'a Key, Option<&'a Key>)>,
    forced: bool,
) -> Sql<Vec<Hold>> {
    let claims = tables.claims()?;
    let holds = paths.filter_map(|(target, fork)| {
        let (held, reason) =
            [target].into_iter().chain(fork).find_map(|path| Some((path, claims.reason(path)?)))?;
        (!forced || reason != BusyReason::Locked).then(|| Hold {
            target: target.clone(),
            held: held.clone(),
            reason,
        })
    });
    Ok(holds.collect())
}
