//! Bringing every branch up to date with its directory.

mod ignore;
mod lineage;
mod read;
mod survey;
mod tree;

use std::path::Path;

use forkfs::adapter::{self, Placed};
use forkfs::{Fork, Method, PathLock};

use self::read::Root;
use crate::branch::{self, Branch, MAIN};
use crate::error::{Error, Result};
use crate::listing::{Id, differences};
use crate::policy::way_to;
use crate::remote::{Remote, place};
use crate::repository::{Importer, State, Tips, Turn};

const MESSAGE: &str = "Snapshot";
const MOST_ATTEMPTS: usize = 10;

impl Remote {
    /// A snapshot never shows a commit half applied. A lock would see to that, but make commits fail as
    /// busy, so it is taken only once one has got in the way.
    pub fn snapshot(&mut self, turn: &Turn) -> Result<Vec<Branch>> {
        let mut state = self.repository.state()?.unwrap_or_default();
        let tips = self.repository.tips()?;
        for attempt in 0..MOST_ATTEMPTS {
            let (commit, forks) = (adapter::last_commit(&self.registry)?, self.forks()?);
            let locks =
                if attempt > 0 || commit.is_none() { self.lock(&forks)? } else { Vec::new() };
            let outcome = self.take(&forks, &tips, &state);
            let is_whole = !locks.is_empty() || adapter::last_commit(&self.registry)? == commit;
            let now = self.forks()?;
            // New forks can wait for the next snapshot.
            let stays = |old: &Placed| {
                let key = |it: &Placed| (it.fork.path.clone(), it.fork.created);
                now.iter().any(|new| key(new) == key(old))
            };
            if is_whole && forks.iter().all(stays) {
                let branches = outcome?;
                self.publish(turn, &branches, &mut state, false)?;
                return Ok(branches);
            }
        }
        let message = format!("busy: the forks of {} keep coming and going", self.shown.display());
        Err(Error::new(message, "try again"))
    }

    /// Makes `branches` the repository's. With `rewound`, one of them has lost commits.
    pub fn publish(
        &self,
        turn: &Turn,
        branches: &[Branch],
        state: &mut State,
        rewound: bool,
    ) -> Result<()> {
        let tips: Tips = branches.iter().map(|it| (it.name.clone(), it.tip)).collect();
        let places = branches.iter().filter(|it| it.fork.is_some());
        let places = places.map(|it| (it.name.clone(), self.place_of(&it.dir).to_vec())).collect();
        let before = std::mem::replace(&mut state.places, places);
        let gone: Vec<_> =
            before.iter().filter(|(name, at)| state.places.get(*name) != Some(at)).collect();
        let earlier = self.repository.tips()?;
        if tips != earlier {
            let loses =
                rewound || !gone.is_empty() || earlier.keys().any(|it| !tips.contains_key(it));
            self.repository.set_tips(turn, &tips, loses)?;
        }
        // Before the tips, it could give the history of a fork that is gone to a new one of its name.
        if before != state.places {
            self.repository.set_state(turn, state)?;
        }
        let mut dropped = gone.into_iter().filter(|(name, _)| !tips.contains_key(*name));
        dropped.try_for_each(|(name, _)| self.repository.forget_stamps(name))
    }

