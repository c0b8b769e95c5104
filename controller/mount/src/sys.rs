//! Leases, the ids and capabilities of one thread, the module's ioctls, and all of this crate's `unsafe` code.

#![allow(unsafe_code)]

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
use std::sync::LazyLock;

use forkfs_proto::module::{self, Attach, Reply};
use nix::unistd::{Gid, Uid, setfsgid, setfsuid};
use rustix::thread::{self, CapabilitySet, CapabilitySets};

const F_SETSIG: libc::c_int = 10;

pub static OWN_IDS: LazyLock<(u32, u32)> =
    LazyLock::new(|| (rustix::process::geteuid().as_raw(), rustix::process::getegid().as_raw()));

pub fn is_root() -> bool {
    OWN_IDS.0 == 0
}

/// Makes other openers wait until `file` is closed: all of them, or only writers. False if one of
/// those has it open now. Where there are no leases to be had, nobody is known to.
pub fn lease(file: &File, against_readers: bool) -> bool {
    let kind = if against_readers { libc::F_WRLCK } else { libc::F_RDLCK };
    // SAFETY: both calls take integers only, and the descriptor is open. A lease that is broken raises
    // SIGIO, which kills; SIGURG is ignored unless the program asks for it.
    let failed = unsafe {
        libc::fcntl(file.as_raw_fd(), F_SETSIG, libc::SIGURG) < 0
            || libc::fcntl(file.as_raw_fd(), libc::F_SETLEASE, kind) < 0
    };
    !failed || io::Error::last_os_error().raw_os_error() != Some(libc::EAGAIN)
}

/// A request to the module's device.
pub enum Command<'a> {
    Attach(Attach),
    /// With the names for its list.
    Reply(Reply, &'a [u8]),
    Refresh,
}

pub fn command_module(device: &File, command: Command) -> io::Result<()> {
    let send = |code: u32, argument: *const libc::c_void| {
        // SAFETY: the descriptor is open, and each code comes with the structure whose size it holds. The
        // module only reads that and the names that it points to, and both outlive the call.
        let failed = unsafe { libc::ioctl(device.as_raw_fd(), code as _, argument) } < 0;
        if failed { Err(io::Error::last_os_error()) } else { Ok(()) }
    };
    match command {
        Command::Attach(attach) => send(module::IOC_ATTACH, (&raw const attach).cast()),
        Command::Reply(reply, names) => {
            let names_size = names.len().try_into().unwrap_or(u32::MAX);
            let reply =
                Reply { names: names.as_ptr().expose_provenance() as u64, names_size, ..reply };
            send(module::IOC_REPLY, (&raw const reply).cast())
        }
        Command::Refresh => send(module::IOC_REFRESH, std::ptr::null()),
    }
}

/// Gives the heap's free pages back to the kernel.
pub fn trim_heap() {
    // SAFETY: the call takes an integer, and may be made on any thread.
    #[cfg(target_env = "gnu")]
    unsafe {
        libc::malloc_trim(0)
    };
}

fn hold_all_but(dropped: CapabilitySet) -> io::Result<()> {
    let held = thread::capabilities(None)?;
    Ok(thread::set_capabilities(
        None,
        CapabilitySets { effective: held.permitted - dropped, ..held },
    )?)
}

/// For this thread and those that it starts. The lower filesystem then clears set-id bits on a write,
/// and heeds quotas, as it would for any user.
pub fn lay_down_privileges() -> io::Result<()> {
    if is_root() {
        hold_all_but(CapabilitySet::FSETID | CapabilitySet::SYS_RESOURCE)
    } else {
        Ok(())
    }
}

/// Does what the kernel has already allowed a caller to do, so that what it makes is `owner`'s and has
/// the set-id bits that were asked for.
pub fn on_behalf_of<T>(owner: (u32, u32), act: impl FnOnce() -> io::Result<T>) -> io::Result<T> {
    if !is_root() {
        return act();
    }
    let act_as = |(user, group)| {
        if owner != *OWN_IDS {
            setfsgid(Gid::from_raw(group));
            setfsuid(Uid::from_raw(user));
        }
    };
    act_as(owner);
    // The change of user took away the capabilities that stand in for the caller's other groups.
    let outcome = hold_all_but(CapabilitySet::SYS_RESOURCE).and_then(|()| act());
    act_as(*OWN_IDS);
    lay_down_privileges().and(outcome)
}

/// Does `act` with no more rights than the thread `pid`, whose ids are `caller`.
pub fn with_rights_of(
    caller: (u32, u32),
    pid: u32,
    act: impl FnOnce() -> io::Result<()> + Send,
) -> io::Result<()> {
    if !is_root() || caller.0 == 0 {
        return act();
    }
    let status = std::fs::read(format!("/proc/{pid}/status")).unwrap_or_default();
    let status = String::from_utf8_lossy(&status);
    let groups = status.lines().find_map(|line| line.strip_prefix("Groups:")).unwrap_or_default();
    let groups = groups.split_whitespace().filter_map(|id| id.parse().ok());
    let groups: Vec<_> = groups.map(thread::Gid::from_raw).collect();
    let confined = move || {
        let (user, group) = (thread::Uid::from_raw(caller.0), thread::Gid::from_raw(caller.1));
        thread::set_thread_groups(&groups)?;
        thread::set_thread_res_gid(group, group, group)?;
        thread::set_thread_res_uid(user, user, user)?;
        act()
    };
    std::thread::scope(|scope| {
        let thread = std::thread::Builder::new().spawn_scoped(scope, confined)?;
        thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    })
}
