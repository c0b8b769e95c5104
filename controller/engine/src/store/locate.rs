//! Finding the store of a path, and choosing the place for a new one.

use std::collections::BTreeSet;
use std::ffi::OsString;
use std::fs;
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};

use super::layout::{FORKS, FORMAT_FILE, LOCKS, STORE_NAME, STORE_XATTR};
use super::mounted::{lower_path, shown};
use super::resolve::{Resolver, common_dir};
use crate::error::{Context, Error, Problem, Result};
use crate::sys::stat::Stat;
use crate::sys::{ABSENT, Errno, dir, process, unless, xattr};

pub const OVERRIDE_HINT: &str = "name a store of your own with --store DIR or FORKFS_STORE";

/// The directories that decide the store of some paths: each path's own, or the path if it is one.
pub struct Places(BTreeSet<PathBuf>);

impl Places {
    pub fn of<'a>(paths: impl IntoIterator<Item = &'a Path>, follow: bool) -> Result<Self> {
        let mut resolver = Resolver::default();
        let mut dirs = BTreeSet::new();
        for path in paths {
            let mut place = resolver.literal(path)?;
            let mut stat = look(&place)?;
            if follow && stat.is_some_and(|stat| !stat.is_file() && !stat.is_dir()) {
                place = resolver.followed(path)?;
                stat = look(&place)?;
            }
            if !stat.is_some_and(|stat| stat.is_dir()) {
                place.pop();
            }
            if dirs.last() != Some(&place) {
                dirs.insert(place);
            }
        }
        Ok(Self(dirs))
    }

    /// The one store that serves them. With `all`, none of them may be without it.
    pub fn store(&self, all: bool) -> Result<Option<PathBuf>> {
        let mut stores = Vec::new();
        for dir in &self.0 {
            stores.push((dir, nearest(dir)?));
        }
        let Some((_, Some(store))) = stores.iter().find(|(_, store)| store.is_some()) else {
            return Ok(None);
        };
        let elsewhere =
            |other: &Option<PathBuf>| other.as_ref().map_or(all, |other| other != store);
        match stores.iter().find(|(_, other)| elsewhere(other)) {
            Some((dir, _)) => Err(not_together(dir, store)),
            None => Ok(Some(store.clone())),
        }
    }

    /// A store that is not the caller's: right beside them, or above them in a mount.
    pub fn strangers_store(&self) -> Option<PathBuf> {
        let is_strangers = |store: &PathBuf| {
            Stat::of_path(store).is_ok_and(|it| it.is_dir() && it.uid != process::user_id())
        };
        let above = |dir: &PathBuf| {
            let store = dir.ancestors().map(|it| it.join(STORE_NAME)).find(is_strangers)?;
            (store.parent() == Some(dir) || !shown(dir).is_empty()).then_some(store)
        };
        self.0.iter().find_map(above)
    }

    /// The root of their git work tree, else the current directory if they lie under it, else the
    /// deepest directory that holds them all.
    pub fn new_store(&self) -> Result<PathBuf> {
        let current = std::env::current_dir().ok().and_then(|dir| lower_path(dir).ok());
        let common = common_dir(self.0.iter().map(PathBuf::as_path)).or(current.as_deref());
        let above = on_one_mount(common.unwrap_or(Path::new("/")))?;
        let git_root = above.iter().find(|(dir, _)| dir.join(".git").exists());
        let here = above.iter().find(|(dir, _)| Some(*dir) == current.as_deref());
        let mut candidates =
            git_root.into_iter().chain(here).chain(above.first()).map(|(dir, _)| dir);
        let root = candidates.find(|dir| dir::is_writable(dir) || dir.join(STORE_NAME).exists());
        let root = root.or(above.first().map(|(dir, _)| dir)).unwrap_or(&Path::new("/")).to_owned();
        let store = root.join(STORE_NAME);
        for dir in &self.0 {
            if !on_one_mount(dir)?.iter().any(|(above, _)| *above == root) {
                return Err(not_together(dir, &store));
            }
        }
        Ok(store)
    }
}

fn not_together(dir: &Path, store: &Path) -> Error {
    let predicate =
        format!("has paths that are not served by {}, as the others are", store.display());
    let hint = "one call works in one store: split it, or name the store with --store DIR";
    Error::Unsupported(Problem::about(dir, predicate).with_hint(hint))
}

fn look(path: &Path) -> Result<Option<Stat>> {
    unless(ABSENT, Stat::of_path(path)).cannot("look at", path)
}

/// The directories that exist at and above `dir`, up to the top of its mount.
fn on_one_mount(dir: &Path) -> Result<Vec<(&Path, Stat)>> {
    let mut found: Vec<(&Path, Stat)> = Vec::new();
    for above in dir.ancestors() {
        match look(above)?.filter(Stat::is_dir) {
            Some(stat) if found.first().is_some_and(|(_, first)| !first.same_mount(&stat)) => break,
            Some(stat) => found.push((above, stat)),
            None => {}
        }
    }
    Ok(found)
}

pub fn nearest(dir: &Path) -> Result<Option<PathBuf>> {
    let mine = |stat: &Stat| stat.is_dir() && stat.uid == process::user_id();
    let mut below = dir;
    for (above, stat) in on_one_mount(dir)? {
        // A path inside a fork leads to the store that made it, whatever that is called.
        if below == above.join(FORKS) && mine(&stat) && is_store(above) {
            return Ok(Some(above.to_owned()));
        }
        if let Some(store) = xattr::peek(above, STORE_XATTR).filter(|_| mine(&stat)) {
            let store = PathBuf::from(OsString::from_vec(store));
            if is_store(&store) {
                return Ok(Some(store));
            }
        }
        let store = above.join(STORE_NAME);
        let found = unless(&[Errno::NOENT, Errno::ACCESS], Stat::of_path(&store));
        if found.cannot("look at", &store)?.is_some_and(|it| mine(&it) && it.same_mount(&stat)) {
            // In a fork's root it may be no more than the shelf.
            let maker = if is_store(&store) { None } else { maker_of(above)? };
            return Ok(Some(maker.unwrap_or(store)));
        }
        below = above;
    }
    maker_of(below)
}

/// The store among whose forks `dir` lies. A snapshot or a lazy fork is not on its mount.
fn maker_of(dir: &Path) -> Result<Option<PathBuf>> {
    for forks in dir.ancestors().skip(1) {
        if let Some(store) = forks.parent().filter(|store| forks == store.join(FORKS))
            && look(store)?.is_some_and(|stat| stat.uid == process::user_id())
            && is_store(store)
        {
            return Ok(Some(store.to_owned()));
        }
    }
    Ok(None)
}

/// `locks` is the first thing that is made in a store.
fn is_store(dir: &Path) -> bool {
    fs::symlink_metadata(dir.join(LOCKS))
        .is_ok_and(|locks| locks.is_file() && [0, 8].contains(&locks.len()))
        || dir.join(FORMAT_FILE).is_file() && dir.join(FORKS).is_dir()
}

/// The store that the user means by `dir`: itself, unless it holds other things.
pub fn named(dir: &Path) -> Result<PathBuf> {
    let dir = Resolver::default().followed(dir)?;
    let has_entries = fs::read_dir(&dir).is_ok_and(|mut entries| entries.next().is_some());
    Ok(if has_entries && !dir.ends_with(STORE_NAME) && !is_store(&dir) {
        dir.join(STORE_NAME)
    } else {
        dir
    })
}

/// False for nothing, or an empty directory.
pub fn is_occupied(dir: &Path) -> bool {
    fs::read_dir(dir).map_or_else(|_| dir.exists(), |mut entries| entries.next().is_some())
}
