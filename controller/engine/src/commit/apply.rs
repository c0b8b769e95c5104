//! Steps 4 and 5: claim the paths a group at a time, check them again, and exchange them.

use std::sync::atomic::{AtomicBool, Ordering};

use super::changeset::{Refusal, Rules};
use super::databases::Companions;
use super::directories::Directories;
use super::finish::flush_dirs;
use super::rewrite;
use crate::database::Logs;
use crate::error::{BusyReason, ConflictReason, Error, Result};
use crate::fault::Step;
use crate::file::state::{Kind, ObservedFile};
use crate::key::Key;
use crate::notice::{Notice, Phase};
use crate::store::claim::Probed;
use crate::store::gate::Gate;
use crate::store::layout::OperationId;
use crate::store::record::{Action, Entry};
use crate::store::workers::{Found, Open, Worker};
use crate::store::{Store, exchange};
use crate::sys::dir::{Access, Dir};
use crate::sys::lease::{self, Lease, Waiter};
use crate::sys::stat::Stat;
use crate::sys::{self, Errno, process};

/// The most paths that are claimed together. A commit of no more changes nothing until it has them
/// all; a larger number would stall their openers for longer.
const LARGEST_GROUP: usize = 32;

/// Descriptors that a worker needs besides its claims.
const SPARE_DESCRIPTORS: usize = 20;

struct Claim<'a> {
    entry: &'a Entry,
    staging_file: &'a Key,
    /// The file that is to be displaced, if there is one.
    held: Option<Probed<'a>>,
    /// Whoever opens it by the target's name from now on ends up at the file that has that name.
    gated: bool,
}

/// Changes every path, durably. Sets `exposed` before any staged file can be seen at its target.
pub fn all(
    store: &Store,
    operation_id: OperationId,
    entries: &[Entry],
    rules: &Rules,
    exposed: &AtomicBool,
) -> Result<Vec<Notice>, Refusal> {
    let companions = Companions::of(entries);
    let pass = |chosen: fn(&Action) -> bool| {
        store.spread(Some(Phase::Apply), entries, |worker, first, entries| {
            let chosen = entries.iter().zip(first..).filter(|(entry, _)| chosen(&entry.action));
            batch(worker, operation_id, chosen, &companions, rules, exposed)
        })
    };
    let (resolver, directories) = (store.resolver(), Directories::of(operation_id, entries));
    // Where case is folded, a new name may be free only once an old one has gone.
    let has = |kind: fn(&Action) -> bool| entries.iter().any(|entry| kind(&entry.action));
    let may_respell =
        has(|it| matches!(it, Action::Remove { .. })) && has(|it| matches!(it, Action::Add { .. }));
    let notices = if directories.is_empty() && !may_respell {
        pass(|_| true)?
    } else {
        directories.open_up(&resolver)?;
        pass(|action| action.moves_a_file() && action.after().is_none())?;
        directories.remove_and_make(&resolver)?;
        let notices = pass(|action| action.after().is_some() && !action.is_on_directory())?;
        directories.apply_metadata(&resolver).map(|()| notices)?
    };
    flush_dirs(store, Step::FlushDirs, operation_id, entries)?;
    Ok(notices)
}

