//! Carrying out an update in the base. Each step looks before it acts, so all can be repeated.

use std::collections::BTreeSet;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use super::command::fields;
use super::files;
use super::park::{Lot, Parked};
use super::ref_locks;
use super::refs::{HEAD, Refs, short};
use super::repository::Repository;
use super::restage::{exclude_others, restage};
use super::transfer::transfer;
use super::update::{Advance, Update};
use crate::error::{Error, Problem, Result};

/// A notice names this many parked refs.
const NAMED: usize = 5;

/// Moves refs and index entries that are still as the plan found them, and parks the rest of the
/// fork's work. Returns sentences for notices.
pub fn apply(
    base: &Path,
    fork: Option<&Path>,
    update: &Update,
    durable: bool,
) -> Result<Vec<String>> {
    fork.map(|fork| supply(base, fork, update, durable)).transpose()?;
    let notice = |predicate: &str| format!("{} {predicate}", base.display());
    // With no fork to go back to, trying again would not help these two.
    let Some(base) = Repository::open(base)? else {
        return Ok(vec![notice("is no longer a working repository, so git was not updated")]);
    };
    if lacks_objects(&base, update)? {
        return Ok(vec![notice(
            "has had the objects of this commit pruned, so git was not updated",
        )]);
    }
    let _alone = exclude_others(&base)?;
    ref_locks::clear_stale(&base, durable)?;
    let job = Job { refs: Refs::read(&base)?, base, update, durable };
    Ok(job.run()?.iter().map(|predicate| notice(predicate)).collect())
}

/// The base may have lost the objects since they were copied, and the fork is about to go. An error
/// keeps it, and recovery tries again.
fn supply(base: &Path, fork: &Path, update: &Update, durable: bool) -> Result<()> {
    let lacks = Repository::open(base)?.map(|base| lacks_objects(&base, update)).transpose()?;
    if lacks == Some(false) || Repository::open(fork)?.is_none() {
        return Ok(());
    }
    transfer(base, fork, update, durable).map_err(|error| {
        let predicate = format!("has yet to get the git work that waits in {}", fork.display());
        let hint = "mend that and run `forkfs recover`, or delete the fork's .git to give it up";
        Error::Io(Problem::about(base, format!("{predicate}: {error}")).with_hint(hint))
    })
}

fn lacks_objects(base: &Repository, update: &Update) -> Result<bool> {
    let ids: String = update.objects().iter().map(|id| format!("{id}\n")).collect();
    let answers = base.git("cat-file --batch-check --buffer").input(ids.into_bytes()).run()?;
    Ok(fields(&answers, b'\n').any(|answer| answer.ends_with(b" missing")))
}

/// A ref, the value that it must have, and the value that it gets. `None` is no such ref.
type Swap<'a> = (Vec<u8>, Option<&'a String>, Option<&'a String>);

struct Job<'a> {
    base: Repository,
    refs: Refs,
    update: &'a Update,
    durable: bool,
}

