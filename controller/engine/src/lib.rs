//! Fork files, work on the forks with ordinary tools, then commit or discard them. A commit is all
//! or nothing, even when the power fails, and it never destroys anyone's write.
//!
//! ```
//! use forkfs::{CommitMode, Error, ForkRegistry};
//!
//! # fn main() -> Result<(), Error> {
//! # let project = tempfile::tempdir()?;
//! # std::env::set_current_dir(&project)?;
//! # std::fs::write("nginx.conf", "workers 1;\n")?;
//! let mut registry = ForkRegistry::init(".")?;
//! registry.set_commit_mode(CommitMode::Agent);
//!
//! let draft = registry.fork("nginx.conf", "draft")?;
//! std::fs::write(draft, "workers 4;\n")?;
//!
//! match registry.commit("nginx.conf", "draft") {
//!     Err(Error::Busy) => registry.discard("nginx.conf", "draft")?,
//!     other => other?,
//! }
//! # assert_eq!(std::fs::read_to_string("nginx.conf")?, "workers 4;\n");
//! # Ok(())
//! # }
//! ```
//!
//! The library is synchronous. It does not print, change signal handling, or drop a POSIX lock that
//! its caller holds, and no thread of it runs between calls.

#![warn(missing_docs)]

#[doc(hidden)]
pub mod adapter;
mod commit;
mod config;
mod database;
mod diff;
mod doctor;
mod error;
mod fault;
mod file;
mod fork;
mod git;
mod globs;
mod history;
mod holder;
mod holders;
mod key;
mod notice;
mod open;
mod path_lock;
mod recorder;
mod registry;
mod store;
mod sys;
mod upkeep;
mod volume;

pub use commit::{CommitOptions, CommitReport};
pub use config::{CommitMode, Config, GitConfig, parse_duration};
pub use diff::{DiffStatus, FileDiff};
pub use doctor::{Diagnosis, Feature};
pub use error::{Busy, BusyReason, Conflict, ConflictReason, Error, Problem, Result};
pub use fault::crash_points;
pub use file::mark::FileState;
pub use fork::Fork;
pub use fork::create::ForkOptions;
pub use fork::select::{Bases, MAX_PATHS, check_name};
pub use fork::status::{Changes, ForkStatus};
pub use history::log::Commit;
pub use history::purge::Purge;
pub use history::versions::Version;
pub use holder::{Holder, HolderAccess};
pub use notice::{Notice, NoticeKind, Observer, Phase};
pub use open::{Options, holders};
pub use path_lock::PathLock;
pub use registry::{DiscardOptions, ForkRegistry, ResetOptions};
pub use store::placeholder::states;
pub use store::record::{CommitKind, Method};
pub use upkeep::check::{Finding, FindingKind};
pub use upkeep::collect::Collected;
pub use upkeep::recover::Recovery;
pub use upkeep::storage::Storage;
pub use volume::{Volume, VolumeChange, VolumeOptions, VolumeState, Volumes};

/// What `forkfs-mount` and the command share with the engine. It is not for other programs.
#[doc(hidden)]
pub mod mount {
    pub use crate::file::mark::{MARK, Mark};
    pub use crate::recorder::{Fate, Kept, Moving, Numbered, Outlook, VersionRecorder};
    pub use crate::store::layout::{STORE_NAME, STORE_XATTR};
    pub use crate::store::mounted::{
        ASK_FILL, ASK_LOWER, ASK_REFRESH, ASK_SETTLE, DEVICE, Mounted, PROGRAM, SUBTYPE,
        lower_path, mount_points_in,
    };
    pub use crate::sys::filesystem::Filesystem;
    pub use crate::sys::rights::{is_beyond_others, others_can_write};
}

/// Compiles the manual's example. Packaging moves that page into the crate.
#[cfg(doctest)]
#[doc = include_str!(concat!("../", env!("CARGO_PKG_README")))]
struct Manual;
