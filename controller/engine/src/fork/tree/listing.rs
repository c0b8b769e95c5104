//! What a fork has now, where it may differ from its manifest.

use super::TreePath;
use super::manifest::Scope;
use super::walk::walk;
use crate::error::{Error, Problem, Result};
use crate::key::Key;
use crate::store::Store;
use crate::sys::stat::Stat;

#[derive(Default)]
pub struct Listing {
    /// Outside it the fork is as it was made.
    pub scope: Scope,
    /// All that the fork has in the scope, the root included.
    pub entries: Vec<(TreePath, Stat)>,
    /// Something may have been written in a git directory.
    pub git_touched: bool,
    /// It may have files that the fork deleted.
    pub guessed: bool,
}

impl Listing {
    /// By a walk of the whole fork.
    pub fn of(store: &Store, root: &Key, enter: impl Fn(&TreePath) -> bool) -> Result<Self> {
        let Some(stat) = store.resolver().stat_dir(root)? else {
            let problem = Problem::about(
                &store.layout.path(root),
                "is missing, and a fork can't delete its base whole",
            );
            return Err(Error::Unsupported(problem.with_hint("reset or discard the fork")));
        };
        let mut entries = walk(store, root, |_| true, enter)?;
        entries.push((TreePath::new(""), stat));
        Ok(Self { scope: Scope::whole(), entries, git_touched: true, guessed: false })
    }
}
