//! Threads that can open and lease users' files without disturbing the program around them.
//!
//! Closing any descriptor of a file drops the POSIX locks that its *descriptor table* holds on that
//! file. A worker therefore leaves the process's table. That also keeps its descriptors out of
//! children that other threads fork, where they would make a file look busy.

use std::io;
use std::marker::PhantomData;

use nix::sys::signal::SigSet;

/// Proof that the current thread blocks all signals, as it must to take a lease.
#[derive(Debug)]
pub struct PrivateThread {
    id: libc::pid_t,
    isolated: bool,
    _thread_bound: PhantomData<*const ()>,
}

impl PrivateThread {
    /// Turns the current thread into a worker, for good. It must be a new thread that has been
    /// given no descriptor: [`super::fd::Fd`] can't be sent to it.
    pub fn enter() -> io::Result<Self> {
        SigSet::all().thread_block()?;
        // SAFETY: the descriptors are closed in a private copy of the table, so their owners on
        // other threads keep them, and nothing on this thread refers to one.
        let isolated = unsafe {
            libc::syscall(libc::SYS_close_range, 3, u32::MAX, libc::CLOSE_RANGE_UNSHARE) == 0
                || libc::unshare(libc::CLONE_FILES) == 0
        };
        let id = rustix::thread::gettid().as_raw_nonzero().get();
        Ok(Self { id, isolated, _thread_bound: PhantomData })
    }

    /// False where the kernel or a sandbox refuses a private descriptor table.
    pub fn is_isolated(&self) -> bool {
        self.isolated
    }

    pub(super) fn thread_id(&self) -> libc::pid_t {
        self.id
    }
}
