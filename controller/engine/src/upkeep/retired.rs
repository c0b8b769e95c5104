//! Deleting a committed tree, but for what its commit did not see.
//!
//! A shell or a build may still be at work in it. So each file goes by itself, under a lease and only
//! if it is as the search found it, and each directory by `rmdir`. What is left is searched again.

use std::collections::{BTreeMap, HashSet};

use crate::database;
use crate::error::Result;
use crate::fault::Step;
use crate::file::state::{ObservedFile, StatSignature};
use crate::fork::copy::twin;
use crate::fork::tree::TreePath;
use crate::key::Key;
use crate::notice::{NoticeKind, Phase};
use crate::store::Store;
use crate::store::db::Durability;
use crate::store::layout::STORE_NAME;
use crate::store::record::{Retention, Retired, VersionInFork, VersionRecord};
use crate::store::staging::staging_dir_of;
use crate::store::workers::{Found, Worker};
use crate::sys::dir::{Access, Dir};
use crate::sys::lease::{self, Lease};
use crate::sys::stat::{NANOS, Nanos, Stat};
use crate::sys::{ABSENT, Errno, unless};

/// How often one call searches a tree that keeps changing.
const ROUNDS: usize = 3;

/// Makes versions of what the commit did not take, and with `delete` removes the rest, unless a file
/// is open. Returns the bytes that it freed.
pub fn settle(store: &Store, mut tree: Retired, delete: bool) -> Result<u64> {
    let mut freed = 0;
    // The pad of a lazy fork had the fork's name for a moment, and takes writes as any directory.
    if tree.overlay().is_some() && store.resolver().exists(&tree.dir)? {
        freed += empty(store, &mut tree.clone(), &tree.dir, delete)?;
    }
    let (root, delete) = (tree.root(), delete && is_unmounted(store, &tree)?);
    freed += empty(store, &mut tree, &root, delete)?;
    if delete && store.resolver().stat_dir(&root)?.is_none() {
        store.db.write_urgently(Durability::Eventually, |tables| {
            tree.overlay().map(|overlay| tables.add_garbage(&overlay.dir)).transpose()?;
            tables.remove_retired(&tree.dir)
        })?;
        store.empty_garbage()?;
    }
    Ok(freed)
}

fn empty(store: &Store, tree: &mut Retired, root: &Key, delete: bool) -> Result<u64> {
    let mut freed = 0;
    for _ in 0..ROUNDS {
        let search = Search::of(store, tree, root.clone())?;
        let mut fates = store
            .each(Phase::Upkeep, &search.files, |worker, _, file| search.fate(worker, file))?;
        search.keep_databases_whole(store, &mut fates)?;
        search.keep_versions(store, &fates)?;
        if !delete || fates.iter().any(|fate| matches!(fate, Fate::Open)) {
            break;
        }
        freed += search.delete(store, &fates)?;
        if store.resolver().stat_dir(root)?.is_none() {
            break;
        }
        tree.searched = true;
    }
    Ok(freed)
}

/// Ends the overlay of a lazy fork. False while someone is still in it, who may yet write.
fn is_unmounted(store: &Store, tree: &Retired) -> Result<bool> {
    let resolver = store.resolver();
    let Some(overlay) = tree.overlay() else { return Ok(true) };
    overlay.unpark(store)?;
    // Removing a mount point ends the copies of the mount that other namespaces were given.
    resolver.remove(&overlay.parked())?;
    Ok(!resolver.exists(&tree.dir)?
        && (!resolver.exists(&overlay.upper())? || matches!(overlay.is_in_use(store)?, Ok(false))))
}

enum Fate {
    Spent,
    /// It is open, so the tree stays for a later search.
    Open,
    Version(Box<ObservedFile>, Retention),
}

impl Fate {
    fn retention(&self) -> Option<Retention> {
        if let Self::Version(_, retention) = self { Some(*retention) } else { None }
    }
}

/// A tree as it was listed, without what is mounted in it.
struct Search<'t> {
    tree: &'t Retired,
    root: Key,
    /// Each before those in it.
    dirs: Vec<(Key, Stat)>,
    files: Vec<(Key, Stat)>,
    /// The directories that may have been moved since the commit's walk, and those beneath them.
    moved: HashSet<Key>,
}

