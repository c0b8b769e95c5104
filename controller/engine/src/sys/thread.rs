//! Threads that can open and lease users' files without disturbing the program around them.
//!
//! Closing any descriptor of a file drops the POSIX locks that its *descriptor table* holds on that
//! file. A worker therefore leaves the process's table. That also keeps its descriptors out of
//! children that other threads fork, where they would make a file look busy.
//!
//! A preloaded library, such as a heap profiler, runs on workers too, and goes on writing to the
//! descriptors that it opened at the start. No user's file may get one of their numbers.

use std::io;
use std::marker::PhantomData;
use std::os::fd::{IntoRawFd, RawFd};
use std::sync::LazyLock;

use nix::sys::signal::SigSet;
use rustix::fs::{Mode, OFlags};

/// The first descriptor that is not a standard stream.
const FIRST: RawFd = 3;

/// Libraries that start before the program have their descriptors below this.
const EARLY: RawFd = 32;

/// It reads the environment as it was at the start, since some libraries unset the variable.
static PRELOADED: LazyLock<bool> = LazyLock::new(|| {
    let names_one = |it: &[u8]| it.strip_prefix(b"LD_PRELOAD=").is_some_and(|it| !it.is_empty());
    std::fs::read("/proc/self/environ").is_ok_and(|all| all.split(|&it| it == 0).any(names_one))
});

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
        let kept = if *PRELOADED { EARLY } else { FIRST };
        // SAFETY: the descriptors are closed in a private copy of the table, so their owners on
        // other threads keep them, and nothing on this thread refers to one.
        let isolated = unsafe {
            libc::syscall(libc::SYS_close_range, kept, u32::MAX, libc::CLOSE_RANGE_UNSHARE) == 0
                || libc::unshare(libc::CLONE_FILES) == 0
        };
        if isolated && *PRELOADED {
            // SAFETY: the table is private now, and this thread has opened nothing in it.
            unsafe { reserve_early_numbers()? };
        }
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

/// Leaves pipes, sockets and devices as they are. The other early numbers get a descriptor that takes
/// no read or write, since the copy of a file's would keep that file open and locked.
///
/// # Safety
///
/// The thread's table must be its own, and nothing in Rust may refer to a descriptor in it.
unsafe fn reserve_early_numbers() -> io::Result<()> {
    let inert = rustix::fs::open("/", OFlags::PATH | OFlags::CLOEXEC, Mode::empty())?.into_raw_fd();
    for number in (FIRST..EARLY).filter(|&number| number != inert) {
        // SAFETY: `stat` is plain integers, and `fstat` writes only to it. By this function's
        // contract, the descriptor that `dup3` closes has no owner.
        unsafe {
            let mut stat: libc::stat = std::mem::zeroed();
            let stays = libc::fstat(number, &mut stat) == 0
                && !matches!(stat.st_mode & libc::S_IFMT, libc::S_IFREG | libc::S_IFDIR);
            if !stays && libc::dup3(inert, number, libc::O_CLOEXEC) < 0 {
                return Err(io::Error::last_os_error());
            }
        }
    }
    Ok(())
}
