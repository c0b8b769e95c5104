//! The engine's dealings with forkfs mounts. It works in their lower directories, never through them.
//!
//! A mount takes questions as reads of attributes that no other filesystem has. So they need no
//! socket, and reach the right mount from any namespace or bind mount.

use std::ffi::{OsStr, OsString};
use std::io;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};
use std::sync::mpsc;
use std::time::Duration;

use super::layout::{Layout, STORE_NAME};
use crate::error::{Error, Problem, Result};
use crate::sys::stat::Stat;
use crate::sys::{self, Errno, mount, xattr};

/// Of a directory: its lower inode's number in 8 bytes, then its lower path.
pub const ASK_LOWER: &str = "system.forkfs.lower";
/// Answered when a placeholder has its content, or its entries.
pub const ASK_FILL: &str = "system.forkfs.fill";
/// Answered when all that was filled is marked so, closed files are closed below too, and the mount
/// shows every change that was made below. The answer is its process id, in 4 bytes.
pub const ASK_SETTLE: &str = "system.forkfs.settle";
/// Only for the module, which caches version limits: they have changed.
pub const ASK_REFRESH: &str = "system.forkfs.refresh";
/// It exists while the module is loaded.
pub const DEVICE: &str = "/dev/forkfs";
/// The process behind a mount.
pub const PROGRAM: &str = "forkfs-mount";
/// The type of a mount in the mount table: after `fuse.`, or alone for the module.
pub const SUBTYPE: &str = "forkfs";
/// In a store: a file for each lower directory that has been mounted.
pub const MOUNTS: &str = "mounts";

/// A mount that is stopped must not stop commands on its lower directory.
const MOUNT_TIMEOUT: Duration = Duration::from_secs(10);

/// A line of the mount table.
#[derive(Clone, Debug)]
pub struct Mounted {
    /// Where it is shown.
    pub point: PathBuf,
    /// What is shown there, by the path that it had when it was mounted.
    pub lower: PathBuf,
    /// The number of its FUSE connection. `None` if the module serves it.
    pub connection: Option<u32>,
    /// Root made it, so it lets others in.
    pub is_roots: bool,
}

impl Mounted {
    /// Those of this namespace, the newest last.
    pub fn all() -> io::Result<Vec<Self>> {
        let describe = |line: mount::Line| {
            let (source, connection) = match line.kind.strip_suffix(SUBTYPE.as_bytes())? {
                b"fuse." => (decode_source(&line.source), Some(line.device.1)),
                b"" => (line.source, None),
                _ => return None,
            };
            let source = PathBuf::from(OsString::from_vec(source));
            let lower = source.components().chain(line.root.components().skip(1)).collect();
            let mut options = line.options.split(|&byte| byte == b',');
            let is_roots = connection.is_none() || options.any(|it| it == b"user_id=0");
            Some(Self { point: line.point, lower, connection, is_roots })
        };
        Ok(mount::table()?.into_iter().filter_map(describe).collect())
    }

    /// Those that show `lower`, or a part of it.
    pub fn touching(lower: &Path) -> Vec<Self> {
        let mut all = Self::all().unwrap_or_default();
        all.retain(|it| lower.starts_with(&it.lower) || it.lower.starts_with(lower));
        all
    }

    /// Whether the module serves it.
    pub fn is_in_kernel(&self) -> bool {
        self.connection.is_none()
    }

    /// A lower path as a mount's source, where commas and much else would be taken for syntax.
    pub fn source(lower: &Path) -> String {
        let spell = |&byte: &u8| match byte.is_ascii_alphanumeric() || b"/._-".contains(&byte) {
            true => char::from(byte).to_string(),
            false => format!("%{byte:02X}"),
        };
        lower.as_os_str().as_bytes().iter().map(spell).collect()
    }

    /// See [`ASK_SETTLE`].
    pub fn settle(&self) -> io::Result<u32> {
        Ok(self.ask(ASK_SETTLE)?.first_chunk().map_or(0, |pid| u32::from_le_bytes(*pid)))
    }

    fn ask(&self, question: &'static str) -> io::Result<Vec<u8>> {
        let (point, (sender, receiver)) = (self.point.clone(), mpsc::channel());
        std::thread::Builder::new().spawn(move || sender.send(xattr::ask(&point, question)))?;
        receiver.recv_timeout(MOUNT_TIMEOUT).unwrap_or(Err(Errno::TIMEDOUT.into()))
    }
}

