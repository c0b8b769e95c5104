//! What has happened to forks and to their bases.

use std::collections::{BTreeSet, HashMap, HashSet};

use super::edit::Edit;
use super::select::Selected;
use super::tree::scan::{ChangeCandidate, Scan};
use super::{Fork, lazy};
use crate::database;
use crate::error::{Error, Result};
use crate::file::state::{Kind, ObservedFile};
use crate::git;
use crate::key::Key;
use crate::notice::{Notice, NoticeKind, Phase};
use crate::store::Store;
use crate::store::record::ForkRecord;
use crate::store::workers::Worker;
use crate::sys::Errno;
use crate::sys::stat::Stat;

/// A fork, and what has changed since it was made.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct ForkStatus {
    /// The fork.
    pub fork: Fork,
    /// What was done in it.
    pub changes: Changes,
    /// Whether the content of its base, or of its parent, has changed or gone. For a tree, only the
    /// paths that the fork changed count.
    pub base_changed: bool,
    /// The names of other forks that changed one of the same paths.
    pub overlaps: Vec<String>,
}

/// Counts of changed paths.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Changes {
    /// New paths.
    pub added: usize,
    /// Paths with other content or metadata.
    pub modified: usize,
    /// Paths that are gone.
    pub deleted: usize,
}

/// A fork's status, and the paths in its base that it has changed.
type Survey = (ForkStatus, Vec<Key>);

/// The status of `forks`, with their overlaps among `forks` and `others`.
pub fn status(store: &Store, forks: &[Selected], others: &[Selected]) -> Result<Vec<ForkStatus>> {
    let (own, others) = (survey(store, forks)?, survey(store, others)?);
    let mut changers: HashMap<&Key, Vec<&str>> = HashMap::new();
    for (status, paths) in own.iter().chain(&others) {
        paths.iter().for_each(|path| changers.entry(path).or_default().push(&status.fork.name));
    }
    let with_overlaps = |(status, paths): &Survey| {
        let names: BTreeSet<_> = paths
            .iter()
            .flat_map(|path| &changers[path])
            .filter(|name| **name != status.fork.name)
            .collect();
        ForkStatus {
            overlaps: names.into_iter().map(|name| (*name).to_owned()).collect(),
            ..status.clone()
        }
    };
    Ok(own.iter().map(with_overlaps).collect())
}

/// A file that is open here is busy for a commit, so it opens only what `stat` can't settle.
fn survey(store: &Store, forks: &[Selected]) -> Result<Vec<Survey>> {
    lazy::ensure_accessible_around(store, forks.iter().map(|it| &it.target))?;
    let mut surveys =
        store.each(Phase::Compare, forks, |worker, _, Selected { fork, target, .. }| {
            let mut status = ForkStatus {
                fork: Fork::of(worker.layout, fork),
                changes: Changes::default(),
                base_changed: false,
                overlaps: Vec::new(),
            };
            if !fork.is_tree() {
                status.changes = changes(worker, fork)?;
                status.base_changed = content_changed(worker, target, &fork.origin.ancestor)?;
            }
            let paths =
                Vec::from_iter((status.changes != Changes::default()).then(|| target.clone()));
            Ok((status, paths))
        })?;
    for (tree, survey) in forks.iter().zip(&mut surveys).filter(|it| it.0.fork.is_tree()) {
        match survey_tree(store, tree, survey) {
            // Another command has just ended it, or is starting it anew.
            Err(Error::Busy) => survey.0.changes = Changes::default(),
            // One fork that can't be read does not keep the others from being listed.
            Err(
                error @ (Error::Unsupported(_) | Error::Exists(_) | Error::Io(_) | Error::Store(_)),
            ) if tree.fork.overlay().is_some() => {
                survey.0.changes = Changes { modified: 1, ..Changes::default() };
                store.post(Notice {
                    kind: NoticeKind::Unmounted,
                    path: survey.0.fork.path.clone(),
                    message: error.to_string(),
                });
            }
            outcome => outcome?,
        }
    }
    Ok(surveys)
}

