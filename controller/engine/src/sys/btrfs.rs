//! Subvolumes and their snapshots.

use std::io;
use std::os::fd::AsRawFd;
use std::path::Path;

use super::Errno;
use super::dir::Dir;
use super::filesystem::Filesystem;
use super::stat::Stat;

/// The inode number of every subvolume's root.
const ROOT_INODE: u64 = 256;

const LONGEST_NAME: usize = 4087;

/// `struct btrfs_ioctl_vol_args`.
#[repr(C)]
struct Arguments {
    source: i64,
    name: [u8; LONGEST_NAME + 1],
}

const SNAP_CREATE: libc::Ioctl = libc::_IOW::<Arguments>(0x94, 1);
const SNAP_DESTROY: libc::Ioctl = libc::_IOW::<Arguments>(0x94, 15);

/// `stat` is that of `path`.
pub fn is_subvolume(path: &Path, stat: &Stat) -> bool {
    stat.is_dir() && stat.ino == ROOT_INODE && Filesystem::at(path).is_ok_and(|it| it.is_btrfs())
}

/// It commits the filesystem's transaction, so the snapshot is durable.
pub fn snapshot(source: &Dir, parent: &Dir, name: &[u8]) -> io::Result<()> {
    let source = source.reopen()?;
    call(parent, SNAP_CREATE, source.as_raw_fd().into(), name)
}

/// It takes root, or a mount with `user_subvol_rm_allowed`.
pub fn destroy(parent: &Dir, name: &[u8]) -> io::Result<()> {
    call(parent, SNAP_DESTROY, 0, name)
}

fn call(parent: &Dir, request: libc::Ioctl, source: i64, name: &[u8]) -> io::Result<()> {
    let (parent, mut arguments) = (parent.reopen()?, Arguments { source, name: [0; _] });
    let room = arguments.name[..LONGEST_NAME].get_mut(..name.len()).ok_or(Errno::NAMETOOLONG)?;
    room.copy_from_slice(name);
    // SAFETY: both requests only read a structure of this layout, which outlives the call.
    super::checked(unsafe { libc::ioctl(parent.as_raw_fd(), request, &raw const arguments) })
        .map(drop)
}
