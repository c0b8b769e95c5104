//! Why the service can't start.

use std::fmt;
use std::path::Path;

#[derive(Debug)]
pub struct Error {
    pub message: String,
    /// The way out.
    pub hint: &'static str,
}

impl Error {
    pub(crate) fn cannot(
        verb: &str,
        path: &Path,
        cause: impl fmt::Display,
        hint: &'static str,
    ) -> Self {
        Self { message: format!("cannot {verb} {}: {cause}", path.display()), hint }
    }
}

impl fmt::Display for Error {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{}; {}", self.message, self.hint)
    }
}

impl std::error::Error for Error {}
