//! An error as every binding tells of it.

use std::any::Any;
use std::io;
use std::path::{Path, PathBuf};

use forkfs::{Busy, BusyReason, Conflict, ConflictReason, Error};
use nix::errno::Errno;

/// A failure or a refusal.
#[derive(Debug)]
pub struct Failure {
    /// As in the command's JSON.
    pub kind: &'static str,
    /// The nearest error of the system's.
    pub errno: Errno,
    /// The path and the cause.
    pub message: String,
    /// The way out.
    pub hint: Option<String>,
    /// What it is about.
    pub paths: Vec<PathBuf>,
    /// For a conflict, what happened to each path.
    pub conflicts: Vec<Conflict>,
}

impl Failure {
    fn new(kind: &'static str, errno: Errno, message: String) -> Self {
        Self { kind, errno, message, hint: None, paths: Vec::new(), conflicts: Vec::new() }
    }

    fn hint(self, hint: &str) -> Self {
        Self { hint: Some(hint.into()), ..self }
    }

    /// An argument is wrong.
    pub fn usage(message: String) -> Self {
        Self::new("usage", Errno::EINVAL, message)
    }

    /// The call could not get a thread to run on.
    pub fn no_thread(cause: &io::Error) -> Self {
        Self::new("error", errno_of(cause), format!("cannot start a thread: {cause}"))
            .hint("make fewer calls at once, or raise the limit with `ulimit -u`")
    }

    pub(crate) fn cancelled() -> Self {
        let message = "the call was cancelled, and nothing was changed";
        Self::new("cancelled", Errno::ECANCELED, message.into())
    }

    pub(crate) fn no_store(message: String, paths: &[impl AsRef<Path>]) -> Self {
        let paths = paths.iter().take(1).map(|path| path.as_ref().to_owned()).collect();
        Self { paths, ..Self::new("not_found", Errno::ENOENT, message) }
            .hint("there is no store here; check the path, or name the store")
    }

    pub(crate) fn missing(directory: &Path) -> Self {
        let message = format!("there is no directory {}", directory.display());
        Self { paths: vec![directory.into()], ..Self::new("not_found", Errno::ENOENT, message) }
            .hint("check the path, or make it first")
    }

    pub(crate) fn bug(panic: &(dyn Any + Send)) -> Self {
        let text = panic.downcast_ref::<String>().map(String::as_str);
        let text = text.or(panic.downcast_ref::<&str>().copied()).unwrap_or("a panic");
        Self::new("error", Errno::ENOTRECOVERABLE, format!("a bug in forkfs: {text}"))
            .hint("please report it; the next call finishes or rolls back what was under way")
    }

    pub(crate) fn busy(busy: Vec<Busy>) -> Self {
        let Some(first) = busy.first() else { return Error::Busy.into() };
        let mut message = format!("{} {}", first.path.display(), first.reason);
        if busy.len() > 1 {
            message += &format!(", and {} more paths are busy", busy.len() - 1);
        }
        let hint = match first.reason {
            BusyReason::Held => "`holders` says by whom; in interactive mode a commit waits for it",
            BusyReason::HasForks => "commit or discard those forks first",
            _ => "try again when that has ended",
        };
        let paths = busy.into_iter().map(|busy| busy.path).collect();
        Self { paths, ..Self::new("busy", Errno::EBUSY, message).hint(hint) }
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        let problem = error.problem();
        let (kind, errno) = match &error {
            Error::Busy => ("busy", Errno::EBUSY),
            Error::Conflict(_) => ("conflict", Errno::ESTALE),
            Error::NotFound(_) => ("not_found", Errno::ENOENT),
            Error::Exists(_) => ("exists", Errno::EEXIST),
            Error::Usage(_) => ("usage", Errno::EINVAL),
            Error::Unsupported(_) => ("unsupported", Errno::EOPNOTSUPP),
            Error::Store(_) => ("store", Errno::EUCLEAN),
            Error::Config(_) => ("config", Errno::EINVAL),
            _ => ("error", problem.and_then(|it| it.io_error()).map_or(Errno::EIO, errno_of)),
        };
        let mut failure = Self::new(kind, errno, error.to_string());
        failure.hint = problem.and_then(|it| it.hint()).map(Into::into);
        failure.paths.extend(problem.and_then(|it| it.path()).map(Into::into));
        let Error::Conflict(conflicts) = error else { return failure };
        let hint = if conflicts.iter().any(|it| it.reason == ConflictReason::WrittenDuringCommit) {
            "the other paths are as they were; look at those that were not put back, then try again"
        } else if conflicts.iter().all(|it| it.reason == ConflictReason::Changed) {
            "nothing was changed; `merge` combines both sides, and `overwrite` lets this one win"
        } else {
            "nothing was changed; put back what was there, or let this side win with `overwrite`"
        };
        let paths = conflicts.iter().map(|it| it.path.clone()).collect();
        Self { paths, conflicts, ..failure.hint(hint) }
    }
}

fn errno_of(cause: &io::Error) -> Errno {
    let known = cause.raw_os_error().map(Errno::from_raw);
    known.filter(|errno| *errno != Errno::UnknownErrno).unwrap_or(Errno::EIO)
}
