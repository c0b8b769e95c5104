//! Why a mount could not start or end, and how a failure reaches a caller of the filesystem.

use std::path::{Path, PathBuf};
use std::{fmt, io};

use rustix::io::Errno;
use serde::{Deserialize, Serialize};

/// A failure to mount or unmount.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Error {
    /// What sort of failure it is.
    pub kind: ErrorKind,
    /// The path and the cause.
    pub message: String,
    /// The way out.
    pub hint: Option<String>,
    /// The path that it is about.
    #[serde(with = "crate::spelling::path")]
    pub path: PathBuf,
}

/// The sorts of [`Error`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum ErrorKind {
    /// There is no such directory, mount, repository or revision.
    NotFound,
    /// The arguments don't fit together.
    Usage,
    /// The host or the lower filesystem lacks something.
    Unsupported,
    /// The mount is in use, or the lower directory is mounted already.
    Busy,
    /// The store can't be used.
    Store,
    /// Anything else.
    Failed,
}

impl Error {
    /// Its message is the path followed by `predicate`.
    pub(crate) fn about(kind: ErrorKind, path: &Path, predicate: impl fmt::Display) -> Self {
        Self {
            kind,
            message: format!("{} {predicate}", path.display()),
            hint: None,
            path: path.into(),
        }
    }

    #[doc(hidden)]
    pub fn cannot(verb: &str, path: &Path, cause: impl fmt::Display) -> Self {
        let message = format!("cannot {verb} {}: {cause}", path.display());
        Self { kind: ErrorKind::Failed, message, hint: None, path: path.into() }
    }

    pub(crate) fn hint(self, hint: impl Into<String>) -> Self {
        Self { hint: Some(hint.into()), ..self }
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)
    }
}

impl std::error::Error for Error {}

impl From<forkfs::Error> for Error {
    fn from(error: forkfs::Error) -> Self {
        let kind = match error {
            forkfs::Error::Usage(_) => ErrorKind::Usage,
            forkfs::Error::Unsupported(_) => ErrorKind::Unsupported,
            forkfs::Error::Store(_) => ErrorKind::Store,
            _ => ErrorKind::Failed,
        };
        let problem = error.problem();
        let hint = problem.and_then(|it| it.hint()).map(str::to_owned);
        let path = problem.and_then(|it| it.path()).map(Path::to_owned).unwrap_or_default();
        Self { kind, message: error.to_string(), hint, path }
    }
}

pub(crate) fn is(error: &io::Error, codes: &[Errno]) -> bool {
    Errno::from_io_error(error).is_some_and(|code| codes.contains(&code))
}

/// Turns a failure with one of `codes` into `None`.
pub(crate) fn unless<T>(
    codes: &[Errno],
    result: Result<T, impl Into<io::Error>>,
) -> io::Result<Option<T>> {
    match result.map_err(Into::into) {
        Err(error) if is(&error, codes) => Ok(None),
        other => other.map(Some),
    }
}

/// Logs what the engine said, and gives the errno for it.
pub(crate) fn errno_of(error: forkfs::Error) -> io::Error {
    let code = error.problem().and_then(|it| Errno::from_io_error(it.io_error()?));
    if code != Some(Errno::STALE) {
        tracing::warn!("{:?}", error.to_string());
    }
    code.unwrap_or(Errno::IO).into()
}
