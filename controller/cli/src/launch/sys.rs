//! All of the command's `unsafe` code.

#![allow(unsafe_code)]

use std::io;
use std::os::fd::RawFd;
use std::os::unix::process::CommandExt;
use std::process::Command;

use nix::errno::Errno;
use nix::libc;
use nix::sys::signal::{SigHandler, SigSet, Signal, signal};
use nix::unistd::Pid;

/// A child inherits the mask, and few programs think to clear it.
pub fn unblock_signals(command: &mut Command) -> &mut Command {
    let none = SigSet::empty();
    // SAFETY: the closure makes one async-signal-safe call, and does not allocate.
    unsafe { command.pre_exec(move || Ok(none.thread_set_mask()?)) }
}

/// Starts the child in a session of its own, nicer by `niceness`, without `descriptors`.
pub fn detach(command: &mut Command, descriptors: Vec<RawFd>, niceness: i32) -> &mut Command {
    let leave = move || {
        nix::unistd::setsid()?;
        // SAFETY: both calls take integers only. `nice` fails only for a negative step, and `fcntl`
        // only for a descriptor that is closed already.
        unsafe {
            libc::nice(niceness);
            for &descriptor in &descriptors {
                libc::fcntl(descriptor, libc::F_SETFD, libc::FD_CLOEXEC);
            }
        }
        Ok(())
    };
    // SAFETY: the closure makes plain system calls, and neither allocates nor takes a lock.
    unsafe { command.pre_exec(leave) }
}

/// With SIGCHLD ignored, which is inherited, the kernel would throw children's statuses away.
pub fn keep_child_statuses() {
    // SAFETY: the default action runs no code of this process.
    unsafe { signal(Signal::SIGCHLD, SigHandler::SigDfl) }.expect("SIGCHLD takes any action");
}

pub fn is_ignored(signal: Signal) -> bool {
    // SAFETY: zeros are a valid `sigaction`. With no new action, the call only fills in the old one.
    unsafe {
        let mut action: libc::sigaction = std::mem::zeroed();
        libc::sigaction(signal as i32, std::ptr::null(), &raw mut action) == 0
            && action.sa_sigaction == libc::SIG_IGN
    }
}

/// A child that has ended, if any has, and its raw status: `nix` loses that of a real-time signal.
pub fn reap() -> io::Result<Option<(Pid, i32)>> {
    let mut status = 0;
    // SAFETY: the kernel writes one integer to `status`, which outlives the call.
    match Errno::result(unsafe { libc::waitpid(-1, &raw mut status, libc::WNOHANG) }) {
        Ok(0) | Err(Errno::ECHILD) => Ok(None),
        reaped => Ok(Some((Pid::from_raw(reaped?), status))),
    }
}

/// Once glibc has freed a large block, it takes later ones from its heaps, and keeps their pages. A
/// commit's phases would then add up. Setting the threshold, to its default, switches that off.
pub fn return_large_blocks() {
    // SAFETY: the call takes integers only, and no other thread has started.
    #[cfg(target_env = "gnu")]
    unsafe {
        libc::mallopt(libc::M_MMAP_THRESHOLD, 128 << 10)
    };
}
