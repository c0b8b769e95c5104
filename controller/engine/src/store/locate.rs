//! Finding the store of a path, and choosing the place for a new one.
//!
//! Others can make names and set attributes in a shared directory. So those only say where to look,
//! and [`trust`] says whether a store is there.

use std::collections::BTreeSet;
use std::ffi::OsString;
use std::fs;
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};

use super::create;
use super::db::Db;
use super::layout::{FORKS, Layout, STORE_NAME, STORE_XATTR};
use super::mounted::{lower_path, shown};
use super::normalize::{PathNormalizer, common_dir};
use super::trust;
use crate::error::{Context, Error, Problem, Result};
use crate::sys::rights::{self, Right};
use crate::sys::stat::Stat;
use crate::sys::{ABSENT, Errno, dir, process, unless, xattr};

/// Who is looking for a store.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Seeker {
    /// It can tell its user why a store is refused.
    Command,
    /// It acts for every user, and a store that it refuses stops their writes. So it passes over
    /// whatever another user may have arranged.
    Mount,
}

/// The directories that decide the store of some paths: each path's own, or the path if it is one.
pub struct Places(BTreeSet<PathBuf>);

impl Places {
    pub fn of<'a>(paths: impl IntoIterator<Item = &'a Path>, follow: bool) -> Result<Self> {
        let mut normalizer = PathNormalizer::default();
        let mut dirs = BTreeSet::new();
        for path in paths {
            let mut place = normalizer.literal(path)?;
            let mut stat = look(&place)?;
            if follow && stat.is_some_and(|stat| !stat.is_file() && !stat.is_dir()) {
                place = normalizer.followed(path)?;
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
            stores.push((dir, nearest(dir, Seeker::Command)?));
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
        let git_root = above.iter().find(|(dir, stat)| is_git_root(dir, stat));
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

/// Anyone can make a `.git` in a directory such as `/tmp`.
fn is_git_root(dir: &Path, stat: &Stat) -> bool {
    let git = dir.join(".git");
    let is_owners = |git: Stat| git.uid == stat.uid || rights::is_trusted(git.uid);
    git.exists() && (stat.mode & 0o002 == 0 || Stat::of_path(&git).is_ok_and(is_owners))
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

fn is_mine(stat: &Stat) -> bool {
    stat.is_dir() && stat.uid == process::user_id()
}

pub fn nearest(dir: &Path, seeker: Seeker) -> Result<Option<PathBuf>> {
    let mut below = dir;
    for (above, stat) in on_one_mount(dir)? {
        // A path inside a fork leads to the store that made it, whatever that is called.
        if below == above.join(FORKS) && is_my_store(above, seeker) {
            return Ok(Some(above.to_owned()));
        }
        if let Some(store) = named_by_attribute(above, &stat, seeker) {
            return Ok(Some(store));
        }
        let store = above.join(STORE_NAME);
        let found = unless(&[Errno::NOENT, Errno::ACCESS], Stat::of_path(&store));
        if found.cannot("look at", &store)?.is_some_and(|it| is_mine(&it) && it.same_mount(&stat)) {
            if trust::is_store(&store) {
                return Ok(Some(store));
            }
            // In a fork's root it may be no more than the staging directory.
            let maker = maker_of(above, seeker);
            if maker.is_some() || !trust::may_be_renamed(&store) {
                return Ok(Some(maker.unwrap_or(store)));
            }
        }
        below = above;
    }
    Ok(maker_of(below, seeker))
}

/// For a directory that may have any name.
fn is_my_store(dir: &Path, seeker: Seeker) -> bool {
    let is_fit =
        |stat: Stat| is_mine(&stat) && (seeker == Seeker::Command || stat.mode & 0o077 == 0);
    Stat::of_path(dir).is_ok_and(is_fit) && trust::is_store(dir)
}

/// The store that made `dir`, if that is a fork which lies outside it. Whoever may write to a
/// directory may set its attribute, and then the store's own word is needed.
fn named_by_attribute(dir: &Path, stat: &Stat, seeker: Seeker) -> Option<PathBuf> {
    let value = is_mine(stat).then(|| xattr::peek(dir, STORE_XATTR))??;
    let is_shared = rights::others_have(Right::Write, dir, stat);
    let store = PathBuf::from(OsString::from_vec(value));
    if !store.is_absolute() || is_shared && seeker == Seeker::Mount {
        return None;
    }
    let store = fs::canonicalize(store).ok().filter(|store| is_my_store(store, seeker))?;
    (!is_shared || has_fork_at(&store, dir).unwrap_or(false)).then_some(store)
}

fn has_fork_at(store: &Path, dir: &Path) -> Result<bool> {
    let layout = create::verified(Layout::new(store.to_owned(), true))?;
    let (key, forks) = (layout.key(dir), Db::open(&layout)?.read(|tables| tables.forks())?);
    Ok(forks.iter().any(|fork| fork.file == key))
}

/// The store among whose forks `dir` lies. A snapshot or a lazy fork is not on its mount.
fn maker_of(dir: &Path, seeker: Seeker) -> Option<PathBuf> {
    let maker = |forks: &Path| {
        let store = forks.parent().filter(|store| forks == store.join(FORKS))?;
        is_my_store(store, seeker).then(|| store.to_owned())
    };
    dir.ancestors().skip(1).find_map(maker)
}

/// The store that the user means by `dir`: itself, unless it holds other things.
pub fn named(dir: &Path) -> Result<PathBuf> {
    trust::refuse_strangers_link(dir)?;
    let dir = PathNormalizer::default().followed(dir)?;
    let has_entries = fs::read_dir(&dir).is_ok_and(|mut entries| entries.next().is_some());
    // `locks` is the first thing that is made in a store.
    let is_begun = || dir.join("locks").is_file() && trust::holds_only_parts(&dir);
    let is_project =
        has_entries && !dir.ends_with(STORE_NAME) && !is_begun() && !trust::is_store(&dir);
    Ok(if is_project { dir.join(STORE_NAME) } else { dir })
}

/// False for nothing, or an empty directory.
pub fn is_occupied(dir: &Path) -> bool {
    fs::read_dir(dir).map_or_else(|_| dir.exists(), |mut entries| entries.next().is_some())
}
