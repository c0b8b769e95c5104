//! Deleting discarded and committed trees in a process that the caller does not wait for.

use std::ffi::OsString;
use std::os::fd::RawFd;
use std::path::Path;
use std::process::Stdio;
use std::{fs, io};

use forkfs::Options;

use super::{myself, sys};

pub const ROLE: &str = "--as-upkeep";

const NO_SYNC: &str = "--no-sync";
const NO_SERVICE: &str = "--no-service";

/// Not the lowest priority: it holds the registry for moments, and others then wait for it.
const NICENESS: i32 = 10;

pub fn is_inline() -> bool {
    std::env::var_os("FORKFS_UPKEEP").is_some_and(|value| value == "inline")
}

/// The process takes nothing of the caller's along: no pipe that someone reads to its end, no lock,
/// no directory that should be unmounted, and no fault that was meant for the command.
pub fn detach(store: &Path, no_sync: bool, no_service: bool) -> io::Result<()> {
    let mut command = myself(ROLE);
    command.arg(store).args(no_sync.then_some(NO_SYNC)).args(no_service.then_some(NO_SERVICE));
    command.current_dir("/").env_remove("FORKFS_FAULT");
    command.stdin(Stdio::null()).stdout(Stdio::null()).stderr(Stdio::null());
    sys::detach(sys::unblock_signals(&mut command), descriptors()?, NICENESS).spawn().map(drop)
}

/// Those above the standard three.
pub fn descriptors() -> io::Result<Vec<RawFd>> {
    let mut open = Vec::new();
    for entry in fs::read_dir("/proc/self/fd")? {
        let number = entry?.file_name().to_str().and_then(|name| name.parse::<RawFd>().ok());
        open.extend(number.filter(|number| *number > 2));
    }
    Ok(open)
}

/// Nobody is there to tell of an error. What is left shows in `storage status`, and `gc` says why.
pub fn main(mut words: impl Iterator<Item = OsString>) -> u8 {
    let Some(store) = words.next() else { return 2 };
    let flags: Vec<_> = words.collect();
    let [sync, service] = [NO_SYNC, NO_SERVICE].map(|flag| !flags.iter().any(|it| it == flag));
    // The name is only for `top`, which would otherwise show "exe".
    nix::sys::prctl::set_name(c"forkfs").ok();
    tidy(Path::new(&store), Options::new().sync(sync).service(service)).is_err().into()
}

/// Opening would furnish a store that is being deleted with its project.
pub fn is_store(dir: &Path) -> bool {
    ["format", "registry.db"].iter().all(|name| dir.join(name).exists())
}

fn tidy(store: &Path, options: Options) -> forkfs::Result<()> {
    if !is_store(store) {
        return Ok(());
    }
    let registry = options.store(store).defer_upkeep(true).open(&[store])?;
    registry.map_or(Ok(()), |mut registry| registry.upkeep())
}