fn batch<'e>(
    worker: &Worker,
    operation_id: OperationId,
    entries: impl Iterator<Item = (&'e Entry, usize)>,
    companions: &Companions,
    rules: &Rules,
    exposed: &AtomicBool,
) -> Result<Vec<Notice>, Refusal> {
    let size =
        process::descriptor_limit().saturating_sub(SPARE_DESCRIPTORS).clamp(1, LARGEST_GROUP);
    let entries: Vec<_> =
        entries.map(|(it, index)| (it, it.staging_file(operation_id, index))).collect();
    let (mut claims, mut notices) = (Vec::with_capacity(size), Vec::new());
    let mut apply = |claims: &mut Vec<Claim>| {
        claims.drain(..).try_for_each(|claim| {
            exposed.store(true, Ordering::Relaxed);
            claim.apply(worker, rules).map(|notice| notices.extend(notice))
        })
    };
    for group in entries.chunks(size) {
        let displaces =
            |entry: &Entry| entry.action.moves_a_file() && entry.action.before().is_some();
        let moves = group
            .iter()
            .filter(|it| displaces(it.0))
            .map(|(it, staging_file)| (&it.target, staging_file));
        let mut gates = worker.gate_all(&moves.collect::<Vec<_>>()).into_iter();
        for (entry, staging_file) in group {
            Step::Claim.pass().map_err(worker.cannot("claim", &entry.target))?;
            check_fork(worker, entry, rules)?;
            if entry.action.before().is_none() && entry.action.after().is_none() {
                continue;
            }
            let gate = displaces(entry).then(|| gates.next()).flatten().flatten();
            let found = worker.stat(&entry.target)?;
            let claim =
                Claim::take(worker, entry, staging_file, found, rules)?.behind(gate, rules)?;
            if let Some(open) = claim.open()
                && companions.has_unplanned_log(worker, &entry.target, open)?
            {
                return Err(Refusal::conflict(worker, &entry.target, ConflictReason::Changed));
            }
            claims.push(claim);
            // The next path may be another link to this inode, and its claim would meet this one.
            if found.is_some_and(|stat| stat.links > 1) {
                apply(&mut claims)?;
            }
        }
        apply(&mut claims)?;
    }
    Ok(notices)
}

/// Someone who has begun to work in the fork since the plan is about to lose it.
fn check_fork(worker: &Worker, entry: &Entry, rules: &Rules) -> Result<(), Refusal> {
    let Some(fork) =
        entry.fork.as_ref().filter(|fork| !rules.forced && fork.seen.state.kind == Kind::File)
    else {
        return Ok(());
    };
    let probed = worker.claim(&fork.file, worker.stat(&fork.file)?, Access::Read)?;
    match &probed.found {
        _ if probed.in_use() => Err(Refusal::busy(&entry.target, &fork.file, BusyReason::Held)),
        Found::File(open)
            if fork.seen.stamp.matches(&open.stat)
                && !has_new_log(worker, &fork.file, open, entry)? =>
        {
            Ok(())
        }
        _ => Err(Refusal::busy(&entry.target, &fork.file, BusyReason::Changing)),
    }
}

/// The plan checkpointed the fork of a database, unless it could not and took its logs along.
fn has_new_log(worker: &Worker, fork: &Key, open: &Open, entry: &Entry) -> Result<bool> {
    let Some(logs) = Logs::beside(worker, fork, open)? else { return Ok(false) };
    let digest = logs.digest(open).map_err(worker.cannot("read", fork))?;
    let planned = entry.fork.iter().map(|fork| &fork.seen.state).chain(entry.action.after());
    Ok(planned.into_iter().all(|state| state.digest != digest))
}

impl<'a> Claim<'a> {
    fn take(
        worker: &'a Worker,
        entry: &'a Entry,
        staging_file: &'a Key,
        found: Option<Stat>,
        rules: &Rules,
    ) -> Result<Self, Refusal> {
        let target = &entry.target;
        let conflict = |reason| Err(Refusal::conflict(worker, target, reason));
        let Some(before) = entry.action.before() else {
            return if found.is_some() {
                conflict(ConflictReason::Created)
            } else {
                Ok(Self { entry, staging_file, held: None, gated: false })
            };
        };
        let access = if matches!(entry.action, Action::Rewrite { .. }) {
            Access::ReadWrite
        } else {
            Access::Read
        };
        let held = worker.claim(target, found, access)?;
        match &held.found {
            Found::Nothing => conflict(ConflictReason::Deleted),
            Found::Other(stat) if worker.look_node(target, stat)?.state == before.state => {
                Ok(Self { entry, staging_file, held: None, gated: false })
            }
            Found::Other(_) if before.state.kind != Kind::File => conflict(ConflictReason::Changed),
            Found::Other(_) => conflict(ConflictReason::TypeChanged),
            Found::File(open) if !held.in_use() || rules.forced => {
                match is_as_planned(worker, target, before, open)? {
                    true => Ok(Self { entry, staging_file, held: Some(held), gated: false }),
                    false => conflict(ConflictReason::Changed),
                }
            }
            Found::File(_) | Found::Busy => Err(Refusal::busy(target, target, BusyReason::Held)),
        }
    }

