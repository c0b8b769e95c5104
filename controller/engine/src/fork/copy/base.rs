//! Which bases a store may serve.

use crate::error::{Context, Error, Problem, Result};
use crate::key::Key;
use crate::store::Store;
use crate::store::create::refuse_filesystem;
use crate::store::resolver::PathResolver;
use crate::sys::filesystem::Filesystem;
use crate::sys::stat::Stat;

impl PathResolver<'_> {
    /// Refuses a base that no commit is safe on, or that the store would hold in the clear. `store` is
    /// the store's directory.
    pub fn check_base(&self, key: &Key, base: &Stat, store: &Stat) -> Result<()> {
        let mut is_exposed = base.encrypted && !store.encrypted;
        if base.device != store.device {
            let path = self.path(key);
            refuse_filesystem(&path)?;
            is_exposed |= Filesystem::at(&path).cannot("look at", &path)?.encrypts();
        }
        let hint = "keep its store in the encrypted directory: --store DIR";
        if is_exposed { Err(self.exposed(key, hint)) } else { Ok(()) }
    }

    /// The error for what is encrypted, where the store is not.
    pub fn exposed(&self, key: &Key, hint: &str) -> Error {
        let store = self.layout.dir.display();
        let predicate = format!("is encrypted, and {store} would hold a copy of it in the clear");
        Error::Unsupported(Problem::about(&self.path(key), predicate).with_hint(hint))
    }
}

/// A commit of a tree would take each of its paths for missing.
pub fn refuse_other_spelling(store: &Store, tree: &Key) -> Result<()> {
    if store.on_worker(|worker| worker.is_spelled_as_listed(tree))? {
        return Ok(());
    }
    let problem =
        Problem::about(&store.layout.path(tree), "is spelled in another case on the disk");
    Err(Error::Usage(problem.with_hint("spell it as `ls` shows it")))
}
