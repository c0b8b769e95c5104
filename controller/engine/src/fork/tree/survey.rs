//! One walk of a tree that is to be forked, by whichever method.

use std::collections::HashSet;
use std::os::unix::ffi::OsStrExt;
use std::sync::{Mutex, PoisonError};

use super::copy::with_exclude_hint;
use super::walk::{is_store, walk_all};
use super::{TreePath, is_git_dir};
use crate::database;
use crate::error::Result;
use crate::file::state::Kind;
use crate::globs::Globs;
use crate::key::Key;
use crate::notice::{Notice, NoticeKind};
use crate::store::Store;
use crate::store::resolver::PathResolver;
use crate::sys::dir::Dir;
use crate::sys::stat::Stat;
use crate::sys::{Errno, unless};

pub struct Survey {
    pub root: Stat,
    /// Each directory before its entries.
    pub entries: Vec<(TreePath, Stat)>,
    /// What no fork has: stores, other forks, sockets, devices, and what is excluded.
    pub left_out: Vec<(TreePath, Stat)>,
    /// The directories that have a `.git`, parents first.
    pub repositories: Vec<TreePath>,
    /// What whoever forks it should know.
    pub notices: Vec<Notice>,
}

impl Survey {
    /// `base` is the tree that `source` is, or is a fork of.
    pub fn of(
        store: &Store,
        [source, base]: [&Key; 2],
        exclude: &[String],
        enter: impl Fn(&TreePath) -> bool,
    ) -> Result<Self> {
        let (resolver, exclude, own) = (store.resolver(), Globs::new(exclude)?, store.mount);
        let root = resolver
            .stat_dir(source)?
            .ok_or_else(|| resolver.cannot("fork", source)(Errno::NOENT.into()))?;
        let other_forks: HashSet<_> =
            store.db.read(|tables| tables.forks_outside())?.into_iter().collect();
        let left_out = Mutex::new(Vec::new());
        let wanted = |path: &TreePath, stat: &Stat| {
            let is_fork = !other_forks.is_empty() && other_forks.contains(&source.down(path));
            let unwanted =
                is_fork || is_store(path, stat, &own) || exclude.matches(path, stat.is_dir());
            if unwanted {
                left_out.lock().unwrap_or_else(PoisonError::into_inner).push((path.clone(), *stat));
            }
            !unwanted
        };
        let mut entries = walk_all(store, source, wanted, enter).map_err(with_exclude_hint)?;

        if let Some((path, _)) = entries.iter().find(|(_, stat)| stat.encrypted && !own.encrypted) {
            let hint =
                "leave it out with --exclude, and fork it with a store inside it: --store DIR";
            return Err(resolver.exposed(&source.down(path), hint));
        }
        let mut notices = Vec::new();
        for (path, stat) in entries.iter().filter(|it| !it.1.is_file() || is_virtualenv(&it.0)) {
            notices.extend(remark(&resolver, &source.down(path), stat, &root, base)?);
        }
        let mut left_out = left_out.into_inner().unwrap_or_else(PoisonError::into_inner);
        keep_databases_whole(store, source, &mut entries, &mut left_out)?;
        left_out.extend(entries.extract_if(.., |(_, stat)| Kind::of(stat) == Kind::Special));
        let git_dirs = entries.iter().filter(|(path, _)| is_git_dir(path));
        let repositories = git_dirs.map(|(path, _)| path.parent()).collect();
        Ok(Self { root, entries, left_out, repositories, notices })
    }
}

/// A companion is left out exactly if its database is, whatever the globs say of its own name.
fn keep_databases_whole(
    store: &Store,
    source: &Key,
    entries: &mut Vec<(TreePath, Stat)>,
    left_out: &mut Vec<(TreePath, Stat)>,
) -> Result<()> {
    let excluded: HashSet<_> =
        left_out.iter().filter(|it| it.1.is_file()).map(|it| it.0.clone()).collect();
    let mut misplaced = HashSet::new();
    for (path, _) in entries.iter().chain(&*left_out).filter(|_| !excluded.is_empty()) {
        if database::database_of(path)
            .is_some_and(|owner| excluded.contains(&owner) != excluded.contains(path))
            && store.on_worker(|worker| database::names_a_companion(worker, &source.down(path)))?
        {
            misplaced.insert(path.clone());
        }
    }
    if !misplaced.is_empty() {
        let wanted: Vec<_> = left_out.extract_if(.., |it| misplaced.contains(&it.0)).collect();
        left_out.extend(entries.extract_if(.., |it| misplaced.contains(&it.0)));
        entries.extend(wanted);
    }
    Ok(())
}

fn is_virtualenv(path: &TreePath) -> bool {
    path.split().1 == b"pyvenv.cfg"
}

fn remark(
    resolver: &PathResolver,
    key: &Key,
    stat: &Stat,
    root: &Stat,
    base: &Key,
) -> Result<Option<Notice>> {
    let skipped = |predicate| Notice::about(NoticeKind::Skipped, resolver.path(key), predicate);
    let points_back = |key, what| {
        let predicate = format!(
            "is {what}, which in the fork still points at the base; under `forkfs run` it does not"
        );
        Notice::about(NoticeKind::PointsAtBase, resolver.path(key), predicate)
    };
    Ok(match Kind::of(stat) {
        Kind::File => Some(points_back(&key.parent(), "a virtualenv")),
        Kind::Symlink => {
            // It may have gone, or become something else, since it was listed.
            let text = unless(&[Errno::NOENT, Errno::INVAL], resolver.at(key, Dir::read_link));
            let base = Key::new(resolver.path(base).as_os_str().as_bytes());
            let text = text.map_err(resolver.cannot("read", key))?;
            let leads_back = text.is_some_and(|text| super::is_within(&Key::new(text), &base));
            leads_back.then(|| points_back(key, "an absolute symlink"))
        }
        Kind::Directory if stat.mount != root.mount => {
            Some(skipped("is a mount point; the fork has an empty directory there".to_owned()))
        }
        Kind::Special => Some(skipped(format!("is {}, and is not in the fork", stat.kind_name()))),
        Kind::Directory | Kind::Fifo => None,
    })
}
