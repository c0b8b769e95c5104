//! A filesystem that passes everything to a lower directory, keeps a version of whatever is
//! overwritten or deleted, and can fill its tree on demand from a [`Provider`].
//!
//! ```no_run
//! use forkfs_mount::{Mount, Settings};
//!
//! # fn main() -> Result<(), forkfs_mount::Error> {
//! let mount = Mount::prepare(Settings::new("project", "view"))?;
//! let running = mount.start()?;
//! // Until `forkfs unmount view`.
//! running.wait()
//! # }
//! ```
//!
//! What went wrong with a single path is logged through `tracing`, since its caller gets only an errno.

#![warn(missing_docs)]

mod error;
mod fuse;
mod git_provider;
mod hooks;
mod kernel;
mod lower;
mod projection;
mod provider;
mod settings;
mod spelling;
mod start;
mod sys;
mod turns;
mod unmount;

pub use error::{Error, ErrorKind};
pub use provider::{Change, Entry, Event, Item, Provider};
pub use settings::{Backend, Settings};
pub use start::{Mount, Running, Stopper};
pub use unmount::unmount;

/// On a directory of a mount: reads its version limit into an `int`.
pub const FIGETMAXVERSIONS: u32 = rustix::ioctl::opcode::read::<i32>(0xf0, 1) as _;
/// Sets that limit from an `int`. It takes the right to write to the directory.
pub const FISETMAXVERSIONS: u32 = rustix::ioctl::opcode::write::<i32>(0xf0, 2) as _;
