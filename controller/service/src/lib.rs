//! The system service.
//!
//! | module | job |
//! |---|---|
//! | [`kernel`] | the BPF programs, and what they know |
//! | `client` | who is calling: credentials, namespaces, limits, and the stream of messages |
//! | `tracker` | watches, holders and gates, within the caller's rights |
//! | `operations` | workers, and the stores that they recover and collect |
//! | `session` | one connection, from request to reply |
//! | `start` | the config file, the socket, and the life of the process |
//!
//! One thread runs all sessions. It never touches a client's file, since a filesystem can hang: that
//! is done on a few threads for each user.

mod client;
mod config;
mod counters;
mod error;
pub mod kernel;
mod mounts;
mod operations;
mod session;
mod start;
mod sys;
mod tracker;

use std::sync::{Mutex, MutexGuard, PoisonError};

pub use self::config::Config;
pub use self::error::Error;
pub use self::start::run;

/// No table here is left half changed by a panic, and one session's should not end the others.
fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