impl<'t> Search<'t> {
    fn of(store: &Store, tree: &'t Retired, top: Key) -> Result<Self> {
        let resolver = store.resolver();
        let mut files = resolver.entries_beneath(&top)?;
        files.retain(|(_, stat)| stat.mount == store.mount.mount);
        let dirs: Vec<_> = files.extract_if(.., |(_, stat)| stat.is_dir()).collect();

        // Moving a directory stamps it and its new parent, and none of its files. Retiring the tree
        // stamped the root's ctime.
        let root = resolver.stat_dir(&top)?.filter(|root| tree.is_late(root.mtime));
        let mut stamped: HashSet<_> = root.map(|_| &top).into_iter().collect();
        let mut moved = HashSet::new();
        for (key, stat) in &dirs {
            let (parent, late) = (key.parent(), tree.is_late(stat.ctime));
            // Deleting entries stamps directories too, but their mtime with their ctime.
            let may_be_own = tree.searched && stat.ctime == stat.mtime;
            if moved.contains(&parent) || late && !may_be_own && stamped.contains(&parent) {
                moved.insert(key.clone());
            }
            stamped.extend(late.then_some(key));
        }
        Ok(Self { tree, root: top, dirs, files, moved })
    }

    fn path(&self, key: &Key) -> TreePath {
        TreePath::new(key.beneath(self.root.as_bytes()).unwrap_or_default())
    }

    fn fate(&self, worker: &Worker, (key, stat): &(Key, Stat)) -> Result<Fate> {
        if !stat.is_file() && !stat.is_symlink() {
            return Ok(Fate::Spent);
        } else if while_unused(worker, key, stat, || Ok(()))?.is_none() {
            return Ok(Fate::Open);
        }
        let path = self.path(key);
        if self.tree.backing.is_some()
            && let Some(fate) = self.fate_in_staging_dir(worker, key, &path)?
        {
            return Ok(fate);
        }
        // No walk enters a store.
        let in_store = path.ancestors().any(|above| above.split().1 == STORE_NAME.as_bytes());
        // No commit has seen what is in a pad.
        let late = self.root != self.tree.root() || self.may_be_late(key, stat);
        let set_aside = self.tree.set_aside.binary_search(&path).is_ok();
        let wanted = in_store || late || set_aside;
        let Some(seen) = wanted.then(|| worker.look_any(key, None)).transpose()?.flatten() else {
            return Ok(Fate::Spent);
        };
        Ok(if in_store || late && !has_content(worker, &self.tree.target.down(&path), &seen) {
            Fate::Version(seen.into(), Retention::Late)
        } else if set_aside {
            Fate::Version(seen.into(), Retention::Window)
        } else {
            Fate::Spent
        })
    }

    /// A database and its logs become versions together, and its index never does.
    fn keep_databases_whole(&self, store: &Store, fates: &mut [Fate]) -> Result<()> {
        let owners = self.files.iter().filter_map(|(key, _)| database::database_of(key));
        let mut members: BTreeMap<_, Vec<usize>> = owners.map(|it| (it, Vec::new())).collect();
        for (index, (key, _)) in self.files.iter().enumerate() {
            let owner = database::database_of(key);
            members
                .get_mut(owner.as_ref().unwrap_or(key))
                .into_iter()
                .for_each(|it| it.push(index));
        }
        let is_scratch =
            |(key, stat): &(Key, Stat)| database::is_shared_memory(key) || stat.size == 0;
        for (owner, members) in members {
            let any_kept = members.iter().any(|&index| fates[index].retention().is_some());
            if !any_kept || !store.on_worker(|worker| database::is_database(worker, &owner))? {
                continue;
            }
            let needed = members.iter().filter(|&&index| !is_scratch(&self.files[index]));
            let retentions = needed.filter_map(|&index| fates[index].retention());
            let longest = retentions.max_by_key(|retention| *retention == Retention::Late);
            for index in members {
                let file = &self.files[index];
                fates[index] = match longest.filter(|_| !is_scratch(file)) {
                    _ if matches!(fates[index], Fate::Open) => Fate::Open,
                    Some(retention) => store
                        .on_worker(|worker| worker.look_any(&file.0, None))?
                        .map_or(Fate::Spent, |seen| Fate::Version(seen.into(), retention)),
                    None => Fate::Spent,
                };
            }
        }
        Ok(())
    }

