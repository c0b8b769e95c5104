//! What a commit does to one repository of the base, as the journal keeps it.

use std::collections::BTreeSet;
use std::mem::swap;

use serde::{Deserialize, Serialize};

use super::index::Entry;
use super::park::Parked;
use super::refs::Head;

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "Record", into = "Record")]
pub struct Update {
    pub(super) fork_name: String,
    pub(super) advance: Option<Advance>,
    pub(super) staged: Vec<Staged>,
    pub(super) parked: Vec<Parked>,
    /// Paths at which the base's index keeps a change of its own against one of the fork's.
    pub(super) contested: u64,
    /// Whether parked refs are removed rather than made.
    pub(super) undoing: bool,
    pub(super) extension: Extension,
}

/// The part of an update for which a [`Record`] has no field.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Extension {
    /// Commits that only the fork's reflogs lead to.
    pub logged: Vec<String>,
    /// The branch that a submodule's HEAD leaves, for the commit that it advances to.
    pub left_branch: Option<Vec<u8>>,
    pub settings: Vec<Setting>,
    pub modules: Vec<Module>,
    /// The fork is in a merge or the like, which the base can't continue.
    pub unfinished: bool,
    /// What the fork has switched to, if no parked ref says so. The base does not follow.
    pub switched_to: Option<Vec<u8>>,
    pub mirror: Option<Mirror>,
}

/// Refs that are made, moved and deleted under their own names, and where HEAD goes with them.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Mirror {
    pub refs: Vec<Advance>,
    pub from: Head,
    pub to: Head,
}

/// A move of what the base has checked out. `None` is a branch without commits.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Advance {
    pub name: Vec<u8>,
    pub from: Option<String>,
    pub to: Option<String>,
    /// What to park if the ref has moved since the plan, unless it is parked anyway.
    pub fallback: Option<Parked>,
}

/// A change to the index entries of one path.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Staged {
    pub path: Vec<u8>,
    pub from: Vec<Entry>,
    pub to: Vec<Entry>,
}

/// A change to one of a repository's [settings](super::settings). `None` is unset.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Setting {
    pub name: Vec<u8>,
    pub from: Option<Vec<u8>>,
    pub to: Option<Vec<u8>>,
}

/// The repository of a submodule that was added, initialised, moved or removed.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Module {
    /// From the git directory of the repository that is updated.
    pub dir: Vec<u8>,
    /// Its `core.worktree`, if that changes.
    pub work_tree: Option<Setting>,
    pub update: Update,
}

impl Update {
    /// An empty one only refreshes the index.
    pub(super) fn is_empty(&self) -> bool {
        *self
            == Self { fork_name: self.fork_name.clone(), undoing: self.undoing, ..Self::default() }
    }

    /// The update that undoes this one.
    pub fn reversed(&self) -> Self {
        let mut reversed = self.clone();
        reversed.reverse();
        reversed
    }

    fn reverse(&mut self) {
        self.undoing = !self.undoing;
        self.advance.iter_mut().for_each(|it| swap(&mut it.from, &mut it.to));
        self.staged.iter_mut().for_each(|it| swap(&mut it.from, &mut it.to));
        self.extension.settings.iter_mut().for_each(|it| swap(&mut it.from, &mut it.to));
        if let Some(mirror) = &mut self.extension.mirror {
            mirror.refs.iter_mut().for_each(|it| swap(&mut it.from, &mut it.to));
            swap(&mut mirror.from, &mut mirror.to);
        }
        for module in &mut self.extension.modules {
            module.work_tree.iter_mut().for_each(|it| swap(&mut it.from, &mut it.to));
            module.update.reverse();
        }
    }

    /// The objects that refs will name afterwards.
    pub(super) fn tips(&self) -> impl Iterator<Item = &String> {
        let mirror = self.extension.mirror.as_ref();
        let moves = self.advance.iter().chain(mirror.into_iter().flat_map(|it| &it.refs));
        let head = mirror.and_then(|it| it.to.commit.as_ref());
        let tip = moves.filter_map(|advance| advance.to.as_ref()).chain(head);
        tip.chain(self.parked.iter().filter(|_| !self.undoing).map(|parked| &parked.id))
    }

    /// Those, and what reflogs will name.
    pub(super) fn history(&self) -> BTreeSet<String> {
        let logged = self.extension.logged.iter().filter(|_| !self.undoing);
        self.tips().chain(logged).cloned().collect()
    }

    /// The blobs that the index will name afterwards.
    pub(super) fn blobs(&self) -> BTreeSet<String> {
        let entries = self.staged.iter().flat_map(|staged| &staged.to);
        entries.filter(|entry| entry.names_a_blob()).map(Entry::id).collect()
    }
}

/// An update in store format 1.
#[derive(Serialize, Deserialize)]
struct Record {
    fork_name: String,
    advance: Option<Advance>,
    staged: Vec<Staged>,
    parked: Vec<Parked>,
    contested: u64,
    undoing: bool,
}

/// An extension is kept as a last staged change, whose path is this and its encoding. No index has
/// such a path, so a release that knows no extensions passes over it.
const EXTENSION: &[u8] = b".git\0";

impl From<Update> for Record {
    fn from(update: Update) -> Self {
        let Update { fork_name, advance, mut staged, parked, contested, undoing, extension } =
            update;
        if extension != Extension::default() {
            let path = postcard::to_extend(&extension, EXTENSION.to_vec());
            let path = path.expect("a vector takes any number of bytes");
            let entry = Entry::placeholder();
            staged.push(Staged { path, from: vec![entry], to: vec![entry] });
        }
        Self { fork_name, advance, staged, parked, contested, undoing }
    }
}

impl TryFrom<Record> for Update {
    type Error = postcard::Error;

    fn try_from(record: Record) -> Result<Self, Self::Error> {
        let Record { fork_name, advance, mut staged, parked, contested, undoing } = record;
        let extension = match staged.pop_if(|last| last.path.starts_with(EXTENSION)) {
            Some(last) => postcard::from_bytes(&last.path[EXTENSION.len()..])?,
            None => Extension::default(),
        };
        Ok(Self { fork_name, advance, staged, parked, contested, undoing, extension })
    }
}
