//! Carrying out an update in the base. Each step looks before it acts, so all can be repeated.

use std::collections::BTreeSet;
use std::path::Path;

use super::command::path_of;
use super::draft::exclude_others;
use super::park::{Lot, Parked};
use super::refs::{HEAD, Head, LOGGED, Refs, is_root_name, short};
use super::repository::Repository;
use super::restage::restage;
use super::transfer::{self, transfer};
use super::update::{Advance, Mirror, Module, Update};
use super::{files, ref_locks, settings};
use crate::error::{Error, Problem, Result};

/// A notice names this many parked refs.
const NAMED: usize = 5;

const UNFINISHED: &str = "has the files of a merge, rebase or the like that the fork left unfinished, and can't continue it";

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
    let Some(base) = Repository::open_base(base)? else {
        return Ok(vec![notice("is no longer a working repository, so git was not updated")]);
    };
    let mut notices: Vec<_> =
        carry_out(&base, update, durable)?.iter().map(|it| notice(it)).collect();
    for module in &update.extension.modules {
        let dir = base.dir.join(path_of(&module.dir));
        let predicates = update_module(&base, module, durable)?;
        notices.extend(predicates.iter().map(|predicate| format!("{} {predicate}", dir.display())));
    }
    Ok(notices)
}

fn carry_out(base: &Repository, update: &Update, durable: bool) -> Result<Vec<String>> {
    if transfer::is_due(base, update)? {
        return Ok(vec![
            "has had the objects of this commit pruned, so git was not updated".into(),
        ]);
    }
    let _alone = exclude_others(base)?;
    if update.is_empty() {
        return restage(base, &[], durable).map(|()| Vec::new());
    }
    ref_locks::clear_stale(base, durable)?;
    let (refs, is_busy) = (Refs::read(base)?, update.advance.is_some() && base.is_mid_operation()?);
    Job { base, refs, is_busy, update, durable }.run()
}

fn update_module(parent: &Repository, module: &Module, durable: bool) -> Result<Vec<String>> {
    let Some(mut base) = parent.module(path_of(&module.dir))? else { return Ok(Vec::new()) };
    if let Some(change) = &module.work_tree {
        let _alone = exclude_others(&base)?;
        settings::set_work_tree(&base, change.to.as_deref(), durable)?;
        let work_tree = files::resolved(change.to.as_ref().map(|to| base.dir.join(path_of(to))))?;
        base.work_tree = work_tree.unwrap_or(base.work_tree);
    }
    carry_out(&base, &module.update, durable)
}

/// The base may have lost the objects since they were copied, and the fork is about to go. An error
/// keeps it, and recovery tries again.
fn supply(base: &Path, fork: &Path, update: &Update, durable: bool) -> Result<()> {
    let lacks = Repository::open_base(base)?.map(|base| lacks_any(&base, update)).transpose()?;
    if lacks == Some(false) || Repository::open(fork)?.is_none() {
        return Ok(());
    }
    transfer(base, fork, update, durable).map_err(|error| {
        let predicate = format!("has yet to get the git work that waits in {}", fork.display());
        let hint = "mend that and run `forkfs recover`, or delete the fork's .git to give it up";
        Error::Io(Problem::about(base, format!("{predicate}: {error}")).with_hint(hint))
    })
}

fn lacks_any(base: &Repository, update: &Update) -> Result<bool> {
    for Module { dir, update, .. } in &update.extension.modules {
        if base.module(path_of(dir))?.map_or(Ok(true), |base| transfer::is_due(&base, update))? {
            return Ok(true);
        }
    }
    transfer::is_due(base, update)
}

/// A ref, the value that it must have, and the value that it gets. `None` is no such ref.
type Swap<'a> = (Vec<u8>, Option<&'a String>, Option<&'a String>);

struct Job<'a> {
    base: &'a Repository,
    refs: Refs,
    /// A merge or the like has begun since the plan, so HEAD must stay.
    is_busy: bool,
    update: &'a Update,
    durable: bool,
}

