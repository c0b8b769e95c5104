//! What a command has to show, before it becomes text or JSON.

use std::path::{Path, PathBuf};

use forkfs::{
    Collected, Commit, CommitMode, CommitReport, Diagnosis, Finding, Fork, ForkStatus, Holder,
    Notice, Recovery, Storage, Version, Volume, VolumeChange,
};

use crate::failure::Failure;
use crate::patches::Patches;

/// How a command ended. One that did part of its work has both a report and a failure.
pub struct Ending {
    pub report: Option<Report>,
    pub failure: Option<Failure>,
    pub notes: Vec<Note>,
}

impl Ending {
    pub fn status(&self) -> u8 {
        match (&self.failure, &self.report) {
            (Some(failure), _) => failure.kind.spelling().1,
            (None, Some(Report::Checked(findings))) => (!findings.is_empty()).into(),
            (None, Some(Report::Ran(Ran { exit, .. }) | Report::Locked(exit))) => exit.status,
            _ => 0,
        }
    }

    pub fn was_interrupted(&self) -> bool {
        matches!(&self.report, Some(Report::Ran(Ran { exit, .. }) | Report::Locked(exit)) if exit.interrupted)
    }
}

/// A notice, from the engine or from the command itself.
pub struct Note {
    pub kind: &'static str,
    pub path: PathBuf,
    pub message: String,
    /// It is on standard error already.
    pub shown: bool,
}

impl Note {
    pub fn new(kind: &'static str, path: &Path, message: String) -> Self {
        Self { kind, path: path.to_owned(), message, shown: false }
    }
}

impl From<Notice> for Note {
    fn from(Notice { kind, path, message, .. }: Notice) -> Self {
        Self { kind: kind.as_str(), path, message, shown: false }
    }
}

pub enum Report {
    Paths(Vec<Fork>),
    Reset(Vec<Fork>),
    Discarded(Vec<Fork>),
    List(Vec<ForkStatus>),
    Show(Vec<ForkStatus>),
    Diff(Patches, DiffStyle),
    Commit(Committed),
    Templates(Vec<Fork>),
    Ran(Ran),
    Locked(Exit),
    Storage(Option<Storage>, Vec<Volume>),
    Mounted(Vec<(Volume, VolumeChange)>),
    /// With the bytes that each gave back.
    Compacted(Vec<(Volume, u64)>),
    Log(Vec<Commit>),
    Versions(PathBuf, Vec<Version>),
    Purged(usize),
    Limit {
        dir: PathBuf,
        limit: u32,
        was_set: bool,
    },
    /// The lower directory, and the mount point.
    Shown(PathBuf, PathBuf),
    Unmounted(PathBuf, PathBuf),
    States(Vec<(PathBuf, forkfs::FileState)>),
    Holders(Vec<Holder>),
    Recovered(Recovery),
    Checked(Vec<Finding>),
    Collected(Collected),
    Doctor(Diagnosis),
    Service(PathBuf, forkfs_proto::Status),
    Mode(CommitMode, PathBuf),
    CrashPoints(Vec<&'static str>),
    Completions(String),
}

pub struct Committed {
    pub report: CommitReport,
    pub verb: Verb,
    pub dry_run: bool,
}

/// How the user's command ended.
#[derive(Clone, Copy)]
pub struct Exit {
    /// As a shell gives it: 128 and the number, for a signal.
    pub status: u8,
    /// By a SIGINT that reached forkfs too.
    pub interrupted: bool,
}

pub struct Ran {
    pub exit: Exit,
    pub variants: Vec<Variant>,
    /// The index of the first variant to succeed.
    pub winner: Option<usize>,
    pub commit: Option<Committed>,
    pub namespace: bool,
}

pub struct Variant {
    /// As the command left it.
    pub fork: ForkStatus,
    /// `None` if it was stopped because another won.
    pub status: Option<u8>,
    pub kept: bool,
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