    /// Takes in what the service said just before the claim.
    fn behind(self, gate: Option<Gate>, rules: &Rules) -> Result<Self, Refusal> {
        let Some((gate, open)) = gate.zip(self.open()) else { return Ok(self) };
        let unchecked = |held: &Probed| held.lease == Lease::Unavailable && !held.vouched;
        if gate.saw_holder() && self.held.as_ref().is_some_and(unchecked) && !rules.forced {
            return Err(Refusal::busy(&self.entry.target, &self.entry.target, BusyReason::Held));
        }
        Ok(Self { gated: gate.is_on(&open.stat), ..self })
    }

    /// Whether a writer who waits for the displaced file will be sent on to the new one. The gate
    /// can't do that for another link, or for an `open` that it has sent back once already.
    fn redirects(&self, worker: &Worker, displaced: &Stat) -> bool {
        // This also gates the new file, in case it has to make way again.
        let ask_again = || worker.gate(&[(&self.entry.target, self.staging_file)]).pop().flatten();
        self.gated && displaced.links == 1 && ask_again().is_some_and(|gate| !gate.awaits_opener())
    }

    fn open(&self) -> Option<&Open> {
        match &self.held.as_ref()?.found {
            Found::File(open) => Some(open),
            _ => None,
        }
    }

    /// Who is waiting to open the claimed file. They have resolved its name already, so they will
    /// get this inode wherever it is by then.
    fn waiter(&self, worker: &Worker, rules: &Rules) -> Result<Option<Waiter>> {
        let leased = self.held.as_ref().is_some_and(|held| held.lease == Lease::Granted);
        let Some(open) = self.open().filter(|_| leased && !rules.forced) else { return Ok(None) };
        lease::waiter(&open.file).map_err(worker.cannot("lease", &self.entry.target))
    }

    fn apply(self, worker: &Worker, rules: &Rules) -> Result<Option<Notice>, Refusal> {
        let target = &self.entry.target;
        if self.waiter(worker, rules)?.is_some() {
            return Err(Refusal::busy(target, target, BusyReason::Held));
        }
        Step::Exchange.pass().map_err(worker.cannot("replace", target))?;
        let mut notice = None;
        match (&self.entry.action, self.open()) {
            (Action::Rewrite { before, after, mtime }, Some(open)) => {
                self.check_still_named(worker, before, open)?;
                notice = rewrite::apply(
                    worker,
                    target,
                    &open.file,
                    self.staging_file,
                    (before, after),
                    *mtime,
                )?;
            }
            (_, Some(open)) => self.displace(worker, open, rules)?,
            (Action::Replace { before, .. } | Action::Remove { before }, None) => {
                self.displace_node(worker, before)?
            }
            (_, None) => worker
                .between(self.staging_file, target, Dir::rename_new)
                .map_err(|cause| self.refusal(worker, cause))?,
        }
        Step::Exchanged.pass().map_err(worker.cannot("replace", target))?;
        Ok(notice)
    }

    /// A rewrite has no second chance, so it looks once more; without a lease, at the content too.
    fn check_still_named(
        &self,
        worker: &Worker,
        before: &ObservedFile,
        open: &Open,
    ) -> Result<(), Refusal> {
        let target = &self.entry.target;
        let named = worker.stat(target)?.filter(|now| now.same_inode(&open.stat));
        let holds = named.map(|now| before.still_holds(&open.file, &now)).transpose();
        match holds.map_err(worker.cannot("read", target))? {
            Some(true) => Ok(()),
            _ => Err(Refusal::conflict(worker, target, ConflictReason::Changed)),
        }
    }

