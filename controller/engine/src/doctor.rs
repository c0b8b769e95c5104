//! What a host and a filesystem offer. Each answer comes from trying, not from a name.

use std::io;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use forkfs_proto::{Ability, Connection, Status};

use crate::error::{Context, Error, Problem, Result};
use crate::fork::lazy::mounter;
use crate::fork::lazy::mounter::Marks;
use crate::fork::method::Unavailable;
use crate::fork::{method, snapshot};
use crate::store::layout::OperationId;
use crate::store::mounted::DEVICE;
use crate::store::normalize::PathNormalizer;
use crate::store::record::Method;
use crate::store::service::{SERVICE_TIMEOUT, Service};
use crate::sys::dir::{Dir, NO_RENAME_FLAGS};
use crate::sys::filesystem::Filesystem;
use crate::sys::identity::Identity;
use crate::sys::lease::{self, Lease};
use crate::sys::stat::Stat;
use crate::sys::thread::PrivateThread;
use crate::sys::{extent, unless};

/// What [`Options::doctor`](crate::Options::doctor) found.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Diagnosis {
    /// The store that serves the directory, if there is one yet.
    pub store: Option<PathBuf>,
    /// The name of its filesystem.
    pub filesystem: String,
    /// How a fork of the directory would be made.
    pub method: Method,
    /// Why, as a clause that can follow "because".
    pub why: String,
    /// What makes forkfs faster or closes a gap.
    pub features: Vec<Feature>,
}

/// One thing that forkfs uses where it can.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Feature {
    /// Its name in JSON.
    pub name: &'static str,
    /// Whether it works here.
    pub available: bool,
    /// What it gives; or what is lost without it, and how to get it.
    pub detail: String,
}

fn feature(name: &'static str, available: bool, with: &str, without: &str) -> Feature {
    Feature { name, available, detail: if available { with } else { without }.to_owned() }
}

fn instant(name: &'static str, works: Result<(), Unavailable>, with: &str) -> Feature {
    let without = works.err().map(|Unavailable { cause, hint }| format!("{cause}; {hint}"));
    feature(name, without.is_none(), with, &without.unwrap_or_default())
}

pub fn doctor(dir: &Path, store: Option<PathBuf>, service: &Service) -> Result<Diagnosis> {
    if !dir.is_dir() {
        return Err(Error::NotFound(
            Problem::about(dir, "is not a directory").with_hint("check the path"),
        ));
    }
    let dir = &PathNormalizer::default().followed(dir)?;
    let filesystem = Filesystem::at(dir).cannot("look at", dir)?;
    let place = store.as_deref().unwrap_or(dir);
    // A store that was named may be on another filesystem, and either may be refused.
    let of_store = Filesystem::at(place).cannot("look at", place)?;
    let filesystem = if of_store.is_refused() { of_store } else { filesystem };
    let mut features = vec![feature(
        "filesystem",
        !filesystem.is_refused(),
        "commits can be made safe here",
        &format!("forkfs refuses this filesystem; {}", filesystem.hint()),
    )];
    let (mut method, mut why) = (Method::Copy, "forkfs refuses this filesystem".to_owned());
    if !filesystem.is_refused() {
        let tried = std::thread::scope(|scope| {
            let worker = std::thread::Builder::new()
                .spawn_scoped(scope, || try_in(place, &filesystem, service))?;
            worker.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
        });
        let (tried, lazy) = tried.cannot("try the filesystem in", place)?;
        let look = |path: &Path| Stat::of_path(&path.join(".")).cannot("look at", path);
        let snapshot = snapshot::check(&std::path::absolute(dir)?, &look(dir)?, &look(place)?);
        let reflinks = tried.iter().any(|it| it.name == "reflink" && it.available);
        (method, why) = match (&snapshot, &lazy) {
            (Ok(()), _) => (Method::Snapshot, method::WHY_SNAPSHOT.to_owned()),
            (_, Ok(())) => (Method::Lazy, method::WHY_LAZY.to_owned()),
            (_, Err(unavailable)) => (
                if reflinks { Method::Reflink } else { Method::Copy },
                method::why_not_lazy(unavailable),
            ),
        };
        features.extend(tried);
        features.push(instant(
            "snapshot",
            snapshot,
            "a fork of this directory is a btrfs snapshot",
        ));
        features.push(instant(
            "lazy",
            lazy,
            "a fork of a tree is an overlay, which copies a file when it is written to",
        ));
    }
    features.extend([fuse(), module()]);
    features.extend(ask(service));
    Ok(Diagnosis { store, filesystem: filesystem.name(), method, why, features })
}

fn fuse() -> Feature {
    let device = std::fs::File::options().read(true).write(true).open("/dev/fuse");
    let search = std::env::var_os("PATH").unwrap_or_default();
    let may_mount = crate::sys::process::user_id() == 0
        || std::env::split_paths(&search).any(|dir| dir.join("fusermount3").exists());
    let without = match &device {
        Ok(_) => "`forkfs mount` needs fusermount3, from the package fuse3".to_owned(),
        Err(cause) => format!("`forkfs mount` needs /dev/fuse: {cause}"),
    };
    let with = "`forkfs mount` can keep a version on every save";
    feature("fuse", device.is_ok() && may_mount, with, &without)
}

