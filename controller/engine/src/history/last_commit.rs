//! The commit that a bare `undo` means: the newest into the tree that the caller stands in.
//!
//! One store can serve a project's forks, which take commits of their own, and several projects.

use std::path::Path;

use crate::error::{Error, Problem, Result};
use crate::fork::tree::is_within;
use crate::key::Key;
use crate::store::Store;
use crate::store::db::{Sql, Tables};
use crate::store::layout::STORE_NAME;
use crate::store::normalize::PathNormalizer;
use crate::store::record::{Action, CommitRecord, ForkRecord, Retired, TreeEnd};

/// Where a commit went.
struct Destination {
    /// The root of a tree, or else one of the commit's files.
    path: Key,
    is_tree: bool,
    /// The fork of a tree that `path` is in.
    fork: Option<Key>,
}

/// Where the caller stands.
struct Position {
    dir: Key,
    fork: Option<Key>,
    /// The root of the git work tree that `dir` is in.
    work_tree: Option<Key>,
}

pub fn find(store: &Store) -> Result<CommitRecord> {
    let position = Position::current(store)?;
    let (mut elsewhere, mut has_own) = (None, false);
    for commit in store.db.read(|tables| tables.log(usize::MAX))? {
        if commit.purpose.undoes.is_some() {
            continue;
        }
        let destination = store.db.read(|tables| Destination::of(tables, &commit))?;
        let Some(destination) = destination.filter(|it| it.fork == position.fork) else { continue };
        let is_own = position.is_at(&destination);
        match commit.undone_by {
            None if is_own => return Ok(commit),
            None => elsewhere = elsewhere.or(Some(commit)),
            Some(_) => has_own |= is_own,
        }
    }
    // A caller who stands in none of the store's trees has named the store.
    let has_other = elsewhere.is_some();
    let has_own = has_own || has_other && position.is_served(store)?;
    elsewhere.filter(|_| !has_own).ok_or_else(|| {
        let place = match has_other || position.fork.is_some() {
            true => format!(
                " in {}",
                store.layout.path(position.fork.as_ref().unwrap_or(&position.dir)).display()
            ),
            false => String::new(),
        };
        let hint = "`forkfs log` lists the commits";
        Error::NotFound(Problem::new(format!("there is no commit to undo{place}")).with_hint(hint))
    })
}

/// The commits that are neither undone nor undos, newest first, less those into a fork that `dir` is
/// not in.
pub fn candidates(store: &Store, dir: &Path) -> Result<Vec<u64>> {
    store.db.read(|tables| {
        let (fork, mut ids) = (tree_fork_around(tables, &store.layout.key(dir))?, Vec::new());
        for commit in tables.log(usize::MAX)? {
            if commit.purpose.undoes.is_none()
                && commit.undone_by.is_none()
                && Destination::of(tables, &commit)?.is_some_and(|it| it.fork == fork)
            {
                ids.push(commit.id);
            }
        }
        Ok(ids)
    })
}

impl Position {
    fn current(store: &Store) -> Result<Self> {
        // A directory that has been deleted is in no tree.
        let dir = PathNormalizer::default().followed(Path::new(".")).unwrap_or_else(|_| "/".into());
        let work_tree = dir.ancestors().find(|above| above.join(".git").exists());
        let work_tree = work_tree.map(|root| store.layout.key(root));
        let dir = store.layout.key(&dir);
        let fork = store.db.read(|tables| tree_fork_around(tables, &dir))?;
        Ok(Self { dir, fork, work_tree })
    }

    /// Whether the store is that of the caller's project: it lies at its root, or has a fork of it.
    fn is_served(&self, store: &Store) -> Result<bool> {
        let is_above =
            store.layout.dir.ends_with(STORE_NAME) && is_within(&self.dir, &Key::new(""));
        let is_ours = |fork: &ForkRecord| {
            is_within(&self.dir, &fork.base)
                || self.work_tree.as_ref().is_some_and(|root| is_within(&fork.base, root))
        };
        Ok(is_above || store.db.read(|tables| tables.forks())?.iter().any(is_ours))
    }

    fn is_at(&self, Destination { path, is_tree, .. }: &Destination) -> bool {
        let project = match &self.work_tree {
            _ if *is_tree => &self.dir,
            Some(root) => root,
            None => &Key::new(""),
        };
        self.fork.is_some()
            || is_within(&self.dir, path)
            || is_within(&self.dir, project) && is_within(path, project)
    }
}

impl Destination {
    /// `None` if it went into a fork that has ended.
    fn of(tables: &Tables, commit: &CommitRecord) -> Sql<Option<Self>> {
        let Some(entry) = tables.first_entries(commit.id)?.into_iter().next() else {
            return Ok(None);
        };
        let root = tables.last_entries(commit.id)?.into_iter().find_map(|it| match it.action {
            Action::Tree(end) => match *end {
                TreeEnd::Goes(Retired { target, .. }) => Some(target),
                TreeEnd::Stays(fork) => Some(fork.base),
            },
            _ => None,
        });
        let is_tree = root.is_some();
        let mut path = root.filter(|root| is_within(&entry.target, root)).unwrap_or(entry.target);
        // Nobody stands in the fork of a file, so it counts as its base does.
        if let Some(fork) = tables.fork_at(&path)?.filter(|fork| !fork.is_tree()) {
            path = fork.base;
        }
        let fork = tree_fork_around(tables, &path)?;
        Ok((fork.is_some() || !path.is_in_store()).then_some(Self { path, is_tree, fork }))
    }
}

fn tree_fork_around(tables: &Tables, path: &Key) -> Sql<Option<Key>> {
    for above in path.ancestors() {
        if tables.fork_at(&above)?.is_some_and(|fork| fork.is_tree()) {
            return Ok(Some(above));
        }
    }
    Ok(None)
}
