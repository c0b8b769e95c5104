//! Step 1: what a commit will do. Nothing is written or flushed, and most refusals end here.

use super::{CommitOptions, CommitReport};
use crate::config::CommitMode;
use crate::error::{BusyReason, Conflict, ConflictReason, Error, Problem, Result};
use crate::file::state::{Seen, Stamp, State};
use crate::notice::{Notice, NoticeKind, Phase};
use crate::store::Store;
use crate::store::crew::{Found, Worker};
use crate::store::db::{Sql, Tables};
use crate::store::key::Key;
use crate::store::layout::Layout;
use crate::store::record::{Consumed, ForkRecord, Purpose};
use crate::store::site::Site;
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
    /// The store's directory.
    pub mount: Stat,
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

impl From<Error> for Refusal {
    fn from(error: Error) -> Self {
        Self::Failed(error)
    }
}

impl Refusal {
    pub fn busy(target: &Key, held: &Key, reason: BusyReason) -> Self {
        Self::Busy(vec![Hold { target: target.clone(), held: held.clone(), reason }])
    }

    pub fn conflict(site: &Site, target: &Key, reason: ConflictReason) -> Self {
        Self::Conflict(vec![Conflict { path: site.path(target), reason }])
    }
}

/// One path of a changeset. With neither `before` nor `after`, the target stays as it is.
pub struct Item {
    pub target: Key,
    pub before: Option<Seen>,
    pub after: Option<Content>,
    pub fork: Option<Consumed>,
    /// The target stays as it is because it already has what was wanted.
    pub relied_on: bool,
    /// For the caller, if the commit goes through.
    pub notices: Vec<Notice>,
}

pub struct Content {
    pub source: Source,
    pub state: State,
    /// New files are stamped in the order of this.
    pub order: Nanos,
}

pub enum Source {
    File(Key, Stamp),
    Bytes(Vec<u8>),
}

impl Content {
    /// The content of `file`, as `seen`, to be given `state`'s metadata.
    pub fn of_file(file: &Key, seen: &Seen, state: State) -> Self {
        Self { source: Source::File(file.clone(), seen.stamp), state, order: seen.stamp.mtime }
    }
}

/// A path as the plan found it.
pub struct Target<'k> {
    pub key: &'k Key,
    /// `None` if there is nothing there.
    pub seen: Option<Seen>,
    stat: Option<Stat>,
    lease: Lease,
}

impl<'k> Target<'k> {
    /// With `will_change`, a file in use is refused before it is read.
    pub fn look(
        worker: &Worker,
        key: &'k Key,
        earlier: Option<&Seen>,
        will_change: bool,
        rules: &Rules,
    ) -> Result<Self, Refusal> {
        let probed = worker.probe(key)?;
        let (seen, stat) = match &probed.found {
            Found::Other(_) => {
                return Err(Refusal::conflict(worker, key, ConflictReason::TypeChanged));
            }
            Found::Nothing => (None, None),
            Found::File(open) if !(probed.in_use() && will_change) || rules.forced => {
                let seen = Seen::of(&open.file, &open.stat, earlier);
                (Some(seen.map_err(worker.cannot("read", key))?), Some(open.stat))
            }
            Found::File(_) | Found::Busy => return Err(Refusal::busy(key, key, BusyReason::Held)),
        };
        Ok(Self { key, seen, stat, lease: probed.lease })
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
        if self.state() == after.as_ref().map(|content| &content.state) {
            return Ok(Item { relied_on: after.is_some(), ..item });
        }
        if self.lease == Lease::InUse && !rules.forced {
            return Err(Refusal::busy(self.key, self.key, BusyReason::Held));
        }
        let rewritten = rules.options.in_place && self.seen.is_some() && after.is_some();
        if !rewritten {
            self.check_reach(worker, rules)?;
        }
        item.notices = self.notices(worker, rewritten);
        Ok(Item { before: self.seen, after, ..item })
    }

    /// Refuses a target that no rename from the store can reach.
    fn check_reach(&self, worker: &Worker, rules: &Rules) -> Result<(), Refusal> {
        let Some(dir) = worker.stat_dir(&self.key.parent())? else {
            return Err(Refusal::conflict(worker, self.key, ConflictReason::DirectoryGone));
        };
        let predicate = if !dir.same_mount(&rules.mount) {
            "is on another mount than its store, so it can't be replaced"
        } else if self.stat.is_some_and(|stat| stat.mount != dir.mount) {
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
        let Some(stat) = self.stat else { return Vec::new() };
        let holders = match self.lease {
            Lease::Granted => None,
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

impl Item {
    pub fn unchanged(target: &Key) -> Self {
        Self {
            target: target.clone(),
            before: None,
            after: None,
            fork: None,
            relied_on: false,
            notices: Vec::new(),
        }
    }

    pub fn changes_anything(&self) -> bool {
        self.before.is_some() || self.after.is_some()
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
        let mut holds = store.db.read(|tables| held_by_others(tables, paths))?;
        if !holds.is_empty() {
            return Err(Refusal::Busy(holds));
        }
        let outcomes = store.each(Phase::Compare, requests, |worker, _, request| match request
            .plan(worker, rules)
        {
            Err(Refusal::Failed(error)) => Err(error),
            outcome => Ok(outcome),
        })?;
        let mut conflicts = Vec::new();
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
        let paths = |changed| {
            let items = self.items.iter().filter(|item| item.changes_anything() == changed);
            items.map(|item| layout.path(&item.target)).collect()
        };
        CommitReport { committed: paths(true), unchanged: paths(false), ..CommitReport::default() }
    }

    pub fn into_notices(self) -> impl Iterator<Item = Notice> {
        self.items.into_iter().flat_map(|item| item.notices)
    }
}

/// What other commits have claimed. Each path is a target, with its fork's file.
pub fn held_by_others<'a>(
    tables: &Tables,
    paths: impl Iterator<Item = (&'a Key, Option<&'a Key>)>,
) -> Sql<Vec<Hold>> {
    let claimed = tables.claimed_paths()?;
    let holds = paths.filter_map(|(target, fork)| {
        let held = [target].into_iter().chain(fork).find(|path| claimed.contains(path))?;
        Some(Hold { target: target.clone(), held: held.clone(), reason: BusyReason::Claimed })
    });
    Ok(holds.collect())
}
