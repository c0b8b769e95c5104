//! What may have changed in a lazy fork, from its upper directory.
//!
//! A directory that is *plainly merged* with the layers' own of that path hides nothing, so only its
//! entries in the upper directory count. Any other is new, replaced or renamed: all that the layers
//! have at its path, and all that it holds now, is compared.

use std::fs::File;
use std::os::unix::fs::OpenOptionsExt;

use super::mount;
use super::union::Union;
use crate::error::{Context, Error, Problem, Result};
use crate::file::state::Kind;
use crate::fork::frozen::catalog::Catalog;
use crate::fork::tree::listing::Listing;
use crate::fork::tree::manifest::{Header, Manifest};
use crate::fork::tree::walk::walk;
use crate::fork::tree::{TreePath, is_git_dir, is_within};
use crate::key::Key;
use crate::store::Store;
use crate::store::db::Sql;
use crate::store::layout::{BATCH_SIZE, STORE_NAME};
use crate::store::record::{Backing, ForkRecord, Frozen, Overlay};
use crate::store::resolver::PathResolver;
use crate::sys::stat::Stat;
use crate::sys::{ABSENT, unless};

/// The way to a lazy fork's files.
pub struct View {
    pub overlay: Overlay,
    file: Key,
    /// Where it is mounted, if it is.
    pub root: Key,
    pub union: Union,
    /// While this is open, no other mount can have its id.
    mount: Option<(File, u64)>,
}

impl View {
    /// Through the mount, if that is at its path or parked.
    pub fn of(store: &Store, fork: &ForkRecord) -> Result<Option<Self>> {
        let Some(Backing { frozen, overlay: Some(overlay) }) = fork.backing.as_deref() else {
            return Ok(None);
        };
        let resolver = store.resolver();
        let is_parked = !overlay.is_mounted_at(&resolver, &fork.file)?
            && overlay.is_mounted_at(&resolver, &overlay.parked())?;
        let root = if is_parked { overlay.parked() } else { fork.file.clone() };
        let path = resolver.path(&root);
        let pinned = File::options().read(true).custom_flags(libc::O_PATH).open(&path);
        let pinned = unless(ABSENT, pinned).cannot("open", &path)?;
        let id = pinned.as_ref().map(Stat::of_file).transpose().cannot("look at", &path)?;
        let mount = pinned.zip(id.map(|stat| stat.mount));
        let mount = if overlay.is_mounted_at(&resolver, &root)? { mount } else { None };
        let union = Union::of(&resolver, frozen, overlay)?;
        Ok(Some(Self { overlay: overlay.clone(), file: fork.file.clone(), root, union, mount }))
    }

    /// Calls `read`, and fails if `source` is in a lazy fork that was not mounted at its path
    /// throughout.
    pub fn while_mounted<T>(
        store: &Store,
        source: &Key,
        read: impl FnOnce() -> Result<T>,
    ) -> Result<T> {
        let above = store.db.read(|tables| {
            source.ancestors().map(|dir| tables.fork_at(&dir)).collect::<Sql<Vec<_>>>()
        })?;
        let Some(fork) = above.into_iter().flatten().find(|fork| fork.overlay().is_some()) else {
            return read();
        };
        let view =
            Self::of(store, &fork)?.filter(|view| view.is_mounted() && view.root == fork.file);
        let view = view.ok_or_else(|| mount::changed_meanwhile(store, &fork))?;
        let outcome = read();
        if view.holds(store)? { outcome } else { Err(mount::changed_meanwhile(store, &fork)) }
    }

    pub fn is_mounted(&self) -> bool {
        self.mount.is_some()
    }

    /// Whether all that was read so far was the fork. Without its mount it would look empty, and so it
    /// would once it has been discarded.
    pub fn holds(&self, store: &Store) -> Result<bool> {
        let now = store.resolver().stat(&self.root)?.map(|stat| stat.mount);
        let recorded = store.db.read(|tables| tables.fork_at(&self.file))?;
        Ok(self.mount.as_ref().is_none_or(|(_, id)| Some(*id) == now)
            && recorded.is_some_and(|fork| fork.overlay() == Some(&self.overlay)))
    }

    /// Where `path` can be read. For one that the fork lacks, it is a place with nothing.
    pub fn source(&self, resolver: &PathResolver, path: &TreePath) -> Result<Key> {
        if self.is_mounted() {
            return Ok(self.root.down(path));
        }
        Ok(self
            .union
            .find(resolver, path)?
            .map_or_else(|| self.overlay.dir.join("absent"), |node| node.key))
    }

    /// With the number that a mount gives a directory.
    fn stat(&self, resolver: &PathResolver, path: &TreePath) -> Result<Option<(Stat, u64)>> {
        if self.is_mounted() {
            return Ok(resolver.stat(&self.root.down(path))?.map(|stat| (stat, stat.ino)));
        }
        let Some(node) = self.union.find(resolver, path)? else { return Ok(None) };
        let lower =
            self.union.lower_of(&node).map(|dir| resolver.stat(&dir)).transpose()?.flatten();
        Ok(Some((node.stat, lower.unwrap_or(node.stat).ino)))
    }

    /// Whether the file at `path` began as one of the layers', and is no editor's new file.
    pub fn is_from_layers(
        &self,
        resolver: &PathResolver,
        path: &TreePath,
        stat: &Stat,
    ) -> Result<bool> {
        let upper = self.overlay.upper().down(path);
        Ok(resolver.stat(&upper)?.is_none_or(|it| it.ino != stat.ino)
            || self.union.mark(resolver, &upper, "origin").is_some())
    }

