//! An error as the user is told of it, and the exit code that goes with it.

use std::io;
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
    /// A disk was full, or failed.
    pub from_disk: bool,
}

#[derive(Debug, Default)]
pub struct About {
    pub path: Option<PathBuf>,
    pub busy: Vec<Busy>,
    pub holders: Vec<Holder>,
    pub conflicts: Vec<Conflict>,
}

/// The hints for a busy path, which differ from command to command.
#[derive(Clone, Copy)]
pub struct WaysPast {
    held: &'static str,
    locked: &'static str,
    has_forks: &'static str,
}

impl WaysPast {
    pub const COMMIT: Self = Self {
        held: "wait for it with --mode interactive",
        locked: "wait for it with --mode interactive",
        has_forks: "commit or discard those forks first",
    };
    pub const WAITED: Self = Self {
        held: "the wait is over: close it, or wait longer with --timeout",
        locked: "the wait is over: let that end, or wait longer with --timeout",
        ..Self::COMMIT
    };
    pub const SKIPPED: Self = Self {
        held: "commit again when it is free; its fork is still there",
        locked: "commit again when that has ended; the fork is still there",
        ..Self::COMMIT
    };
    pub const DISCARD: Self = Self {
        held: "close it, or go on with --force",
        locked: "let that end, or go on with --force",
        has_forks: "commit or discard those forks first; unless it is a template, --force goes on",
    };
    pub const WAIT: Self =
        Self { held: "try again when it is free", locked: "let that end first", ..Self::COMMIT };
}

impl Failure {
    pub fn new(kind: Kind, message: impl Into<String>) -> Self {
        Self { kind, message: message.into(), hint: None, about: Box::default(), from_disk: false }
    }

    pub fn hint(self, hint: impl Into<String>) -> Self {
        Self { hint: Some(hint.into()), ..self }
    }

    pub fn at(mut self, path: &Path) -> Self {
        self.about.path = Some(path.to_owned());
        self
    }

    pub fn io(verb: &str, path: impl AsRef<Path>, cause: impl Into<io::Error>) -> Self {
        let path = path.as_ref();
        Self::new(Kind::Error, format!("cannot {verb} {}: {}", path.display(), cause.into()))
            .at(path)
    }

    pub fn busy(busy: Vec<Busy>, holders: Vec<Holder>, ways: WaysPast) -> Self {
        let message = match busy.as_slice() {
            [] => Error::Busy.to_string(),
            [only] => format!("{} {}", only.path.display(), only.reason),
            many => format!("{} files are in use", many.len()),
        };
        let hint = match busy.first().map(|first| first.reason) {
            Some(BusyReason::HasForks) => ways.has_forks.to_owned(),
            Some(BusyReason::Locked) => {
                format!("`forkfs run` or `forkfs lock` holds it; {}", ways.locked)
            }
            Some(BusyReason::Held) if holders.is_empty() => {
                format!("`forkfs holders PATH` says by whom; {}", ways.held)
            }
            Some(BusyReason::Claimed) => "try again when that has ended".to_owned(),
            _ => ways.held.to_owned(),
        };
        Self {
            about: Box::new(About { busy, holders, ..About::default() }),
            ..Self::new(Kind::Busy, message).hint(hint)
        }
    }

    /// No relative path can be found from a directory that is gone, and none of them is to blame.
    pub fn clarified(self) -> Self {
        let is_gone = |cause: io::Error| cause.kind() == io::ErrorKind::NotFound;
        let stranded = matches!(self.kind, Kind::Error | Kind::NotFound)
            && self.about.path.as_ref().is_some_and(|path| path.is_relative())
            && std::env::current_dir().is_err_and(is_gone);
        if !stranded {
            return self;
        }
        Self::new(Kind::NotFound, "the current directory has been deleted").at(Path::new(".")).hint(
            "cd to the project by its full path; a fork goes when it is committed or discarded",
        )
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
            let code = problem.io_error().and_then(io::Error::raw_os_error);
            failure.from_disk = matches!(code, Some(nix::libc::ENOSPC | nix::libc::EIO));
        } else if let Error::Conflict(conflicts) = error {
            failure.hint = conflicts_hint(&conflicts);
            failure.about.conflicts = conflicts;
        }
        failure
    }
}

/// --merge leads only if it can settle them all.
fn conflicts_hint(conflicts: &[Conflict]) -> Option<String> {
    let is_edit = |conflict: &Conflict| conflict.reason == ConflictReason::Changed;
    if conflicts.iter().any(|it| it.reason == ConflictReason::WrittenDuringCommit) {
        return Some(conflict_hint(ConflictReason::WrittenDuringCommit).to_owned());
    }
    let hardest = conflicts.iter().min_by_key(|it| is_edit(it))?;
    let mixed = !is_edit(hardest) && conflicts.iter().any(is_edit);
    let rest = if mixed { "; add --merge for what both sides edited" } else { "" };
    Some([conflict_hint(hardest.reason), rest].concat())
}

fn conflict_hint(reason: ConflictReason) -> &'static str {
    match reason {
        ConflictReason::Changed => {
            "nothing was changed; combine both sides with --merge, or let the fork win with --overwrite"
        }
        ConflictReason::ChangedUnderUntouchedFork => {
            "to roll the base back to the fork, use --overwrite or --mode interactive; to keep the base, discard the fork"
        }
        ConflictReason::NoAncestor => {
            "nothing was changed; a tree merges only what git or a template has; bring the base's edit into the fork by hand, then use --overwrite"
        }
        ConflictReason::ParentDiscarded => {
            "nothing was changed; --overwrite takes these files as the fork has them, the discarded edits included, and --only picks some; --merge tries to leave those out"
        }
        ConflictReason::WrittenDuringCommit => {
            "the other paths are as they were; look at those that were not put back, then try again"
        }
        ConflictReason::Repository => {
            "nothing was changed; commit the files alone, as with --only '/*' --only '!/.jj' (or .hg); --overwrite replaces the base's repository, unless it rests on git refs that have moved"
        }
        ConflictReason::Linked => {
            "nothing was changed; without --in-place, each link becomes a file of its own"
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
