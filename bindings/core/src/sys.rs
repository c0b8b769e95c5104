//! The crate's one unsafe call.

#![allow(unsafe_code)]

use std::sync::OnceLock;

use nix::errno::Errno;
use nix::libc::pthread_atfork;

use crate::pool::{after_fork_in_child, after_fork_in_parent, before_fork};

/// Makes the library usable in a child of `fork(2)`. Call it before the first request.
///
/// Node does without: it forks only to run a program, and that must not wait for a commit.
pub fn survive_fork() -> std::io::Result<()> {
    static STATUS: OnceLock<i32> = OnceLock::new();
    // SAFETY: the handlers take no arguments, and the C library forgets them if this one is unloaded.
    let status = STATUS.get_or_init(|| unsafe {
        pthread_atfork(Some(before_fork), Some(after_fork_in_parent), Some(after_fork_in_child))
    });
    if *status == 0 { Ok(()) } else { Err(Errno::from_raw(*status).into()) }
}
