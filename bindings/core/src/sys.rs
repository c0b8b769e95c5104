//! The crate's one unsafe call.

#![allow(unsafe_code)]

use std::sync::atomic::{AtomicBool, Ordering};

use nix::libc::pthread_atfork;

use crate::pool::{after_fork_in_child, after_fork_in_parent, before_fork};

/// Makes the library usable in a child of `fork(2)`. Call it before the first request.
///
/// Node does without: it forks only to run a program, and that must not wait for a commit.
pub fn survive_fork() -> std::io::Result<()> {
    // Not a `Once`: a child that was forked while it ran would wait for it for ever. So two threads
    // may both register the handlers, which allow for that.
    static REGISTERED: AtomicBool = AtomicBool::new(false);
    if REGISTERED.load(Ordering::Acquire) {
        return Ok(());
    }
    // SAFETY: the handlers take no arguments, and the C library forgets them if this one is unloaded.
    let status = unsafe {
        pthread_atfork(Some(before_fork), Some(after_fork_in_parent), Some(after_fork_in_child))
    };
    REGISTERED.fetch_or(status == 0, Ordering::Release);
    if status == 0 { Ok(()) } else { Err(std::io::Error::from_raw_os_error(status)) }
}
