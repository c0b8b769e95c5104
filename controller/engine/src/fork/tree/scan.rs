//! Finding what may have changed in a tree, by one walk of the fork, or of a lazy fork's upper
//! directory. The base is not walked: only paths that changed in the fork are ever looked at there.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::path::PathBuf;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, Ordering};

use super::listing::Listing;
use super::manifest::{Line, Manifest, Scope};
use super::walk::walk;
use super::{TreePath, is_git_dir, is_within};
use crate::error::{Error, Result};
use crate::file::content::Digest;
use crate::file::meta::WRITE;
use crate::file::state::{Kind, ObservedFile};
use crate::fork::edit::Edit;
use crate::fork::lazy::listing::View;
use crate::fork::select::Selected;
use crate::fork::{ancestor, lazy};
use crate::git;
use crate::key::Key;
use crate::notice::{NoticeKind, Phase};
use crate::store::Store;
use crate::store::layout::{OperationId, WORK};
use crate::store::record::{ForkRecord, Frozen, Origin, VersionRecord};
use crate::store::resolver::PathResolver;
use crate::store::workers::Worker;
use crate::sys::identity::Identity;
use crate::sys::stat::Stat;

/// A path whose stamp does not vouch for it.
pub struct ChangeCandidate {
    pub path: TreePath,
    /// `None` if it is new.
    pub origin: Option<Box<Origin>>,
    /// `None` if it is gone.
    pub stat: Option<Stat>,
    /// It is another of the files that the fork was made with, so no editor's temporary file.
    moved: bool,
    /// It is a database, and only the base's logs say what it held at fork time.
    pub has_ancestor_in_base: bool,
}

pub struct Scan {
    pub manifest: Manifest,
    /// Sorted, so each directory comes before its entries.
    pub candidates: Vec<ChangeCandidate>,
    /// The change candidates that stand for a SQLite database and its companions. Sorted.
    pub databases: Vec<TreePath>,
    /// The repositories that the fork still has. What is in their `.git` is no change candidate.
    pub repositories: Vec<TreePath>,
    /// If false, nothing was written in those.
    pub git_touched: bool,
    /// The fork may have deleted more than the change candidates say.
    pub guessed: bool,
    pub view: Option<View>,
    /// Where it may differ from its manifest.
    scope: Scope,
    /// Paths that are gone, although a directory that folds case finds something under them.
    respelled: HashSet<TreePath>,
    root: Key,
    stand_in: OnceLock<StandIn>,
}

/// See [`lazy::stand_in`]. It is removed with the scan, unless a commit needs it.
struct StandIn {
    key: Key,
    path: PathBuf,
    needed: AtomicBool,
}

impl Drop for StandIn {
    fn drop(&mut self) {
        if !*self.needed.get_mut() {
            // What is left goes with the fork.
            std::fs::remove_dir_all(&self.path).ok();
        }
    }
}

impl Scan {
    pub fn of(store: &Store, fork: &ForkRecord) -> Result<Self> {
        // One that can't be mounted is read from its layers.
        let unmounted = lazy::mount::ensure_mounted(store, fork)?.is_err();
        let view = View::of(store, fork)?;
        if !unmounted && view.as_ref().is_some_and(|view| !view.is_mounted()) {
            return Err(lazy::mount::changed_meanwhile(store, fork));
        }
        Self::through(store, fork, view)
    }

