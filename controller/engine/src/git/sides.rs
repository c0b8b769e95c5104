//! Comparing one repository three ways: as noted at fork time, in the fork, and in the base.

use std::collections::BTreeSet;

use super::command::{fields, word};
use super::index::Index;
use super::merge::{Merge, tree_changes};
use super::park::{Lot, Parked};
use super::reach::{self, Walk};
use super::refs::{HEAD, Refs, STASH};
use super::repository::Repository;
use super::settings::Settings;
use super::update::{Advance, Mirror, Update};
use super::{files, note, staged_only, strays};
use crate::error::{Error, Problem, Result};

/// Refs that can be fetched again, or that serve an operation under way in the fork.
const LEFT_BEHIND: [&[u8]; 4] =
    [b"refs/remotes/", b"refs/prefetch/", b"refs/bisect/", b"refs/rewritten/"];

/// How much of a fork's repository a commit takes.
#[derive(Clone, Copy, Debug, Default)]
pub struct Scope {
    /// All its files go to the base. Otherwise refs are only parked: the base's branch and index must
    /// not run ahead of its files.
    pub whole: bool,
    /// The fork's parent has been discarded, so what it inherited may exist nowhere else.
    pub orphan: bool,
    /// Refs and HEAD go to the base exactly as they are, for a tool that keeps track of them.
    pub mirror: bool,
}

pub struct Sides<'a> {
    pub base: &'a Repository,
    pub fork: &'a Repository,
    /// The repository as the fork found it. Without one, all that the base lacks is new.
    start: Option<Repository>,
    ours: Refs,
    theirs: Refs,
    noted: Refs,
}

impl<'a> Sides<'a> {
    pub fn read(base: &'a Repository, fork: &'a Repository) -> Result<Self> {
        Self::starting_from(note::open(fork)?, base, fork)
    }

    /// A submodule that was not checked out at fork time has no note, and nobody's work in the base.
    pub fn of_module(base: &'a Repository, fork: &'a Repository) -> Result<Self> {
        Self::starting_from(note::open(fork)?.or_else(|| Some(base.clone())), base, fork)
    }

    fn starting_from(
        start: Option<Repository>,
        base: &'a Repository,
        fork: &'a Repository,
    ) -> Result<Self> {
        // The base comes first: if git distrusts it, that goes for its fork too.
        let (ours, theirs) = (Refs::read(base)?, Refs::read(fork)?);
        let noted = start.as_ref().map(Refs::read).transpose()?.unwrap_or_default();
        Ok(Self { base, fork, start, ours, theirs, noted })
    }

    /// Whether the base's HEAD and refs are those that the fork started from, or the fork's own.
    pub fn can_mirror(&self) -> bool {
        let is = |other: &Refs| {
            self.ours.head == other.head && self.ours.mirrored().eq(other.mirrored())
        };
        is(&self.noted) || is(&self.theirs)
    }

    /// `gitlinks` are commits that the repositories around this one point at.
    pub fn update(
        &self,
        fork_name: &str,
        scope: Scope,
        gitlinks: &BTreeSet<String>,
    ) -> Result<Update> {
        let (lot, walk) =
            (Lot::new(fork_name, &self.ours.named), Walk { base: self.base, fork: self.fork });
        let mut parked = self.new_work(&self.noted);
        if scope.orphan {
            let mut all = self.new_work(&Refs::default());
            let lost = walk.unreachable(&all.iter().map(|it| it.id.clone()).collect())?;
            all.retain(|it| lost.contains(&it.id) || parked.contains(it));
            parked = all;
        }
        parked.extend(self.new_strays()?);
        parked.retain(|parked| lot.find(parked).is_none());
        let mut update = Update { fork_name: fork_name.to_owned(), parked, ..Update::default() };
        if scope.whole {
            self.add_checkout(&mut update, scope.mirror && self.can_mirror(), gitlinks)?;
        }
        let pointed_at = walk.tips_among(&reach::present(self.fork, gitlinks)?, update.tips())?;
        let park = |id| Parked { source: b"gitlink".to_vec(), id };
        update.parked.extend(pointed_at.into_iter().map(park));
        update.extension.logged = self.only_logged(&walk, &update)?;
        Ok(update)
    }

