//! What users other than the caller and root may do to a file, by its owner, mode and ACL.

use std::io;
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, AsRawFd};
use std::path::Path;

use nix::unistd::{Gid, Group, getegid};

use super::stat::Stat;
use super::{Errno, process, unless, xattr};

pub const STICKY: u32 = 0o1000;

/// The tags of an ACL's entries, as the kernel numbers them.
const NAMED_USER: u16 = 0x02;
const OWNING_GROUP: u16 = 0x04;
const NAMED_GROUP: u16 = 0x08;

/// One of the three bits that a mode has for each class of users.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Right {
    Write = 2,
    Search = 1,
}

struct AclEntry {
    tag: u16,
    rights: u32,
    id: u32,
}

/// Whether `uid` is the caller or root, from whom nothing can be kept anyway.
pub fn is_trusted(uid: u32) -> bool {
    uid == 0 || uid == process::user_id()
}

/// Whether another user has `right` on the entry at `path`, or could take it. In doubt, one has.
pub fn others_have(right: Right, path: &Path, stat: &Stat) -> bool {
    let bit = right as u32;
    if !is_trusted(stat.uid) || stat.mode & bit != 0 {
        return true;
    }
    // With an ACL, the group's bits are its mask, which bounds every entry that is left to look at.
    if stat.mode & bit << 3 == 0 {
        return false;
    }
    let lets_others_in = |entry: &AclEntry| match entry.tag {
        NAMED_USER => !is_trusted(entry.id),
        OWNING_GROUP => !is_private_group(stat.gid),
        NAMED_GROUP => !is_private_group(entry.id),
        _ => false,
    };
    match acl_of(path) {
        Ok(Some(acl)) => acl.iter().filter(|entry| entry.rights & bit != 0).any(lets_others_in),
        Ok(None) => !is_private_group(stat.gid),
        Err(_) => true,
    }
}

/// Whether another user can write to an open file or directory, and so set its attributes.
pub fn others_can_write(file: &impl AsFd) -> bool {
    let path = format!("/proc/thread-self/fd/{}", file.as_fd().as_raw_fd());
    Stat::of_file(file).map_or(true, |stat| others_have(Right::Write, path.as_ref(), &stat))
}

/// Whether another user could rename the caller's entries in `dir`.
pub fn others_can_rename_in(dir: &Path, stat: &Stat) -> bool {
    !is_trusted(stat.uid) || stat.mode & STICKY == 0 && others_have(Right::Write, dir, stat)
}

/// Whether other users may pass through each directory above `path`.
pub fn others_can_reach(path: &Path) -> bool {
    let is_open = |dir: &Path| match Stat::of_path(dir) {
        Ok(stat) => others_have(Right::Search, dir, &stat),
        Err(_) => true,
    };
    path.ancestors().skip(1).all(is_open)
}

/// Whether no other user could make the absolute path `dir` lead to another directory.
pub fn is_beyond_others(dir: &Path) -> bool {
    let is_safe = |dir: &Path| {
        Stat::of_path(dir).is_ok_and(|stat| stat.is_dir() && !others_can_rename_in(dir, &stat))
    };
    // From the top, so that what has passed can't change while the rest is looked at.
    dir.ancestors().collect::<Vec<_>>().into_iter().rev().all(is_safe)
}

/// Where each user has a group of their own, the umask commonly lets that group write. Root has no
/// such group: containers give group 0 to users who are not root.
fn is_private_group(gid: u32) -> bool {
    let uid = process::user_id();
    if uid == 0 || gid != getegid().as_raw() {
        return false;
    }
    let name = process::user_name(uid);
    match Group::from_gid(Gid::from_raw(gid)) {
        Ok(Some(group)) => {
            (gid == uid || Some(&group.name) == name.as_ref())
                && group.mem.iter().all(|member| Some(member) == name.as_ref())
        }
        Ok(None) => gid == uid,
        Err(_) => false,
    }
}

/// The attribute is a version in 4 bytes, then for each entry a tag (2), its rights (2) and an id (4).
fn acl_of(path: &Path) -> io::Result<Option<Vec<AclEntry>>> {
    let decode = |&[t0, t1, rights, _, i0, i1, i2, i3]: &[u8; 8]| AclEntry {
        tag: u16::from_le_bytes([t0, t1]),
        rights: rights.into(),
        id: u32::from_le_bytes([i0, i1, i2, i3]),
    };
    let mut buffer = [MaybeUninit::uninit(); 8 << 10];
    let read = rustix::fs::getxattr(path, xattr::ACCESS_ACL, &mut buffer).map_err(Into::into);
    let value = unless(&[Errno::NODATA, Errno::OPNOTSUPP], read)?;
    Ok(value
        .map(|(it, _)| it.get(4..).unwrap_or_default().as_chunks().0.iter().map(decode).collect()))
}