impl Job<'_> {
    fn run(&self) -> Result<Vec<String>> {
        let advance = self.update.advance.as_ref();
        let overtaken = advance.filter(|advance| !self.is_due(advance) && !self.is_done(advance));
        let mut notices = Vec::new();
        if self.update.undoing {
            self.move_checkout()?;
            self.unpark(advance.and_then(|advance| advance.fallback.as_ref()))?;
            let stays =
                |advance: &Advance| format!("has moved on, so {} stays", short(&advance.name));
            notices.extend(overtaken.map(stays));
        } else {
            notices.extend(self.park(overtaken.and_then(|advance| advance.fallback.as_ref()))?);
            self.move_checkout()?;
            notices.extend(self.contested());
        }
        Ok(notices)
    }

    fn is_due(&self, advance: &Advance) -> bool {
        self.refs.head.name == advance.name && self.refs.head.commit == advance.from
    }

    fn is_done(&self, advance: &Advance) -> bool {
        self.refs.get(&advance.name) == advance.to.as_ref()
    }

    /// The index goes first. After a crash in between, the fork's changes look staged; the other
    /// way round, the next `git commit` would revert them.
    fn move_checkout(&self) -> Result<()> {
        let restage = || restage(&self.base, &self.update.staged, self.durable);
        match &self.update.advance {
            None => restage(),
            Some(advance) if self.is_due(advance) => {
                restage()?;
                self.swap(&[(advance.name.clone(), advance.from.as_ref(), advance.to.as_ref())])
            }
            // An earlier attempt may have died before its flush.
            Some(advance) => self.flush([&advance.name[..]].into_iter()),
        }
    }

    fn park(&self, fallback: Option<&Parked>) -> Result<Option<String>> {
        let mut lot = Lot::new(&self.update.fork_name, &self.refs.named);
        let (mut names, mut swaps) = (Vec::new(), Vec::new());
        for parked in fallback.into_iter().chain(&self.update.parked) {
            names.push(lot.find(parked).unwrap_or_else(|| {
                let name = lot.reserve(parked);
                swaps.push((name.clone(), None, Some(&parked.id)));
                name
            }));
        }
        self.swap(&swaps)?;
        Ok((!names.is_empty()).then(|| parked_notice(&names, &lot)))
    }

    fn unpark(&self, fallback: Option<&Parked>) -> Result<()> {
        let lot = Lot::new(&self.update.fork_name, &self.refs.named);
        let all = fallback.into_iter().chain(&self.update.parked);
        let found = all.filter_map(|parked| Some((lot.find(parked)?, Some(&parked.id), None)));
        self.swap(&Vec::from_iter(found.collect::<BTreeSet<_>>()))
    }

    fn contested(&self) -> Option<String> {
        let count = self.update.contested;
        let paths = if count == 1 { "path" } else { "paths" };
        (count > 0).then(|| {
            format!("keeps what it had staged at {count} {paths} that the fork changed too: see `git status`")
        })
    }

    fn swap(&self, swaps: &[Swap]) -> Result<()> {
        if swaps.is_empty() {
            return Ok(());
        }
        let (none, mut input) = ("00".repeat(self.base.id_length()?), Vec::new());
        for (name, from, to) in swaps {
            let values = format!("\0{}\0{}\0", to.unwrap_or(&none), from.unwrap_or(&none));
            input.extend([b"update ", &name[..], values.as_bytes()].concat());
        }
        let git = self.base.git("update-ref --no-deref -z --stdin -m");
        let reason = if self.update.undoing { "forkfs undo" } else { "forkfs commit" };
        let git = git.arg(reason).durable(self.durable).input(input);
        let names: Vec<_> = swaps.iter().map(|(name, ..)| &name[..]).collect();
        ref_locks::listing(&self.base, &names, self.durable, || git.run())?;
        self.flush(names.into_iter())
    }

    /// Flushes these refs, with every directory that may have been made for them.
    fn flush<'a>(&self, names: impl Iterator<Item = &'a [u8]>) -> Result<()> {
        let mut paths = BTreeSet::new();
        for name in names.filter(|_| self.durable) {
            let dir = if name == HEAD { &self.base.dir } else { &self.base.common };
            paths.extend(Path::new(OsStr::from_bytes(name)).ancestors().map(|path| dir.join(path)));
            paths.insert(dir.join("reftable"));
        }
        paths.iter().rev().try_for_each(|path| files::flush(path))
    }
}

fn parked_notice(names: &[Vec<u8>], lot: &Lot) -> String {
    let mut list = names.iter().take(NAMED).map(|name| short(name)).collect::<Vec<_>>().join(", ");
    if names.len() > NAMED {
        list += &format!(" and {} more under {}", names.len() - NAMED, lot.prefix());
    }
    format!("has the fork's git work waiting in {list}")
}
