//! What has happened to forks and to their bases.

use super::Fork;
use super::edit::Edit;
use super::select::Selected;
use crate::error::Result;
use crate::file::state::Seen;
use crate::notice::Phase;
use crate::store::Store;
use crate::store::crew::Worker;
use crate::store::key::Key;
use crate::store::record::ForkRecord;

/// A fork, and what has changed since it was made.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct ForkStatus {
    /// The fork.
    pub fork: Fork,
    /// What was done in it.
    pub changes: Changes,
    /// Whether the content of its base, or of its parent, has changed or gone.
    pub base_changed: bool,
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

/// A file that is open here is busy for a commit, so it opens only what `stat` can't settle.
pub fn status(store: &Store, forks: &[Selected]) -> Result<Vec<ForkStatus>> {
    store.each(Phase::Compare, forks, |worker, _, Selected { fork, target }| {
        Ok(ForkStatus {
            fork: Fork::of(worker.layout, fork),
            changes: changes(worker, fork)?,
            base_changed: content_changed(worker, target, &fork.origin.ancestor)?,
        })
    })
}

fn changes(worker: &Worker, fork: &ForkRecord) -> Result<Changes> {
    let modified = match worker.stat(&fork.file)? {
        None => return Ok(Changes { deleted: 1, ..Changes::default() }),
        Some(stat) if fork.origin.stamp.vouches_for(&stat) => false,
        Some(stat) if stat.size != fork.origin.ancestor.state.size => true,
        Some(_) => match worker.open(&fork.file)? {
            Some(open) => !Edit::of(worker, fork, &open)?.is_untouched(&fork.origin),
            None => true,
        },
    };
    Ok(Changes { modified: modified.into(), ..Changes::default() })
}

pub fn content_changed(worker: &Worker, key: &Key, ancestor: &Seen) -> Result<bool> {
    Ok(match worker.stat(key)? {
        Some(stat) if ancestor.stamp.vouches_for(&stat) => false,
        Some(stat) if stat.size == ancestor.state.size => {
            worker.look(key, None)?.is_none_or(|now| now.state.digest != ancestor.state.digest)
        }
        _ => true,
    })
}
