//! This process and others: ids, limits, and what `/proc` tells.

use std::fs;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use nix::sys::signal::{Signal, raise};
use nix::unistd::{Uid, User};
use rustix::fs::{AtFlags, CWD};
use rustix::process::{Resource, geteuid, getrlimit};

use super::stat::Stat;

pub fn user_id() -> u32 {
    geteuid().as_raw()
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