impl Job<'_> {
    fn run(&self) -> Result<Vec<String>> {
        let advance = self.update.advance.as_ref();
        let overtaken = advance.filter(|advance| !self.is_due(advance) && !self.is_done(advance));
        let mut notices = Vec::new();
        if let Some(mirror) = &self.update.extension.mirror {
            return self.mirror(mirror);
        } else if self.update.undoing {
            self.move_checkout()?;
            self.unpark(advance.and_then(|advance| advance.fallback.as_ref()))?;
            let stays =
                |advance: &Advance| format!("has moved on, so {} stays", short(&advance.name));
            notices.extend(overtaken.map(stays));
        } else {
            notices.extend(self.park(overtaken.and_then(|advance| advance.fallback.as_ref()))?);
            self.log()?;
            self.move_checkout()?;
            notices.extend(self.contested());
            notices.extend(self.update.extension.switched_to.as_ref().map(|name| {
                let (ours, theirs) = (short(&self.refs.head.name), short(name));
                format!(
                    "stays on {ours}, and has the files of the fork's {theirs} as unstaged changes"
                )
            }));
            notices.extend(self.update.extension.unfinished.then(|| UNFINISHED.to_owned()));
        }
        Ok(notices)
    }

    /// All of it is done, or none of it if the base has moved since the plan.
    fn mirror(&self, Mirror { refs, from, to }: &Mirror) -> Result<Vec<String>> {
        let is_at =
            |it: &Advance, id: &Option<String>| self.refs.named.get(&it.name) == id.as_ref();
        let is_head = |it: &Head| {
            it.name == self.refs.head.name && (!it.is_detached() || *it == self.refs.head)
        };
        let is_due = refs.iter().all(|it| is_at(it, &it.from) || is_at(it, &it.to))
            && (is_head(from) || is_head(to));
        let mut notices = Vec::new();
        if self.update.undoing {
            self.unpark(None)?;
        } else {
            let head = to
                .commit
                .clone()
                .filter(|_| to.is_detached())
                .map(|id| Parked { source: HEAD.to_vec(), id });
            let fallbacks = refs.iter().filter_map(|it| it.fallback.as_ref()).chain(&head);
            notices.extend(self.park(fallbacks.filter(|_| !is_due))?);
            self.log()?;
        }
        if !is_due {
            notices.push("has moved on, so its refs stay".to_owned());
            return Ok(notices);
        }
        self.move_checkout()?;
        // Deletions go first, since a ref may take the place of a directory of refs.
        for deletes in [true, false] {
            let due = refs.iter().filter(|it| !is_at(it, &it.to) && it.to.is_none() == deletes);
            self.swap(&Vec::from_iter(
                due.map(|it| (it.name.clone(), it.from.as_ref(), it.to.as_ref())),
            ))?;
        }
        self.set_head(to)?;
        Ok(notices.into_iter().chain(self.contested()).collect())
    }

    fn set_head(&self, head: &Head) -> Result<()> {
        ref_locks::listing(self.base, &[HEAD], self.durable, || {
            head.write(self.base, self.durable)
        })?;
        self.flush([HEAD].into_iter())
    }

    fn is_due(&self, advance: &Advance) -> bool {
        let left = self.update.extension.left_branch.as_ref().filter(|_| !self.update.undoing);
        let Head { name, commit } = &self.refs.head;
        name == left.unwrap_or(&advance.name) && *commit == advance.from && !self.is_busy
    }

    fn is_done(&self, advance: &Advance) -> bool {
        let left = self.update.extension.left_branch.as_ref().filter(|_| self.update.undoing);
        self.refs.get(left.unwrap_or(&advance.name)) == advance.to.as_ref()
            && (advance.name != HEAD || self.refs.head.commit == advance.to)
    }

    /// The index goes first. After a crash in between, the fork's changes look staged; the other
    /// way round, the next `git commit` would revert them.
    fn move_checkout(&self) -> Result<()> {
        settings::apply(self.base, &self.update.extension.settings, self.durable)?;
        let restage = || restage(self.base, &self.update.staged, self.durable);
        match &self.update.advance {
            None => restage(),
            Some(advance) if self.is_due(advance) => restage().and_then(|()| self.advance(advance)),
            // An earlier attempt may have died before its flush.
            Some(advance) => self.flush([&advance.name[..]].into_iter()),
        }
    }

    fn advance(&self, advance: &Advance) -> Result<()> {
        let left = self.update.extension.left_branch.as_ref().filter(|_| self.update.undoing);
        let Some(branch) = left.filter(|name| self.refs.get(name) == advance.to.as_ref()) else {
            return self.swap(&[(
                advance.name.clone(),
                advance.from.as_ref(),
                advance.to.as_ref(),
            )]);
        };
        self.set_head(&Head { name: branch.clone(), commit: advance.to.clone() })
    }

    /// Gives each commit that no ref will lead to an entry in a reflog, which keeps it from `git gc`.
    fn log(&self) -> Result<()> {
        let ids = &self.update.extension.logged;
        if ids.is_empty() {
            return Ok(());
        }
        let transaction = |id| format!("start\nupdate {LOGGED} {id}\ncommit\n");
        let git = self.base.git_writing("update-ref --no-deref --create-reflog --stdin -m")?;
        let git = git.arg(format!("forkfs: from the reflog of {}", self.update.fork_name));
        let git =
            git.durable(self.durable).input(ids.iter().map(transaction).collect::<String>().into());
        ref_locks::listing(self.base, &[LOGGED.as_bytes()], self.durable, || git.run())?;
        let log = Path::new("logs").join(LOGGED);
        log.ancestors()
            .filter(|_| self.durable)
            .try_for_each(|it| files::flush(&self.base.dir.join(it)))?;
        self.flush([LOGGED.as_bytes()].into_iter())
    }

    fn park<'p>(
        &'p self,
        fallback: impl IntoIterator<Item = &'p Parked>,
    ) -> Result<Option<String>> {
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
        let (none, mut input) = (self.base.format()?.null_id(), Vec::new());
        for (name, from, to) in swaps {
            let values = format!("\0{}\0{}\0", to.unwrap_or(&none), from.unwrap_or(&none));
            input.extend([b"update ", &name[..], values.as_bytes()].concat());
        }
        let git = self.base.git_writing("update-ref --no-deref -z --stdin -m")?;
        let reason = if self.update.undoing { "forkfs undo" } else { "forkfs commit" };
        let git = git.arg(reason).durable(self.durable).input(input);
        let names: Vec<_> = swaps.iter().map(|(name, ..)| &name[..]).collect();
        ref_locks::listing(self.base, &names, self.durable, || git.run())?;
        self.flush(names.into_iter())
    }

    /// Flushes these refs, with every directory that may have been made for them.
    fn flush<'a>(&self, names: impl Iterator<Item = &'a [u8]>) -> Result<()> {
        let mut paths = BTreeSet::new();
        for name in names.filter(|_| self.durable) {
            let dir = if is_root_name(name) { &self.base.dir } else { &self.base.common };
            paths.extend(path_of(name).ancestors().map(|path| dir.join(path)));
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
