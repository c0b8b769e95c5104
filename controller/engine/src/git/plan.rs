//! Deciding what a fork's git work does to the base's repository. It changes nothing.

use std::path::Path;

use super::index::Index;
use super::merge::{Merge, tree_changes};
use super::park::{Lot, Parked};
use super::refs::{HEAD, Refs, STASH};
use super::repository::Repository;
use super::transfer::new_submodules;
use super::update::{Advance, Staged, Update};
use super::{note, strays};
use crate::error::{Error, Problem, Result};

/// Refs that can be fetched again, or that serve an operation under way in the fork.
const LEFT_BEHIND: [&[u8]; 4] =
    [b"refs/remotes/", b"refs/prefetch/", b"refs/bisect/", b"refs/rewritten/"];

/// `None` if the fork has no git work for the base. Unless the `whole` fork is committed, refs are
/// only parked: the base's branch and index must not run ahead of its files.
pub fn plan(base: &Path, fork: &Path, fork_name: &str, whole: bool) -> Result<Option<Update>> {
    let Some(fork) = Repository::open(fork)? else { return refuse_if_damaged(fork) };
    let (note, ours) = (note::open(&fork)?, Repository::open(base)?);
    let strays = strays::find(&fork)?;
    let clones = ours.as_ref().map(|base| new_submodules(&fork, base)).transpose()?;
    let has_clones = clones.is_some_and(|clones| !clones.is_empty());
    let is_current = note.as_ref().map_or(Ok(false), |note| note::is_current(note, &fork))?;
    if is_current && strays.is_empty() && !has_clones {
        return Ok(None);
    }
    let sides = Sides::read(ours.ok_or_else(|| no_repository(base))?, fork, note)?;
    let update = sides.update(fork_name, strays, whole)?;
    Ok((has_clones || !update.is_empty()).then_some(update))
}

pub fn no_repository(base: &Path) -> Error {
    let problem = Problem::about(base, "has no working repository to take the fork's git work");
    let hint = "mend its .git, or delete the fork's .git to commit only the files";
    Error::Unsupported(problem.with_hint(hint))
}

/// A repository that worked at fork time may hold commits that can still be rescued.
fn refuse_if_damaged(fork: &Path) -> Result<Option<Update>> {
    let dir = fork.join(".git");
    if !note::is_in(&dir)? {
        return Ok(None);
    }
    let problem = Problem::about(&dir, "is no longer a working repository");
    Err(Error::Unsupported(problem.with_hint("mend it, or delete it to commit only the files")))
}

struct Sides {
    base: Repository,
    fork: Repository,
    note: Option<Repository>,
    ours: Refs,
    theirs: Refs,
    noted: Refs,
}

impl Sides {
    fn read(base: Repository, fork: Repository, note: Option<Repository>) -> Result<Self> {
        let noted = note.as_ref().map(Refs::read).transpose()?.unwrap_or_default();
        Ok(Self { ours: Refs::read(&base)?, theirs: Refs::read(&fork)?, noted, base, fork, note })
    }

    fn update(&self, fork_name: &str, strays: Vec<Parked>, whole: bool) -> Result<Update> {
        let lot = Lot::new(fork_name, &self.ours.named);
        let mut parked = self.new_work();
        parked.extend(self.unknown(strays)?);
        parked.retain(|parked| lot.find(parked).is_none());
        let mut advance = if whole { self.advance()? } else { None };
        // A submodule's next update moves its HEAD again, so its commits keep their parked ref.
        if let Some(advance) = advance.as_mut().filter(|advance| advance.name != HEAD) {
            let place = parked.iter().position(|parked| parked.source == advance.name);
            advance.fallback = place.map(|place| parked.remove(place));
        }
        let (staged, contested) =
            if whole { self.merge_indexes(advance.as_ref())? } else { (Vec::new(), 0) };
        let fork_name = fork_name.to_owned();
        Ok(Update { fork_name, advance, staged, parked, contested, undoing: false })
    }

