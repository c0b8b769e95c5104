//! Why an operation failed or was refused.

use std::fmt;
use std::io;
use std::path::{Path, PathBuf};

use crate::holder::Holder;
use crate::sys::Errno;

/// The result of an operation.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// A failure or a refusal. Bases and forks are as they were, unless its message says otherwise.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// A file is in use. [`ForkRegistry::busy`](crate::ForkRegistry::busy) says which, and
    /// [`holders`](crate::holders()) by whom.
    #[error("a file is in use")]
    Busy,
    /// Bases changed in ways that the commit would have overridden.
    #[error("{}", summary(.0))]
    Conflict(Vec<Conflict>),
    /// There is no such fork, version, commit or path.
    #[error(transparent)]
    NotFound(Problem),
    /// The fork already exists.
    #[error(transparent)]
    Exists(Problem),
    /// An argument is wrong: a bad name, say.
    #[error(transparent)]
    Usage(Problem),
    /// The file or its filesystem is of a kind that can't be worked on in this way.
    #[error(transparent)]
    Unsupported(Problem),
    /// The store is damaged, newer than this library, or someone else's.
    #[error(transparent)]
    Store(Problem),
    /// A config file is wrong.
    #[error(transparent)]
    Config(Problem),
    /// A system call failed.
    #[error(transparent)]
    Io(Problem),
}

impl Error {
    /// The path, cause and way out, for all but [`Busy`](Self::Busy) and
    /// [`Conflict`](Self::Conflict).
    pub fn problem(&self) -> Option<&Problem> {
        match self {
            Self::Busy | Self::Conflict(_) => None,
            Self::NotFound(problem)
            | Self::Exists(problem)
            | Self::Usage(problem)
            | Self::Unsupported(problem)
            | Self::Store(problem)
            | Self::Config(problem)
            | Self::Io(problem) => Some(problem),
        }
    }

    pub(crate) fn io(verb: &str, path: &Path, cause: io::Error) -> Self {
        let message = format!("cannot {verb} {}: {cause}", path.display());
        Self::Io(Problem::at(path, message).caused_by(cause))
    }

    pub(crate) fn has_errno(&self, codes: &[Errno]) -> bool {
        let cause = self.problem().and_then(Problem::io_error);
        cause.is_some_and(|cause| crate::sys::is(cause, codes))
    }

    /// Replaces the hint of a failed system call, where the caller knows a better way out.
    pub(crate) fn hinting(self, hint: impl Into<String>) -> Self {
        match self {
            Self::Io(problem) => Self::Io(problem.with_hint(hint)),
            other => other,
        }
    }
}

impl From<io::Error> for Error {
    fn from(cause: io::Error) -> Self {
        Self::Io(Problem::new(cause.to_string()).caused_by(cause))
    }
}

/// Names the action and the path of a failed system call.
pub(crate) trait Context<T> {
    fn cannot(self, verb: &str, path: &Path) -> Result<T>;
}

impl<T> Context<T> for io::Result<T> {
    fn cannot(self, verb: &str, path: &Path) -> Result<T> {
        self.map_err(|cause| Error::io(verb, path, cause))
    }
}

/// The particulars of an [`Error`].
#[derive(Debug, thiserror::Error)]
#[error("{}", .0.message)]
pub struct Problem(Box<ErrorDetails>);

#[derive(Debug, Default)]
struct ErrorDetails {
    message: String,
    hint: Option<String>,
    path: Option<PathBuf>,
    cause: Option<io::Error>,
}

impl Problem {
    /// The path that it is about.
    pub fn path(&self) -> Option<&Path> {
        self.0.path.as_deref()
    }

    /// The way out, in the words of the `forkfs` command.
    pub fn hint(&self) -> Option<&str> {
        self.0.hint.as_deref().or_else(|| usual_hint(self.io_error()?))
    }

    /// What the system said.
    pub fn io_error(&self) -> Option<&io::Error> {
        self.0.cause.as_ref()
    }

    pub(crate) fn new(message: impl Into<String>) -> Self {
        Self(Box::new(ErrorDetails { message: message.into(), ..ErrorDetails::default() }))
    }

    pub(crate) fn at(path: &Path, message: impl Into<String>) -> Self {
        let mut problem = Self::new(message);
        problem.0.path = Some(path.to_owned());
        problem
    }

    /// A problem whose message is the path followed by `predicate`.
    pub(crate) fn about(path: &Path, predicate: impl fmt::Display) -> Self {
        Self::at(path, format!("{} {predicate}", path.display()))
    }

    pub(crate) fn with_hint(mut self, hint: impl Into<String>) -> Self {
        self.0.hint = Some(hint.into());
        self
    }

    fn caused_by(mut self, cause: io::Error) -> Self {
        self.0.cause = Some(cause);
        self
    }
}

