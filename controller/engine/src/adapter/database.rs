//! A SQLite database as it is at one instant.

use std::path::Path;

use crate::error::{Error, Problem, Result};
use crate::file::content;
use crate::fork::tree::sqlite;
use crate::registry::ForkRegistry;

/// Copies a database and its logs to a new name in the store, under a reader's locks. Opening the
/// database itself would leave files beside it. Neither path may have a symlink in it.
pub fn copy_database(registry: &ForkRegistry, from: &Path, to: &Path) -> Result<()> {
    let store = registry.ready()?;
    let (source, copy) = (store.layout.key(from), store.layout.key(to));
    store.on_worker(|worker| {
        let _still = sqlite::hold_still(worker, &source)?.ok_or_else(|| {
            Error::Unsupported(Problem::about(from, "is kept locked by its writer"))
        })?;
        for suffix in ["", "-wal", "-journal"] {
            let key = source.with_suffix(suffix);
            if let Some(open) = worker.open(&key)? {
                let file = worker.create(&copy.with_suffix(suffix))?;
                content::duplicate(&open.file, &open.stat, &file, true)
                    .map_err(worker.cannot("copy", &key))?;
            }
        }
        Ok(())
    })
}
