//! What an undo leaves alone, with a notice.
//!
//! One is build output that has changed since the commit, or is in use. As in a commit, that is what git
//! ignores, and an ignored directory is taken whole or not at all. The other is a `.jj`, `.hg` or the
//! like that has been worked in since: the later work refers to what the commit put there.

use std::collections::{BTreeMap, BTreeSet};

use crate::commit::changeset::Refusal;
use crate::database;
use crate::error::{ConflictReason, Result};
use crate::fork::tree::{is_git_dir, is_vcs_cache, vcs_dir_of};
use crate::git;
use crate::key::Key;
use crate::notice::NoticeKind;
use crate::store::Store;
use crate::store::record::CommitRecord;
use crate::sys::stat::{NANOS, Nanos};

/// File times lag behind the clock by less than this.
const TICK: Nanos = NANOS / 50;

#[derive(Clone, Default)]
pub struct Exempt {
    /// Each with all that is in it.
    ignored: BTreeSet<Key>,
    /// Directories that the undo would remove, but for ignored paths in them.
    occupied: BTreeSet<Key>,
    repositories: BTreeSet<Key>,
}

impl Exempt {
    /// Starts with the repositories that have some of `paths`, and were written to after `commit`.
    pub fn new<'k>(
        store: &Store,
        paths: impl Iterator<Item = &'k Key>,
        commit: &CommitRecord,
    ) -> Result<Self> {
        let (resolver, mut left) = (store.resolver(), Self::default());
        for dir in paths.filter_map(vcs_dir_of).collect::<BTreeSet<_>>() {
            // Later commits that have been undone, and their undos, have left it as it was.
            let mut later = store.db.read(|tables| tables.commits_after(commit.id))?;
            later.retain(|it| it.undone_by.is_some() || it.purpose.undoes.is_some());
            let is_work = |time: Nanos| {
                time > commit.time
                    && later
                        .iter()
                        .all(|it| !(it.operation_id.time() - TICK..=it.time).contains(&time))
            };
            let mut files = resolver.entries_beneath(&dir)?.into_iter();
            if files.any(|(key, stat)| !stat.is_dir() && !is_vcs_cache(&key) && is_work(stat.ctime))
            {
                left.repositories.insert(dir);
            }
        }
        Ok(left)
    }

    pub fn has(&self, path: &Key) -> bool {
        // A `.jj` names the refs of the `.git` beside it.
        let jj = || is_git_dir(path).then(|| path.parent().join(".jj"));
        self.occupied.contains(path)
            || vcs_dir_of(path).or_else(jj).is_some_and(|dir| self.repositories.contains(&dir))
            || !self.ignored.is_empty() && path.ancestors().any(|it| self.ignored.contains(&it))
    }

    /// Adds what is ignored among the paths of `refusal`. False if none is. `removes` says whether the
    /// undo removes a path.
    pub fn add(
        &mut self,
        store: &Store,
        refusal: &Refusal,
        removes: impl Fn(&Key) -> bool,
    ) -> Result<bool> {
        let (mut paths, mut full_dirs) = (Vec::new(), Vec::new());
        match refusal {
            Refusal::Busy(holds) => {
                // A database that a server has open is its data, and is undone with its code.
                for hold in holds.iter().filter(|hold| hold.is_by_a_program()) {
                    let is_data = store.on_worker(|it| database::is_database(it, &hold.target))?;
                    paths.extend((!is_data).then(|| hold.target.clone()));
                }
            }
            Refusal::Conflict(conflicts) => {
                for conflict in conflicts {
                    let key = store.layout.key(&conflict.path);
                    full_dirs
                        .extend((conflict.reason == ConflictReason::NotEmpty).then(|| key.clone()));
                    paths.push(key);
                }
            }
            Refusal::Failed(_) => {}
        }
        let known = self.ignored.len() + self.occupied.len();
        self.ignored.extend(topmost_ignored(store, &paths)?);
        for dir in full_dirs {
            let mut others = store.resolver().list(&dir)?;
            others.retain(|entry| !removes(entry) && !self.has(entry));
            let ignored = topmost_ignored(store, &others)?;
            if !self.has(&dir) && others.iter().all(|entry| ignored.contains(entry)) {
                self.occupied.extend(dir.ancestors().take_while(&removes));
            }
        }
        Ok(self.ignored.len() + self.occupied.len() > known)
    }

    pub fn announce(&self, store: &Store) {
        let predicate = "is ignored, and has changed since the commit or is in use, so it stays as it is; `forkfs restore` puts back single files";
        self.ignored.iter().for_each(|key| store.notify(NoticeKind::SetAside, key, predicate));
        let predicate =
            "has been worked in since the commit, so it stays as it is; only files are put back";
        self.repositories.iter().for_each(|key| store.notify(NoticeKind::SetAside, key, predicate));
    }
}

/// For each of `paths` that git ignores, the topmost ignored path at or above it.
fn topmost_ignored(store: &Store, paths: &[Key]) -> Result<BTreeSet<Key>> {
    let (resolver, mut questions) = (store.resolver(), BTreeMap::<Key, BTreeSet<Key>>::new());
    for path in paths {
        let mut below = Vec::new();
        for above in path.ancestors() {
            if !below.is_empty() && resolver.exists(&above.join(".git"))? {
                questions.entry(above).or_default().extend(below);
                break;
            }
            below.push(above);
        }
    }
    let mut ignored = BTreeSet::new();
    for (repository, paths) in questions {
        let names: Vec<_> =
            paths.iter().filter_map(|it| it.beneath(repository.as_bytes())).collect();
        let answers = git::ignored(&resolver.path(&repository), &names)?;
        ignored.extend(paths.iter().zip(answers).filter(|it| it.1).map(|it| it.0.clone()));
    }
    let is_topmost = |path: &&Key| !path.ancestors().skip(1).any(|it| ignored.contains(&it));
    Ok(ignored.iter().filter(is_topmost).cloned().collect())
}
