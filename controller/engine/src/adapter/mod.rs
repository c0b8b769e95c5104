//! What `forkfs-mcp` and the git adapter need of the engine. It is not for other programs.

mod database;
mod edits;
mod push;
mod records;
mod tables;

pub use self::database::copy_database;
pub use self::edits::{Edited, edits, has_git_work};
pub use self::push::{Change, Expected, push};
pub use self::records::{Placed, changed_by, check_discard, forks, last_commit, reach, undoable};
pub use self::tables::{config_files, git_table, git_table_of};
use crate::error::Result;
use crate::globs;

/// Globs as `--exclude` reads them.
pub struct Globs(globs::Globs);

impl Globs {
    /// Fails with the first that is not a glob.
    pub fn new(globs: &[String]) -> Result<Self> {
        globs::Globs::new(globs).map(Self)
    }

    /// Whether they match this relative path itself: `None` if none does, and false if a negation decides.
    pub fn verdict(&self, path: &[u8], is_dir: bool) -> Option<bool> {
        self.0.verdict(path, is_dir)
    }

    /// The positions of all that match it.
    pub fn matching(&self, path: &[u8], is_dir: bool) -> impl Iterator<Item = usize> {
        self.0.matching(path, is_dir)
    }
}
