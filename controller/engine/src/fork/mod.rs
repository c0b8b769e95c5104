//! Forks of files: making, finding, reading and dropping them.

pub mod ancestor;
mod copy;
pub mod create;
pub mod discard;
pub mod edit;
pub mod orphan;
pub mod reset;
pub mod select;
pub mod status;
pub mod tree;

use std::path::PathBuf;
use std::time::{Duration, SystemTime};

use crate::store::layout::Layout;
use crate::store::record::{ForkRecord, Method};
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
    /// The fork that it was made from, and commits into.
    pub parent: Option<String>,
    /// When it last started from its base.
    pub created: SystemTime,
    /// Whether it is the fork of a directory.
    pub tree: bool,
    /// Whether it is a template.
    pub template: bool,
}

impl Fork {
    pub(crate) fn of(layout: &Layout, record: &ForkRecord) -> Self {
        Self {
            name: record.name.clone(),
            base: layout.path(&record.base),
            path: layout.path(&record.file),
            method: record.origin.method,
            parent: record.parent.clone(),
            tree: record.is_tree(),
            template: record.template,
            created: system_time(record.pack.time()),
        }
    }
}

/// Times outside the years 1970 to 9999, which few formats can show, become the nearest inside.
pub(crate) fn system_time(time: Nanos) -> SystemTime {
    const LAST_SECOND: Nanos = 253_402_300_799;
    let time = time.clamp(0, LAST_SECOND * NANOS);
    SystemTime::UNIX_EPOCH + Duration::new((time / NANOS) as u64, (time % NANOS) as u32)
}
