//! Merging the fork's index into the base's, three ways, path by path.

use std::collections::{BTreeMap, BTreeSet};

use super::command::{fields, word};
use super::index::{Entry, Index};
use super::repository::Repository;
use super::update::{Advance, Staged};
use crate::error::Result;

/// A path's entry in the base's commit and in the one that it advances to.
type TreeChanges = BTreeMap<Vec<u8>, [Option<Entry>; 2]>;

pub fn tree_changes(
    base: &Repository,
    fork: &Repository,
    advance: &Advance,
) -> Result<TreeChanges> {
    let mut git = base.git("diff-tree -r -z --no-renames --ignore-submodules=none");
    for commit in [&advance.from, &advance.to] {
        let empty = || base.git("hash-object -t tree --stdin").run().map(|id| word(&id));
        git = git.arg(commit.clone().map_or_else(empty, Ok)?);
    }
    let output = git.arg("--").seeing(&fork.objects()).run()?;
    let fields: Vec<_> = fields(&output, 0).collect();
    let (records, _) = fields.as_chunks();
    Ok(records.iter().filter_map(|[line, path]| Some((path.to_vec(), sides(line)?))).collect())
}

/// Reads `:MODE MODE ID ID STATUS`.
fn sides(line: &[u8]) -> Option<[Option<Entry>; 2]> {
    let words: Vec<_> = str::from_utf8(line).ok()?.strip_prefix(':')?.split(' ').collect();
    let [old_mode, new_mode, old, new, _] = words[..] else { return None };
    let entries = [Entry::parse(old_mode, old)?, Entry::parse(new_mode, new)?];
    Some(entries.map(|entry| (entry.mode != 0).then_some(entry)))
}

#[derive(Default)]
pub struct Merge {
    pub committed: TreeChanges,
    pub noted: Index,
    /// `None` if only the fork's commits count.
    pub theirs: Option<Index>,
}

impl Merge {
    /// Also counts the paths that both sides staged differently.
    pub fn onto(&self, ours: &Index) -> (Vec<Staged>, u64) {
        let (mut staged, mut contested) = (Vec::new(), 0);
        for path in self.changed_paths() {
            let (from, to) = (ours.at(path), self.wanted(path, ours));
            // A merge that the fork left unresolved can't be continued in the base.
            if from == to || to.iter().any(|entry| entry.stage > 0) {
                continue;
            }
            if self.is_untouched(path, from) {
                staged.push(Staged { path: path.to_vec(), from: from.to_vec(), to });
            } else {
                contested += 1;
            }
        }
        (staged, contested)
    }

    fn changed_paths(&self) -> BTreeSet<&[u8]> {
        let staged = self.theirs.iter().flat_map(|theirs| {
            let all = theirs.paths().chain(self.noted.paths());
            all.filter(|path| theirs.at(path) != self.noted.at(path))
        });
        staged.chain(self.committed.keys().map(Vec::as_slice)).collect()
    }

    fn wanted(&self, path: &[u8], ours: &Index) -> Vec<Entry> {
        if let Some(theirs) = &self.theirs {
            return theirs.at(path).to_vec();
        }
        let skip_worktree = ours.at(path).iter().any(|entry| entry.skip_worktree);
        let mut entry = self.committed.get(path).and_then(|[_, new]| *new);
        entry.iter_mut().for_each(|entry| entry.skip_worktree = skip_worktree);
        entry.into_iter().collect()
    }

    /// Whether the base has staged nothing there that the fork did not start from.
    fn is_untouched(&self, path: &[u8], ours: &[Entry]) -> bool {
        let is_ours = |other: &[Entry]| {
            ours.len() == other.len() && ours.iter().zip(other).all(|(a, b)| a.has_content_of(b))
        };
        (self.theirs.is_some() && is_ours(self.noted.at(path)))
            || self.committed.get(path).is_some_and(|[old, _]| is_ours(old.as_slice()))
    }
}
