//! What the engine tells its caller besides results: notices and progress. It never prints.

use std::fmt;
use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use crate::Busy;

/// Something that a user should know about an operation that went ahead.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Notice {
    /// What sort of thing happened.
    pub kind: NoticeKind,
    /// The file that it happened to.
    pub path: PathBuf,
    /// A sentence that names the path.
    pub message: String,
}

impl Notice {
    pub(crate) fn about(kind: NoticeKind, path: PathBuf, predicate: impl fmt::Display) -> Self {
        Self { kind, message: format!("{} {predicate}", path.display()), path }
    }
}

/// The sorts of [`Notice`].
// Stores record them by position, so a new one goes last.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[non_exhaustive]
pub enum NoticeKind {
    /// Other links of a replaced file keep its old content.
    HardLink,
    /// The file could not be leased, so nobody knows whether it was in use.
    HoldersUnchecked,
    /// Force mode replaced a file that was in use.
    Forced,
    /// An owner, mode or attribute was not carried over.
    Metadata,
    /// The base kept changing while it was copied.
    Unstable,
    /// A write is kept in a late version rather than in the live file.
    LateVersion,
    /// The fork changed during its commit, so it stays.
    ForkKept,
    /// An untouched fork was put back over its changed base.
    Restored,
    /// An interrupted commit was finished or rolled back.
    Recovered,
    /// An interrupted operation could not be ended. Its paths are busy until it is.
    Unrecovered,
    /// A socket, a device or what is under a mount point is not in a fork.
    Skipped,
    /// An absolute symlink or a virtualenv in a fork still leads to the base.
    PointsAtBase,
    /// Something about a git repository: where a fork's commits went, say.
    Git,
    /// The base kept its own ignored directory or files in `.git`, and the fork's became versions.
    SetAside,
    /// Something could not be cleaned up yet, or files were left beside a fork.
    Leftover,
    /// A diff compares a file with its base as that is now, for want of its ancestor.
    NoAncestor,
    /// A lazy fork could not be mounted: it was filled in, or can't be looked into.
    Unmounted,
    /// A conflict was settled by `overwrite`, and what was there became a version.
    Overwritten,
    /// `overwrite` met a conflict that the refusals before it had not listed.
    NotOverwritten,
}

impl NoticeKind {
    /// Its name in JSON.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::HardLink => "hard_link",
            Self::HoldersUnchecked => "holders_unchecked",
            Self::Forced => "forced",
            Self::Metadata => "metadata",
            Self::Unstable => "unstable",
            Self::LateVersion => "late_version",
            Self::ForkKept => "fork_kept",
            Self::Restored => "restored",
            Self::Recovered => "recovered",
            Self::Unrecovered => "unrecovered",
            Self::Skipped => "skipped",
            Self::PointsAtBase => "points_at_base",
            Self::Git => "git",
            Self::SetAside => "set_aside",
            Self::Leftover => "leftover",
            Self::NoAncestor => "no_ancestor",
            Self::Unmounted => "unmounted",
            Self::Overwritten => "overwritten",
            Self::NotOverwritten => "not_overwritten",
        }
    }
}

/// A stretch of an operation.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Phase {
    /// Copying bases.
    Fork,
    /// Comparing forks with their bases.
    Compare,
    /// Copying a commit's new content aside.
    Stage,
    /// Waiting for the disk.
    Flush,
    /// Changing the bases. Until the call returns or compares again, a process that dies leaves
    /// work for recovery.
    Apply,
    /// Putting the bases back.
    RollBack,
    /// Verifying or deleting what the store keeps.
    Upkeep,
}

/// Follows operations as they run. It is called on the thread that called the engine.
pub trait Observer: Send {
    /// `done` of `total` files have been through `phase`. Each phase starts with `done` at 0.
    fn progress(&self, _phase: Phase, _done: usize, _total: usize) {}

    /// A commit starts to wait for these files.
    fn waiting(&self, _busy: &[Busy]) {}
}
