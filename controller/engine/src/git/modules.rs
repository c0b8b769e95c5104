//! Submodules, whose repositories lie under `modules` in their parent's git directory.
//!
//! A checked-out submodule has a `.git` file that points there, and the repository points back by
//! `core.worktree`. One that is checked out in the same place on both sides is committed as any
//! other repository is. The others are found here, and are part of their parent's update.

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Component, Path, PathBuf};

use super::files::{self, resolved};
use super::repository::{Repository, pointee};
use crate::error::{Error, Problem, Result};

pub const MODULES: &str = "modules";

/// A `.git` file that a commit brings to the base, or deletes from it.
pub struct Pointer {
    /// From the root of the tree.
    pub work_tree: PathBuf,
    /// What the fork has in it, if the fork has it.
    pub text: Option<Vec<u8>>,
}

/// Where a tree's repositories are checked out, and how a commit changes that.
#[derive(Default)]
pub struct Checkouts {
    base_root: PathBuf,
    fork_root: PathBuf,
    /// For each of the fork's git directories that has kept its work tree, the base's.
    paired: BTreeMap<PathBuf, PathBuf>,
    /// By the base's git directory: the work tree that it gets, or `None` if it loses its own.
    changed: BTreeMap<PathBuf, Option<PathBuf>>,
}

impl Checkouts {
    /// `work_trees` are those that the fork had at fork time and still has, from the root.
    pub fn of(base_root: &Path, fork_root: &Path, work_trees: &[&Path]) -> Result<Self> {
        let real =
            |root: &Path| Ok::<_, Error>(resolved(Some(root.into()))?.unwrap_or(root.into()));
        let (base_root, fork_root) = (real(base_root)?, real(fork_root)?);
        let mut found = Self { base_root, fork_root, ..Self::default() };
        for path in work_trees {
            let Some(fork) = Repository::open(&found.fork_root.join(path))? else { continue };
            let Some(base) = Repository::open(&found.base_root.join(path))? else { continue };
            let is_swapped = found.counterpart(&fork.dir).is_some_and(|dir| dir != base.dir);
            if is_swapped && base.is_submodule()? {
                return Err(swapped(&base.work_tree));
            }
            found.paired.insert(fork.dir, base.dir);
        }
        Ok(found)
    }

    /// Where the base has, or will have, the submodule's repository that the fork has at `dir`.
    fn counterpart(&self, dir: &Path) -> Option<PathBuf> {
        let (parent, ours) =
            dir.ancestors().skip(1).find_map(|it| self.paired.get_key_value(it))?;
        let inside = dir.strip_prefix(parent).ok().filter(|inside| inside.starts_with(MODULES))?;
        Some(ours.join(inside))
    }

    /// Takes note of a change. Returns what the base's file must hold, if that is not the fork's
    /// text: the base's git directory need not be its `.git`.
    pub fn add(&mut self, pointer: &Pointer) -> Result<Option<Vec<u8>>> {
        let work_tree = self.base_root.join(&pointer.work_tree);
        let Some(text) = &pointer.text else {
            if let Some(base) = Repository::open(&work_tree)? {
                self.changed.entry(base.dir).or_default();
            }
            return Ok(None);
        };
        let Some(target) = text.strip_prefix(b"gitdir: ") else { return Ok(None) };
        let target = normal(&pointee(&self.fork_root.join(&pointer.work_tree), target));
        let Some(dir) = self.counterpart(&target) else { return Ok(None) };
        let wanted = pointer_text(&work_tree, &dir);
        self.changed.insert(dir, Some(work_tree));
        Ok((wanted != *text).then_some(wanted))
    }

    /// Whether the base has a submodule checked out at `work_tree`, from the root.
    pub fn has_submodule(&self, work_tree: &Path) -> Result<bool> {
        let Some(base) = Repository::open(&self.base_root.join(work_tree))? else {
            return Ok(false);
        };
        Ok(files::read(&base.work_tree.join(".git"))?.is_some() && base.is_submodule()?)
    }

    /// The repositories under the git directory of `fork`, or of `base`, that are not committed by
    /// way of a work tree of their own. Parents come first.
    pub(super) fn unpaired(&self, base: &Repository, fork: &Repository) -> Result<Vec<PathBuf>> {
        let paired: Vec<_> =
            self.paired.values().filter(|dir| dir.starts_with(base.dir.join(MODULES))).collect();
        let changed = self.changed.keys().filter_map(|dir| dir.strip_prefix(&base.dir).ok());
        let mut all =
            BTreeSet::from_iter(changed.filter(|it| it.starts_with(MODULES)).map(PathBuf::from));
        all.extend(find(&fork.dir)?);
        all.retain(|dir| {
            !paired.iter().any(|other| base.dir.join(dir).starts_with(other))
                && !fork
                    .dir
                    .join(dir)
                    .ancestors()
                    .take_while(|it| *it != fork.dir)
                    .any(|it| self.paired.contains_key(it))
        });
        Ok(all.into_iter().collect())
    }

    /// `None` if the commit leaves the work tree of the base's repository at `dir` where it is.
    pub(super) fn change_of(&self, dir: &Path) -> Option<Option<&PathBuf>> {
        self.changed.get(dir).map(Option::as_ref)
    }
}

fn swapped(work_tree: &Path) -> Error {
    let problem = Problem::about(work_tree, "is another submodule in the fork than in the base");
    let hint =
        "commit the fork with nothing at that path, and put the new submodule there afterwards";
    Error::Unsupported(problem.with_hint(hint))
}

/// The repositories of submodules at any depth, as paths from `git_dir`.
pub fn find(git_dir: &Path) -> Result<Vec<PathBuf>> {
    let (mut pending, mut found) = (vec![PathBuf::from(MODULES)], Vec::new());
    while let Some(path) = pending.pop() {
        let dir = git_dir.join(&path);
        if !files::lstat(&dir)?.is_some_and(|stat| stat.is_dir()) {
            continue;
        } else if files::read(&dir.join("HEAD"))?.is_some() {
            pending.push(path.join(MODULES));
            found.push(path);
        } else {
            // A submodule's name can have slashes.
            pending.extend(files::names(&dir)?.into_iter().map(|name| path.join(name)));
        }
    }
    Ok(found)
}

/// The `.git` file of a work tree whose git directory is `dir`.
pub fn pointer_text(work_tree: &Path, dir: &Path) -> Vec<u8> {
    [b"gitdir: ", &route(work_tree, dir)[..], b"\n"].concat()
}

/// The relative path from one directory to another.
pub fn route(from: &Path, to: &Path) -> Vec<u8> {
    let shared = from.iter().zip(to).take_while(|(one, other)| one == other).count();
    let up = from.iter().skip(shared).map(|_| OsStr::new(".."));
    up.chain(to.iter().skip(shared)).collect::<PathBuf>().as_os_str().as_bytes().to_vec()
}

/// Without its `..` components. No directory on the way need exist.
fn normal(path: &Path) -> PathBuf {
    let mut normal = PathBuf::new();
    for component in path.components() {
        match component {
            Component::ParentDir => drop(normal.pop()),
            other => normal.push(other),
        }
    }
    normal
}
