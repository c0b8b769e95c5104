//! System calls that have no safe wrapper.

#![allow(unsafe_code)]

use std::ffi::c_void;
use std::fs::File;
use std::os::fd::{AsFd, AsRawFd};

use rustix::mm::{MapFlags, ProtFlags, mmap, munmap};
use rustix::process::Pid;

/// `None` in the child.
pub fn fork() -> Option<Pid> {
    // SAFETY: the other threads are the harness's and waiting tests, which hold no lock that the
    // child needs. glibc keeps its allocator usable.
    let pid = unsafe { libc::fork() };
    assert!(pid >= 0);
    Pid::from_raw(pid)
}

pub fn exit_at_once() -> ! {
    // SAFETY: it ends the process.
    unsafe { libc::_exit(0) }
}

pub struct Mapping(*mut c_void);

impl Mapping {
    /// `None` if the file cannot be mapped.
    pub fn new(file: impl AsFd) -> Option<Mapping> {
        let anywhere = std::ptr::null_mut();
        // SAFETY: the kernel picks a free address, which nothing then reads or writes.
        unsafe { mmap(anywhere, 1, ProtFlags::READ, MapFlags::SHARED, file, 0) }.ok().map(Mapping)
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        // SAFETY: this is the whole mapping, and nothing refers to it.
        unsafe { munmap(self.0, 1) }.unwrap();
    }
}

/// Takes a write lease, which lasts until the file is closed. False if the file is open elsewhere.
pub fn lease(file: &File) -> bool {
    // SAFETY: neither call takes a pointer.
    unsafe {
        libc::signal(libc::SIGIO, libc::SIG_IGN);
        libc::fcntl(file.as_raw_fd(), libc::F_SETLEASE, libc::F_WRLCK) == 0
    }
}

/// Whether an opener is waiting for the lease.
pub fn is_lease_wanted(file: &File) -> bool {
    // SAFETY: the call takes no pointer.
    unsafe { libc::fcntl(file.as_raw_fd(), libc::F_GETLEASE) != libc::F_WRLCK }
}

/// Holds for this thread, and those that it starts.
pub fn stay_on_one_processor() {
    let mut first = rustix::thread::CpuSet::new();
    first.set(0);
    rustix::thread::sched_setaffinity(None, &first).unwrap();
}

/// Runs `work` ahead of every ordinary thread.
pub fn urgently<T>(work: impl FnOnce() -> T) -> T {
    let schedule = |policy, sched_priority| {
        // SAFETY: the call only reads its parameter.
        let result =
            unsafe { libc::sched_setscheduler(0, policy, &libc::sched_param { sched_priority }) };
        assert_eq!(result, 0);
    };
    schedule(libc::SCHED_FIFO, 1);
    let outcome = work();
    schedule(libc::SCHED_OTHER, 0);
    outcome
}

/// Makes a subvolume. False if the filesystem is not btrfs.
pub fn make_subvolume(parent: &File, name: &str) -> bool {
    const BTRFS_IOC_SUBVOL_CREATE: libc::Ioctl = 0x5000_940e;
    let mut arguments = [0_u8; 4096];
    arguments[8..][..name.len()].copy_from_slice(name.as_bytes());
    // SAFETY: the request reads 4096 bytes: a descriptor that it ignores, and a name.
    unsafe { libc::ioctl(parent.as_raw_fd(), BTRFS_IOC_SUBVOL_CREATE, arguments.as_ptr()) == 0 }
}
