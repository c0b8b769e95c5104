//! Extended attributes, which include POSIX ACLs.

use std::collections::BTreeMap;
use std::io;

use rustix::fs::{XattrFlags, fgetxattr, flistxattr, fremovexattr, fsetxattr};

use super::Errno;
use super::fd::Fd;

pub type Xattrs = BTreeMap<Vec<u8>, Vec<u8>>;

pub const ACCESS_ACL: &[u8] = b"system.posix_acl_access";
pub const DEFAULT_ACL: &[u8] = b"system.posix_acl_default";
pub const CAPABILITIES: &[u8] = b"security.capability";
pub const SELINUX_LABEL: &[u8] = b"security.selinux";

/// See `file::mark`.
pub const MARK: &str = "user.forkfs.state";

/// These describe one inode, so they would be wrong on another.
fn is_derived(name: &[u8]) -> bool {
    matches!(name, b"security.ima" | b"security.evm")
        || name == MARK.as_bytes()
        || matches!(overlay_mark(name), Some(b"origin" | b"impure" | b"nlink" | b"uuid"))
}

/// The last part of the name of an attribute that means something to overlays.
pub fn overlay_mark(name: &[u8]) -> Option<&[u8]> {
    name.strip_prefix(b"trusted.overlay.").or_else(|| name.strip_prefix(b"user.overlay."))
}

/// The kernel's bound on a value, and on the list of names.
const LONGEST: usize = 64 << 10;

pub fn read(file: &Fd) -> io::Result<Xattrs> {
    let names = fetch(|buffer| flistxattr(file, buffer))?.unwrap_or_default();
    let mut all = Xattrs::new();
    for name in names.split(|&byte| byte == 0) {
        if !name.is_empty()
            && !is_derived(name)
            && let Some(value) = fetch(|buffer| fgetxattr(file, name, buffer))?
        {
            all.insert(name.to_vec(), value);
        }
    }
    Ok(all)
}

fn fetch(call: impl Fn(&mut [u8]) -> Result<usize, Errno>) -> io::Result<Option<Vec<u8>>> {
    let fill = |buffer: &mut [u8]| call(buffer).map(|length| buffer[..length].to_vec());
    let fetched = match fill(&mut [0; 256]) {
        Err(Errno::RANGE) => fill(&mut vec![0; LONGEST]),
        other => other,
    };
    super::unless(&[Errno::OPNOTSUPP, Errno::NODATA], fetched.map_err(Into::into))
}

pub fn set(file: &Fd, name: &[u8], value: &[u8]) -> io::Result<()> {
    Ok(fsetxattr(file, name, value, XattrFlags::empty())?)
}

pub fn remove(file: &Fd, name: &[u8]) -> io::Result<()> {
    let removed = fremovexattr(file, name).map_err(Into::into);
    super::unless(&[Errno::OPNOTSUPP, Errno::NODATA], removed).map(drop)
}

/// One attribute of the entry at `path`, if it has it and the caller may read it.
pub fn peek(path: &std::path::Path, name: &[u8]) -> Option<Vec<u8>> {
    fetch(|buffer| rustix::fs::lgetxattr(path, name, buffer)).ok().flatten()
}

/// All of them, as far as they can be read.
pub fn peek_all(path: &std::path::Path) -> Xattrs {
    let names =
        fetch(|buffer| rustix::fs::llistxattr(path, buffer)).ok().flatten().unwrap_or_default();
    let names = names.split(|&byte| byte == 0).filter(|name| !name.is_empty() && !is_derived(name));
    names.filter_map(|name| Some((name.to_vec(), peek(path, name)?))).collect()
}

/// One attribute of an open file.
pub fn get(file: &Fd, name: &[u8]) -> io::Result<Option<Vec<u8>>> {
    fetch(|buffer| fgetxattr(file, name, buffer))
}

/// One attribute of the entry at `path`, by a single call: a mount acts on each.
pub fn ask(path: &std::path::Path, name: &str) -> io::Result<Vec<u8>> {
    let mut buffer = [std::mem::MaybeUninit::uninit(); 2 * libc::PATH_MAX as usize];
    Ok(rustix::fs::lgetxattr(path, name, &mut buffer)?.0.to_vec())
}
