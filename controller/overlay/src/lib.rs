//! The overlay mounts of lazy forks, for the engine and the service. It is no interface for others.
//!
//! Every directory is named by a descriptor, so no path of a user's gets into mount options.

use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};

use rustix::fs::{Mode, OFlags, StatVfsMountFlags, fstatvfs, openat};
use rustix::io::Errno;
use rustix::mount::{
    FsMountFlags, FsOpenFlags, MountAttrFlags, MoveMountFlags, OpenTreeFlags, UnmountFlags,
    fsconfig_create, fsconfig_set_flag, fsconfig_set_string, fsmount, fsopen, move_mount,
    open_tree, unmount,
};

/// In an overlay's directory: what was written, and the kernel's scratch space.
pub const UPPER: &str = "upper";
pub const WORK: &str = "work";

/// The kernel takes 255 bytes for an option, which is the names of this many descriptors.
pub const MOST_LAYERS: usize = 9;

/// One overlay.
pub struct Overlay<'a> {
    /// The directory that has [`UPPER`] and [`WORK`].
    pub dir: BorrowedFd<'a>,
    /// The top one first.
    pub layers: &'a [BorrowedFd<'a>],
    /// With `false` the kernel keeps its marks in `user.` attributes. That takes no more than a user
    /// namespace, and directories of the layers can't be renamed.
    pub trusted: bool,
    /// The user for whom it is mounted, if that is not the caller.
    pub client: Option<u32>,
}

/// What the mount table gives as an overlay's source.
pub fn source(client: Option<u32>) -> String {
    client.map_or_else(|| "forkfs".to_owned(), |uid| format!("forkfs:{uid}"))
}

impl Overlay<'_> {
    /// Returns a mount that is not attached yet, and that ends with the descriptor unless it is.
    pub fn create(&self) -> io::Result<OwnedFd> {
        let (upper, work) = (child(self.dir, UPPER)?, child(self.dir, WORK)?);
        let context = context(upper.as_fd(), work.as_fd(), self.layers)?;
        fsconfig_set_string(&context, "source", source(self.client))?;
        // With either, a changed file would not be whole in the upper directory.
        fsconfig_set_string(&context, "index", "off")?;
        fsconfig_set_string(&context, "metacopy", "off")?;
        match self.trusted {
            true => fsconfig_set_string(&context, "redirect_dir", "on")?,
            false => fsconfig_set_flag(&context, "userxattr")?,
        }
        fsconfig_create(&context)?;
        let mount = fsmount(&context, FsMountFlags::FSMOUNT_CLOEXEC, self.restrictions()?)?;
        // That is what the kernel falls back to when it can't use the work directory.
        if fstatvfs(&mount)?.f_flag.contains(StatVfsMountFlags::RDONLY) {
            return Err(Errno::ROFS.into());
        }
        Ok(mount)
    }

    /// An overlay allows nothing that the filesystem beneath it forbids.
    fn restrictions(&self) -> io::Result<MountAttrFlags> {
        let (beneath, foreign) = (fstatvfs(self.dir)?.f_flag, self.client.is_some());
        let mut flags = MountAttrFlags::empty();
        for (own, inherited, always) in [
            (MountAttrFlags::MOUNT_ATTR_NOSUID, StatVfsMountFlags::NOSUID, foreign),
            (MountAttrFlags::MOUNT_ATTR_NODEV, StatVfsMountFlags::NODEV, foreign),
            (MountAttrFlags::MOUNT_ATTR_NOEXEC, StatVfsMountFlags::NOEXEC, false),
            (MountAttrFlags::MOUNT_ATTR_NOATIME, StatVfsMountFlags::NOATIME, false),
        ] {
            flags.set(own, always || beneath.contains(inherited));
        }
        Ok(flags)
    }
}

/// Fails unless the caller may mount in its namespace, and the kernel has overlays.
pub fn check_permitted() -> io::Result<()> {
    Ok(fsopen("overlay", FsOpenFlags::FSOPEN_CLOEXEC).map(drop)?)
}

pub fn attach(mount: BorrowedFd<'_>, point: BorrowedFd<'_>) -> io::Result<()> {
    let flags = MoveMountFlags::MOVE_MOUNT_F_EMPTY_PATH | MoveMountFlags::MOVE_MOUNT_T_EMPTY_PATH;
    Ok(move_mount(mount, "", point, "", flags)?)
}

/// A mount of `dir` that is not attached yet.
pub fn duplicate(dir: BorrowedFd<'_>) -> io::Result<OwnedFd> {
    let flags = OpenTreeFlags::OPEN_TREE_CLONE | OpenTreeFlags::OPEN_TREE_CLOEXEC;
    Ok(open_tree(dir, "", flags | OpenTreeFlags::AT_EMPTY_PATH)?)
}

/// Takes a mount out of the tree. Those who are in it stay there.
pub fn detach(root: BorrowedFd<'_>) -> io::Result<()> {
    Ok(unmount(name_of(root), UnmountFlags::DETACH)?)
}

/// Whether the overlay of `dir` lives on anywhere: in another namespace, or for an open file.
///
/// The kernel tells only by refusing a second one. This one has a flaw that is found just afterwards,
/// so it is never made.
pub fn is_in_use(dir: BorrowedFd<'_>) -> io::Result<bool> {
    let upper = child(dir, UPPER)?;
    let context = context(upper.as_fd(), upper.as_fd(), &[dir])?;
    fsconfig_set_string(&context, "index", "on")?;
    match fsconfig_create(&context) {
        Err(Errno::BUSY) => Ok(true),
        Ok(()) | Err(Errno::INVAL) => Ok(false),
        Err(cause) => Err(cause.into()),
    }
}

fn context(
    upper: BorrowedFd<'_>,
    work: BorrowedFd<'_>,
    layers: &[BorrowedFd<'_>],
) -> io::Result<OwnedFd> {
    let context = fsopen("overlay", FsOpenFlags::FSOPEN_CLOEXEC)?;
    let layers: Vec<_> = layers.iter().copied().map(name_of).collect();
    fsconfig_set_string(&context, "lowerdir", layers.join(":"))?;
    fsconfig_set_string(&context, "upperdir", name_of(upper))?;
    fsconfig_set_string(&context, "workdir", name_of(work))?;
    Ok(context)
}

fn child(dir: BorrowedFd<'_>, name: &str) -> io::Result<OwnedFd> {
    let flags = OFlags::PATH | OFlags::DIRECTORY | OFlags::NOFOLLOW | OFlags::CLOEXEC;
    Ok(openat(dir, name, flags, Mode::empty())?)
}

fn name_of(file: BorrowedFd<'_>) -> String {
    format!("/proc/thread-self/fd/{}", file.as_raw_fd())
}