/// The points beneath `dir` at which anything is mounted.
pub fn mount_points_in(dir: &Path) -> io::Result<Vec<PathBuf>> {
    let points = mount::table()?.into_iter().map(|line| line.point);
    Ok(points.filter(|point| point != dir && point.starts_with(dir)).collect())
}

fn decode_source(mut source: &[u8]) -> Vec<u8> {
    let hex = |digits: &[u8]| u8::from_str_radix(str::from_utf8(digits).ok()?, 16).ok();
    let mut bytes = Vec::new();
    while let Some((&byte, rest)) = source.split_first() {
        let escape = rest.get(..2).filter(|_| byte == b'%').and_then(hex);
        bytes.push(escape.unwrap_or(byte));
        source = if escape.is_some() { &rest[2..] } else { rest };
    }
    bytes
}

/// Where `place`, which is absolute and has no symlink in its directories, is in the lower directory
/// of its mount. Itself, if it is in none. Asking fills the directories on the way.
pub fn lower_path(place: PathBuf) -> Result<PathBuf> {
    let ask_above =
        &[Errno::NOENT, Errno::NOTDIR, Errno::NODATA, Errno::IO, Errno::NOTCONN, Errno::TIMEDOUT];
    for dir in place.ancestors() {
        let answer = match xattr::ask(dir, ASK_LOWER) {
            Ok(answer) => answer,
            Err(cause) if sys::is(&cause, ask_above) => continue,
            Err(_) => break,
        };
        let Some((ino, lower)) = answer.split_first_chunk() else { break };
        let lower = Path::new(OsStr::from_bytes(lower));
        if !Stat::of_path(lower).is_ok_and(|stat| stat.ino == u64::from_le_bytes(*ino)) {
            let predicate =
                format!("is in a mount of {}, which is out of reach here", lower.display());
            let hint = "use forkfs where the mount's lower directory can be seen";
            return Err(Error::Unsupported(Problem::about(&place, predicate).with_hint(hint)));
        }
        let rest = place.components().skip(dir.components().count());
        return Ok(lower.components().chain(rest).collect());
    }
    Ok(place)
}

/// The paths at which mounts show `lower`.
pub fn shown(lower: &Path) -> Vec<PathBuf> {
    let show = |it: Mounted| {
        let rest = lower.strip_prefix(&it.lower).ok()?;
        Some(it.point.components().chain(rest.components()).collect())
    };
    Mounted::all().unwrap_or_default().into_iter().filter_map(show).collect()
}

/// Has a mount fill the placeholder at `lower`. Its mark stays until [`settle`].
pub fn fill(lower: &Path) -> Result<()> {
    let (mut predicate, mut hint) = (
        "is a placeholder, and no mount is there to fill it",
        "mount its lower directory with its provider, then try again",
    );
    for path in shown(lower) {
        match xattr::ask(&path, ASK_FILL) {
            Ok(_) => return Ok(()),
            Err(cause) if sys::is(&cause, &[Errno::IO]) => {
                predicate = "is a placeholder, and its mount could not fill it";
                hint = "the mount's log says why; it is in .forkfs/mounts";
            }
            Err(_) => {}
        }
    }
    Err(Error::Unsupported(Problem::about(lower, predicate).with_hint(hint)))
}

/// Settles the mounts that show `lower`, or a part of it. One that is dead, or someone else's, has
/// nothing to settle; one that is slow catches up by itself.
pub fn settle(lower: &Path) {
    for it in Mounted::touching(lower) {
        it.settle().ok();
    }
}

/// After the limit of `dir` has changed. The module forgets the old one even if it gets no new one.
pub fn announce_limit(dir: &Path) {
    for it in Mounted::touching(dir).into_iter().filter(Mounted::is_in_kernel) {
        it.ask(ASK_REFRESH).ok();
    }
}

impl Layout {
    /// False if no mount has ever shown the store's files, which saves reading the mount table.
    pub fn may_be_mounted(&self) -> bool {
        self.dir.join(MOUNTS).exists() || self.may_lie_in_a_mount()
    }

    /// Whether a store above this one has served a mount.
    pub fn may_lie_in_a_mount(&self) -> bool {
        self.root.ancestors().skip(1).any(|dir| dir.join(STORE_NAME).join(MOUNTS).exists())
    }

    pub fn settle_mounts(&self) {
        if self.may_be_mounted() {
            settle(&self.root);
        }
    }
}