    /// What goes with the fork's files: HEAD, the index and the settings.
    fn add_checkout(
        &self,
        update: &mut Update,
        mirrors: bool,
        gitlinks: &BTreeSet<String>,
    ) -> Result<()> {
        let (is_busy, fork_is_busy) =
            (self.base.is_mid_operation()?, self.fork.is_mid_operation()?);
        let was_busy = || self.start.as_ref().map_or(Ok(false), Repository::is_mid_operation);
        if is_busy && !fork_is_busy && self.theirs.head == self.noted.head && was_busy()? {
            return Err(self.refusal(
                "is in a merge, rebase or the like that the fork has given up",
                "abort it there too; otherwise its next commit would drop what it was to bring in",
            ));
        }
        if mirrors {
            self.add_mirror(update);
        } else if !is_busy {
            self.add_advance(update, gitlinks)?;
        }
        let mut merge = self.merge(update.advance.as_ref())?;
        merge.takes_content |= mirrors;
        (update.staged, update.contested) = merge.onto(&Index::load(self.base)?);
        update.extension.unfinished = (fork_is_busy && !is_busy) || merge.is_unresolved();
        if let Some(head) = self.theirs.head.commit.as_ref().filter(|_| !merge.takes_content) {
            let lot = Lot::new(&update.fork_name, &self.ours.named);
            let parked = staged_only::commit(self.fork, head, &merge)?;
            update.parked.extend(parked.filter(|parked| lot.find(parked).is_none()));
            let name = &self.theirs.head.name;
            let has_switched =
                ![&self.ours, &self.noted].iter().any(|refs| refs.head.name == *name);
            let is_told = update.parked.iter().any(|parked| parked.source == *name);
            update.extension.switched_to = (has_switched && !is_told).then(|| name.clone());
        }
        self.add_settings(update, &merge)
    }

    fn add_mirror(&self, update: &mut Update) {
        let (ours, theirs) = (&self.ours, &self.theirs);
        let names = BTreeSet::from_iter(ours.mirrored().chain(theirs.mirrored()).map(|it| it.0));
        let change = |name: &Vec<u8>| {
            let [from, to] = [ours, theirs].map(|refs| refs.named.get(name).cloned());
            let fallback = to.clone().map(|id| Parked { source: name.clone(), id });
            (from != to).then(|| Advance { name: name.clone(), from, to, fallback })
        };
        let refs: Vec<_> = names.into_iter().filter_map(change).collect();
        update
            .parked
            .retain(|it| it.source != HEAD && refs.iter().all(|one| one.name != it.source));
        if !refs.is_empty() || ours.head != theirs.head {
            let (from, to) = (ours.head.clone(), theirs.head.clone());
            update.extension.mirror = Some(Mirror { refs, from, to });
        }
    }

    fn add_advance(&self, update: &mut Update, gitlinks: &BTreeSet<String>) -> Result<()> {
        let (head, is_on_branch) = (&self.theirs.head, !self.ours.head.is_detached());
        let is_pointed_at = head.commit.as_ref().is_some_and(|id| gitlinks.contains(id));
        let follows_parent = (is_pointed_at || self.base.is_submodule()?)
            && self.ours.head.commit == self.noted.head.commit
            && (!is_on_branch || self.ours.head.name == self.noted.head.name)
            && head.commit.is_some()
            && self.ours.head.commit.is_some()
            && head.commit != self.ours.head.commit;
        let mut forward = if is_on_branch { self.fast_forward()? } else { None };
        forward.take_if(|advance| follows_parent && advance.to != head.commit);
        if let Some(mut advance) = forward {
            let place = update.parked.iter().position(|parked| parked.source == advance.name);
            advance.fallback = place.map(|place| update.parked.remove(place));
            update.advance = Some(advance);
        } else if follows_parent {
            // The parent names the submodule's commit, so HEAD goes there, as by `git submodule
            // update`. The next such update moves it again, so its commits keep their parked ref.
            let (from, to) = (self.ours.head.commit.clone(), head.commit.clone());
            update.advance = Some(Advance { name: HEAD.to_vec(), from, to, fallback: None });
            update.extension.left_branch = is_on_branch.then(|| self.ours.head.name.clone());
        }
        Ok(())
    }

