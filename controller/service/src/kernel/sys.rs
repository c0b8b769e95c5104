//! The few things that need `unsafe`.

#![allow(unsafe_code)]

use std::ffi::c_void;
use std::io;
use std::os::fd::{AsRawFd, BorrowedFd};

use aya::Pod;
use aya_obj::generated::{bpf_attr, bpf_cmd, bpf_prog_info};
use forkfs_proto::maps::{Counts, Description, Found, Gate, Mark};
use rustix::mm::{MapFlags, ProtFlags, mmap, munmap};

/// A shared layout, which may be copied to and from bytes.
#[derive(Clone, Copy)]
#[repr(transparent)]
pub struct Plain<T>(pub T);

macro_rules! plain {
    ($($layout:ty),*) => {$(
        // SAFETY: every shared layout is `repr(C)`, and made of integers without padding.
        unsafe impl Pod for Plain<$layout> {}
    )*};
}
plain!(Counts, Description, Found, Gate, Mark);

/// The layout at the start of `bytes`, and the rest.
pub fn split_plain<T>(bytes: &[u8]) -> Option<(T, &[u8])>
where
    Plain<T>: Pod,
{
    let (own, rest) = bytes.split_at_checked(size_of::<T>())?;
    // SAFETY: `own` is long enough, and any bytes are a value of a `Pod`.
    Some((unsafe { own.as_ptr().cast::<T>().read_unaligned() }, rest))
}

/// How often the kernel has skipped the program because it was running already.
pub fn recursion_misses(program: BorrowedFd) -> io::Result<u64> {
    // SAFETY: both are made of integers, and zero asks for none of the optional arrays.
    let (mut info, mut request): (bpf_prog_info, bpf_attr) = unsafe { std::mem::zeroed() };
    request.info.bpf_fd = program.as_raw_fd() as u32;
    request.info.info_len = size_of_val(&info) as u32;
    request.info.info = &raw mut info as u64;
    let command = bpf_cmd::BPF_OBJ_GET_INFO_BY_FD as libc::c_int;
    // SAFETY: the kernel writes only to `request` and `info`, within the lengths given.
    match unsafe { libc::syscall(libc::SYS_bpf, command, &raw mut request, size_of_val(&request)) }
    {
        0 => Ok(info.recursion_misses),
        _ => Err(io::Error::last_os_error()),
    }
}

/// Parsing the kernel's BTF takes tens of megabytes, which glibc would keep.
pub fn return_free_memory() {
    #[cfg(target_env = "gnu")]
    // SAFETY: it releases only memory that is not allocated.
    unsafe {
        libc::malloc_trim(0);
    }
}

/// Holds a file by a mapping that cannot be read.
pub struct Mapping(*mut c_void);

impl Mapping {
    pub fn new(file: BorrowedFd) -> io::Result<Self> {
        let anywhere = std::ptr::null_mut();
        // SAFETY: the kernel picks a free address, which nothing then reads or writes.
        Ok(Mapping(unsafe { mmap(anywhere, 1, ProtFlags::empty(), MapFlags::PRIVATE, file, 0) }?))
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        // SAFETY: this is the whole mapping, and nothing refers to it. So it also cannot fail.
        let _ = unsafe { munmap(self.0, 1) };
    }
}