    /// `None` for what is not of the fork's staging directory.
    fn fate_in_staging_dir(
        &self,
        worker: &Worker,
        key: &Key,
        path: &TreePath,
    ) -> Result<Option<Fate>> {
        let staging_dir = staging_dir_of(&TreePath::new(""));
        if path.parent() != staging_dir {
            return Ok((*path == staging_dir.parent().join(".gitignore")).then_some(Fate::Spent));
        }
        let Some(seen) = worker.look_any(key, None)? else { return Ok(Some(Fate::Spent)) };
        Ok(Some(match self.in_fork(path) {
            Some(it) if it.late || it.digest != seen.state.digest => {
                Fate::Version(seen.into(), Retention::Late)
            }
            Some(_) => Fate::Spent,
            // A fork that was filled in has taken its staging directory along.
            None if has_content(worker, &self.tree.target.down(path), &seen) => Fate::Spent,
            None => Fate::Version(seen.into(), Retention::Window),
        }))
    }

    fn in_fork(&self, file: &TreePath) -> Option<&VersionInFork> {
        self.tree.in_fork.get(self.tree.in_fork.binary_search_by(|it| it.file.cmp(file)).ok()?)
    }

    fn may_be_late(&self, key: &Key, stat: &Stat) -> bool {
        let is_late = |time| self.tree.is_late(time);
        // Another link's coming or going moves the ctime too, and a shared file is the template's.
        let written = is_late(stat.ctime)
            && (stat.links == 1 || is_late(stat.mtime) || stat.birth.is_some_and(is_late));
        // `git status` rewrites the index, and that is no work of anyone's.
        (written || self.moved.contains(&key.parent())) && !key.as_bytes().ends_with(b"/.git/index")
    }

    /// Each is linked to its staging file, so that it has a name at every instant, and an `open`
    /// that is still on its way writes to the version.
    fn keep_versions(&self, store: &Store, fates: &[Fate]) -> Result<()> {
        let is_first = !self.tree.searched && self.root == self.tree.root();
        if !is_first && !fates.iter().any(|fate| matches!(fate, Fate::Version(..))) {
            return Ok(());
        }
        let (resolver, operation, mut kept) = (store.resolver(), store.begin()?, Vec::new());
        operation.mark()?;
        for ((key, stat), fate) in self.files.iter().zip(fates) {
            let Fate::Version(seen, retention) = fate else { continue };
            let path = self.path(key);
            let path = self.tree.target.down(self.in_fork(&path).map_or(&path, |it| &it.path));
            let file = operation.id.staging_file(kept.len(), &path);
            let linked = unless(&[Errno::XDEV], resolver.between(key, &file, Dir::link));
            if linked.map_err(resolver.cannot("keep", key))?.is_none() {
                store.on_worker(|worker| copy_out(worker, key, seen, &file))?;
            }
            let version = VersionRecord::new(path, file, *retention, seen);
            kept.push((key, stat, version));
        }
        let staging_files: Vec<_> = kept.iter().map(|(.., version)| version.file.clone()).collect();
        store.flush(
            Step::FlushContent,
            &staging_files,
            &staging_files.iter().map(Key::parent).collect(),
        )?;
        let searched = Retired { searched: self.tree.searched || is_first, ..self.tree.clone() };
        store.db.write_urgently(Durability::Now, |tables| {
            kept.iter().try_for_each(|(.., version)| tables.add_version(version))?;
            tables.remove_retired(&searched.dir).and_then(|()| tables.add_retired(&searched))
        })?;
        operation.unmark()?;
        for (key, listed, version) in kept {
            if !listed.same_mount(&store.mount) {
                // The version is a copy, so the file goes only if nobody has written to it since.
                resolver.make_writable(&key.parent())?;
                store.on_worker(|worker| {
                    while_unused(worker, key, listed, || remove_if_as_listed(worker, key, listed))
                })?;
            } else if resolver.stat(key)?.is_some_and(|now| now.same_inode(listed)) {
                resolver.make_writable(&key.parent()).and_then(|()| resolver.remove(key))?;
            }
            if version.retention == Retention::Late {
                let predicate =
                    "was written to in its fork after the commit; that is a late version";
                store.notify(NoticeKind::LateVersion, &version.path, predicate);
            }
        }
        Ok(())
    }

