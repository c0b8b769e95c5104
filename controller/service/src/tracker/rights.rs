//! What a client may ask about. These run with its credentials, so the kernel decides, with ACLs and
//! read-only mounts taken into account.

use std::os::fd::{AsFd, BorrowedFd, OwnedFd};

use rustix::fs::{
    Access, AtFlags, FileType, Mode, OFlags, ResolveFlags, Statx, StatxAttributes, StatxFlags,
    openat2, statx,
};
use rustix::io::Errno;
use rustix::thread::CapabilitySet;

use crate::client::credentials::Credentials;
use crate::sys::may;

const LIST: Access = Access::READ_OK.union(Access::EXEC_OK);
const CHANGE: Access = Access::WRITE_OK.union(Access::EXEC_OK);

/// Only files and directories count.
pub fn could_open(file: BorrowedFd<'_>) -> bool {
    match stat(file).map(|stat| kind(&stat)) {
        Some(FileType::RegularFile) => may(file, Access::READ_OK) || may(file, Access::WRITE_OK),
        Some(FileType::Directory) => may(file, LIST),
        _ => false,
    }
}

/// Whether it could find `path` by listing directories from `top`, and open it. `None` if nothing is
/// there to check, since it was deleted or renamed, or lies beneath a mount: the client may have
/// mounted files of its own there, with the names of those that it can't see.
pub fn could_reach(top: BorrowedFd<'_>, path: &[u8]) -> Option<bool> {
    let mut reached: Option<OwnedFd> = None;
    for name in path.split(|&byte| byte == b'/').filter(|name| !name.is_empty()) {
        let dir = reached.as_ref().map_or(top, AsFd::as_fd);
        if !may(dir, LIST) {
            return Some(false);
        }
        let flags = OFlags::PATH | OFlags::NOFOLLOW | OFlags::CLOEXEC;
        reached = match openat2(dir, name, flags, Mode::empty(), ResolveFlags::NO_XDEV) {
            Ok(next) => Some(next),
            Err(Errno::ACCESS) => return Some(false),
            Err(_) => return None,
        };
    }
    Some(could_open(reached.as_ref().map_or(top, AsFd::as_fd)))
}

/// Whether it could move `file` from `parent` to `slots`, by the rules of `rename`.
pub fn could_replace(client: &Credentials, [file, parent, slots]: [BorrowedFd<'_>; 3]) -> bool {
    let (Some(file), Some(from), Some(to)) = (stat(file), stat(parent), stat(slots)) else {
        return false;
    };
    let is_fixed = |stat: &Statx| {
        stat.stx_attributes.intersects(StatxAttributes::IMMUTABLE | StatxAttributes::APPEND)
    };
    let is_sticky = Mode::from_raw_mode(from.stx_mode.into()).contains(Mode::SVTX);
    let is_owner = [file.stx_uid, from.stx_uid].contains(&client.uid)
        || client.capabilities.contains(CapabilitySet::FOWNER);
    [&file, &from, &to].map(kind)
        == [FileType::RegularFile, FileType::Directory, FileType::Directory]
        && may(parent, CHANGE)
        && may(slots, CHANGE)
        && !is_fixed(&file)
        && !is_fixed(&from)
        && (is_owner || !is_sticky)
}

fn stat(file: BorrowedFd<'_>) -> Option<Statx> {
    let wanted = StatxFlags::TYPE | StatxFlags::MODE | StatxFlags::UID;
    statx(file, c"", AtFlags::EMPTY_PATH | AtFlags::STATX_DONT_SYNC, wanted).ok()
}

fn kind(stat: &Statx) -> FileType {
    FileType::from_raw_mode(stat.stx_mode.into())
}