    /// The move of the base's branch, if that loses nothing of the base's.
    fn fast_forward(&self) -> Result<Option<Advance>> {
        let name = &self.ours.head.name;
        let (noted, from) = (self.noted.get(name), self.ours.get(name));
        let Some(to) = self.theirs.get(name).filter(|to| ![noted, from].contains(&Some(to))) else {
            return Ok(None);
        };
        // The base may have moved on, if the fork has taken those commits in.
        let follows = self.leads_to(noted, from)? && self.leads_to(from, Some(to))?;
        let (name, from, to) = (name.clone(), from.cloned(), Some(to.clone()));
        Ok(follows.then_some(Advance { name, from, to, fallback: None }))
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

    fn merge(&self, advance: Option<&Advance>) -> Result<Merge> {
        let head = advance.map_or(&self.ours.head.commit, |advance| &advance.to);
        let committed = advance.map(|advance| tree_changes(self.base, self.fork, advance));
        Ok(Merge {
            committed: committed.transpose()?.unwrap_or_default(),
            noted: self.start.as_ref().map(Index::load).transpose()?.unwrap_or_default(),
            theirs: Index::load(self.fork)?,
            // An index that rests on parked commits would stage all of them in the base.
            takes_content: self.theirs.head.commit == *head
                || (advance.is_none() && self.theirs.head.commit == self.noted.head.commit),
        })
    }

    /// The files of a sparse checkout make sense only with the settings that they were made for.
    fn add_settings(&self, update: &mut Update, merge: &Merge) -> Result<()> {
        let skips = |path: &[u8]| merge.theirs.at(path).iter().any(|entry| entry.skip_worktree);
        let changes_skipped = update.staged.iter().any(|staged| skips(&staged.path));
        if note::has_settings_of(self.fork)? && !changes_skipped {
            return Ok(());
        }
        let (ours, theirs) = (Settings::of(self.base)?, Settings::of(self.fork)?);
        let noted = match note::settings(self.fork)? {
            Some(dir) => Settings::copied_to(self.fork, &dir)?,
            None if changes_skipped || !note::is_in(&self.fork.dir)? => ours.clone(),
            None => return Ok(()),
        };
        let base_differs = !ours.is_sparse_as(&noted) && !ours.is_sparse_as(&theirs);
        if base_differs && (changes_skipped || !theirs.is_sparse_as(&noted)) {
            return Err(self.refusal(
                "has changed its sparse checkout, and the fork's changes are for another",
                "give both the same one with `git sparse-checkout`, and commit again",
            ));
        }
        update.extension.settings = Settings::merge(&noted, &ours, &theirs);
        Ok(())
    }

    /// The refs, stashes and detached HEAD that the fork has made or moved, and the base lacks.
    fn new_work(&self, noted: &Refs) -> Vec<Parked> {
        let is_new =
            |name: &[u8], id| ![noted, &self.ours].iter().any(|refs| refs.get(name) == Some(id));
        let is_work =
            |name: &[u8]| name != STASH && !LEFT_BEHIND.iter().any(|start| name.starts_with(start));
        let named = self.theirs.named.iter().map(|(name, id)| (&name[..], id));
        let refs = named.filter(|(name, _)| is_work(name));
        let is_named = |id: &&String| refs.clone().any(|(_, other)| other == *id);
        let detached = self.theirs.get(HEAD).filter(|id| !is_named(id)).map(|id| (HEAD, id));
        let moved = refs.clone().chain(detached).filter(|(name, id)| is_new(name, *id));
        let is_known = |id| noted.stashes.contains(id) || self.ours.stashes.contains(id);
        let stashes = self.theirs.stashes.iter().filter(|id| !is_known(id)).map(|id| (STASH, id));
        let park = |(name, id): (&[u8], &String)| Parked { source: name.to_vec(), id: id.clone() };
        moved.chain(stashes).map(park).collect()
    }

    /// The fork's strays that no ref of its own names, and that the base does not have.
    fn new_strays(&self) -> Result<Vec<Parked>> {
        let mut strays = strays::find(self.fork)?;
        strays.retain(|stray| !self.theirs.named.values().any(|id| *id == stray.id));
        let ours = if strays.is_empty() { Vec::new() } else { strays::find(self.base)? };
        strays.retain(|stray| !ours.contains(stray));
        Ok(strays)
    }

    /// What was amended, reset or rebased away in the fork, and can't be fetched again.
    fn only_logged(&self, walk: &Walk, update: &Update) -> Result<Vec<String>> {
        let mut logged = reach::logged(self.fork)?;
        let mut known: BTreeSet<_> = update.history();
        known.extend([&self.noted, &self.ours].iter().flat_map(|refs| refs.commits()).cloned());
        let is_remote = |name: &[u8]| name.starts_with(LEFT_BEHIND[0]);
        known.extend(self.theirs.named.iter().filter(|it| is_remote(it.0)).map(|it| it.1.clone()));
        let shallow = files::read(&self.fork.common.join("shallow"))?.unwrap_or_default();
        known.extend(fields(&shallow, b'\n').map(word));
        for earlier in self.start.iter().chain([self.base]) {
            logged.retain(|id| !known.contains(id));
            if !logged.is_empty() {
                known.extend(reach::logged(earlier)?);
            }
        }
        walk.tips_among(&(&logged - &known), &known)
    }

    fn refusal(&self, predicate: &str, hint: &str) -> Error {
        Error::Unsupported(Problem::about(&self.base.work_tree, predicate).with_hint(hint))
    }
}
