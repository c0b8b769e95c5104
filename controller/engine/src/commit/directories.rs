//! Directories in a commit. None is ever displaced, so shells, watchers and mounts in one stay valid:
//! its entries go one by one, and then `rmdir` takes it, or finds that it is not empty after all.
//!
//! The order is: open up those that their owner can't write to; remove files; remove directories,
//! deepest first; make directories; put files in; set the directories' modes. Rollback is its mirror.

use std::collections::{BTreeMap, BTreeSet};

use super::changeset::{Content, Item, Refusal};
use crate::error::{Conflict, ConflictReason, Result};
use crate::fault::Step;
use crate::file::meta::Meta;
use crate::file::state::{Kind, State};
use crate::key::Key;
use crate::store::layout::OperationId;
use crate::store::record::{Action, Entry};
use crate::store::resolver::PathResolver;
use crate::sys::dir::Dir;
use crate::sys::stat::Stat;
use crate::sys::{ABSENT, Errno, process, unless};

const OWNERS_RIGHTS: u32 = 0o700;

fn is_dir(state: Option<&State>) -> bool {
    state.is_some_and(|state| state.kind == Kind::Directory)
}

impl Item {
    fn was_dir(&self) -> bool {
        is_dir(self.before.as_ref().map(|seen| &seen.state))
    }

    fn will_be_dir(&self) -> bool {
        is_dir(self.after.as_ref().map(|content| &content.state))
    }

    pub fn removes_dir(&self) -> bool {
        self.was_dir() && !self.will_be_dir()
    }
}

/// Checks that `items` fit the base's directories, and adds the steps that those need. The paths
/// that were `refused` have no items, and their directories are not blamed for that.
pub fn fit(
    resolver: &PathResolver,
    items: &mut Vec<Item>,
    refused: &BTreeSet<Key>,
) -> Result<(), Refusal> {
    let changed: BTreeMap<_, _> =
        items.iter().filter(|it| it.changes_anything()).map(|it| (&it.target, it)).collect();
    let (mut conflicts, mut closed) = (Vec::new(), Vec::new());
    let mut conflict = |key: &Key, reason| {
        if !key.ancestors().any(|above| refused.contains(&above)) {
            conflicts.push(Conflict { path: resolver.path(key), reason });
        }
    };
    for item in changed.values().filter(|item| item.removes_dir()) {
        let goes = |entry: &Key| {
            refused.contains(entry)
                || changed.get(entry).is_some_and(|it| it.before.is_some() && it.after.is_none())
        };
        if !resolver.list(&item.target)?.iter().all(goes) {
            conflict(&item.target, ConflictReason::NotEmpty);
        }
    }
    let on_disk = changed.values().filter(|item| item.before.is_some() || item.after.is_some());
    let parents: BTreeMap<_, _> =
        on_disk.map(|item| (item.target.parent(), &item.target)).collect();
    for (parent, child) in parents.into_iter().filter(|(parent, _)| {
        !changed.get(parent).is_some_and(|it| it.was_dir() || it.will_be_dir())
    }) {
        match resolver.stat_dir(&parent)? {
            None => conflict(child, ConflictReason::DirectoryGone),
            Some(stat)
                if stat.mode & 0o200 == 0
                    && stat.uid == process::user_id()
                    && !parent.as_bytes().is_empty() =>
            {
                closed.push((resolver.look_node(&parent, &stat)?, parent));
            }
            Some(_) => {}
        }
    }
    if !conflicts.is_empty() {
        return Err(Refusal::Conflict(conflicts));
    }
    for (seen, key) in closed {
        let after = Some(Content::of_file(&key, &seen, seen.state.clone()));
        items.push(Item { before: Some(seen), after, ..Item::unchanged(&key) });
    }
    split_type_changes(items);
    Ok(())
}

/// A directory and a file can't be exchanged without displacing the directory.
fn split_type_changes(items: &mut Vec<Item>) {
    let changes_type = |item: &&mut Item| {
        item.before.is_some() && item.after.is_some() && item.was_dir() != item.will_be_dir()
    };
    let additions = items
        .iter_mut()
        .filter(changes_type)
        .map(|item| Item { after: item.after.take(), ..Item::unchanged(&item.target) });
    let additions: Vec<_> = additions.collect();
    items.extend(additions);
}

/// One directory of a commit. `None` is a side on which it is not one.
struct Directory<'e> {
    entry: &'e Entry,
    staging_file: Key,
    before: Option<&'e Meta>,
    after: Option<&'e Meta>,
}

/// The directories of a commit, parents first.
pub struct Directories<'e>(Vec<Directory<'e>>);