fn survey_tree(
    store: &Store,
    Selected { fork, target, .. }: &Selected,
    (status, paths): &mut Survey,
) -> Result<()> {
    if fork.overlay().is_none() && store.resolver().stat_dir(&fork.file)?.is_none() {
        status.changes.deleted = 1;
        return Ok(());
    }
    let scan = Scan::of(store, fork)?;
    let mut changed = scan.changed(store)?;
    let is_dir = |it: &ChangeCandidate| {
        it.stat.is_none_or(|stat| stat.is_dir())
            && it.origin.as_ref().is_none_or(|origin| origin.ancestor.state.kind == Kind::Directory)
    };
    let parents: HashSet<_> = changed.iter().map(|it| it.path.parent()).collect();
    // A directory that came or went with its entries says nothing more than they do.
    changed.retain(|it| {
        !(is_dir(it) && parents.contains(&it.path) && it.origin.is_some() != it.stat.is_some())
    });
    for candidate in &changed {
        *match (&candidate.origin, candidate.stat) {
            (None, _) => &mut status.changes.added,
            (_, None) => &mut status.changes.deleted,
            _ => &mut status.changes.modified,
        } += 1;
        paths.push(target.down(&candidate.path));
    }
    let differs =
        store.each(Phase::Compare, &changed, |worker, index, candidate| {
            match &candidate.origin {
                Some(origin) => content_changed(worker, &paths[index], &origin.ancestor),
                None => worker.exists(&paths[index]),
            }
        })?;
    // Work that is only in git, such as a stash, counts as one change. Work that can't be read may be
    // some too, and the commit will say what is wrong.
    if changed.is_empty() && scan.git_touched && !scan.repositories.is_empty() {
        let [base, own] = [target, scan.work_tree(store)?].map(|root| store.layout.path(root));
        status.changes.modified = git::has_work(&base, &own, &scan.repositories, &fork.name).into();
    }
    scan.confirm(store, fork)?;
    status.base_changed = differs.contains(&true);
    Ok(())
}

fn changes(worker: &Worker, fork: &ForkRecord) -> Result<Changes> {
    let modified = match worker.stat(&fork.file)? {
        None => return Ok(Changes { deleted: 1, ..Changes::default() }),
        Some(stat) if has_log(worker, &fork.file, &stat)? => {
            content_changed(worker, &fork.file, &fork.origin.ancestor)?
                || stat.mode != fork.origin.meta.mode
        }
        Some(stat) if fork.origin.stamp.proves_unchanged(&stat) => false,
        Some(stat) if stat.size != fork.origin.ancestor.state.size => true,
        Some(_) => match if_readable(worker.open(&fork.file))? {
            Some(open) => !Edit::of(worker, fork, &open)?.is_untouched(&fork.origin),
            None => true,
        },
    };
    Ok(Changes { modified: modified.into(), ..Changes::default() })
}

/// The size and stamp of a database's file say nothing of what is in its log.
fn has_log(worker: &Worker, key: &Key, stat: &Stat) -> Result<bool> {
    Ok(stat.is_file()
        && database::may_have_size(stat.size)
        && !database::written_logs(worker, key)?.is_empty())
}

/// A file that was readable at fork time and is not now has changed.
fn if_readable<T>(outcome: Result<Option<T>>) -> Result<Option<T>> {
    outcome.or_else(|error| if error.has_errno(&[Errno::ACCESS]) { Ok(None) } else { Err(error) })
}

pub fn content_changed(worker: &Worker, key: &Key, ancestor: &ObservedFile) -> Result<bool> {
    Ok(match worker.stat(key)? {
        Some(stat) if has_log(worker, key, &stat)? => if_readable(database::look(worker, key))?
            .is_none_or(|now| now.state.digest != ancestor.state.digest),
        Some(stat) if ancestor.stamp.proves_unchanged(&stat) => false,
        Some(stat) if !stat.is_file() || stat.size == ancestor.state.size => {
            if_readable(worker.look_any(key, None))?
                .is_none_or(|now| now.state.digest != ancestor.state.digest)
        }
        _ => true,
    })
}
