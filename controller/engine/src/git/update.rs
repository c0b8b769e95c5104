//! What a commit does to one repository of the base, as the journal keeps it.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use super::index::Entry;
use super::park::Parked;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Update {
    pub(super) fork_name: String,
    pub(super) advance: Option<Advance>,
    pub(super) staged: Vec<Staged>,
    pub(super) parked: Vec<Parked>,
    /// Paths at which the base's index keeps a change of its own against one of the fork's.
    pub(super) contested: u64,
    /// Whether parked refs are removed rather than made.
    pub(super) undoing: bool,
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

impl Update {
    pub(super) fn is_empty(&self) -> bool {
        self.advance.is_none()
            && self.staged.is_empty()
            && self.parked.is_empty()
            && self.contested == 0
    }

    /// The update that undoes this one.
    pub fn reversed(&self) -> Self {
        let mut reversed = Self { undoing: !self.undoing, ..self.clone() };
        if let Some(advance) = &mut reversed.advance {
            std::mem::swap(&mut advance.from, &mut advance.to);
        }
        for staged in &mut reversed.staged {
            std::mem::swap(&mut staged.from, &mut staged.to);
        }
        reversed
    }

    /// The objects that refs and index will name afterwards.
    pub(super) fn objects(&self) -> BTreeSet<String> {
        let tip = self.advance.iter().filter_map(|advance| advance.to.clone());
        let parked = self.parked.iter().filter(|_| !self.undoing).map(|parked| parked.id.clone());
        let entries = self.staged.iter().flat_map(|staged| &staged.to);
        let blobs = entries.filter(|entry| entry.needs_object()).map(Entry::id);
        tip.chain(parked).chain(blobs).collect()
    }
}