    pub fn through(store: &Store, fork: &ForkRecord, view: Option<View>) -> Result<Self> {
        let (resolver, manifest) = (store.resolver(), Manifest::of(store, fork)?);
        let known: HashSet<_> = manifest.header.repositories.iter().collect();
        let enter = |path: &TreePath| !is_git_dir(path) || !known.contains(&path.parent());
        let Listing { scope, entries, git_touched, guessed } = match &view {
            Some(view) => view.list(store, fork, &manifest, enter)?,
            None => Listing::of(store, &fork.file, enter)?,
        };
        if guessed {
            let predicate = "is read without its mount: where a directory was replaced by another, it seems to have its old files";
            store.notify(NoticeKind::Unmounted, &fork.file, predicate);
        }
        let mut present = by_path(entries.iter());
        let own = present.get(&TreePath::new("")).map(|root| root.mount);
        let mounts = entries.iter().filter(|(_, stat)| Some(stat.mount) != own);
        let mut closed: Vec<_> = mounts.map(|(path, _)| path.clone()).collect();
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
        let is_closed = |path: &TreePath| closed.iter().any(|dir| is_within(path, dir));

        let mut found = HashMap::new();
        let lines = manifest.sift(store, &scope, |line| {
            let stat = present.remove(&line.path);
            let candidate =
                !stat.is_some_and(|stat| is_as_made(line, stat)) && !is_closed(&line.path);
            found.extend(stat.filter(|_| candidate).map(|stat| (line.path.clone(), *stat)));
            candidate
        })?;
        let mut candidates = Vec::new();
        for Line { path, mut origin, .. } in lines {
            let (stat, mut moved) = (found.remove(&path), false);
            if let Some(stat) = stat.filter(|stat| stat.is_file() && stat.ino != origin.stamp.ino) {
                match &view {
                    None => {
                        moved = stat.birth.is_some_and(|birth| birth <= fork.origin.stamp.ctime)
                    }
                    Some(view) if !view.is_from_layers(&resolver, &path, &stat)? => {}
                    // Only a mount with trusted marks shows which of their files it was.
                    Some(view) if view.is_mounted() && view.overlay.trusted => moved = true,
                    Some(_) => origin.identity = Identity::of_number(stat.ino),
                }
            }
            candidates.push(ChangeCandidate {
                moved,
                path,
                origin: Some(Box::new(origin)),
                stat,
                has_ancestor_in_base: false,
            });
        }
        let added = present
            .into_iter()
            .filter(|(path, stat)| Kind::of(stat) != Kind::Special && !is_closed(path));
        candidates.extend(added.map(|(path, stat)| ChangeCandidate {
            path: path.clone(),
            origin: None,
            stat: Some(*stat),
            moved: false,
            has_ancestor_in_base: false,
        }));
        candidates.sort_by(|one, other| one.path.cmp(&other.path));
        let root = view.as_ref().map_or(&fork.file, |view| &view.root).clone();
        let (respelled, stand_in) = (respelled(store, &root, &candidates)?, OnceLock::new());
        let mut scan = Self {
            manifest,
            candidates,
            databases: Vec::new(),
            repositories,
            git_touched,
            guessed,
            view,
            scope,
            respelled,
            root,
            stand_in,
        };
        scan.gather_databases(store, fork).map(|()| scan)
    }

    /// Fails if the fork's changes rest on anything frozen that has been damaged.
    pub fn verify_backing(&self, store: &Store, fork: &ForkRecord) -> Result<()> {
        let Some(backing) = &fork.backing else { return Ok(()) };
        let mut scope = Scope::default();
        if backing.overlay.is_none() {
            // Damage to a frozen snapshot makes a change candidate of its path.
            scope.paths.extend(self.candidates.iter().flat_map(|it| it.path.ancestors()));
        } else {
            let gits = self.repositories.iter().filter(|_| self.git_touched);
            scope.trees.extend(gits.map(|dir| dir.join(".git")).chain(self.scope.trees.clone()));
            scope.paths.clone_from(&self.scope.paths);
        }
        backing.refuse_damage(store, &scope)
    }

    /// Fails unless all that was read from the fork since the scan began was really the fork.
    pub fn confirm(&self, store: &Store, fork: &ForkRecord) -> Result<()> {
        match &self.view {
            Some(view) if !view.holds(store)? => Err(lazy::mount::changed_meanwhile(store, fork)),
            _ => Ok(()),
        }
    }

    /// Where the fork has `path`.
    pub fn source(&self, resolver: &PathResolver, path: &TreePath) -> Result<Key> {
        if self.respelled.contains(path) {
            return Ok(Key::new(WORK).join("absent"));
        }
        self.view
            .as_ref()
            .map_or_else(|| Ok(self.root.down(path)), |view| view.source(resolver, path))
    }

    /// The state of whatever the fork has at `path`.
    pub fn look(&self, worker: &Worker, path: &TreePath) -> Result<Option<ObservedFile>> {
        let mut seen = worker.look_any(&self.source(worker, path)?, None)?;
        if let Some(seen) = seen.as_mut().filter(|_| self.view.is_some()) {
            seen.state.meta.drop_overlay_marks();
        }
        Ok(seen)
    }

