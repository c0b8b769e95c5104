//! The git repositories in a tree's commit.

use std::collections::{BTreeMap, BTreeSet};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use super::{Planner, Step, is_within};
use crate::commit::changeset::{Item, Source, Special};
use crate::error::{Context, Result};
use crate::file::content::Digest;
use crate::file::state::Kind;
use crate::fork::select::Selected;
use crate::fork::tree::scan::{ChangeCandidate, Scan};
use crate::fork::tree::{TreePath, is_git_dir};
use crate::git::{self, Checkouts, Pointer, Scope, Written};
use crate::notice::{Notice, NoticeKind};
use crate::store::Store;

/// What was written in the fork's git directories, and goes to the base in no form.
pub fn leftovers(store: &Store, tree: &Selected, scan: &Scan) -> Result<Vec<TreePath>> {
    if !scan.git_touched || scan.repositories.is_empty() {
        return Ok(Vec::new());
    }
    let ([base, fork], paths) = (roots(store, tree, scan)?, work_trees(scan));
    let Some(overlay) = tree.fork.overlay() else {
        let found = git::leftovers(&base, &fork, &paths, tree.fork.origin.stamp.ctime)?;
        return Ok(found.iter().map(|path| relative(path)).collect());
    };
    // In a lazy fork, what was written is what the upper directory has.
    let (resolver, mut written) = (store.resolver(), Vec::new());
    for path in git::leftovers(&base, &fork, &paths, 0)?.iter().map(|path| relative(path)) {
        written.extend(resolver.exists(&overlay.upper().down(&path))?.then_some(path));
    }
    Ok(written)
}

fn relative(path: &Path) -> TreePath {
    TreePath::new(path.as_os_str().as_bytes())
}

fn roots(store: &Store, tree: &Selected, scan: &Scan) -> Result<[PathBuf; 2]> {
    Ok([&tree.target, scan.work_tree(store)?].map(|root| store.layout.path(root)))
}

fn work_trees(scan: &Scan) -> Vec<&Path> {
    scan.repositories.iter().map(|it| git::path_of(it.as_bytes())).collect()
}

/// What the plan for the repositories needs to know of that for the files.
#[derive(Default)]
pub(super) struct GitFiles<'a> {
    checkouts: Checkouts,
    /// The paths that go to the base.
    changed: Vec<&'a ChangeCandidate>,
}

