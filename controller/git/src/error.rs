//! Why a fetch or a push failed, in words for whoever ran git.

use std::fmt::Display;
use std::io;
use std::path::Path;

use forkfs::ForkRegistry;

pub type Result<T, E = Error> = std::result::Result<T, E>;

/// How many of the paths in a push's way are named.
const MOST_NAMED: usize = 10;

#[derive(Clone, Debug)]
pub struct Error {
    pub message: String,
    pub hint: String,
}

impl Error {
    pub fn new(message: impl Display, hint: impl Display) -> Self {
        Self { message: printable(&message.to_string()), hint: printable(&hint.to_string()) }
    }

    /// A branch is no longer what the pusher took it for.
    pub(crate) fn overtaken() -> Self {
        let message = "conflict: its directory has changed in the meantime; fetch first";
        Self::new(message, "fetch, merge or rebase, and push again")
    }

    /// Names the paths behind a refusal, which the registry's next call would lose.
    pub(crate) fn of_engine(error: forkfs::Error, registry: &ForkRegistry) -> Self {
        let say = |path: &Path, reason: &dyn Display| format!("{} {reason}", path.display());
        let (kind, mut reasons, hint): (_, Vec<_>, _) = match &error {
            forkfs::Error::Busy => (
                "busy",
                registry.busy().iter().map(|it| say(&it.path, &it.reason)).collect(),
                "try again when it is free; `forkfs holders PATH` says who has it",
            ),
            forkfs::Error::Conflict(conflicts) => (
                "conflict",
                conflicts.iter().map(|it| say(&it.path, &it.reason)).collect(),
                "fetch and merge; if what is in the way is ignored or private, move that by hand",
            ),
            _ => return error.into(),
        };
        if let Some(more) = reasons.len().checked_sub(MOST_NAMED).filter(|&more| more > 0) {
            reasons.splice(MOST_NAMED.., [format!("and {more} more")]);
        }
        Self::new(format!("{kind}: {}", reasons.join("; ")), hint)
    }
}

impl From<forkfs::Error> for Error {
    fn from(error: forkfs::Error) -> Self {
        Self::new(&error, error.problem().and_then(|it| it.hint()).unwrap_or("try again"))
    }
}

/// Names the action and the path of a failed system call.
pub trait Context<T> {
    fn cannot(self, verb: &str, path: &Path) -> Result<T>;
    /// For what is read from git, or written to it.
    fn with_client(self) -> Result<T>;
}

impl<T, E: Into<io::Error>> Context<T> for Result<T, E> {
    fn cannot(self, verb: &str, path: &Path) -> Result<T> {
        self.map_err(|cause| {
            let cause = forkfs::Error::from(cause.into());
            let hint = cause.problem().and_then(|it| it.hint()).unwrap_or("check that path");
            Error::new(format!("cannot {verb} {}: {cause}", path.display()), hint)
        })
    }

    fn with_client(self) -> Result<T> {
        self.map_err(|cause| {
            let hint = "if git gives no reason of its own, try again";
            match cause.into() {
                cause if cause.kind() == io::ErrorKind::UnexpectedEof => {
                    Error::new("git broke the exchange off", hint)
                }
                cause => Error::new(format!("the exchange with git broke off: {cause}"), hint),
            }
        })
    }
}

/// `None` if there is no such file.
pub fn if_present<T>(outcome: Result<T, impl Into<io::Error>>) -> io::Result<Option<T>> {
    use io::ErrorKind::{NotADirectory, NotFound};
    match outcome.map_err(Into::into) {
        Err(cause) if matches!(cause.kind(), NotFound | NotADirectory) => Ok(None),
        outcome => outcome.map(Some),
    }
}

/// One line, with nothing that a terminal would act on.
pub fn printable(text: &str) -> String {
    let is_unsafe = |it: char| {
        it.is_control() || matches!(it, '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
    };
    let mut line = String::new();
    for character in text.chars().take(4000) {
        if is_unsafe(character) {
            line.extend(character.escape_default())
        } else {
            line.push(character)
        }
    }
    line
}
