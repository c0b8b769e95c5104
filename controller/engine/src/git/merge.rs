//! Merging the fork's index into the base's, three ways, path by path.

use std::collections::{BTreeMap, BTreeSet};

use super::command::fields;
use super::index::{Entry, Index, have_same_content};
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
    let empty = base.format()?.id_of("tree", b"");
    for commit in [&advance.from, &advance.to] {
        git = git.arg(commit.as_ref().unwrap_or(&empty));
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
    Some(entries.map(|entry| (entry.mode() != 0).then_some(entry)))
}

pub struct Merge {
    pub committed: TreeChanges,
    pub noted: Index,
    pub theirs: Index,
    /// If false, of the fork's content only its commits count.
    pub takes_content: bool,
}

impl Merge {
    /// Also counts the paths that both sides staged differently.
    pub fn onto(&self, ours: &Index) -> (Vec<Staged>, u64) {
        let (mut staged, mut contested) = (Vec::new(), 0);
        for path in self.changed_paths() {
            let from = ours.at(path);
            let mut content = self.content(path).unwrap_or(from);
            // A merge that the fork left unresolved can't be continued in the base.
            if content.iter().any(|entry| entry.stage > 0) {
                continue;
            } else if !have_same_content(from, content) && !self.is_untouched(path, from) {
                contested += 1;
                content = from;
            }
            let flagged =
                |it: &Entry| it.with_merged_flags(self.noted.at(path), self.theirs.at(path), from);
            let to: Vec<_> = content.iter().map(flagged).collect();
            if from != to {
                staged.push(Staged { path: path.to_vec(), from: from.to_vec(), to });
            }
        }
        contested += drop_obstructed(&mut staged, ours);
        (staged, contested)
    }

    /// Whether the fork has conflicts that it did not start with.
    pub fn is_unresolved(&self) -> bool {
        let is_unmerged = |path| self.theirs.at(path).iter().any(|entry| entry.stage > 0);
        self.changed_paths().into_iter().any(is_unmerged)
    }

    fn changed_paths(&self) -> BTreeSet<&[u8]> {
        let all = self.theirs.paths().chain(self.noted.paths());
        let staged = all.filter(|path| self.theirs.at(path) != self.noted.at(path));
        staged.chain(self.committed.keys().map(Vec::as_slice)).collect()
    }

    /// What the fork wants staged at `path`, if it has changed more than flags there.
    fn content(&self, path: &[u8]) -> Option<&[Entry]> {
        let (committed, theirs) = (self.committed.get(path), self.theirs.at(path));
        if !self.takes_content {
            return committed.map(|[_, new]| new.as_slice());
        }
        (committed.is_some() || !have_same_content(theirs, self.noted.at(path))).then_some(theirs)
    }

    /// Whether the base has staged nothing there that the fork did not start from.
    fn is_untouched(&self, path: &[u8], ours: &[Entry]) -> bool {
        let is_ours = |other| have_same_content(ours, other);
        (self.takes_content && is_ours(self.noted.at(path)))
            || self.committed.get(path).is_some_and(|[old, _]| is_ours(old.as_slice()))
    }
}

/// Takes out each new entry that would be a directory where `index` keeps a file, or the other way
/// round: git would silently drop what is kept. Returns how many.
pub fn drop_obstructed(changes: &mut Vec<Staged>, index: &Index) -> u64 {
    let removals = changes.iter().filter(|change| change.to.is_empty());
    let (removed, count) = (BTreeSet::from_iter(removals.map(|it| it.path.clone())), changes.len());
    let stays = |path: &[u8]| !index.at(path).is_empty() && !removed.contains(path);
    changes.retain(|Staged { path, from, .. }| {
        let mut above = memchr::memchr_iter(b'/', path).map(|end| &path[..end]);
        !from.is_empty() || !(above.any(stays) || index.paths_in(path).any(stays))
    });
    (count - changes.len()) as u64
}
