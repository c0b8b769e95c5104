//! An error as the user is told of it, and the exit code that goes with it.

use std::path::{Path, PathBuf};

use forkfs::{Busy, BusyReason, Conflict, ConflictReason, Error, Holder};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Error,
    Exists,
    Unsupported,
    Store,
    Config,
    Usage,
    Busy,
    Conflict,
    NotFound,
}

impl Kind {
    /// Its name in JSON, and its exit code.
    pub fn spelling(self) -> (&'static str, u8) {
        match self {
            Self::Error => ("error", 1),
            Self::Exists => ("exists", 1),
            Self::Unsupported => ("unsupported", 1),
            Self::Store => ("store", 1),
            Self::Config => ("config", 1),
            Self::Usage => ("usage", 2),
            Self::Busy => ("busy", 3),
            Self::Conflict => ("conflict", 4),
            Self::NotFound => ("not_found", 5),
        }
    }
}

#[derive(Debug)]
pub struct Failure {
    pub kind: Kind,
    pub message: String,
    pub hint: Option<String>,
    pub about: Box<About>,
}

#[derive(Debug, Default)]
pub struct About {
    pub path: Option<PathBuf>,
    pub busy: Vec<Busy>,
    pub holders: Vec<Holder>,
    pub conflicts: Vec<Conflict>,
}

impl Failure {
    pub fn new(kind: Kind, message: impl Into<String>) -> Self {
        Self { kind, message: message.into(), hint: None, about: Box::default() }
    }

    pub fn hint(self, hint: impl Into<String>) -> Self {
        Self { hint: Some(hint.into()), ..self }
    }

    pub fn at(mut self, path: &Path) -> Self {
        self.about.path = Some(path.to_owned());
        self
    }

    /// `held_hint` is the way past a holder, which differs from command to command.
    pub fn busy(busy: Vec<Busy>, holders: Vec<Holder>, held_hint: &str) -> Self {
        let message = match busy.as_slice() {
            [] => Error::Busy.to_string(),
            [only] => format!("{} {}", only.path.display(), only.reason),
            many => format!("{} files are in use", many.len()),
        };
        let hint = match busy.first().map(|first| first.reason) {
            Some(BusyReason::HasForks) => {
                "commit or discard those forks first, or go on with --force".to_owned()
            }
            Some(BusyReason::Held) if holders.is_empty() => {
                format!("`forkfs holders PATH` says by whom; {held_hint}")
            }
            Some(BusyReason::Claimed) => "try again when that has ended".to_owned(),
            _ => held_hint.to_owned(),
        };
        Self {
            about: Box::new(About { busy, holders, ..About::default() }),
            ..Self::new(Kind::Busy, message).hint(hint)
        }
    }

    pub fn paths(&self) -> impl Iterator<Item = &Path> {
        let About { path, busy, conflicts, .. } = &*self.about;
        let listed = busy.iter().map(|it| &it.path).chain(conflicts.iter().map(|it| &it.path));
        path.iter().chain(listed).map(PathBuf::as_path)
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        let kind = match &error {
            Error::Busy => Kind::Busy,
            Error::Conflict(_) => Kind::Conflict,
            Error::NotFound(_) => Kind::NotFound,
            Error::Exists(_) => Kind::Exists,
            Error::Usage(_) => Kind::Usage,
            Error::Unsupported(_) => Kind::Unsupported,
            Error::Store(_) => Kind::Store,
            Error::Config(_) => Kind::Config,
            _ => Kind::Error,
        };
        let mut failure = Self::new(kind, error.to_string());
        if let Some(problem) = error.problem() {
            failure.hint = problem.hint().map(str::to_owned);
            failure.about.path = problem.path().map(Path::to_owned);
        } else if let Error::Conflict(conflicts) = error {
            failure.hint = conflicts.first().map(|first| conflict_hint(first.reason).to_owned());
            failure.about.conflicts = conflicts;
        }
        failure
    }
}

fn conflict_hint(reason: ConflictReason) -> &'static str {
    match reason {
        ConflictReason::Changed => {
            "nothing was changed; combine both sides with --merge, or let the fork win with --overwrite"
        }
        ConflictReason::ChangedUnderUntouchedFork => {
            "to roll the base back to the fork, use --overwrite or --mode interactive; to keep the base, discard the fork"
        }
        ConflictReason::Deleted => {
            "nothing was changed; put the file back, or make it again with --overwrite"
        }
        ConflictReason::DirectoryGone | ConflictReason::TypeChanged => {
            "nothing was changed; put back what was there, then try again"
        }
        _ => {
            "nothing was changed; with --overwrite this side wins, and the other becomes a version"
        }
    }
}
