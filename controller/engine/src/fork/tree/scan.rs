//! Finding what may have changed in a tree, by one walk of the fork. The base is not walked: only
//! paths that changed in the fork are ever looked at there.

use std::collections::{BTreeSet, HashMap, HashSet};

use super::manifest::{Line, Manifest};
use super::walk::walk;
use super::{Relative, is_git_dir};
use crate::error::{Error, Problem, Result};
use crate::file::content::Digest;
use crate::file::meta::WRITE;
use crate::file::state::Kind;
use crate::fork::ancestor;
use crate::fork::edit::Edit;
use crate::fork::select::Selected;
use crate::git;
use crate::notice::Phase;
use crate::store::Store;
use crate::store::crew::Worker;
use crate::store::key::Key;
use crate::store::record::{ForkRecord, Origin, VersionRecord};
use crate::sys::stat::Stat;

/// A path whose stamp does not vouch for it.
pub struct Suspect {
    pub path: Relative,
    /// `None` if it is new.
    pub origin: Option<Box<Origin>>,
    /// `None` if it is gone.
    pub stat: Option<Stat>,
    /// It is another of the files that the fork was made with, so no editor's temporary file.
    moved: bool,
}

pub struct Scan {
    pub manifest: Manifest,
    /// Sorted, so each directory comes before its entries.
    pub suspects: Vec<Suspect>,
    /// The repositories that the fork still has. What is in their `.git` is no suspect.
    pub repositories: Vec<Relative>,
}

impl Scan {
    pub fn of(store: &Store, fork: &ForkRecord) -> Result<Self> {
        let (site, manifest) = (store.site(), Manifest::of(store, fork)?);
        let Some(root) = site.stat_dir(&fork.file)? else {
            let problem = Problem::about(
                &site.path(&fork.file),
                "is missing, and a fork can't delete its base whole",
            );
            return Err(Error::Unsupported(problem.with_hint("reset or discard the fork")));
        };
        let known: HashSet<_> = manifest.header.repositories.iter().collect();
        let is_known_git = |path: &Relative| is_git_dir(path) && known.contains(&path.parent());
        let entries = walk(store, &fork.file, |_| true, |path| !is_known_git(path))?;
        let mounts = entries
            .iter()
            .filter(|(_, stat)| stat.mount != root.mount)
            .map(|(path, _)| path.clone());
        let mut closed: Vec<_> = mounts.collect();
        let top = (Relative::new(""), root);
        let mut present = by_path(entries.iter().chain([&top]));

        let mut repositories = Vec::new();
        for repository in &manifest.header.repositories {
            // A `.git` is deleted from the base only together with its work tree.
            if repository.as_bytes().is_empty()
                || present.get(repository).is_some_and(|stat| stat.is_dir())
            {
                repositories.extend(
                    present.contains_key(&repository.join(".git")).then(|| repository.clone()),
                );
                closed.push(repository.join(".git"));
            }
        }
        let is_closed = |path: &Relative| {
            closed.iter().any(|dir| dir == path || path.beneath(dir.as_bytes()).is_some())
        };
        let mut suspects = Vec::new();
        for line in manifest.lines() {
            let stat = present.remove(&line.path).copied();
            if !stat.is_some_and(|stat| is_as_made(&line, &stat)) && !is_closed(&line.path) {
                let is_old =
                    |stat: Stat| stat.birth.is_some_and(|birth| birth <= fork.origin.stamp.ctime);
                let moved =
                    stat.is_some_and(|stat| stat.ino != line.origin.stamp.ino && is_old(stat));
                suspects.push(Suspect {
                    moved,
                    path: line.path,
                    origin: Some(Box::new(line.origin)),
                    stat,
                });
            }
        }
        let added = present
            .into_iter()
            .filter(|(path, stat)| Kind::of(stat) != Kind::Special && !is_closed(path));
        suspects.extend(added.map(|(path, stat)| Suspect {
            path: path.clone(),
            origin: None,
            stat: Some(*stat),
            moved: false,
        }));
        suspects.sort_by(|one, other| one.path.cmp(&other.path));
        Ok(Self { manifest, suspects, repositories })
    }

    /// The suspects that really changed. It reads only those that nothing else gives away.
    pub fn changed(&self, store: &Store, fork: &ForkRecord) -> Result<Vec<&Suspect>> {
        self.changed_among(store, fork, self.suspects.iter().collect())
    }

