//! The front end for the kernel module, which passes calls on by itself and calls up for the hooks.
//!
//! | module | job |
//! |---|---|
//! | `claim` | whether the module can serve a mount, and making or taking over one |
//! | `dispatch` | reading upcalls, and finding each a thread |
//! | `upcalls` | from an upcall to its hook, and back |

mod claim;
mod dispatch;
#[cfg(test)]
mod header;
mod upcalls;

use std::collections::HashMap;
use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Weak};
use std::thread::JoinHandle;
use std::time::Duration;

use forkfs_proto::module::{Attach, LISTENS, PROTOCOL, SHOWS_VERSIONS};
use parking_lot::Mutex;
use rustix::io::Errno;

pub use self::claim::{Claimed, claim};
use self::dispatch::Closings;
use self::upcalls::Begun;
use crate::error::is;
use crate::hooks::Hooks;
use crate::settings::Settings;
use crate::sys::{Command, command_module};

/// A command that can't see the mount can't tell it of a new limit, so the store is looked at this often.
const LOOK_AT_LIMITS: Duration = Duration::from_secs(1);

/// The state of one mount.
struct Controller {
    hooks: Hooks,
    device: File,
    /// From the root, if it lies in the lower directory under an unusual name.
    store: Option<PathBuf>,
    /// The changes that the module has yet to end, by the ids of their upcalls.
    begun: Mutex<HashMap<u64, Begun>>,
    closings: Closings,
}

/// A mount that is being served.
pub struct Session(JoinHandle<io::Result<()>>);

impl Claimed {
    /// `prepare` is called when nothing but putting the mount in its place is left to fail.
    pub fn mount(
        self,
        hooks: Hooks,
        settings: &Settings,
        prepare: impl FnOnce() -> io::Result<()>,
    ) -> io::Result<Session> {
        let Self { device, root, store } = self;
        let flags = if hooks.projection.has_listener() { LISTENS } else { 0 }
            | if settings.show_versions { SHOWS_VERSIONS } else { 0 };
        let attach = Attach { protocol: PROTOCOL, flags, fd: root.fd.as_raw_fd(), padding: 0 };
        command_module(&device, Command::Attach(attach)).map_err(|cause| match cause {
            _ if is(&cause, &[Errno::PROTONOSUPPORT]) => {
                io::Error::other("the module is of another release")
            }
            _ => cause,
        })?;
        prepare()?;
        let (begun, closings) = Default::default();
        let controller = Arc::new(Controller { hooks, device, store, begun, closings });
        let (reader, weak) = (Arc::clone(&controller), Arc::downgrade(&controller));
        let session = Session(std::thread::Builder::new().spawn(move || dispatch::run(&reader))?);
        let limits = controller.limits();
        command_module(&controller.device, Command::Refresh)?;
        std::thread::Builder::new()
            .spawn(move || follow_limits(&weak, limits, Controller::limits))?;
        root.place_at(&settings.point).map(|()| session)
    }
}

impl Controller {
    fn limits(&self) -> impl PartialEq + Send + use<> {
        self.hooks.lower.find(Path::new("")).ok().map(|root| self.hooks.versions.limits(&root))
    }
}

fn follow_limits<T: PartialEq>(
    controller: &Weak<Controller>,
    mut known: T,
    look: fn(&Controller) -> T,
) {
    loop {
        std::thread::sleep(LOOK_AT_LIMITS);
        let Some(controller) = controller.upgrade() else { return };
        let limits = look(&controller);
        if limits != known {
            known = limits;
            // The module has forgotten the old ones either way, and asks again when it needs one.
            command_module(&controller.device, Command::Refresh).ok();
        }
    }
}

impl Session {
    /// Returns when the mount is gone.
    pub fn wait(self) -> io::Result<()> {
        self.0.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    }
}