    /// What the fork has at a change candidate's path now. A socket or device counts as nothing.
    pub fn edit(&self, worker: &Worker, candidate: &ChangeCandidate) -> Result<Option<Edit>> {
        let key = self.source(worker, &candidate.path)?;
        match worker.stat(&key)? {
            Some(stat) if stat.is_file() => worker
                .open(&key)?
                .map(|open| Edit::of_file(worker, &key, candidate.edited_from(), &open))
                .transpose(),
            Some(stat) if Kind::of(&stat) != Kind::Special => {
                let mut seen = self.look(worker, &candidate.path)?;
                // An overlay that copies a directory up leaves most flags behind.
                if let (Some(seen), Some(origin)) = (&mut seen, &candidate.origin)
                    && self.view.is_some()
                    && seen.state.kind == origin.ancestor.state.kind
                {
                    seen.state.meta.add_flags_of(&origin.meta);
                }
                Ok(seen.map(|seen| Edit::of_node(seen, candidate.origin.as_deref())))
            }
            _ => Ok(None),
        }
    }

    /// Where git can be run on the fork.
    pub fn work_tree(&self, store: &Store) -> Result<&Key> {
        let Some(view) = self.view.as_ref().filter(|view| !view.is_mounted()) else {
            return Ok(&self.root);
        };
        if let Some(stand_in) = self.stand_in.get() {
            return Ok(&stand_in.key);
        }
        let key = lazy::stand_in::make(store, view, self)?;
        let (path, needed) = (store.layout.path(&key), AtomicBool::new(false));
        Ok(&self.stand_in.get_or_init(|| StandIn { key, path, needed }).key)
    }

    /// Makes that place last for as long as the fork does.
    pub fn keep_work_tree(&self) {
        self.stand_in.get().inspect(|it| it.needed.store(true, Ordering::Relaxed));
    }

    /// The change candidates that really changed. It reads only those that nothing else gives away.
    pub fn changed(&self, store: &Store) -> Result<Vec<&ChangeCandidate>> {
        self.changed_among(store, self.candidates.iter().collect())
    }