    fn place_of<'p>(&self, dir: &'p Path) -> &'p [u8] {
        place(self.registry.store_path(), dir)
    }

    /// The project's forks, each after the one that it commits into.
    fn forks(&mut self) -> Result<Vec<Placed>> {
        let mut rest = adapter::forks(&self.registry)?;
        let store = self.registry.store_path();
        // A push that could change the config could make anything public.
        let mut own: Vec<_> = self.policy.tables.iter().flat_map(|it| way_to(&it.file)).collect();
        own.extend(ignore::git_dir(&self.base));
        let places = rest.iter().map(|it| &it.fork.path).chain(&own).map(AsRef::as_ref);
        self.policy.leave_out(&self.base, places.chain([store]));
        rest.retain(|it| it.fork.tree && it.fork.base == self.base);
        let mut forks: Vec<_> = rest.extract_if(.., |it| it.target == self.base).collect();
        let mut next = 0;
        while let Some(parent) = forks.get(next).map(|it| it.fork.path.clone()) {
            forks.extend(rest.extract_if(.., |it| it.target == parent));
            next += 1;
        }
        Ok(forks)
    }

    fn lock(&self, forks: &[Placed]) -> Result<Vec<PathLock>> {
        let dirs = forks.iter().map(|it| &it.fork.path).chain([&self.base]);
        let locks = dirs.map(|dir| self.registry.lock(dir));
        let is_gone = |lock: &_| matches!(lock, Err(forkfs::Error::NotFound(_)));
        locks.filter(|lock| !is_gone(lock)).map(|lock| self.explain(lock)).collect()
    }

    fn take(&mut self, forks: &[Placed], tips: &Tips, state: &State) -> Result<Vec<Branch>> {
        let (name, dir) = (MAIN.to_owned(), self.base.clone());
        let tip = self.advance(MAIN, &Root::open(&self.shown)?, tips.get(MAIN).copied())?;
        let mut branches = vec![Branch { name, fork: None, dir, tip, fault: None }];
        let names = branch::names(&forks.iter().map(|it| &it.fork.name[..]).collect::<Vec<_>>());
        for (placed @ Placed { fork, .. }, name) in forks.iter().zip(names) {
            let Some(name) = name else {
                self.warn(format!(
                    "the fork {} has no branch: git can't spell its name",
                    fork.name
                ));
                continue;
            };
            let is_same = state.places.get(&name).is_none_or(|it| it == self.place_of(&fork.path));
            let earlier = tips.get(&name).copied().filter(|_| is_same);
            // One fork that can't be read does not keep the others from being fetched.
            let (tip, fault) = match self.take_fork(placed, &name, earlier, &mut branches) {
                Ok(tip) => (tip, None),
                Err(error) => {
                    let Error { message, hint } = &error;
                    self.warn(format!("the branch {name} is not up to date: {message}; {hint}"));
                    (earlier, Some(error))
                }
            };
            let (dir, fork) = (fork.path.clone(), Some(fork.clone()));
            branches.extend(tip.map(|tip| Branch { name, fork, dir, tip, fault }));
        }
        Ok(branches)
    }

    /// `None` if its directory is gone.
    fn take_fork(
        &mut self,
        Placed { fork, target }: &Placed,
        name: &str,
        earlier: Option<Id>,
        branches: &mut [Branch],
    ) -> Result<Option<Id>> {
        let Some(root) = self.root_of(fork)? else { return Ok(None) };
        match branches.iter_mut().find(|it| it.dir == *target).filter(|_| earlier.is_none()) {
            Some(target) => self.branch_off(target, name, fork, &root).map(Some),
            None => self.advance(name, &root, earlier).map(Some),
        }
    }

    /// Whether the directory of a fork's branch is still as its tip.
    pub fn is_current(&mut self, branch: &Branch, fork: &Fork) -> Result<bool> {
        let Some(root) = self.root_of(fork)? else { return Ok(false) };
        Ok(self.advance(&branch.name, &root, Some(branch.tip))? == branch.tip)
    }

    /// Other commands take a lazy fork off its path for a moment, and an empty mount point must not pass
    /// for a tree whose files were all deleted.
    fn root_of(&self, fork: &Fork) -> Result<Option<Root>> {
        let reach = || self.explain(adapter::reach(&self.registry, fork));
        let Some(fork) = reach()? else { return Ok(None) };
        let root = Root::open(&fork.path)?;
        if fork.method == Method::Lazy && !(reach()?.is_some() && root.is_in_place()?) {
            let message = format!("busy: another command has moved {}", fork.path.display());
            return Err(Error::new(message, "try again"));
        }
        Ok(Some(root))
    }

    /// Adds a commit to a branch if its directory differs from its tip.
    fn advance(&mut self, name: &str, root: &Root, tip: Option<Id>) -> Result<Id> {
        let repository = self.repository.clone();
        let known = tip.map(|tip| repository.stamped_listing(name, tip)).transpose()?;
        let (known, mut importer) = (known.unwrap_or_default(), Importer::new(&repository));
        let listing = self.read_tree(root, &known, &mut importer)?;
        let changes = differences(&known, &listing);
        let next = match tip {
            Some(tip) if changes.is_empty() => tip,
            _ => importer.commit(MESSAGE, tip.as_slice(), &changes)?,
        };
        if Some(next) != tip || listing != known {
            repository.set_stamps(name, next, &listing)?;
        }
        Ok(next)
    }
}
