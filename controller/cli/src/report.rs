//! What a command has to show, before it becomes text or JSON.

use std::path::PathBuf;

use forkfs::{
    Collected, Commit, CommitMode, CommitReport, Diagnosis, FileDiff, Finding, Fork, ForkStatus,
    Holder, Recovery, Version,
};

pub enum Report {
    Paths(Vec<Fork>),
    Reset(Vec<Fork>),
    Discarded(Vec<Fork>),
    List(Vec<ForkStatus>),
    Show(Vec<ForkStatus>),
    Diff(Vec<FileDiff>, DiffStyle),
    Commit { report: CommitReport, verb: Verb, dry_run: bool },
    Log(Vec<Commit>),
    Versions(PathBuf, Vec<Version>),
    Purged(usize),
    Limit { dir: PathBuf, limit: u32, was_set: bool },
    Holders(Vec<Holder>),
    Recovered(Recovery),
    Checked(Vec<Finding>),
    Collected(Collected),
    Doctor(Diagnosis),
    Mode(CommitMode, PathBuf),
    CrashPoints(Vec<&'static str>),
    Completions(String),
}

#[derive(Clone, Copy)]
pub enum DiffStyle {
    Patch,
    Stat,
    NameStatus,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Verb {
    Commit,
    Undo,
    Restore,
}
