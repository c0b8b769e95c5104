//! Who mounts overlays: this process if it may, and otherwise the service.

use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};

use forkfs_overlay::{self as overlay, UPPER, WORK};
use forkfs_proto::{Connection, Refusal};

use crate::error::Result;
use crate::fork::method::Unavailable;
use crate::store::service::Service;
use crate::sys;
use crate::sys::dir::Dir;
use crate::sys::{Errno, process, unless};

const GET_A_MOUNTER: &str =
    "run as root or start the service (`forkfs daemon`); `forkfs run --method lazy` needs neither";
const GET_A_FILESYSTEM: &str = "keep the store on ext4, XFS or btrfs, with Linux 5.12 or later";

/// Where an overlay may keep its marks. Only with trusted ones can directories be renamed.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Marks {
    Trusted,
    Any,
    /// The caller will mount it in a user namespace if nobody else can.
    AnyOrLater,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Mounter {
    Own { trusted: bool },
    Service,
    Later,
}

pub fn find(service: &Service, wanted: Marks) -> Result<Mounter, Unavailable> {
    let permitted = overlay::check_permitted();
    if permitted.is_ok() && process::sees_trusted_attributes() {
        return Ok(Mounter::Own { trusted: true });
    }
    let cause = match service.line().ask(Connection::status).map(|status| status.mounts) {
        Some(mounts) if mounts.available => return Ok(Mounter::Service),
        _ if permitted.is_ok() && wanted != Marks::Trusted => {
            return Ok(Mounter::Own { trusted: false });
        }
        _ if wanted == Marks::AnyOrLater => return Ok(Mounter::Later),
        Some(mounts) => {
            return Err(Unavailable::new(
                mounts.why_not,
                "have root mend that; `forkfs run --method lazy` needs no service",
            ));
        }
        None => match permitted {
            Ok(()) => "in a user namespace an overlay can't rename directories".to_owned(),
            Err(cause) if sys::is(&cause, &[Errno::PERM]) => {
                "you may not mount, and no service is running".to_owned()
            }
            Err(cause) => format!("the kernel offers no overlays: {cause}"),
        },
    };
    Err(Unavailable::new(cause, GET_A_MOUNTER))
}

/// The one for an overlay that exists.
pub fn of(trusted: bool) -> Mounter {
    let able =
        overlay::check_permitted().is_ok() && (!trusted || process::sees_trusted_attributes());
    match (able, trusted) {
        (true, _) => Mounter::Own { trusted },
        (false, true) => Mounter::Service,
        (false, false) => Mounter::Later,
    }
}

impl Mounter {
    pub fn is_trusted(self) -> bool {
        matches!(self, Self::Own { trusted: true } | Self::Service)
    }

    fn act<T>(
        self,
        service: &Service,
        own: impl FnOnce() -> io::Result<T>,
        ask: impl FnOnce(&mut Connection) -> io::Result<T>,
    ) -> Result<T, Unavailable> {
        let keep_refusal = |connection: &mut Connection| match ask(connection) {
            Err(cause) if Refusal::of(&cause).is_none() => Err(cause),
            answer => Ok(answer),
        };
        let absent = |cause| Unavailable::new(cause, GET_A_MOUNTER);
        let outcome = match self {
            Self::Own { .. } => own(),
            Self::Service => service
                .line()
                .ask(keep_refusal)
                .ok_or_else(|| absent("you may not mount, and no service answers"))?,
            Self::Later => return Err(absent("it was made in a user namespace")),
        };
        outcome.map_err(|cause| match Refusal::of(&cause) {
            Some(refusal) => Unavailable::new(&refusal.message, GET_A_FILESYSTEM),
            None => Unavailable::new(
                format!("the kernel refuses the overlay: {cause}"),
                GET_A_FILESYSTEM,
            ),
        })
    }

    fn create(self, dir: &Dir, layers: &[BorrowedFd]) -> io::Result<OwnedFd> {
        overlay::Overlay { dir: dir.as_fd(), layers, trusted: self.is_trusted(), client: None }
            .create()
    }

    pub fn mount(
        self,
        service: &Service,
        dir: &Dir,
        layers: &[BorrowedFd],
        point: &Dir,
    ) -> Result<(), Unavailable> {
        let own = || overlay::attach(self.create(dir, layers)?.as_fd(), point.as_fd());
        self.act(service, own, |it| it.mount([dir.as_fd(), point.as_fd()], layers, false))
    }

    /// Moves a mount. It is in both places for a moment, and never in neither.
    pub fn shift(self, service: &Service, root: &Dir, point: &Dir) -> Result<(), Unavailable> {
        let own = || overlay::attach(overlay::duplicate(root.as_fd())?.as_fd(), point.as_fd());
        self.act(service, own, |it| it.bind(root.as_fd(), point.as_fd()))?;
        self.unmount(service, root)
    }

    pub fn unmount(self, service: &Service, root: &Dir) -> Result<(), Unavailable> {
        self.act(service, || overlay::detach(root.as_fd()), |it| it.unmount(root.as_fd()))
    }

    pub fn is_in_use(self, service: &Service, dir: &Dir) -> Result<bool, Unavailable> {
        self.act(service, || overlay::is_in_use(dir.as_fd()), |it| it.is_in_use(dir.as_fd()))
    }

    /// Makes an overlay in an empty directory, and attaches it nowhere. The kernel quietly does
    /// without its marks where it can't set them, which only a rename shows.
    pub fn try_in(self, service: &Service, scratch: &Dir) -> io::Result<Result<(), Unavailable>> {
        if self == Self::Later {
            return Ok(Ok(()));
        }
        [UPPER, WORK, "lower"].iter().try_for_each(|name| scratch.make_dir(name.as_bytes()))?;
        let lower = scratch.child(b"lower")?;
        lower.make_dir(b"old")?;
        let own = || {
            let mount = self.create(scratch, &[lower.as_fd()])?;
            if self.is_trusted() {
                rustix::fs::renameat(&mount, "old", &mount, "new")?;
            }
            Ok(())
        };
        let ask = |it: &mut Connection| it.mount([scratch.as_fd(); 2], &[lower.as_fd()], true);
        let outcome = self.act(service, own, ask);
        open_up_work(scratch).map(|()| outcome)
    }
}

/// The kernel makes its own directory with mode 0, which would stop `du`, `cp -r` and `rm -r`.
pub fn open_up_work(dir: &Dir) -> io::Result<()> {
    let opened = dir.child(WORK.as_bytes())?.set_mode(b"work", 0o700);
    unless(&[Errno::NOENT, Errno::PERM], opened).map(drop)
}