fn usual_hint(cause: &io::Error) -> Option<&'static str> {
    Some(match Errno::from_io_error(cause)? {
        Errno::NOSPC | Errno::DQUOT => "free some space; `forkfs discard` and `forkfs gc` can",
        Errno::ACCESS | Errno::PERM => "check the owner and mode of the path and its directories",
        Errno::ROFS => "remount the filesystem for writing",
        Errno::IO => "the disk may be failing: see the kernel's log",
        Errno::MFILE => "raise the descriptor limit with `ulimit -n`",
        Errno::NOTCONN => "a mount on the path has died; clear it with `forkfs unmount`",
        Errno::AGAIN => "try again",
        Errno::LOOP => "the symlinks on the path form a loop; mend one of them",
        Errno::NAMETOOLONG => "use a shorter path",
        _ => return None,
    })
}

/// A base that stands in the way of a commit.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Conflict {
    /// The base.
    pub path: PathBuf,
    /// What happened to it.
    pub reason: ConflictReason,
}

/// What happened to a base in a [`Conflict`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ConflictReason {
    /// Its content changed.
    Changed,
    /// Its content changed, and the fork is untouched.
    ChangedUnderUntouchedFork,
    /// Its mode, owner or attributes changed, and differently in the fork.
    Metadata,
    /// It was deleted or renamed.
    Deleted,
    /// A directory on its path was deleted, renamed or replaced.
    DirectoryGone,
    /// It has become another type of file.
    TypeChanged,
    /// It exists, and the commit would have made it.
    Created,
    /// Both sides changed the same lines, or there is no text to merge.
    Unmergeable,
    /// It is a directory that the fork deleted, and the base has put something in it.
    NotEmpty,
    /// Both sides changed it, and nothing has kept the content that a merge would start from.
    NoAncestor,
    /// It is not as it was in the fork's parent, which has been discarded or reset.
    ParentDiscarded,
    /// It can't be rewritten in place, because another of its hard links is changed differently.
    Linked,
    /// It is the directory of a version control system other than git, such as `.jj`, and both sides
    /// have changed it or the git state that it rests on.
    Repository,
    /// It was written to while the refused commit was half applied, and was not put back.
    WrittenDuringCommit,
}

impl ConflictReason {
    /// Its name in JSON.
    pub fn as_str(self) -> &'static str {
        self.words().0
    }

    fn words(self) -> (&'static str, &'static str) {
        match self {
            Self::Changed => ("changed", "has changed in the meantime"),
            Self::ChangedUnderUntouchedFork => {
                ("changed_under_untouched_fork", "has changed, and its fork has not")
            }
            Self::Metadata => ("metadata", "has another mode, owner or attribute on each side"),
            Self::Deleted => ("deleted", "was deleted or renamed"),
            Self::DirectoryGone => {
                ("directory_gone", "was in a directory that was deleted, renamed or replaced")
            }
            Self::TypeChanged => ("type_changed", "has become another type of file"),
            Self::Created => ("created", "was created in the meantime"),
            Self::NotEmpty => {
                ("not_empty", "is deleted in the fork, and has gained entries in the base")
            }
            Self::Unmergeable => ("unmergeable", "has changes that can't be merged"),
            Self::NoAncestor => {
                ("no_ancestor", "can't be merged: no copy of it from fork time is left")
            }
            Self::ParentDiscarded => (
                "parent_discarded",
                "is not as it was in the discarded fork that this one came from",
            ),
            Self::Linked => ("linked", "has another hard link, which is changed differently"),
            Self::Repository => ("repository", "is a repository that both sides have worked in"),
            Self::WrittenDuringCommit => (
                "written_during_commit",
                "was written to while the commit was half applied, and was not put back",
            ),
        }
    }
}

/// Reads as the rest of a sentence that starts with the path.
impl fmt::Display for ConflictReason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.words().1)
    }
}

fn summary(conflicts: &[Conflict]) -> String {
    match conflicts {
        [only] => format!("conflict: {} {}", only.path.display(), only.reason),
        many => format!("conflicts in {} files", many.len()),
    }
}

/// A file that made an operation return [`Error::Busy`].
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Busy {
    /// The base, fork or store that is in use.
    pub path: PathBuf,
    /// How it is in use.
    pub reason: BusyReason,
    /// Its holders, if the service knows them. [`holders`](crate::holders()) finds them in any case.
    pub holders: Vec<Holder>,
}

impl Busy {
    pub(crate) fn new(path: PathBuf, reason: BusyReason) -> Self {
        Self { path, reason, holders: Vec::new() }
    }
}

/// How a file is in use.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum BusyReason {
    /// A process has it open or mapped, or is running it.
    Held,
    /// It was written to during the operation.
    Changing,
    /// Another operation of forkfs is working on it.
    Claimed,
    /// It is a fork that has forks of its own.
    HasForks,
    /// A program holds a [`PathLock`](crate::PathLock) on it.
    Locked,
}

/// Reads as the rest of a sentence that starts with the path.
impl fmt::Display for BusyReason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Held => "is in use",
            Self::Changing => "is being written to",
            Self::Claimed => "is in use by another forkfs operation",
            Self::Locked => "is locked",
            Self::HasForks => "has forks of its own",
        })
    }
}
