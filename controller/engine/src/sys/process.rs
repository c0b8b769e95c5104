//! This process and others: ids, limits, and what `/proc` tells.

use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::{fs, io};

use nix::sys::signal::{Signal, raise};
use nix::unistd::{Uid, User};
use rustix::fs::{AtFlags, CWD};
use rustix::process::{Resource, geteuid, getrlimit};
use rustix::thread::{CapabilitySet, capabilities};

use super::stat::Stat;

pub fn user_id() -> u32 {
    geteuid().as_raw()
}

/// What tells this boot from every other. Empty if `/proc` does not say.
pub fn boot_id() -> String {
    fs::read_to_string("/proc/sys/kernel/random/boot_id").unwrap_or_default()
}

/// Whether `trusted.` attributes can be read. To others the kernel says that there are none.
pub fn sees_trusted_attributes() -> bool {
    let has_it = capabilities(None).is_ok_and(|it| it.effective.contains(CapabilitySet::SYS_ADMIN));
    // The first user namespace has this number on every kernel.
    has_it
        && fs::read_link("/proc/self/ns/user").is_ok_and(|it| it == Path::new("user:[4026531837]"))
}

/// Whether owners and modes are no bar.
pub fn overrides_permissions() -> bool {
    capabilities(None).is_ok_and(|it| it.effective.contains(CapabilitySet::DAC_OVERRIDE))
}

pub fn user_name(uid: u32) -> Option<String> {
    User::from_uid(Uid::from_raw(uid)).ok().flatten().map(|user| user.name)
}

pub fn descriptor_limit() -> usize {
    getrlimit(Resource::Nofile).current.map_or(usize::MAX, |limit| limit as usize)
}

/// Read from `/proc`, because `umask(2)` can only tell it by changing it.
pub fn umask() -> Option<u32> {
    u32::from_str_radix(&field(Path::new("/proc/self/status"), "Umask:")?, 8).ok()
}

/// The first word after `label` in a `/proc` file of labelled lines.
pub fn field(file: &Path, label: &str) -> Option<String> {
    let text = fs::read(file).ok()?;
    let text = String::from_utf8_lossy(&text);
    let rest = text.lines().find_map(|line| line.strip_prefix(label))?;
    rest.split_whitespace().next().map(str::to_owned)
}

/// The file behind a link in `/proc`, from cached attributes: a dead server must not hang a scan.
pub fn linked_file(link: &Path) -> io::Result<Stat> {
    Stat::with_flags(CWD, link.as_os_str().as_bytes(), AtFlags::STATX_DONT_SYNC)
}

/// The signal goes to this very thread, so that it does not run on for a moment.
pub fn kill_self() -> io::Result<()> {
    Ok(raise(Signal::SIGKILL)?)
}

pub fn stop_self() -> io::Result<()> {
    Ok(raise(Signal::SIGSTOP)?)
}
