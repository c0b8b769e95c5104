//! What each operation should do, on strings in memory.

use std::collections::BTreeMap;

use super::operation::{Change, Flags, Operation, Selection};
use crate::faults::state::is_torn;

pub type Name = &'static str;
/// The exit code of a refusal.
type Refusal = i32;

pub const BASES: [Name; 3] = ["a", "b", "sub/c"];
const EXISTS: Refusal = 1;
const CONFLICT: Refusal = 4;
const NOT_FOUND: Refusal = 5;

/// The part of the state that commands show.
#[derive(Debug, PartialEq)]
pub struct View {
    pub live: BTreeMap<Name, String>,
    /// The versions, without the live one.
    pub kept: BTreeMap<Name, Vec<String>>,
    /// By "base name": the fork's content, and whether its base has changed.
    pub forks: BTreeMap<String, (String, bool)>,
}

#[derive(Clone)]
pub struct Model {
    live: BTreeMap<Name, String>,
    kept: BTreeMap<Name, Vec<String>>,
    /// By base and name.
    forks: BTreeMap<(Name, Name), Fork>,
    /// The commits that a bare `undo` can reach, the newest last.
    undoable: Vec<Vec<Replacement>>,
}

#[derive(Clone)]
struct Fork {
    ancestor: String,
    content: String,
}

#[derive(Clone)]
struct Replacement {
    base: Name,
    before: String,
    after: String,
}

impl Model {
    /// Each base holds its own name.
    pub fn new() -> Self {
        Self {
            live: BASES.map(|base| (base, base.to_owned())).into(),
            kept: BASES.map(|base| (base, Vec::new())).into(),
            forks: BTreeMap::new(),
            undoable: Vec::new(),
        }
    }

    pub fn forks(&self) -> Vec<(Name, Name)> {
        self.forks.keys().copied().collect()
    }

    pub fn view(&self) -> View {
        let forks = self.forks.iter().map(|((base, name), fork)| {
            (format!("{base} {name}"), (fork.content.clone(), self.live[base] != fork.ancestor))
        });
        View { live: self.live.clone(), kept: self.kept.clone(), forks: forks.collect() }
    }

    pub fn change(&mut self, change: &Change) {
        let file = match change.fork {
            Some(name) => &mut self.forks.get_mut(&(change.base, name)).unwrap().content,
            None => self.live.get_mut(change.base).unwrap(),
        };
        if let Some(content) = &change.content {
            file.clone_from(content);
        }
    }

    /// Rollback saves a torn file as a version before it mends it. Where it tore is not modelled.
    pub fn adopt_torn_versions(&mut self, seen: &View) {
        for ((base, _), fork) in &self.forks {
            let kept = self.kept.entry(base).or_default();
            let extra = seen.kept[base].get(kept.len());
            kept.extend(
                extra.filter(|extra| is_torn(extra, &self.live[base], &fork.content)).cloned(),
            );
        }
    }

    pub fn after(&self, operation: &Operation) -> Result<Self, Refusal> {
        let mut next = self.clone();
        match operation {
            Operation::Fork(selection) => next.fork(selection)?,
            Operation::Commit(selection, flags) => next.commit(selection, *flags)?,
            Operation::Reset(selection) => {
                next.take(selection).and_then(|_| next.fork(selection))?
            }
            Operation::Discard(selection) => drop(next.take(selection)?),
            Operation::Undo => next.undo()?,
            Operation::Restore(base, number) => next.restore(base, *number)?,
            // Nothing is old enough to go.
            Operation::Gc => {}
        }
        Ok(next)
    }

    fn fork(&mut self, selection: &Selection) -> Result<(), Refusal> {
        for base in &selection.bases {
            let content = self.live[base].clone();
            let fork = Fork { ancestor: content.clone(), content };
            if self.forks.insert((base, selection.name), fork).is_some() {
                return Err(EXISTS);
            }
        }
        Ok(())
    }

    fn take(&mut self, selection: &Selection) -> Result<Vec<(Name, Fork)>, Refusal> {
        let take = |&base| Some((base, self.forks.remove(&(base, selection.name))?));
        selection.bases.iter().map(take).collect::<Option<_>>().ok_or(NOT_FOUND)
    }

    fn commit(&mut self, selection: &Selection, flags: Flags) -> Result<(), Refusal> {
        let alone = selection.bases.len() == 1;
        let mut replaced = Vec::new();
        for (base, mut fork) in self.take(selection)? {
            // In a batch, an untouched fork changes nothing; alone, it asks for its base back.
            if alone || fork.content != fork.ancestor {
                replaced.extend(self.replace(base, &fork, flags.overwrite)?);
                fork.ancestor = fork.content.clone();
            }
            if flags.keep {
                self.forks.insert((base, selection.name), fork);
            }
        }
        self.log(replaced);
        Ok(())
    }

    fn undo(&mut self) -> Result<(), Refusal> {
        for Replacement { base, before, after } in self.undoable.pop().ok_or(NOT_FOUND)? {
            self.replace(base, &Fork { ancestor: after, content: before }, false)?;
        }
        Ok(())
    }

    fn restore(&mut self, base: Name, number: usize) -> Result<(), Refusal> {
        let ancestor = self.live[base].clone();
        let version = self.kept[base].iter().chain([&ancestor]).nth(number);
        let content = version.ok_or(NOT_FOUND)?.clone();
        let replaced = self.replace(base, &Fork { ancestor, content }, false)?;
        self.log(replaced.into_iter().collect());
        Ok(())
    }

    fn replace(
        &mut self,
        base: Name,
        fork: &Fork,
        overwrite: bool,
    ) -> Result<Option<Replacement>, Refusal> {
        let (before, after) = (self.live[base].clone(), fork.content.clone());
        if before == after {
            return Ok(None);
        }
        if before != fork.ancestor && !overwrite {
            return Err(CONFLICT);
        }
        self.live.insert(base, after.clone());
        self.kept.entry(base).or_default().push(before.clone());
        Ok(Some(Replacement { base, before, after }))
    }

    fn log(&mut self, replaced: Vec<Replacement>) {
        if !replaced.is_empty() {
            self.undoable.push(replaced);
        }
    }
}
