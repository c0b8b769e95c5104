//! Telling a FUSE filesystem whose files are on this host from one whose files may not be.
//!
//! The kernel knows only the name that a server gives itself, and new remote ones appear all the
//! time. So a server counts as local only if it is known to be.

use std::ffi::OsStr;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use super::Filesystem;
use crate::sys::mount::{self, Line};
use crate::sys::stat::Stat;

/// More types that the user knows to be local, as the mount table has them, separated by commas.
pub const LOCAL_TYPES_VARIABLE: &str = "FORKFS_LOCAL_FUSE";

const LOCAL: &[&str] =
    &["bindfs", "ext4", "forkfs", "fuse-overlayfs", "mergerfs", "unionfs", "unionfs-fuse"];

/// These are local too, and keep their files encrypted.
const ENCRYPTING: &[&str] = &["cryfs", "encfs", "gocryptfs", "securefs"];

/// Mounts that name each other as their sources must not be followed for ever.
const DEEPEST_STACK: usize = 8;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Server {
    /// Its type in the mount table, such as `fuse.sshfs`.
    pub kind: String,
    pub is_local: bool,
}

impl Server {
    /// The one that serves `path`, which lies beneath `depth` others.
    pub fn at(path: &Path, depth: usize) -> io::Result<Self> {
        let device = Stat::of_path(&path.canonicalize()?)?.device;
        let table = mount::table()?;
        let Some(index) = table.iter().position(|line| line.device == device) else {
            return Ok(Self { kind: "FUSE".to_owned(), is_local: false });
        };
        let kind = String::from_utf8_lossy(&table[index].kind).into_owned();
        let vouched = std::env::var(LOCAL_TYPES_VARIABLE).unwrap_or_default();
        if vouched.split(',').any(|it| it == kind) {
            return Ok(Self { kind, is_local: true });
        }
        let beneath = || source_is_local(&table[index], &table[..index], depth);
        let is_local = match kind.split_once('.').unwrap_or((&kind, "")) {
            // Its files are on a block device.
            ("fuseblk", _) => true,
            // bindfs gives no name, only the directory that it shows.
            ("fuse", "") => beneath() == Some(true),
            ("fuse", name) if LOCAL.contains(&name) || ENCRYPTING.contains(&name) => {
                beneath() != Some(false)
            }
            _ => false,
        };
        Ok(Self { kind, is_local })
    }

    pub fn encrypts(&self) -> bool {
        self.kind.strip_prefix("fuse.").is_some_and(|name| ENCRYPTING.contains(&name))
    }
}

/// Whether the directory that `mount` shows is local. `None` if its source is no directory here.
/// It goes by the `earlier` mounts, since a server may be mounted over its own source.
fn source_is_local(mount: &Line, earlier: &[Line], depth: usize) -> Option<bool> {
    let source = Path::new(OsStr::from_bytes(&mount.source));
    if !source.is_absolute() || !source.is_dir() {
        return None;
    }
    let holders = earlier.iter().filter(|line| source.starts_with(&line.point));
    let holder = holders.max_by_key(|line| line.point.as_os_str().len());
    let place = holder.map_or(source, |line| &line.point);
    let is_allowed = |it: Filesystem| !it.is_refused();
    Some(depth < DEEPEST_STACK && Filesystem::beneath(place, depth + 1).is_ok_and(is_allowed))
}
