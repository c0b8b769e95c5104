//! What the registry does about a full or failed disk.

use std::fs;

use crate::error::{Error, Result};
use crate::key::Key;
use crate::store::layout::{Layout, RESERVE};
use crate::store::resolver::PathResolver;
use crate::sys::dir::{Dir, is_mounted_read_only};
use crate::sys::filesystem::{self, Filesystem};
use crate::sys::{self, Errno};

/// Twice the index of a log of 4,000 pages.
const FOR_THE_INDEX: usize = 64 << 10;

pub struct Room {
    layout: Layout,
    copies_on_write: bool,
    was_writable: bool,
}

impl Room {
    pub fn of(layout: &Layout) -> Self {
        let copies_on_write = Filesystem::at(&layout.dir).is_ok_and(Filesystem::copies_on_write);
        Self {
            layout: layout.clone(),
            copies_on_write,
            was_writable: copies_on_write && !is_mounted_read_only(&layout.dir),
        }
    }

    /// SQLite writes its log's index through a mapping, even to read. Where that takes new blocks, a
    /// full disk is a SIGBUS and not an error. So call this before any use of the registry.
    pub fn check(&self) -> Result<()> {
        // So is a disk that has failed: XFS then answers nothing, and btrfs takes no more writes.
        if let Err(cause) = fs::metadata(&self.layout.dir)
            && sys::is(&cause, &[Errno::IO])
        {
            return Err(Error::io("use", &self.layout.dir, cause));
        }
        if self.was_writable && is_mounted_read_only(&self.layout.dir) {
            return Err(Error::io("write to", &self.layout.dir, Errno::ROFS.into()));
        }
        match self.copies_on_write && filesystem::lacks_room(&self.layout.dir, FOR_THE_INDEX) {
            true => Err(Error::io("write to", &self.layout.dir, Errno::NOSPC.into())),
            false => Ok(()),
        }
    }

    /// Gives the reserve up if that is what `attempt` needs.
    pub fn with_reserve<T>(&self, attempt: impl Fn() -> Result<T>) -> Result<T> {
        let is_spent =
            || PathResolver::new(&self.layout).at(&Key::new(RESERVE), Dir::remove_file).is_ok();
        match attempt() {
            Err(error) if error.has_errno(&[Errno::NOSPC]) && is_spent() => attempt(),
            outcome => outcome,
        }
    }
}