impl<'e> Directories<'e> {
    pub fn of(operation_id: OperationId, entries: &'e [Entry]) -> Self {
        let directory = |(index, entry): (usize, &'e Entry)| {
            let before = entry.action.before().map(|seen| &seen.state.meta);
            let after = entry.action.after().map(|state| &state.meta);
            Directory {
                entry,
                staging_file: entry.staging_file(operation_id, index),
                before,
                after,
            }
        };
        let mut all: Vec<_> = entries
            .iter()
            .enumerate()
            .filter(|it| it.1.action.is_on_directory())
            .map(directory)
            .collect();
        all.sort_by_key(|directory| &directory.entry.target);
        Self(all)
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Checks that those that are there are as planned, and lets their owner in.
    pub fn open_up(&self, resolver: &PathResolver) -> Result<(), Refusal> {
        for (key, before) in self.0.iter().filter_map(|it| Some((&it.entry.target, it.before?))) {
            match resolver.stat(key)? {
                Some(stat) if stat.is_dir() && stat.mode == before.mode => open_up(resolver, key)?,
                Some(_) => return Err(Refusal::conflict(resolver, key, ConflictReason::Metadata)),
                None => return Err(Refusal::conflict(resolver, key, ConflictReason::Deleted)),
            }
        }
        Ok(())
    }

    pub fn remove_and_make(&self, resolver: &PathResolver) -> Result<(), Refusal> {
        let removals = self.0.iter().rev().filter(|it| it.after.is_none());
        for Directory { entry, staging_file, after, .. } in
            removals.chain(self.0.iter().filter(|it| it.before.is_none()))
        {
            let key = &entry.target;
            let done = Step::Directory.pass().and_then(|()| match after {
                None => resolver.at(key, Dir::remove_dir),
                Some(_) => resolver.between(staging_file, key, Dir::rename_new_dir),
            });
            resolver.forget();
            let reason = match done.as_ref().err().and_then(Errno::from_io_error) {
                Some(Errno::NOTEMPTY | Errno::EXIST) if after.is_none() => ConflictReason::NotEmpty,
                Some(Errno::EXIST) => ConflictReason::Created,
                Some(Errno::NOENT | Errno::NOTDIR) => ConflictReason::DirectoryGone,
                _ => {
                    done.map_err(
                        resolver.cannot(if after.is_none() { "remove" } else { "make" }, key),
                    )?;
                    continue;
                }
            };
            return Err(Refusal::conflict(resolver, key, reason));
        }
        Ok(())
    }

    pub fn apply_metadata(&self, resolver: &PathResolver) -> Result<()> {
        for Directory { entry, before, after, .. } in self.0.iter().rev() {
            // A new one was staged with all that it can have while it is being filled.
            if let Some(meta) =
                after.filter(|meta| before.is_some() || meta.mode & OWNERS_RIGHTS != OWNERS_RIGHTS)
            {
                Step::Directory
                    .pass()
                    .map_err(resolver.cannot("set the mode of", &entry.target))?;
                resolver.apply_dir_metadata(&entry.target, meta)?;
            }
        }
        Ok(())
    }

    /// Those whose mode is one that the commit found or gave. Any other is someone's own choice.
    fn unchanged_by_others(&self, resolver: &PathResolver) -> Result<Vec<&Directory<'e>>> {
        let mut ours = Vec::new();
        for directory in &self.0 {
            let modes = [directory.before, directory.after]
                .into_iter()
                .flatten()
                .flat_map(|it| [it.mode, it.mode | OWNERS_RIGHTS]);
            if resolver.stat(&directory.entry.target)?.is_some_and(|stat| {
                stat.is_dir() && modes.into_iter().any(|mode| mode == stat.mode)
            }) {
                open_up(resolver, &directory.entry.target)?;
                ours.push(directory);
            }
        }
        Ok(ours)
    }

    pub fn open_up_again(&self, resolver: &PathResolver) -> Result<()> {
        self.unchanged_by_others(resolver).map(drop)
    }

    /// A directory that the commit made stays if someone has put something in it.
    pub fn unmake_and_restore(&self, resolver: &PathResolver, identities_hold: bool) -> Result<()> {
        for Directory { entry: Entry { target, action, .. }, staging_file, .. } in
            self.0.iter().rev()
        {
            if let Action::Add { after } = action
                && !resolver.exists(staging_file)?
                && (!identities_hold
                    || resolver.identity(target)?.as_ref() == Some(&after.identity))
            {
                let removed =
                    Step::RollbackPath.pass().and_then(|()| resolver.at(target, Dir::remove_dir));
                let stays =
                    &[Errno::NOTEMPTY, Errno::EXIST, Errno::NOENT, Errno::NOTDIR, Errno::BUSY];
                unless(stays, removed).map_err(resolver.cannot("remove", target))?;
                resolver.forget();
            }
        }
        for (key, meta) in self
            .0
            .iter()
            .filter(|it| it.after.is_none())
            .filter_map(|it| Some((&it.entry.target, it.before?)))
        {
            let make = match resolver.stat(key)? {
                None => Dir::make_dir_as,
                // An earlier rollback may have died between making it and setting its mode.
                Some(stat) if is_as_new(&stat) && resolver.list(key)?.is_empty() => Dir::set_mode,
                Some(_) => continue,
            };
            let made = Step::RollbackPath.pass().and_then(|()| {
                resolver.at(key, |dir, name| make(dir, name, meta.mode | OWNERS_RIGHTS))
            });
            unless(ABSENT, made).map_err(resolver.cannot("put back", key))?;
        }
        Ok(())
    }

    pub fn restore_metadata(&self, resolver: &PathResolver) -> Result<()> {
        for Directory { entry, before, .. } in self.unchanged_by_others(resolver)?.into_iter().rev()
        {
            before.map(|meta| resolver.apply_dir_metadata(&entry.target, meta)).transpose()?;
        }
        Ok(())
    }
}

fn is_as_new(stat: &Stat) -> bool {
    stat.is_dir() && stat.mode & 0o777 == OWNERS_RIGHTS && stat.uid == process::user_id()
}

/// Someone else's directory is left as it is; what can't be done in it then fails by itself.
fn open_up(resolver: &PathResolver, key: &Key) -> Result<()> {
    match resolver.make_writable(key) {
        Err(error) if error.has_errno(&[Errno::PERM]) => Ok(()),
        outcome => outcome,
    }
}