    /// Moves the target's file into the staging file, and back if it was not the claimed one,
    /// unchanged and unwanted. A lease stops neither an editor's rename nor `chmod`.
    fn displace(&self, worker: &Worker, open: &Open, rules: &Rules) -> Result<(), Refusal> {
        let (target, staging_file) = (&self.entry.target, self.staging_file);
        let removing = matches!(self.entry.action, Action::Remove { .. });
        let moved = if removing {
            worker.between(target, staging_file, Dir::rename)
        } else {
            exchange::swap(worker, staging_file, target)
        };
        moved.map_err(|cause| self.refusal(worker, cause))?;

        // Overlayfs may have copied the file up just now, so the descriptor is asked again.
        let claimed = open.file.stat().map_err(worker.cannot("look at", target))?;
        let essence = |stat: &Stat| (stat.size, stat.mtime, stat.mode, stat.uid, stat.gid);
        let displaced = worker.stat(staging_file)?.filter(|stat| stat.same_inode(&claimed));
        let refusal = if displaced.is_none_or(|stat| essence(&stat) != essence(&open.stat)) {
            Refusal::conflict(worker, target, ConflictReason::Changed)
        } else if self.waiter(worker, rules)? == Some(Waiter::Writer)
            && !self.redirects(worker, &claimed)
        {
            Refusal::busy(target, target, BusyReason::Held)
        } else {
            return Ok(());
        };
        // At once, while the lease still holds the writer back: the gate would send it to a name that
        // has no file. If someone has taken the name of a removed file, rollback keeps both.
        if removing {
            exchange::put_back(worker, staging_file, target)?;
        } else {
            exchange::swap(worker, staging_file, target)
                .map_err(worker.cannot("put back", target))?;
        }
        Err(refusal)
    }

    /// The same for a symlink or FIFO, which can't be leased or written to.
    fn displace_node(&self, worker: &Worker, before: &ObservedFile) -> Result<(), Refusal> {
        let (target, staging_file) = (&self.entry.target, self.staging_file);
        let removing = self.entry.action.after().is_none();
        let moved = if removing {
            worker.between(target, staging_file, Dir::rename)
        } else {
            exchange::swap(worker, staging_file, target)
        };
        moved.map_err(|cause| self.refusal(worker, cause))?;
        if worker
            .look_any(staging_file, None)?
            .is_some_and(|displaced| displaced.state == before.state)
        {
            return Ok(());
        } else if !removing {
            exchange::swap(worker, staging_file, target)
                .map_err(worker.cannot("put back", target))?;
        }
        Err(Refusal::conflict(worker, target, ConflictReason::Changed))
    }

    fn refusal(&self, worker: &Worker, cause: std::io::Error) -> Refusal {
        const NO_RENAME: &[Errno] = &[Errno::XDEV, Errno::BUSY, Errno::ACCESS, Errno::PERM];
        let target = &self.entry.target;
        if sys::is(&cause, sys::ABSENT) {
            Refusal::conflict(worker, target, ConflictReason::Deleted)
        } else if sys::is(&cause, &[Errno::EXIST]) {
            Refusal::conflict(worker, target, ConflictReason::Created)
        } else {
            let error: Error = worker.cannot("replace", target)(cause);
            let hint = "if you may write to the file but not replace it, use --in-place";
            if error.has_errno(NO_RENAME) { error.hinting(hint) } else { error }.into()
        }
    }
}

fn is_as_planned(
    worker: &Worker,
    target: &Key,
    before: &ObservedFile,
    open: &Open,
) -> Result<bool> {
    before.still_holds(&open.file, &open.stat).map_err(worker.cannot("read", target))
}
