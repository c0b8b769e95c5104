//! This program as the service starts it, with one user's rights: for a client's command, or for a
//! chore.

use std::ffi::OsString;
use std::path::{Path, PathBuf};

use forkfs::mount::is_beyond_others;
use forkfs::{ForkRegistry, Options};
use forkfs_proto::worker::{COMMAND, NO_STORE};

use crate::launch::upkeep::is_store;

/// Its standard input is then the file of `--files-from`, if there is one.
pub fn is_worker() -> bool {
    std::env::args_os().nth(1).is_some_and(|word| word == COMMAND)
}

/// The command line, as the user wrote it.
pub fn arguments() -> impl Iterator<Item = OsString> {
    let role = is_worker().then(take_name).map(|()| 1);
    let words = std::env::args_os().enumerate();
    words.filter(move |(index, _)| Some(*index) != role).map(|(_, word)| word)
}

pub fn recover(store: Option<OsString>) -> u8 {
    chore(store, |registry| registry.recover().map(drop))
}

pub fn collect(store: Option<OsString>) -> u8 {
    // Out of reach of the user's config file, it might delete what that says to keep.
    if std::env::var_os("HOME").is_some_and(|home| !Path::new(&home).is_dir()) {
        return recover(store);
    }
    chore(store, |registry| registry.tidy().map(drop))
}

/// The service logs a failure, and the same command by hand says why.
fn chore(store: Option<OsString>, work: fn(&mut ForkRegistry) -> forkfs::Result<()>) -> u8 {
    take_name();
    let Some(store) = store.map(PathBuf::from).filter(|dir| is_store(dir)) else { return NO_STORE };
    // Git takes paths, so whoever could rename a directory on this one could choose where it works.
    if !is_beyond_others(&store) {
        return 1;
    }
    match Options::new().store(&store).open(&[&store]) {
        Ok(Some(mut registry)) => work(&mut registry).is_err().into(),
        Ok(None) => NO_STORE,
        Err(_) => 1,
    }
}

/// It was started by descriptor, and would show as that number in `top` and among holders.
fn take_name() {
    nix::sys::prctl::set_name(c"forkfs").ok();
}
