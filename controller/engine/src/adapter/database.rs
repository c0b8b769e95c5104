//! A SQLite database as it is at one instant.

use std::path::Path;

use crate::database;
use crate::error::Result;
use crate::registry::ForkRegistry;

/// Copies a database's content to a new file in the store. Opening the database itself would leave
/// files beside it. Neither path may have a symlink in it.
pub fn copy_database(registry: &ForkRegistry, from: &Path, to: &Path) -> Result<()> {
    let store = registry.ready()?;
    let (source, copy) = (store.layout.key(from), store.layout.key(to));
    store.on_worker(|worker| database::copy_content(worker, &source, &copy))
}
