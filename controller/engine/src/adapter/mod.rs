//! What `forkfs-mcp` and the git adapter need of the engine. It is not for other programs.

mod database;
mod edits;
mod push;
mod records;

use std::path::{Path, PathBuf};

pub use self::database::copy_database;
pub use self::edits::{Edited, edits};
pub use self::push::{Change, Expected, push};
pub use self::records::{Placed, changed_by, check_discard, forks, last_commit, reach, undoable};
use crate::config::{Config, GitConfig};
use crate::error::Result;
use crate::fork::tree::{Relative, globs};

/// The `[git]` table as the config files have it now, and not when the store was opened.
pub fn git_config(store: &Path) -> Result<GitConfig> {
    Config::load(store).map(|config| config.git)
}

/// The files that [`git_config`] would read.
pub fn config_files(store: &Path) -> Vec<PathBuf> {
    let (users, stores) = Config::files(store);
    users.into_iter().chain([stores]).collect()
}

/// Whether a store's own config names private paths or databases. One that is closed to the caller does not.
pub fn keeps_back(store: &Path) -> Result<bool> {
    let (_, file) = Config::files(store);
    let git = if file.is_file() { Config::git_in(&file)? } else { GitConfig::default() };
    Ok(!git.private.is_empty() || !git.databases.is_empty())
}

/// Globs as `--exclude` reads them.
pub struct Globs(globs::Globs);

impl Globs {
    /// Fails with the first that is not a glob.
    pub fn new(globs: &[String]) -> Result<Self> {
        globs::Globs::new(globs).map(Self)
    }

    /// Whether one matches this relative path itself, whatever the directories above it.
    pub fn matches(&self, path: &[u8]) -> bool {
        !self.0.is_empty() && self.0.matches(&Relative::new(path), true)
    }
}
