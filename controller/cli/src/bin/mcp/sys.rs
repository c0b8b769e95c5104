//! All of the server's `unsafe` code.

#![allow(unsafe_code)]

use std::os::unix::process::CommandExt;
use std::process::Command;

use nix::errno::Errno;
use nix::sys::prctl::set_pdeathsig;
use nix::sys::signal::Signal;
use nix::unistd::{getpid, getppid};

/// The child gets SIGTERM when the thread that starts it ends, however that comes about.
pub fn end_with_caller(command: &mut Command) {
    let parent = getpid();
    let watch = move || {
        set_pdeathsig(Signal::SIGTERM)?;
        if getppid() == parent { Ok(()) } else { Err(Errno::ESRCH.into()) }
    };
    // SAFETY: the closure makes plain system calls, and neither allocates nor takes a lock.
    unsafe { command.pre_exec(watch) };
}