    fn delete(&self, store: &Store, fates: &[Fate]) -> Result<u64> {
        let resolver = store.resolver();
        for (dir, _) in self.dirs.iter().filter(|(_, stat)| stat.mode & 0o700 != 0o700) {
            resolver.make_writable(dir)?;
        }
        let freed = store.each(Phase::Upkeep, &self.files, |worker, index, (key, listed)| {
            if !matches!(fates[index], Fate::Spent) {
                return Ok(None);
            }
            Step::CollectRemove.pass().map_err(worker.cannot("remove", key))?;
            while_unused(worker, key, listed, || remove_if_as_listed(worker, key, listed))
        })?;
        for dir in self.dirs.iter().rev().map(|(dir, _)| dir).chain([&self.root]) {
            let stays = &[Errno::NOTEMPTY, Errno::EXIST, Errno::BUSY, Errno::NOENT, Errno::NOTDIR];
            unless(stays, resolver.at(dir, Dir::remove_dir))
                .map_err(resolver.cannot("remove", dir))?;
        }
        Ok(freed.into_iter().flatten().sum())
    }
}

impl Retired {
    /// Some filesystems round times down to the second.
    fn is_late(&self, time: Nanos) -> bool {
        time >= self.scanned || time % NANOS == 0 && time + NANOS > self.scanned
    }
}

/// No link leads out of a snapshot.
fn copy_out(worker: &Worker, key: &Key, seen: &ObservedFile, staging_file: &Key) -> Result<()> {
    match worker.open(key)? {
        Some(open) => twin(worker, key, open, staging_file, None, |_, _| Ok(None)).map(drop),
        None => worker.make_node(staging_file, key, &seen.state).map(drop),
    }
}

/// Calls `act` while nobody can open the file, unless it is in use. The readers of a file with other
/// links may have come by those, and do not count.
fn while_unused<T>(
    worker: &Worker,
    key: &Key,
    listed: &Stat,
    act: impl FnOnce() -> Result<T>,
) -> Result<Option<T>> {
    let claimed = match worker.claim(key, Some(*listed), Access::Read) {
        Err(error) if error.has_errno(&[Errno::ACCESS]) => return act().map(Some),
        claimed => claimed?,
    };
    let in_use = match (&claimed.found, claimed.lease) {
        (Found::File(open), Lease::InUse) if listed.links > 1 => {
            worker.has_writer(key, &open.file)?
        }
        (Found::File(open), Lease::Granted) => {
            lease::waiter(&open.file).map_err(worker.cannot("lease", key))?.is_some()
        }
        _ => claimed.in_use(),
    };
    (!in_use).then(act).transpose()
}

/// Returns the bytes that it took up.
fn remove_if_as_listed(worker: &Worker, key: &Key, listed: &Stat) -> Result<u64> {
    let stamp = StatSignature::of(listed);
    let same = |now| if listed.links > 1 { stamp.matches_link(&now) } else { stamp.matches(&now) };
    if !worker.stat(key)?.is_some_and(same) {
        return Ok(0);
    }
    unless(ABSENT, worker.at(key, Dir::remove_file)).map_err(worker.cannot("remove", key))?;
    Ok(listed.allocated)
}

/// What can't be read counts as different, which only keeps more.
fn has_content(worker: &Worker, key: &Key, seen: &ObservedFile) -> bool {
    let same_size = |stat: Stat| stat.size == seen.state.size;
    let same_digest = |other: ObservedFile| other.state.digest == seen.state.digest;
    worker.stat(key).is_ok_and(|found| found.is_some_and(same_size))
        && worker.look_any(key, None).is_ok_and(|found| found.is_some_and(same_digest))
}
