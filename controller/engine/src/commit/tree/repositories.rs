//! The git repositories in a tree's commit.

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use super::{Planner, Step, is_within};
use crate::commit::changeset::{Item, Special};
use crate::error::Result;
use crate::fork::select::Selected;
use crate::fork::tree::scan::{Scan, Suspect};
use crate::fork::tree::{Relative, is_git_dir};
use crate::git;
use crate::notice::{Notice, NoticeKind};
use crate::store::Store;

/// What was written in the fork's git directories, and goes to the base in no form.
pub fn leftovers(store: &Store, tree: &Selected, scan: &Scan) -> Result<Vec<Relative>> {
    if !scan.git_touched || scan.repositories.is_empty() {
        return Ok(Vec::new());
    }
    let [base, fork] = [&tree.target, scan.work_tree(store)?].map(|root| store.layout.path(root));
    let repositories = scan.repositories.iter();
    let paths: Vec<_> =
        repositories.map(|it| Path::new(OsStr::from_bytes(it.as_bytes()))).collect();
    let Some(overlay) = tree.fork.overlay() else {
        let found = git::leftovers(&base, &fork, &paths, tree.fork.origin.stamp.ctime)?;
        return Ok(found.iter().map(|path| relative(path)).collect());
    };
    // In a lazy fork, what was written is what the upper directory has.
    let (site, mut written) = (store.site(), Vec::new());
    for path in git::leftovers(&base, &fork, &paths, 0)?.iter().map(|path| relative(path)) {
        written.extend(site.exists(&overlay.upper().down(&path))?.then_some(path));
    }
    Ok(written)
}

fn relative(path: &Path) -> Relative {
    Relative::new(path.as_os_str().as_bytes())
}

impl Planner<'_> {
    /// `is_whole` says of a work tree whether all its files go to the base.
    pub(super) fn repositories(
        &self,
        store: &Store,
        is_whole: impl Fn(&Relative) -> bool,
        stays: bool,
    ) -> Result<Vec<Item>> {
        let mut items = Vec::new();
        for repository in self.scan.repositories.iter().filter(|_| self.scan.git_touched) {
            let [base, fork] =
                [&self.tree.target, self.scan.work_tree(store)?].map(|it| it.down(repository));
            let (whole, path) = (is_whole(repository), store.layout.path(&fork));
            let note = if stays && whole { git::snapshot(&path)? } else { None };
            let update = git::plan(&store.layout.path(&base), &path, &self.tree.fork.name, whole)?;
            items.extend(update.map(|update| Item {
                special: Some(Box::new(Special::Git { update, from: Some(fork), note })),
                ..Item::unchanged(&base.join(".git"))
            }));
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
        steps: &BTreeMap<Relative, Step>,
        left: &[&Suspect],
    ) -> Result<Vec<Relative>> {
        let mut all = BTreeSet::from_iter(self.scan.manifest.header.repositories.iter().cloned());
        for (path, step) in steps.iter().filter(|(path, _)| is_git_dir(path)) {
            let dir = path.parent();
            if step.fork.is_none() {
                all.remove(&dir);
            } else if !left.iter().any(|it| is_within(&it.path, path))
                && git::is_repository(
                    &store.layout.path(&self.scan.source(&store.site(), path)?.parent()),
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
        set_aside: &mut Vec<Relative>,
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
