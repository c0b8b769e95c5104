//! What a call gives back.

use std::path::PathBuf;

use forkfs::{
    Collected, Commit, CommitReport, FileDiff, Fork, ForkStatus, Holder, Notice, Recovery, Version,
};

use crate::Failure;

/// The end of a call.
#[derive(Debug)]
pub struct Reply {
    /// What it did, or why not.
    pub outcome: Result<Answer, Failure>,
    /// What a user should know besides.
    pub notices: Vec<Notice>,
}

/// The result of a call that worked.
#[derive(Debug)]
#[expect(missing_docs)]
pub enum Answer {
    Nothing,
    Store(PathBuf),
    Forks(Vec<Fork>),
    Committed { report: CommitReport, dry_run: bool },
    Discarded(Vec<Fork>),
    List(Vec<ForkStatus>),
    Diff(Vec<FileDiff>),
    Log(Vec<Commit>),
    Versions(Vec<Version>),
    Holders(Vec<Holder>),
    Recovered(Recovery),
    Collected(Collected),
}

impl From<Failure> for Reply {
    fn from(failure: Failure) -> Self {
        Self { outcome: Err(failure), notices: Vec::new() }
    }
}
