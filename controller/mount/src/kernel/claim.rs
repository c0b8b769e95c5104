//! Choosing the module, and getting a mount from it that nobody can see yet.

use std::fs::File;
use std::io;
use std::os::fd::OwnedFd;
use std::path::{Path, PathBuf};

use forkfs::mount::{DEVICE, STORE_NAME, SUBTYPE, mount_points_in};
use rustix::fs::{self, Mode, OFlags, StatVfsMountFlags};
use rustix::io::Errno;
use rustix::mount::{self, FsMountFlags, FsOpenFlags, MountAttrFlags, MoveMountFlags};

use crate::error::{Error, ErrorKind};
use crate::lower::by_descriptor;
use crate::settings::{Backend, Settings};
use crate::unmount;

/// A mount of the module, and a device to attach to it.
pub struct Claimed {
    pub(super) device: File,
    pub(super) root: Root,
    pub(super) store: Option<PathBuf>,
}

/// It keeps the mount busy.
pub struct Root {
    pub fd: OwnedFd,
    is_placed: bool,
}

impl Root {
    pub fn place_at(self, point: &Path) -> io::Result<()> {
        if !self.is_placed {
            mount::move_mount(
                &self.fd,
                "",
                fs::CWD,
                point,
                MoveMountFlags::MOVE_MOUNT_F_EMPTY_PATH,
            )?;
        }
        Ok(())
    }
}

/// `None` if FUSE is to serve it. `orphan` says that the module has it mounted already, with no controller.
pub fn claim(settings: &Settings, home: &Path, orphan: bool) -> Result<Option<Claimed>, Error> {
    let store = home.strip_prefix(&settings.lower).ok().filter(|it| !is_hidden(it));
    // A mount is told of such a store when it is made.
    let keeps = orphan && store.is_none();
    let claimed = match settings.backend {
        Backend::Fuse => None,
        Backend::Auto => claim_in_kernel(settings, store, keeps).ok(),
        Backend::Kernel => Some(claim_in_kernel(settings, store, keeps)?),
    };
    if orphan && !(keeps && claimed.is_some()) {
        unmount::clear(&settings.point)?;
    }
    Ok(claimed)
}

pub fn is_hidden(path: &Path) -> bool {
    path.iter().any(|name| name == STORE_NAME)
}

fn claim_in_kernel(
    settings: &Settings,
    store: Option<&Path>,
    keeps: bool,
) -> Result<Claimed, Error> {
    let refuse = |cause: &dyn std::fmt::Display, hint: &str| {
        let predicate = format!("can't be mounted by the kernel module: {cause}");
        Error::about(ErrorKind::Unsupported, &settings.lower, predicate).hint(hint)
    };
    // This comes first, since asking for the filesystem type would load the module.
    let device = File::open(DEVICE).map_err(|cause| match cause.kind() {
        io::ErrorKind::NotFound => {
            refuse(&format!("there is no {DEVICE}"), "`modprobe forkfs`, or use --backend fuse")
        }
        _ => refuse(&format!("{DEVICE}: {cause}"), "run it as root, or use --backend fuse"),
    })?;
    let root = match keeps {
        true => handle(&settings.point).map(|fd| Root { fd, is_placed: true }),
        false => make(&settings.lower, store).map(|fd| Root { fd, is_placed: false }),
    };
    let root = root.map_err(|cause| refuse(&cause, "use --backend fuse"))?;
    Ok(Claimed { device, root, store: store.map(Path::to_owned) })
}

fn handle(dir: &Path) -> io::Result<OwnedFd> {
    Ok(fs::open(dir, OFlags::PATH | OFlags::DIRECTORY | OFlags::CLOEXEC, Mode::empty())?)
}

fn make(lower: &Path, store: Option<&Path>) -> io::Result<OwnedFd> {
    let is_shown =
        |rest: &Path| !is_hidden(rest) && !store.is_some_and(|store| rest.starts_with(store));
    let points = mount_points_in(lower)?;
    if let Some(point) = points.iter().find(|it| it.strip_prefix(lower).is_ok_and(is_shown)) {
        return Err(io::Error::other(format!(
            "it would not show what is mounted at {}",
            point.display()
        )));
    }
    let context = mount::fsopen(SUBTYPE, FsOpenFlags::FSOPEN_CLOEXEC)?;
    let dirs = [("lower", Some(lower.to_owned())), ("store", store.map(|it| lower.join(it)))];
    for (key, dir) in dirs.iter().filter_map(|(key, dir)| Some((*key, dir.as_ref()?))) {
        // A value has 255 bytes at most.
        let dir = handle(dir)?;
        mount::fsconfig_set_string(&context, key, by_descriptor(&dir))
            .map_err(explained(&context))?;
    }
    mount::fsconfig_create(&context).map_err(explained(&context))?;
    let below = fs::statvfs(lower)?.f_flag;
    let mut flags = MountAttrFlags::MOUNT_ATTR_NOSUID | MountAttrFlags::MOUNT_ATTR_NODEV;
    flags.set(MountAttrFlags::MOUNT_ATTR_RDONLY, below.contains(StatVfsMountFlags::RDONLY));
    flags.set(MountAttrFlags::MOUNT_ATTR_NOEXEC, below.contains(StatVfsMountFlags::NOEXEC));
    Ok(mount::fsmount(&context, FsMountFlags::FSMOUNT_CLOEXEC, flags)?)
}

/// The module leaves its reason in the context, as `e forkfs: REASON`.
fn explained(context: &OwnedFd) -> impl Fn(Errno) -> io::Error {
    move |code| {
        let mut said = [0; 512];
        let length = rustix::io::read(context, &mut said).unwrap_or(0);
        let said = String::from_utf8_lossy(&said[..length]);
        said.split_once(": ").map_or(code.into(), |it| io::Error::other(it.1.trim_end().to_owned()))
    }
}