    pub fn changed_among<'s>(
        &self,
        store: &Store,
        fork: &ForkRecord,
        suspects: Vec<&'s Suspect>,
    ) -> Result<Vec<&'s Suspect>> {
        let changed = store.each(Phase::Compare, &suspects, |worker, _, suspect| {
            let (Some(origin), Some(stat)) = (&suspect.origin, &suspect.stat) else {
                return Ok(true);
            };
            if stat.is_file() && stat.size != origin.ancestor.state.size {
                return Ok(true);
            }
            Ok(suspect.edit(worker, &fork.file)?.is_none_or(|edit| !edit.is_untouched(origin)))
        })?;
        Ok(suspects.into_iter().zip(changed).filter(|it| it.1).map(|it| it.0).collect())
    }

    /// Those of `dirs`, none within another, under which `target` has changed since fork time.
    pub fn changed_in_base(
        &self,
        store: &Store,
        target: &Key,
        dirs: &[Relative],
        additions_count: bool,
    ) -> Result<BTreeSet<Relative>> {
        let (mut listings, mut doubtful, mut changed) = (Vec::new(), Vec::new(), Vec::new());
        for dir in dirs {
            let mut entries = walk(store, &target.down(dir), |path| !is_git_dir(path), |_| true)?;
            entries.iter_mut().for_each(|(path, _)| *path = dir.down(path));
            listings.push(entries);
        }
        let mut present = by_path(listings.iter().flatten());
        let dirs: HashMap<_, _> = dirs.iter().map(|dir| (dir.as_bytes(), dir)).collect();
        let top = |path: &Relative| {
            let bytes = path.as_bytes();
            let ends =
                bytes.iter().enumerate().filter(|(_, byte)| **byte == b'/').map(|(end, _)| end);
            let is_content =
                !bytes.is_empty() && !bytes.split(|&byte| byte == b'/').any(|name| name == b".git");
            [0].into_iter()
                .chain(ends)
                .find_map(|end| dirs.get(&bytes[..end]))
                .filter(|_| is_content)
                .map(|&dir| dir.clone())
        };
        let lines = self.manifest.lines().take_while(|_| !dirs.is_empty());
        for Line { path, origin, .. } in lines.filter(|line| top(&line.path).is_some()) {
            match present.remove(&path) {
                Some(stat) if origin.ancestor.stamp.vouches_for(stat) => {}
                Some(stat) if !stat.is_file() || stat.size == origin.ancestor.state.size => {
                    doubtful.push((path, origin.ancestor.state.digest))
                }
                _ => changed.push(path),
            }
        }
        changed.extend(
            present
                .into_iter()
                .filter(|(_, stat)| additions_count && Kind::of(stat) != Kind::Special)
                .map(|it| it.0.clone()),
        );
        let mut tops: BTreeSet<_> = changed.iter().filter_map(top).collect();
        doubtful.retain(|(path, _)| top(path).is_some_and(|dir| !tops.contains(&dir)));
        let differs = store.each(Phase::Compare, &doubtful, |worker, _, (path, digest)| {
            Ok(worker
                .look_any(&target.down(path), None)?
                .is_none_or(|now| now.state.digest != *digest))
        })?;
        tops.extend(
            doubtful.iter().zip(differs).filter(|it| it.1).filter_map(|((path, _), _)| top(path)),
        );
        Ok(tops)
    }

    /// A path's content at fork time, from wherever it still is: the target, a version, or git.
    pub fn ancestor(
        &self,
        worker: &Worker,
        tree: &Selected,
        suspect: &Suspect,
        versions: &[VersionRecord],
    ) -> Result<Option<Vec<u8>>> {
        let Some(state) = suspect.origin.as_ref().map(|origin| &origin.ancestor.state) else {
            return Ok(None);
        };
        let targets = [Some(&tree.target), tree.template.as_ref()]
            .into_iter()
            .flatten()
            .map(|root| root.down(&suspect.path));
        let versions = versions
            .iter()
            .filter(|it| it.fingerprint.digest == state.digest)
            .map(|it| it.file.clone());
        for key in targets.chain(versions) {
            if let Some(bytes) = ancestor::read_if_equal(worker, &key, state)? {
                return Ok(Some(bytes));
            }
        }
        let within = |repository: &Key| {
            Some((tree.fork.file.down(repository), suspect.path.beneath(repository.as_bytes())?))
        };
        let Some((repository, path)) = self.repositories.iter().rev().find_map(within) else {
            return Ok(None);
        };
        let candidates = git::ancestors(&worker.path(&repository), path)?;
        Ok(candidates.into_iter().find(|bytes| Digest::of_bytes(bytes) == state.digest))
    }
}

/// It borrows, since a second copy of a large tree's listing would be most of a command's memory.
fn by_path<'e>(
    entries: impl Iterator<Item = &'e (Relative, Stat)>,
) -> HashMap<&'e Relative, &'e Stat> {
    entries.map(|(path, stat)| (path, stat)).collect()
}

fn is_as_made(line: &Line, stat: &Stat) -> bool {
    let origin = &line.origin;
    if line.shared {
        origin.stamp.matches_link(stat) && stat.mode == origin.meta.mode & !WRITE
    } else {
        origin.stamp.matches(stat)
    }
}

impl Suspect {
    /// What a file here is an edit of.
    pub fn edited_from(&self) -> Option<&Origin> {
        self.origin.as_deref().filter(|_| !self.moved)
    }

    /// What the fork has at this path now. A socket or device counts as nothing.
    pub fn edit(&self, worker: &Worker, root: &Key) -> Result<Option<Edit>> {
        let key = root.down(&self.path);
        match worker.stat(&key)? {
            Some(stat) if stat.is_file() => worker
                .open(&key)?
                .map(|open| Edit::of_file(worker, &key, self.edited_from(), &open))
                .transpose(),
            Some(stat) if Kind::of(&stat) != Kind::Special => {
                Ok(Some(Edit::of_node(worker.look_node(&key, &stat)?, self.origin.as_deref())))
            }
            _ => Ok(None),
        }
    }
}
