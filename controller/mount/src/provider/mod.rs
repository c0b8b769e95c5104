//! Where a projected tree comes from.

pub mod command;

use std::ffi::OsString;
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::time::{SystemTime, UNIX_EPOCH};

/// The source of a tree. Its methods are called from many threads at once, and must not use the mount.
///
/// An error fails the one path, with `EIO`, and is logged. A call that hangs holds up only those who
/// need its path.
pub trait Provider: Send + Sync + 'static {
    /// The entries of a directory. The root's id is empty.
    fn list(&self, dir: Item<'_>) -> io::Result<Vec<Entry>>;

    /// Writes a file's content, which must have the size that was listed, and never change.
    fn read(&self, file: Item<'_>, content: &mut dyn Write) -> io::Result<()>;

    /// Asked before a rename or a delete. `false` refuses it, with `EPERM`. An error does not.
    fn permit(&self, _change: &Change<'_>) -> io::Result<bool> {
        Ok(true)
    }

    /// Told after each change that was made through the mount.
    fn notify(&self, _change: &Change<'_>) -> io::Result<()> {
        Ok(())
    }

    /// `false` says that those two need not be called, which spares the kernel back end a trip for each change.
    fn listens(&self) -> bool {
        true
    }
}

/// A placeholder that is to be filled.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Item<'a> {
    /// As it was listed. This says what is wanted.
    pub id: &'a [u8],
    /// Where it is now, from the mount's root. It may have been renamed since it was listed.
    pub path: &'a Path,
    /// A file's size, as it was listed.
    pub size: u64,
}

/// One entry of a directory.
#[derive(Clone, Debug)]
pub struct Entry {
    pub(crate) name: OsString,
    pub(crate) kind: EntryKind,
    pub(crate) id: Vec<u8>,
    pub(crate) mode: u32,
    pub(crate) mtime: Option<i64>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum EntryKind {
    File(u64),
    Directory,
    Symlink(PathBuf),
}

impl Entry {
    /// A file with mode 0644. Its `id`, of up to 2,048 bytes, comes back in an [`Item`].
    pub fn file(name: impl Into<OsString>, id: impl Into<Vec<u8>>, size: u64) -> Self {
        Self {
            name: name.into(),
            kind: EntryKind::File(size),
            id: id.into(),
            mode: 0o644,
            mtime: None,
        }
    }

    /// A directory with mode 0755.
    pub fn directory(name: impl Into<OsString>, id: impl Into<Vec<u8>>) -> Self {
        Self { kind: EntryKind::Directory, mode: 0o755, ..Self::file(name, id, 0) }
    }

    /// A symlink.
    pub fn symlink(name: impl Into<OsString>, target: impl Into<PathBuf>) -> Self {
        Self { kind: EntryKind::Symlink(target.into()), ..Self::file(name, [], 0) }
    }

    /// Gives it another mode, of which only the bits of 0755 count.
    #[must_use]
    pub fn mode(self, mode: u32) -> Self {
        Self { mode, ..self }
    }

    /// Gives it a time of its own. Otherwise it has its directory's.
    #[must_use]
    pub fn modified(self, time: SystemTime) -> Self {
        Self { mtime: Some(nanos_of(time)), ..self }
    }
}

pub(crate) fn nanos_of(time: SystemTime) -> i64 {
    let since = time.duration_since(UNIX_EPOCH).unwrap_or_default();
    since.as_nanos().try_into().unwrap_or(i64::MAX)
}

/// Something that is done through the mount.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Change<'a> {
    /// What is done.
    pub event: Event,
    /// To what, from the mount's root.
    pub path: &'a Path,
    /// The new path, in a rename.
    pub to: Option<&'a Path>,
}

impl<'a> Change<'a> {
    pub(crate) fn of(event: Event, path: &'a Path) -> Self {
        Self { event, path, to: None }
    }
}

/// The sorts of [`Change`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Event {
    /// A name is made.
    Create,
    /// A file that was written to is closed.
    Modify,
    /// A name is moved, over whatever had the new one. An exchange is two of these.
    Rename,
    /// A name is removed.
    Delete,
}

impl Event {
    /// Its name in the protocol.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Create => "create",
            Self::Modify => "modify",
            Self::Rename => "rename",
            Self::Delete => "delete",
        }
    }
}
