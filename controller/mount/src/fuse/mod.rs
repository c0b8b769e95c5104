//! The FUSE front end.
//!
//! The kernel checks permissions and keeps locks. It caches names, attributes and listings for as long
//! as it likes, since [`watch`] tells it of changes below.
//!
//! | module | job |
//! |---|---|
//! | `requests` | from fuser's calls to those of [`Tree`], and back |
//! | `nodes` | the inodes that the kernel knows, and their names |
//! | `lookup`, `listing` | finding them |
//! | `names`, `files`, `attributes` | the operations |
//! | `set_id` | which of those bits they clear |

mod attributes;
mod files;
mod listing;
mod lookup;
mod names;
mod nodes;
mod requests;
mod set_id;
mod watch;

use std::io;
use std::path::Path;
use std::sync::{Arc, OnceLock};

use forkfs::mount::{Mounted, SUBTYPE};
use fuser::{Config, MountOption, Notifier, Session, SessionACL};
use parking_lot::{Mutex, RwLock};
use rustix::fs::StatVfsMountFlags;

use self::files::Files;
use self::listing::Listings;
use self::lookup::Numbering;
use self::nodes::Nodes;
pub use self::requests::Requests;
use self::watch::Watch;
use crate::hooks::Hooks;
use crate::sys;

/// The state of one mount.
pub struct Tree {
    hooks: Hooks,
    shows_versions: bool,
    numbering: Numbering,
    nodes: Mutex<Nodes>,
    /// Shared while a name is used below, and held alone while one changes there and in `nodes`.
    naming: RwLock<()>,
    files: Files,
    listings: Listings,
    watch: Watch,
    kernel: OnceLock<Notifier>,
}

/// Who made a request.
#[derive(Clone, Copy)]
struct Caller {
    ids: (u32, u32),
    thread: u32,
}

/// Mounts, and returns when the kernel has been greeted.
pub fn mount(
    hooks: Hooks,
    [lower, point]: [&Path; 2],
    shows_versions: bool,
) -> io::Result<Session<Requests>> {
    let threads = std::thread::available_parallelism().map_or(1, usize::from).clamp(2, 8) * 2;
    let config = config(&hooks, lower, threads)?;
    let tree = Arc::new(Tree {
        numbering: Numbering::new(hooks.lower.root())?,
        hooks,
        shows_versions,
        nodes: Mutex::default(),
        naming: RwLock::default(),
        files: Files::default(),
        listings: Listings::default(),
        watch: Watch::new(),
        kernel: OnceLock::new(),
    });
    let session = Session::new(Requests::new(Arc::clone(&tree), threads), point, &config)?;
    tree.kernel.get_or_init(|| session.notifier());
    watch::start(&tree).map(|()| session)
}

fn config(hooks: &Hooks, lower: &Path, threads: usize) -> io::Result<Config> {
    let flags = rustix::fs::fstatvfs(hooks.lower.root())?.f_flag;
    let inherited = [
        (StatVfsMountFlags::RDONLY, MountOption::RO),
        (StatVfsMountFlags::NOEXEC, MountOption::NoExec),
    ];
    let mut config = Config::default();
    config.mount_options = vec![
        MountOption::FSName(Mounted::source(lower)),
        // fuser gives its own option for this only to fusermount3.
        MountOption::CUSTOM(format!("subtype={SUBTYPE}")),
        MountOption::DefaultPermissions,
        MountOption::NoSuid,
        MountOption::NoDev,
    ];
    config
        .mount_options
        .extend(inherited.into_iter().filter(|it| flags.contains(it.0)).map(|it| it.1));
    // Only root can act on behalf of others.
    config.acl = if sys::is_root() { SessionACL::All } else { SessionACL::Owner };
    config.n_threads = Some(threads);
    Ok(config)
}