    fn beneath(
        &self,
        store: &Store,
        dir: &TreePath,
        enter: impl Fn(&TreePath) -> bool,
    ) -> Result<Vec<(TreePath, Stat)>> {
        if self.is_mounted() {
            let entries =
                walk(store, &self.root.down(dir), |_| true, |path| enter(&dir.down(path)))?;
            return Ok(entries.into_iter().map(|(path, stat)| (dir.down(&path), stat)).collect());
        }
        let entries =
            self.union.walk(&store.resolver(), dir, |path| enter(path) && !is_store(path))?;
        Ok(entries
            .into_iter()
            .filter(|it| !is_store(&it.0))
            .map(|(path, node)| (path, node.stat))
            .collect())
    }

    /// `enter` refuses the git directories that are not compared file by file.
    pub fn list(
        &self,
        store: &Store,
        fork: &ForkRecord,
        manifest: &Manifest,
        enter: impl Fn(&TreePath) -> bool,
    ) -> Result<Listing> {
        let (resolver, upper, mut listing) =
            (store.resolver(), self.overlay.upper(), Listing::default());
        let mut catalog =
            Catalog::open(&store.layout, manifest.frozen().into_iter().flat_map(Frozen::all))?;
        let (mut level, mut doubts) = (vec![TreePath::new("")], Doubts::default());
        while !level.is_empty() {
            let names = store.share(BATCH_SIZE / 16, None, &level, |worker, _, dirs| {
                let mut paths = Vec::new();
                for dir in dirs {
                    paths.extend(
                        worker.list(&upper.down(dir))?.iter().map(|it| dir.join(it.split().1)),
                    );
                }
                paths.retain(|path| !is_store(path));
                paths
                    .into_iter()
                    .map(|path| Ok((self.stat(worker, &path)?, path)))
                    .collect::<Result<_>>()
            })?;
            level.clear();
            for (found, path) in names {
                let was_dir =
                    catalog.get(&path)?.filter(|it| it.ancestor.state.kind == Kind::Directory);
                match found.filter(|(stat, _)| stat.is_dir()) {
                    _ if !enter(&path) => listing.git_touched = true,
                    Some((_, ino)) if was_dir.as_ref().is_some_and(|it| it.stamp.ino == ino) => {
                        doubts.merged = true;
                        doubts.dirs.push(path.clone());
                        level.push(path.clone());
                    }
                    Some(_) => {
                        doubts.dirs.push(path.clone());
                        listing.entries.extend(self.beneath(store, &path, &enter)?);
                        listing.scope.trees.insert(path.clone());
                    }
                    None if was_dir.is_some() => {
                        doubts.hidden.push(path.clone());
                        listing.scope.trees.insert(path.clone());
                    }
                    None => {}
                }
                listing.entries.extend(found.map(|(stat, _)| (path.clone(), stat)));
                listing.scope.paths.insert(path);
            }
        }
        listing.guessed = self.union.blind && !self.is_mounted() && doubts.judge(store, fork)?;

        // The upper directory need not show that these differ from what the manifest has.
        let Header { repositories, deleted, .. } = &manifest.header;
        let gits = repositories.iter().flat_map(|dir| [dir.clone(), dir.join(".git")]);
        for path in
            manifest.lines().map(|line| line.path).chain(deleted.iter().cloned()).chain(gits)
        {
            if listing.scope.is_in_trees(&path) {
                listing.git_touched |= !enter(&path);
            } else if listing.scope.paths.insert(path.clone()) {
                listing.entries.extend(self.stat(&resolver, &path)?.map(|(stat, _)| (path, stat)));
            }
        }
        // Nothing says what a repository held that the fork made itself.
        listing.git_touched |= manifest.lines().any(|line| is_git_dir(&line.path));
        if self.holds(store)? { Ok(listing) } else { Err(mount::changed_meanwhile(store, fork)) }
    }
}

fn is_store(path: &TreePath) -> bool {
    path.split().1 == STORE_NAME.as_bytes()
}

/// The directories that were met, for a reader who can't see the marks.
#[derive(Default)]
struct Doubts {
    /// Those of the upper directory.
    dirs: Vec<TreePath>,
    /// One of them has the path of a directory of the layers.
    merged: bool,
    /// Those of the layers that are gone.
    hidden: Vec<TreePath>,
}

impl Doubts {
    /// Whether the listing rests on a guess: that no directory was replaced by another. A wrong one
    /// only brings old files back. But one that is gone may live on under another name, and its
    /// files must not be taken for deleted.
    fn judge(&self, store: &Store, fork: &ForkRecord) -> Result<bool> {
        if self.hidden.iter().any(|gone| self.dirs.iter().any(|dir| !is_within(gone, dir))) {
            return Err(unreadable(store, fork));
        }
        Ok(self.merged)
    }
}

pub fn unreadable(store: &Store, fork: &ForkRecord) -> Error {
    let predicate =
        "is not mounted, and only a mount shows which of its directories were replaced or renamed";
    let problem = Problem::about(&store.layout.path(&fork.file), predicate);
    Error::Unsupported(
        problem.with_hint("start the service (`forkfs daemon`); nothing in the fork is lost"),
    )
}
