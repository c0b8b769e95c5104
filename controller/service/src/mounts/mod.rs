//! Overlays for users who can't mount, on directories that they own.
//!
//! The kernel does an overlay's work with the rights of whoever mounted it, and it can't without
//! `CAP_DAC_OVERRIDE`, since it makes its own scratch directory with mode 0. So the overlay is given
//! its directories through mounts on which only the client's user id exists. A capability counts for
//! nothing on a file whose owner does not, and so overrides the permissions of the client's own files
//! alone, which the client could change anyway.

mod table;

use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::Mutex;

use forkfs_overlay::{self as overlay, Overlay};
use forkfs_proto::{Reason, Refusal};
use rustix::fs::{FileType, Mode, OFlags, fstat, open};
use rustix::mount::{MountPropagationFlags, mount_change};
use rustix::thread::CapabilitySet;

use crate::client::credentials::Credentials;
use crate::{lock, sys};

/// For each user. Every mount slows down each new mount namespace on the host.
const MOST_MOUNTS: usize = 1024;

/// The first is for the kernel's marks in `trusted.` attributes. With the last, a file keeps its
/// inode number when it is first written to.
const MOUNTER: CapabilitySet = CapabilitySet::SYS_ADMIN
    .union(CapabilitySet::DAC_OVERRIDE)
    .union(CapabilitySet::DAC_READ_SEARCH);

/// Held from counting a user's mounts until the new one is among them.
static COUNTING: Mutex<()> = Mutex::new(());

type Outcome<T = ()> = Result<T, Refusal>;

pub fn check_able() -> Outcome {
    overlay::check_permitted().map_err(|cause| {
        Refusal::new(Reason::Unsupported, format!("the service can't mount overlays: {cause}"))
    })
}

/// All calls here block.
pub fn mount(
    client: &Credentials,
    [dir, point]: [BorrowedFd<'_>; 2],
    layers: &[BorrowedFd<'_>],
    trial: bool,
) -> Outcome {
    [dir, point].iter().chain(layers).try_for_each(|dir| check_owned(client, *dir))?;
    let mount = create(client, dir, layers).map_err(cannot("make the overlay"))?;
    if trial { Ok(()) } else { attach(client, mount, point) }
}

pub fn bind(client: &Credentials, root: BorrowedFd<'_>, point: BorrowedFd<'_>) -> Outcome {
    check_mounted_for(client, root)?;
    check_owned(client, point)?;
    attach(client, overlay::duplicate(root).map_err(cannot("bind the overlay"))?, point)
}

pub fn unmount(client: &Credentials, root: BorrowedFd<'_>) -> Outcome {
    check_mounted_for(client, root)?;
    overlay::detach(root).map_err(cannot("unmount the overlay"))
}

pub fn is_in_use(client: &Credentials, dir: BorrowedFd<'_>) -> Outcome<bool> {
    check_owned(client, dir)?;
    let asker = Credentials { capabilities: CapabilitySet::SYS_ADMIN, ..client.clone() };
    asker.assume(|| overlay::is_in_use(dir)).flatten().map_err(cannot("look at the overlay"))
}

fn create(
    client: &Credentials,
    dir: BorrowedFd<'_>,
    layers: &[BorrowedFd<'_>],
) -> io::Result<OwnedFd> {
    let users = sys::namespace_of_one_user(client.uid)?;
    let confine = |dir: &BorrowedFd<'_>| {
        let view = overlay::duplicate(*dir)?;
        sys::map_ids(view.as_fd(), users.as_fd()).map(|()| view)
    };
    let views = [dir].iter().chain(layers).map(confine).collect::<io::Result<Vec<_>>>()?;
    let views: Vec<_> = views.iter().map(AsFd::as_fd).collect();
    let mounter = Credentials { capabilities: MOUNTER, ..client.clone() };
    let overlay =
        Overlay { dir: views[0], layers: &views[1..], trusted: true, client: Some(client.uid) };
    // The kernel wants the views attached. The namespace in which they are ends with this thread.
    let on_own_thread = || {
        sys::leave_mount_namespace()?;
        mount_change("/", MountPropagationFlags::REC | MountPropagationFlags::PRIVATE)?;
        let top = open("/", OFlags::PATH | OFlags::CLOEXEC, Mode::empty())?;
        views.iter().try_for_each(|view| overlay::attach(*view, top.as_fd()))?;
        mounter.assume(|| overlay.create())?
    };
    std::thread::scope(|scope| {
        let thread = std::thread::Builder::new().spawn_scoped(scope, on_own_thread)?;
        thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    })
}

fn attach(client: &Credentials, mount: OwnedFd, point: BorrowedFd<'_>) -> Outcome {
    let _alone = lock(&COUNTING);
    if table::mounts_for(client.uid).map_err(cannot("read the mount table"))?.len() >= MOST_MOUNTS {
        let message = format!("you have {MOST_MOUNTS} lazy forks mounted; discard some");
        return Err(Refusal::new(Reason::Limit, message));
    }
    overlay::attach(mount.as_fd(), point).map_err(cannot("attach the overlay"))
}

fn check_owned(client: &Credentials, dir: BorrowedFd<'_>) -> Outcome {
    let stat = fstat(dir).map_err(io::Error::from).map_err(cannot("look at a directory"))?;
    if FileType::from_raw_mode(stat.st_mode).is_dir() && stat.st_uid == client.uid {
        return Ok(());
    }
    Err(Refusal::new(Reason::Denied, "overlays are only for directories that you own"))
}

fn check_mounted_for(client: &Credentials, root: BorrowedFd<'_>) -> Outcome {
    let is_own = || Ok(table::mounts_for(client.uid)?.contains(&table::mount_of(root)?));
    match is_own().map_err(cannot("read the mount table"))? {
        true => Ok(()),
        false => Err(Refusal::new(Reason::Denied, "the service did not mount that for you")),
    }
}

fn cannot(what: &'static str) -> impl Fn(io::Error) -> Refusal {
    move |cause| Refusal::new(Reason::Failed, format!("the service cannot {what}: {cause}"))
}
