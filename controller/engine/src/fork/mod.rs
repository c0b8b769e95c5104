//! Forks of files: making, finding, reading and dropping them.

pub mod ancestor;
pub mod between_commits;
pub mod copy;
pub mod create;
pub mod discard;
pub mod edit;
pub mod frozen;
pub mod lazy;
pub mod method;
pub mod orphan;
pub mod replace;
mod request;
pub mod reset;
pub mod select;
pub mod snapshot;
pub mod status;
pub mod tree;

use std::path::PathBuf;
use std::time::{Duration, SystemTime};

use crate::store::layout::{Layout, OperationId};
use crate::store::record::{ForkRecord, Method};
use crate::store::resolver::PathResolver;
use crate::sys::stat::{NANOS, Nanos};

/// A named, private twin of a base.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Fork {
    /// Its name, which no other fork of the same base has.
    pub name: String,
    /// The absolute path of its base.
    pub base: PathBuf,
    /// The absolute path to work at.
    pub path: PathBuf,
    /// How it was made.
    pub method: Method,
    /// For a tree: why it has that method, as a clause that can follow "because".
    pub why: Option<String>,
    /// The fork that it was made from, and commits into.
    pub parent: Option<String>,
    /// When it last started from its base.
    pub created: SystemTime,
    /// Whether it is the fork of a directory.
    pub tree: bool,
    /// Whether it is a template.
    pub template: bool,
    /// For a lazy fork that its maker is to mount: the overlay's directory, then its layers.
    #[doc(hidden)]
    pub unmounted: Option<Vec<PathBuf>>,
}

impl Fork {
    pub(crate) fn of(layout: &Layout, record: &ForkRecord) -> Self {
        Self {
            name: record.name.clone(),
            base: layout.path(&record.base),
            path: layout.path(&record.file),
            method: record.origin.method,
            why: record.why.clone(),
            unmounted: unmounted(layout, record),
            parent: record.parent.clone(),
            tree: record.is_tree(),
            template: record.template,
            created: system_time(record.pack.time()),
        }
    }
}

fn unmounted(layout: &Layout, record: &ForkRecord) -> Option<Vec<PathBuf>> {
    let (backing, overlay) = (record.backing.as_ref()?, record.overlay().filter(|it| !it.trusted)?);
    let dirs =
        [overlay.dir.clone()].into_iter().chain(backing.frozen.all().map(OperationId::layer_tree));
    let is_mounted =
        overlay.is_mounted_at(&PathResolver::new(layout), &record.file).unwrap_or(false);
    (!is_mounted).then(|| dirs.map(|dir| layout.path(&dir)).collect())
}

/// Times outside the years 1970 to 9999, which few formats can show, become the nearest inside.
pub(crate) fn system_time(time: Nanos) -> SystemTime {
    const LAST_SECOND: Nanos = 253_402_300_799;
    let time = time.clamp(0, LAST_SECOND * NANOS);
    SystemTime::UNIX_EPOCH + Duration::new((time / NANOS) as u64, (time % NANOS) as u32)
}
