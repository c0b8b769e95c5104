//! What a caller asks to be mounted, and how.

use std::path::PathBuf;

/// What to mount. Start from [`new`](Self::new) and set fields.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Settings {
    /// The directory that has the files.
    pub lower: PathBuf,
    /// Where they are shown.
    pub point: PathBuf,
    /// Use this store, and not the nearest.
    pub store: Option<PathBuf>,
    /// With `false` nothing is flushed: safe against a killed process, not against a power cut.
    pub sync: bool,
    /// List each `name#N` in its directory.
    pub show_versions: bool,
    /// What passes calls on to the lower directory.
    pub backend: Backend,
}

/// The ways to serve a mount.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Backend {
    /// The module if it is loaded, the caller may mount, and it takes the lower directory. Otherwise FUSE.
    #[default]
    Auto,
    /// This process, through `/dev/fuse`.
    Fuse,
    /// The forkfs module, which calls this process only where a version or a placeholder is at stake.
    Kernel,
}

impl Settings {
    /// The defaults: durable, and versions are not listed.
    pub fn new(lower: impl Into<PathBuf>, point: impl Into<PathBuf>) -> Self {
        Self {
            lower: lower.into(),
            point: point.into(),
            store: None,
            sync: true,
            show_versions: false,
            backend: Backend::Auto,
        }
    }
}
