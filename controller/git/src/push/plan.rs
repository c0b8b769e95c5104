//! Judging the commands of a push. Nothing is changed.

use std::collections::HashSet;

use super::wire::Command;
use super::{Rejection, discard};
use crate::branch::{self, Branch, HEADS};
use crate::error::{Error, Result};
use crate::listing::{Entry, Id, Mode, above, as_path, differences};
use crate::policy::{Kind, Policy, Withheld};
use crate::remote::Remote;
use crate::repository::Repository;

/// What one command does. Branches are given by their index.
pub enum Step {
    Delete(usize),
    Write(Write),
}

pub struct Write {
    /// The branch to change, or to make a fork of.
    pub branch: usize,
    /// The names of the new branch and of its fork.
    pub new: Option<(String, String)>,
    pub tip: Id,
    /// Commits leave the branch.
    pub rewinds: bool,
    /// For each path that differs, the old entry and the new.
    pub changes: Vec<(Option<Entry>, Option<Entry>)>,
}

struct Judge<'a> {
    remote: &'a Remote,
    /// With the pushed objects.
    repository: &'a Repository,
    branches: &'a [Branch],
    commands: &'a [Command],
}

pub fn plan(
    remote: &Remote,
    repository: &Repository,
    branches: &[Branch],
    commands: &[Command],
) -> Result<Vec<Step>, Rejection> {
    let judge = Judge { remote, repository, branches, commands };
    let step = |(index, command)| {
        judge.step(command).map_err(|error| Rejection { command: Some(index), error })
    };
    commands.iter().enumerate().map(step).collect()
}

