//! Noticing that a command took the caller's current directory away.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use forkfs::{Fork, ForkRegistry};

use crate::report::Note;

/// Where the caller is, which is where this process started.
pub struct Shell {
    directory: PathBuf,
    /// The same place in the base, if the directory is in a fork.
    twin: Option<PathBuf>,
}

impl Shell {
    pub fn here() -> Option<Self> {
        Some(Self { directory: std::env::current_dir().ok()?, twin: None })
    }

    /// Spares the usual commit, from the project itself, a second look-up of all its forks.
    pub fn may_be_in_a_fork(&self, registry: &ForkRegistry) -> bool {
        let store = registry.store_path();
        self.directory.starts_with(store)
            || !store.parent().is_some_and(|root| self.directory.starts_with(root))
    }

    pub fn locate(&mut self, forks: &[Fork]) {
        let twin =
            |fork: &Fork| Some(fork.base.join(self.directory.strip_prefix(&fork.path).ok()?));
        self.twin = forks.iter().filter(|fork| fork.tree).find_map(twin);
    }

    /// The notice, if the directory's path no longer leads to it.
    pub fn stranded(self) -> Option<Note> {
        let identity = |path: &Path| fs::metadata(path).map(|it| (it.dev(), it.ino()));
        let here = identity(Path::new(".")).ok();
        match identity(&self.directory) {
            Ok(found) if Some(found) == here => return None,
            Err(cause) if cause.kind() == std::io::ErrorKind::PermissionDenied => return None,
            _ => {}
        }
        let place = self.twin.as_ref().unwrap_or(&self.directory);
        let refuge: PathBuf = place.ancestors().find(|dir| dir.is_dir())?.components().collect();
        let message = format!(
            "your current directory is gone, and what is written there is lost: cd {}",
            refuge.display()
        );
        Some(Note::new("current_directory", &self.directory, message))
    }
}
