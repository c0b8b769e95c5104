//! What a command sees under `run`: its fork, mounted over the base in a namespace of its own.
//!
//! There the real base is out of reach, so forkfs must not work on its store: a commit or a recovery
//! would take the fork for the base. An empty filesystem called `forkfs-run` lies under the fork and
//! over the store. It shows in the mount table, which unlike a variable is never lost or stale.

use std::fs::{self, File};
use std::io;
use std::os::fd::{AsFd, AsRawFd};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};

use forkfs::Fork;
use forkfs_overlay::Overlay;
use nix::fcntl::{FcntlArg, FdFlag, fcntl};
use nix::libc;
use nix::mount::{MsFlags, mount};
use nix::sched::{CloneFlags, unshare};
use nix::unistd::{getegid, geteuid};

use super::marks::{self, MARK, MOUNT_TABLE};
use crate::failure::{Failure, Kind};

const NONE: Option<&str> = None;

pub struct View {
    pub name: String,
    pub fork: PathBuf,
    pub base: PathBuf,
    pub store: PathBuf,
    /// For a lazy fork that nobody else can mount: its overlay's directory, then its layers.
    pub overlay: Vec<PathBuf>,
    /// Where the command starts in a namespace.
    pub directory: PathBuf,
    /// Where it starts without one.
    pub plain_directory: PathBuf,
}

impl View {
    /// `source` is what was forked: the base, or one of its forks.
    pub fn new(fork: &Fork, source: &Path, store: &Path) -> Result<Self, Failure> {
        let here = std::env::current_dir().map_err(|cause| Failure::io("resolve", ".", cause))?;
        let inside = here.strip_prefix(source).or_else(|_| here.strip_prefix(&fork.base)).ok();
        let under = |top: &Path| {
            top.components().chain(inside.unwrap_or(Path::new("")).components()).collect()
        };
        let plain_directory: PathBuf = under(&fork.path);
        let overlay = fork.unmounted.clone().unwrap_or_default();
        let in_a_layer =
            overlay.iter().skip(1).map(|layer| under(layer)).any(|it: PathBuf| it.is_dir());
        if !plain_directory.is_dir() && !in_a_layer || inside.is_none() && here.starts_with(store) {
            let message = format!("the current directory, {}, is not in the fork", here.display());
            let hint =
                "run from a directory of the base that is neither excluded nor a mount point";
            return Err(Failure::new(Kind::Usage, message).at(&here).hint(hint));
        }
        // A base that was named through a forkfs mount is covered there, where the command looks for it.
        let is_mounted = forkfs::mount::lower_path(source.into())? == fork.base;
        let base = if is_mounted { source } else { &fork.base };
        Ok(Self {
            name: fork.name.clone(),
            fork: fork.path.clone(),
            base: base.to_owned(),
            store: store.to_owned(),
            overlay,
            directory: if inside.is_some() { under(base) } else { here.clone() },
            plain_directory,
        })
    }
}

/// The mounts end with the last process that can see them, so there is nothing to clean up. While the
/// result is open, other commands know that the overlay is mounted.
pub fn enter(
    fork: &Path,
    base: &Path,
    store: &Path,
    overlay: &[PathBuf],
) -> Result<Option<File>, Failure> {
    leave_namespaces()
        .map_err(|cause| Failure::new(Kind::Error, format!("cannot make a namespace: {cause}")))?;
    let mounted = overlay.split_first().map(|(dir, layers)| mount_overlay(dir, layers, fork));
    let lock =
        mounted.transpose().map_err(|cause| Failure::io("mount an overlay on", fork, cause))?;
    // The fork's own path is about to be covered.
    let handle = name(fork);
    let handle = handle.map_err(|cause| Failure::io("open", fork, cause))?;
    if !store.starts_with(base) {
        mark(store).map_err(|cause| Failure::io("mount over", store, cause))?;
    }
    cover(base, &handle).map_err(|cause| Failure::io("mount over", base, cause))?;
    Ok(lock)
}

fn name(path: &Path) -> io::Result<File> {
    File::options().read(true).custom_flags(libc::O_PATH).open(path)
}

fn mount_overlay(dir: &Path, layers: &[PathBuf], point: &Path) -> io::Result<File> {
    let work = dir.join(forkfs_overlay::WORK);
    let lock = File::open(&work)?;
    lock.lock()?;
    // The command inherits it, and so keeps it if it outlives its supervisor.
    fcntl(&lock, FcntlArg::F_SETFD(FdFlag::empty()))?;
    let (dir, layers) =
        (name(dir)?, layers.iter().map(|it| name(it)).collect::<io::Result<Vec<_>>>()?);
    let layers: Vec<_> = layers.iter().map(File::as_fd).collect();
    let overlay = Overlay { dir: dir.as_fd(), layers: &layers, trusted: false, client: None };
    forkfs_overlay::attach(overlay.create()?.as_fd(), name(point)?.as_fd())?;
    // The kernel makes it with mode 0, which would stop `du`, `cp -r` and `rm -r`.
    fs::set_permissions(work.join("work"), fs::Permissions::from_mode(0o700)).map(|()| lock)
}

fn leave_namespaces() -> io::Result<()> {
    let (user, group) = (geteuid(), getegid());
    if user.is_root() {
        unshare(CloneFlags::CLONE_NEWNS)?;
    } else {
        unshare(CloneFlags::CLONE_NEWUSER | CloneFlags::CLONE_NEWNS)?;
        fs::write("/proc/self/setgroups", "deny")?;
        fs::write("/proc/self/uid_map", format!("{user} {user} 1"))?;
        fs::write("/proc/self/gid_map", format!("{group} {group} 1"))?;
    }
    // Mounts from outside still arrive, and none made here gets out.
    Ok(mount(NONE, "/", NONE, MsFlags::MS_REC | MsFlags::MS_SLAVE, NONE)?)
}

fn mark(dir: &Path) -> io::Result<()> {
    Ok(mount(Some(MARK), dir, Some("tmpfs"), MsFlags::MS_RDONLY, Some("mode=555"))?)
}

fn cover(base: &Path, fork: &File) -> io::Result<()> {
    mark(base)?;
    let source = format!("/proc/self/fd/{}", fork.as_raw_fd());
    mount(Some(source.as_str()), base, NONE, MsFlags::MS_BIND, NONE)?;
    // A mount over the root directory succeeds, and is not seen.
    let (seen, meant) = (fs::metadata(base)?, fork.metadata()?);
    let is_seen = (seen.dev(), seen.ino()) == (meant.dev(), meant.ino());
    if is_seen { Ok(()) } else { Err(io::Error::other("the fork does not show there")) }
}

/// Refuses paths, or a store, that a run around this process has covered. With no paths, the current
/// directory counts. Other projects are not affected.
pub fn refuse_inside<P: AsRef<Path>>(paths: &[P], store: Option<&Path>) -> Result<(), Failure> {
    let variable =
        std::env::var_os("FORKFS_STORE").filter(|dir| !dir.is_empty()).map(PathBuf::from);
    let here = paths.is_empty().then_some(Path::new("."));
    let named = paths.iter().map(AsRef::as_ref).chain(here).chain(store.or(variable.as_deref()));
    let hidden = marks::first_hidden(named).map_err(|it| Failure::io("read", MOUNT_TABLE, it))?;
    let Some(place) = hidden else { return Ok(()) };
    let message = format!("{} {}", place.display(), marks::HIDDEN);
    Err(Failure::new(Kind::Unsupported, message).at(&place).hint(marks::WAY_OUT))
}