impl Judge<'_> {
    fn step(&self, command: &Command) -> Result<Step> {
        let name = str::from_utf8(&command.name).ok().and_then(|name| name.strip_prefix(HEADS));
        let name = name.ok_or_else(|| {
            Error::new(
                "only branches, with names in UTF-8, can be pushed",
                "leave tags and other refs out",
            )
        })?;
        if self.commands.iter().filter(|other| other.name == command.name).count() > 1 {
            return Err(Error::new("the push names this ref twice", "name it once"));
        }
        let existing = self.branches.iter().position(|branch| branch.name == name);
        if existing.map_or(Id::NONE, |index| self.branches[index].tip) != command.old {
            return Err(Error::overtaken());
        }
        if let Some(fault) = existing.and_then(|index| self.branches[index].fault.clone()) {
            return Err(fault);
        }
        match (existing, command.new) {
            (None, Id::NONE) => Err(Error::new("there is no such branch", "fetch with --prune")),
            (Some(index), Id::NONE) => {
                discard::check(self.remote, &self.branches[index]).map(|_| Step::Delete(index))
            }
            (_, tip) => self.write(name, existing, tip).map(Step::Write),
        }
    }

    fn write(&self, name: &str, existing: Option<usize>, tip: Id) -> Result<Write> {
        let listing = self.checked_listing(tip)?;
        let (index, new) = match existing {
            Some(index) => (index, None),
            None => (self.closest(tip)?, Some((name.to_owned(), self.fork_name(name)?))),
        };
        let branch = &self.branches[index];
        if new.is_none() && branch.fork.as_ref().is_some_and(|fork| fork.template) {
            return Err(Error::new("its fork is a template", "push to a new branch, or demote it"));
        }
        let before = self.repository.listing(branch.tip)?;
        let mut changes = differences(&before, &listing);
        // A dump that no pushed commit touched is only out of date.
        changes
            .retain(|it| self.remote.policy.of_entry(it.path, Kind::File) != Some(Withheld::Dump));
        let changes = changes.iter().map(|it| (it.old.cloned(), it.new.cloned())).collect();
        let rewinds = new.is_none() && self.repository.lead(branch.tip, tip)? > 0;
        Ok(Write { branch: index, new, tip, rewinds, changes })
    }

    /// Every new commit is checked, and not only the last, since others will fetch them all.
    fn checked_listing(&self, tip: Id) -> Result<Vec<Entry>> {
        let kind = self.repository.git("cat-file --batch-check=%(objecttype)");
        if kind.input(format!("{tip}\n"))?.run()? != b"commit\n" {
            return Err(Error::new(
                format!("{tip} is not a commit that was sent"),
                "push a commit",
            ));
        }
        let known = self.branches.iter().map(|branch| format!("^{}\n", branch.tip));
        let news: String = known.chain([format!("{tip}\n")]).collect();
        let connected =
            self.repository.git("rev-list --objects --quiet --stdin").input(&news)?.run();
        connected.map_err(|error| Error::new(error.message, "fetch, and push again"))?;
        let hint = "take it out of every commit that you push";
        if let Some((path, why)) =
            self.remote.policy.first_withheld(&self.repository.paths_touched(&news)?)
        {
            return Err(Error::new(format!("{} {why}", path.display()), hint));
        }
        let listing = self.repository.listing(tip)?;
        match flaw(&listing, &self.remote.policy) {
            Some((path, why)) => {
                Err(Error::new(format!("{} {why}", as_path(path).display()), hint))
            }
            None => Ok(listing),
        }
    }

    /// The branch that has most of the history of `tip`, and then least of its own. The base wins a tie.
    fn closest(&self, tip: Id) -> Result<usize> {
        let goes = |branch: &Branch| {
            let name = format!("{HEADS}{}", branch.name);
            self.commands.iter().any(|it| it.new == Id::NONE && it.name == name.as_bytes())
        };
        let mut distances = Vec::new();
        for (index, branch) in self.branches.iter().enumerate() {
            if branch.fault.is_none() && !goes(branch) {
                let lead = |one, other| self.repository.lead(one, other);
                let behind = lead(branch.tip, tip)?;
                distances.push((lead(tip, branch.tip)?, behind, index));
            }
        }
        Ok(distances.into_iter().min().map_or(0, |(.., index)| index))
    }

    fn fork_name(&self, name: &str) -> Result<String> {
        let hint = "push it under another name";
        let fork = branch::fork_for(name)
            .ok_or_else(|| Error::new("no fork has such a branch name", hint))?;
        forkfs::check_name(&fork).map_err(|error| Error::new(error, hint))?;
        let pushed = self.commands.iter().filter_map(|it| it.name.strip_prefix(HEADS.as_bytes()));
        let mut others = self.branches.iter().map(|it| it.name.as_bytes()).chain(pushed);
        let nests = |one: &[u8], other: &[u8]| above(one).any(|dir| dir == other);
        match others.find(|other| nests(name.as_bytes(), other) || nests(other, name.as_bytes())) {
            Some(other) => {
                let message = format!(
                    "git can't have it beside the branch {}",
                    String::from_utf8_lossy(other)
                );
                Err(Error::new(message, hint))
            }
            None => Ok(fork),
        }
    }
}

/// What keeps a listing from being a directory. Git's check of the objects refuses most of it too.
fn flaw<'l>(listing: &'l [Entry], policy: &Policy) -> Option<(&'l [u8], String)> {
    if let Some(pair) = listing.windows(2).find(|pair| pair[0].path >= pair[1].path) {
        return Some((&pair[1].path, "is in the tree twice, or out of order".into()));
    }
    let files: HashSet<_> = listing.iter().map(|entry| &entry.path[..]).collect();
    listing.iter().find_map(|Entry { path, mode, .. }| {
        let is_symlink = *mode == Mode::Symlink;
        let kind = if is_symlink { Kind::Symlink } else { Kind::File };
        let why = match policy.of_path(path, kind).filter(|it| *it != Withheld::Dump) {
            Some(withheld) => withheld.to_string(),
            None if above(path).any(|dir| files.contains(dir)) => {
                "lies under a symlink or a file".into()
            }
            None if is_symlink && policy.leads_to_database(path) => {
                "is a symlink on the path of a database".into()
            }
            None => return None,
        };
        Some((&path[..], why))
    })
}