    pub fn changed_among<'s>(
        &self,
        store: &Store,
        candidates: Vec<&'s ChangeCandidate>,
    ) -> Result<Vec<&'s ChangeCandidate>> {
        let changed = store.each(Phase::Compare, &candidates, |worker, _, candidate| {
            let (Some(origin), Some(stat)) = (&candidate.origin, &candidate.stat) else {
                return Ok(true);
            };
            if stat.is_file() && stat.size != origin.ancestor.state.size {
                return Ok(true);
            }
            Ok(self.edit(worker, candidate)?.is_none_or(|edit| !edit.is_untouched(origin)))
        })?;
        Ok(candidates.into_iter().zip(changed).filter(|it| it.1).map(|it| it.0).collect())
    }

    /// Those of `dirs`, none within another, under which `target` has changed since fork time.
    pub fn changed_in_base(
        &self,
        store: &Store,
        target: &Key,
        dirs: &[TreePath],
        additions_count: bool,
    ) -> Result<BTreeSet<TreePath>> {
        if dirs.is_empty() {
            return Ok(BTreeSet::new());
        }
        let (mut listings, mut changed, scope) =
            (Vec::new(), Vec::new(), Scope::beneath(dirs.iter().cloned()));
        for dir in dirs {
            let mut entries = walk(store, &target.down(dir), |path| !is_git_dir(path), |_| true)?;
            entries.iter_mut().for_each(|(path, _)| *path = dir.down(path));
            listings.push(entries);
        }
        let mut present = by_path(listings.iter().flatten());
        let dirs: HashMap<_, _> = dirs.iter().map(|dir| (dir.as_bytes(), dir)).collect();
        let top = |path: &TreePath| {
            let bytes = path.as_bytes();
            let ends =
                bytes.iter().enumerate().filter(|(_, byte)| **byte == b'/').map(|(end, _)| end);
            let is_content = !bytes.is_empty()
                && !super::is_vcs_cache(path)
                && !bytes.split(|&byte| byte == b'/').any(|name| name == b".git");
            [0].into_iter()
                .chain(ends)
                .find_map(|end| dirs.get(&bytes[..end]))
                .filter(|_| is_content)
                .map(|&dir| dir.clone())
        };
        let mut doubtful = self.manifest.sift(store, &scope, |Line { path, origin, .. }| {
            match top(path).map(|_| present.remove(path)) {
                None => {}
                Some(Some(stat)) if origin.proves_source_unchanged(stat) => {}
                Some(Some(stat)) if !stat.is_file() || stat.size == origin.ancestor.state.size => {
                    return true;
                }
                Some(_) => changed.push(path.clone()),
            }
            false
        })?;
        changed.extend(
            present
                .into_iter()
                .filter(|(_, stat)| additions_count && Kind::of(stat) != Kind::Special)
                .map(|it| it.0.clone()),
        );
        let mut tops: BTreeSet<_> = changed.iter().filter_map(top).collect();
        doubtful.retain(|line| top(&line.path).is_some_and(|dir| !tops.contains(&dir)));
        let differs =
            store.each(Phase::Compare, &doubtful, |worker, _, Line { path, origin, .. }| {
                Ok(worker
                    .look_any(&target.down(path), None)?
                    .is_none_or(|now| now.state.digest != origin.ancestor.state.digest))
            })?;
        tops.extend(
            doubtful.iter().zip(differs).filter(|it| it.1).filter_map(|(line, _)| top(&line.path)),
        );
        Ok(tops)
    }

    /// A path's content at fork time, from wherever it still is: a layer, the target, a version, or git.
    pub fn ancestor(
        &self,
        worker: &Worker,
        tree: &Selected,
        candidate: &ChangeCandidate,
        versions: &[VersionRecord],
    ) -> Result<Option<Vec<u8>>> {
        let Some(state) = candidate.origin.as_ref().map(|origin| &origin.ancestor.state) else {
            return Ok(None);
        };
        let layers =
            self.manifest.frozen().into_iter().flat_map(Frozen::all).map(OperationId::layer_tree);
        let targets = layers
            .chain([Some(&tree.target), tree.template.as_ref()].into_iter().flatten().cloned())
            .map(|root| root.down(&candidate.path));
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
            Some((tree.fork.file.down(repository), candidate.path.beneath(repository.as_bytes())?))
        };
        let Some((repository, path)) = self.repositories.iter().rev().find_map(within) else {
            return Ok(None);
        };
        let candidates = git::ancestors(&worker.path(&repository), path)?;
        Ok(candidates.into_iter().find(|bytes| Digest::of_bytes(bytes) == state.digest))
    }
}

fn respelled(
    store: &Store,
    root: &Key,
    candidates: &[ChangeCandidate],
) -> Result<HashSet<TreePath>> {
    let has_additions = candidates.iter().any(|it| it.origin.is_none());
    let gone: Vec<_> = candidates.iter().filter(|it| has_additions && it.stat.is_none()).collect();
    let found = store.spread(None, &gone, |worker, _, batch| {
        let mut found = Vec::new();
        for ChangeCandidate { path, .. } in batch {
            let key = root.down(path);
            if worker.exists(&key)? && !worker.is_spelled_as_listed(&key)? {
                found.push(path.clone());
            }
        }
        Ok::<_, Error>(found)
    })?;
    Ok(found.into_iter().collect())
}

/// It borrows, since a second copy of a large tree's listing would be most of a command's memory.
fn by_path<'e>(
    entries: impl Iterator<Item = &'e (TreePath, Stat)>,
) -> HashMap<&'e TreePath, &'e Stat> {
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

impl ChangeCandidate {
    pub(super) fn edited(path: TreePath, origin: Origin, stat: Option<Stat>) -> Self {
        Self {
            path,
            origin: Some(Box::new(origin)),
            stat,
            moved: false,
            has_ancestor_in_base: false,
        }
    }

    /// What a file here is an edit of.
    pub fn edited_from(&self) -> Option<&Origin> {
        self.origin.as_deref().filter(|_| !self.moved)
    }

    /// Whether its file was changed in place, if at all.
    pub fn keeps_its_inode(&self) -> bool {
        let both = self.edited_from().zip(self.stat);
        both.is_some_and(|(origin, stat)| origin.identity.number() == stat.ino)
    }
}
