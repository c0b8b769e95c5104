//! The `[git]` tables of config files. One that may be there and can't be read is an error, since it
//! may be all that keeps a path private.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use crate::config::{Config, GitConfig};
use crate::error::{Context, Error, Problem, Result};
use crate::sys::{ABSENT, process, unless};

/// The config files whose tables apply in a store: the user's, and then its own.
pub fn config_files(store: &Path) -> Vec<PathBuf> {
    let (users, stores) = Config::files(store);
    users.filter(|file| !is_in_strangers_home(file)).into_iter().chain([stores]).collect()
}

/// The table of a store's own config file.
pub fn git_table_of(store: &Path) -> Result<GitConfig> {
    git_table(&Config::files(store).1)
}

/// The table as the file has it now. It is empty if there is no such file.
pub fn git_table(file: &Path) -> Result<GitConfig> {
    if unless(ABSENT, fs::metadata(file)).cannot("read", file)?.is_some() {
        return Config::git_in(file);
    }
    let nearest = file.ancestors().find(|place| place.symlink_metadata().is_ok());
    match nearest.filter(|place| !place.exists()) {
        Some(link) => {
            let predicate = "is a symlink that leads nowhere, so the private paths are unknown";
            Err(Error::Config(Problem::about(link, predicate).with_hint("mend it, or delete it")))
        }
        None => Ok(GitConfig::default()),
    }
}

/// A process that changed user often keeps a `HOME` that is closed to it, and is not its own.
fn is_in_strangers_home(file: &Path) -> bool {
    let nearest = || file.ancestors().find_map(|place| place.symlink_metadata().ok());
    unless(ABSENT, file.symlink_metadata()).is_err()
        && nearest().is_some_and(|dir| dir.uid() != process::user_id())
}