impl<'a> Planner<'a> {
    /// Also fits the `.git` files of submodules to the base.
    pub(super) fn git_files(
        &self,
        store: &Store,
        steps: &mut BTreeMap<TreePath, Step>,
        left: &[&ChangeCandidate],
    ) -> Result<GitFiles<'a>> {
        if self.scan.repositories.is_empty() || !self.scan.git_touched {
            return Ok(GitFiles::default());
        }
        let [base, fork] = roots(store, self.tree, self.scan)?;
        let mut checkouts = Checkouts::of(&base, &fork, &work_trees(self.scan))?;
        for dir in &self.scan.manifest.header.repositories {
            let path = dir.join(".git");
            // The ancestor in a frozen layer is the file as the fork had it, and not as the base does.
            let goes = match steps.get(&path) {
                Some(step) => step.fork.is_none() && step.outcome.is_err(),
                None => self.is_emptied(store, dir, left),
            };
            if goes && checkouts.has_submodule(git::path_of(dir.as_bytes()))? {
                steps.insert(path.clone(), store.on_worker(|worker| self.impose(worker, &path))?);
            }
        }
        for (path, step) in steps.iter_mut().filter(|(path, _)| is_git_dir(path)) {
            self.fit_pointer(store, &mut checkouts, path, step)?;
        }
        let changed =
            self.scan.candidates.iter().filter(|it| steps.contains_key(&it.path)).collect();
        Ok(GitFiles { checkouts, changed })
    }

    /// As by `git submodule deinit`. Only then does a `.git` go without its work tree.
    fn is_emptied(&self, store: &Store, dir: &TreePath, left: &[&ChangeCandidate]) -> bool {
        let has_no_entry = |key| {
            std::fs::read_dir(store.layout.path(&key)).is_ok_and(|mut it| it.next().is_none())
        };
        !dir.as_bytes().is_empty()
            && !self.scan.repositories.contains(dir)
            && !left.iter().any(|it| is_within(&it.path, dir))
            && self.scan.source(&store.resolver(), dir).is_ok_and(has_no_entry)
    }

    fn fit_pointer(
        &self,
        store: &Store,
        checkouts: &mut Checkouts,
        path: &TreePath,
        step: &mut Step,
    ) -> Result<()> {
        let text = match step.fork.as_ref().map(|seen| seen.state.kind) {
            None => None,
            Some(Kind::File) => {
                let file = store.layout.path(&self.scan.source(&store.resolver(), path)?);
                Some(std::fs::read(&file).cannot("read", &file)?)
            }
            Some(_) => return Ok(()),
        };
        let work_tree = git::path_of(path.parent().as_bytes()).to_owned();
        let fitted = checkouts.add(&Pointer { work_tree, text })?;
        let content = step.outcome.as_mut().ok().and_then(|item| item.after.as_mut());
        if let Some((content, text)) = content.zip(fitted) {
            (content.state.size, content.state.digest) =
                (text.len() as u64, Digest::of_bytes(&text));
            content.source = Source::Bytes(text);
            // It is the ancestor if the fork stays, and is then compared with the base's alone.
            if let Some(seen) = &mut step.fork {
                (seen.state.size, seen.state.digest) = (content.state.size, content.state.digest);
            }
        }
        Ok(())
    }

    /// `is_whole` says of a work tree whether all its files go to the base.
    pub(super) fn repositories(
        &self,
        store: &Store,
        files: &GitFiles,
        mirrored: &BTreeSet<TreePath>,
        is_whole: impl Fn(&TreePath) -> bool,
        stays: bool,
    ) -> Result<Vec<Item>> {
        let (mut items, has_several) = (Vec::new(), self.scan.repositories.len() > 1);
        let mut planner = git::Planner::new(&self.tree.fork.name, &files.checkouts, has_several);
        let orphan = self.rules.orphans.contains(&self.tree.fork.file);
        // Sorted, so that parents come first.
        let repositories =
            self.scan.repositories.iter().filter(|_| self.scan.git_touched || orphan);
        for repository in BTreeSet::from_iter(repositories) {
            let [base, fork] =
                [&self.tree.target, self.scan.work_tree(store)?].map(|it| it.down(repository));
            // The fork stays with a repository that only its former parent had.
            if orphan && !store.resolver().exists(&base.join(".git"))? {
                continue;
            }
            let (whole, path) = (is_whole(repository), store.layout.path(&fork));
            let scope = Scope { whole, orphan, mirror: mirrored.contains(repository) };
            let note = if stays && whole { git::snapshot(&path)? } else { None };
            let written = files.changed.iter().filter_map(|it| {
                let (path, stat) = (it.path.beneath(repository.as_bytes())?, it.stat?);
                Some(Written { path, size: stat.size, mtime: stat.mtime })
            });
            let written: Vec<_> = written.collect();
            if let Some(update) = planner.plan(&store.layout.path(&base), &path, scope, &written)? {
                let note = note.map(|note| note.narrowed_to(&update));
                let special =
                    Some(Box::new(Special::Git { update: update.into(), from: Some(fork), note }));
                items.push(Item { special, ..Item::unchanged(&base.join(".git")) });
            }
        }
        if !items.is_empty() && !self.rules.options.dry_run {
            self.scan.keep_work_tree();
        }
        Ok(items)
    }

    /// Those of a fork that stays. One that it made goes in as files only the first time.
    pub(super) fn repositories_after(
        &self,
        store: &Store,
        steps: &BTreeMap<TreePath, Step>,
        left: &[&ChangeCandidate],
    ) -> Result<Vec<TreePath>> {
        let mut all = BTreeSet::from_iter(self.scan.manifest.header.repositories.iter().cloned());
        for (path, step) in steps.iter().filter(|(path, _)| is_git_dir(path)) {
            let dir = path.parent();
            if step.fork.is_none() {
                all.remove(&dir);
            } else if !left.iter().any(|it| is_within(&it.path, path))
                && git::is_repository(
                    &store.layout.path(&self.scan.source(&store.resolver(), path)?.parent()),
                )?
            {
                all.insert(dir);
            }
        }
        Ok(all.into_iter().collect())
    }

    pub(super) fn set_leftovers_aside(
        &self,
        store: &Store,
        set_aside: &mut Vec<TreePath>,
    ) -> Result<Option<Notice>> {
        let found = leftovers(store, self.tree, self.scan)?;
        let notice = found.iter().min().map(|first| {
            let predicate = match found.len() - 1 {
                0 => "is not committed; the fork's becomes a version".to_owned(),
                more => {
                    format!("and {more} more in .git are not committed; the fork's become versions")
                }
            };
            let path = store.layout.path(&self.tree.target.down(first));
            Notice::about(NoticeKind::SetAside, path, predicate)
        });
        set_aside.extend(found);
        Ok(notice)
    }
}