fn module() -> Feature {
    let device = std::fs::File::open(DEVICE).map_err(|cause| cause.kind());
    let without = match device {
        Err(std::io::ErrorKind::NotFound) => {
            "mounts use FUSE; for native speed, install the forkfs module and `modprobe forkfs`"
        }
        _ => "mounts use FUSE; the forkfs module is loaded, and serves only root's",
    };
    feature(
        "module",
        device.is_ok(),
        "`forkfs mount` works in the kernel, at native speed",
        without,
    )
}

fn ask(service: &Service) -> [Feature; 3] {
    let status =
        service.socket().ok_or_else(|| "it is switched off".to_owned()).and_then(|socket| {
            let status = Connection::open(socket, SERVICE_TIMEOUT).and_then(|mut it| it.status());
            status.map_err(|cause| why_no_service(socket, &cause))
        });
    let why_not = status.as_ref().err().map_or("", String::as_str);
    let ability = |name, of: fn(&Status) -> &Ability, with, without| match status.as_ref().map(of) {
        Ok(it) => feature(name, it.available, with, &format!("{without}; {}", it.why_not)),
        Err(_) => feature(name, false, with, &format!("{without}; it takes the service")),
    };
    [
        feature("service", status.is_ok(), "the system service is running", why_not),
        ability(
            "holders",
            |status| &status.holders,
            "holders are named at once, those of trees and other users' files too",
            "holders are named by a scan",
        ),
        ability(
            "gate",
            |status| &status.gate,
            "an open that races a commit ends up on the new file",
            "late writes are kept rather than prevented",
        ),
    ]
}

/// Starting a service is the way out only where there is none.
fn why_no_service(socket: &Path, cause: &io::Error) -> String {
    let socket = socket.display();
    match cause.kind() {
        io::ErrorKind::NotFound | io::ErrorKind::ConnectionRefused => {
            format!("none is running at {socket}; as root, start `forkfs daemon`")
        }
        io::ErrorKind::TimedOut => format!("the one at {socket} does not answer; restart it"),
        _ => format!("cannot use the one at {socket}: {cause}"),
    }
}

/// With whether a lazy fork can be mounted.
fn try_in(
    place: &Path,
    filesystem: &Filesystem,
    service: &Service,
) -> io::Result<(Vec<Feature>, Result<(), Unavailable>)> {
    let thread = PrivateThread::enter()?;
    let scratch = place.join(format!(".forkfs-doctor-{}", OperationId::fresh()));
    let parent = Dir::open(place)?;
    let name = scratch.file_name().unwrap_or_default().as_bytes();
    parent.make_dir(name)?;
    let features = parent.child(name).and_then(|dir| {
        let lazy = match mounter::find(service, Marks::Trusted) {
            Ok(mounter) => mounter.try_in(service, &dir)?,
            Err(unavailable) => Err(unavailable),
        };
        Ok((try_features(&dir, &thread, filesystem)?, lazy))
    });
    std::fs::remove_dir_all(&scratch).and(features)
}

fn try_features(
    dir: &Dir,
    thread: &PrivateThread,
    filesystem: &Filesystem,
) -> io::Result<Vec<Feature>> {
    let (one, other) = (dir.create_file(b"one")?, dir.create_file(b"other")?);
    one.write_all_at(&[1; 4096], 0)?;
    let reflinks = extent::reflink(&one, 4096, &other, 0)?;
    let exchange = unless(NO_RENAME_FLAGS, dir.exchange(b"one", dir, b"other"))?.is_some();
    let generations = Identity::of(&one, &one.stat()?)?.has_generation();
    let leases = lease::take(&one, thread)? == Lease::Granted;
    Ok(vec![
        feature(
            "reflink",
            reflinks,
            "forks and versions share unchanged blocks",
            "each copy of a file takes its full size; see `forkfs storage create`, or use XFS or btrfs",
        ),
        feature(
            "exchange",
            exchange,
            "each path is replaced in one step",
            "a path is missing for an instant while it is replaced; ext4, XFS and btrfs have RENAME_EXCHANGE",
        ),
        feature(
            "leases",
            leases,
            "a commit sees holders of your own files without a scan",
            "holders can't be checked, only late writes found; see `sysctl fs.leases-enable`",
        ),
        feature(
            "mappings",
            leases && !filesystem.is_overlay(),
            "a file that is only mapped counts as in use",
            "a file that is only mapped is replaced, and writes to it become a late version; use a volume that is not overlayfs",
        ),
        feature(
            "generations",
            generations,
            "recovery tells a reused inode number by its generation",
            "recovery tells a reused inode number by birth time and content; Linux 6.7 has handles for every filesystem",
        ),
        feature(
            "private_descriptors",
            thread.is_isolated(),
            "a program that uses the library keeps its POSIX locks",
            "the library drops its caller's POSIX locks on files that it reads; allow close_range (Linux 5.9)",
        ),
    ])
}
