//! What the C, Python and Node bindings share, so that they behave alike.
//!
//! A binding turns its arguments into a [`Request`] and [`run`]s it. The [`Reply`] is the document
//! that `forkfs --json` prints. No caller keeps a registry: the store is found from the paths of each
//! call, and a pool keeps it open for the next.

#![warn(missing_docs)]

mod bytes;
mod failure;
mod json;
mod perform;
mod pool;
mod reply;
mod request;
mod sys;

use std::panic::{self, AssertUnwindSafe};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

pub use bytes::Bytes;
pub use failure::Failure;
pub use nix::errno::Errno;
pub use reply::{Answer, Reply};
pub use request::{Call, Request};
pub use sys::survive_fork;

/// Ends a call's wait for files in use, from another thread.
#[derive(Clone, Debug, Default)]
pub struct Cancel(Arc<AtomicBool>);

impl Cancel {
    /// The call then fails with `ECANCELED` and changes nothing, unless it is past waiting.
    pub fn set(&self) {
        self.0.store(true, Ordering::Relaxed);
    }

    fn is_set(&self) -> bool {
        self.0.load(Ordering::Relaxed)
    }
}

/// Carries out a request on the calling thread. It never panics.
pub fn run(request: &Request, cancel: &Cancel) -> Reply {
    let mut notices = Vec::new();
    let outcome = contained(|| perform::perform(request, cancel, &mut notices));
    Reply { outcome, notices }
}

/// [`run`], from JSON to JSON.
pub fn run_json(request: &str, cancel: &Cancel) -> String {
    let reply = match serde_json::from_str(request) {
        Ok(request) => run(&request, cancel),
        Err(cause) => Failure::usage(format!("the arguments are malformed: {cause}")).into(),
    };
    contained(|| Ok(reply.json())).unwrap_or_else(|failure| Reply::from(failure).json())
}

/// Turns a panic into a failure.
pub fn contained<T>(work: impl FnOnce() -> Result<T, Failure>) -> Result<T, Failure> {
    // A registry that was in use is dropped, and the next call recovers as after a crash.
    panic::catch_unwind(AssertUnwindSafe(work)).unwrap_or_else(|panic| Err(Failure::bug(&*panic)))
}