    /// Those of the fork's `strays` that no ref of its own names, and that the base does not have.
    fn unknown(&self, mut strays: Vec<Parked>) -> Result<Vec<Parked>> {
        strays.retain(|stray| !self.theirs.named.values().any(|id| *id == stray.id));
        let ours = if strays.is_empty() { Vec::new() } else { strays::find(&self.base)? };
        strays.retain(|stray| !ours.contains(stray));
        Ok(strays)
    }

    /// The refs, stashes and detached HEAD that the fork has made or moved, and the base lacks.
    fn new_work(&self) -> Vec<Parked> {
        let is_new = |name: &[u8], id| {
            ![&self.noted, &self.ours].iter().any(|refs| refs.get(name) == Some(id))
        };
        let is_work =
            |name: &[u8]| name != STASH && !LEFT_BEHIND.iter().any(|start| name.starts_with(start));
        let named = self.theirs.named.iter().map(|(name, id)| (&name[..], id));
        let refs = named.filter(|(name, _)| is_work(name));
        let is_named = |id: &&String| refs.clone().any(|(_, other)| other == *id);
        let detached = self.theirs.get(HEAD).filter(|id| !is_named(id)).map(|id| (HEAD, id));
        let moved = refs.clone().chain(detached).filter(|(name, id)| is_new(name, *id));
        let is_known = |id| self.noted.stashes.contains(id) || self.ours.stashes.contains(id);
        let stashes = self.theirs.stashes.iter().filter(|id| !is_known(id)).map(|id| (STASH, id));
        let park = |(name, id): (&[u8], &String)| Parked { source: name.to_vec(), id: id.clone() };
        moved.chain(stashes).map(park).collect()
    }

    /// The move of what the base has checked out, if that loses nothing of the base's.
    fn advance(&self) -> Result<Option<Advance>> {
        let name = &self.ours.head.name;
        let (noted, from) = (self.noted.get(name), self.ours.get(name));
        let Some(to) = self.theirs.get(name).filter(|to| ![noted, from].contains(&Some(to))) else {
            return Ok(None);
        };
        let follows = if self.ours.head.is_detached() {
            // The parent's index names the submodule's commit, so they move together.
            from == noted && self.base.is_submodule()?
        } else {
            // The base may have moved on, if the fork has taken those commits in.
            self.leads_to(noted, from)? && self.leads_to(from, Some(to))?
        };
        let (name, from, to) = (name.clone(), from.cloned(), Some(to.clone()));
        let advance = Advance { name, from, to, fallback: None };
        Ok((follows && !self.base.is_mid_operation()?).then_some(advance))
    }

    fn leads_to(&self, older: Option<&String>, newer: Option<&String>) -> Result<bool> {
        match (older, newer) {
            (Some(older), Some(newer)) if older != newer => {
                let git = self.base.git("merge-base --is-ancestor").arg(older).arg(newer);
                // It fails where history is cut short or pruned, and then parking is right.
                Ok(git.seeing(&self.fork.objects()).attempt()?.is_some())
            }
            _ => Ok(older.is_none() || newer.is_some()),
        }
    }

    fn merge_indexes(&self, advance: Option<&Advance>) -> Result<(Vec<Staged>, u64)> {
        let head = advance.map_or(&self.ours.head.commit, |advance| &advance.to);
        let same_head = self.theirs.head.commit == *head;
        // An index that rests on parked commits would stage all of them in the base.
        let takes_index =
            same_head || (advance.is_none() && self.theirs.head.commit == self.noted.head.commit);
        if !takes_index && advance.is_none() {
            return Ok((Vec::new(), 0));
        }
        let committed =
            advance.map(|advance| tree_changes(&self.base, &self.fork, advance)).transpose()?;
        let mut merge = Merge { committed: committed.unwrap_or_default(), ..Merge::default() };
        if takes_index {
            merge.noted = self.note.as_ref().map(Index::load).transpose()?.unwrap_or_default();
            merge.theirs = Some(Index::load(&self.fork)?);
        }
        Ok(merge.onto(&Index::load(&self.base)?))
    }
}
