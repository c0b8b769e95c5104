//! The log of a mount, which the mount keeps locked to claim its lower directory.

use std::fs::File;
use std::path::{Path, PathBuf};

use rustix::fs::OFlags;

use super::{VersionRecorder, store_of};
use crate::error::{Context, Result};
use crate::key::Key;
use crate::store::layout::Layout;
use crate::store::mounted::MOUNTS;
use crate::store::resolver::PathResolver;
use crate::store::{create, locate, trust};
use crate::sys::dir::Dir;
use crate::sys::stat::Stat;
use crate::sys::{ABSENT, beneath, unless};

impl VersionRecorder {
    /// The log of the mount of `lower`, for appending, with its path.
    pub fn open_log(&self, lower: &Path) -> Result<(File, PathBuf)> {
        let (store, key) = (self.take(&self.home)?, key_of(lower)?);
        let (resolver, path) = (store.resolver(), store.layout.path(&key));
        if let Some(stat) = unless(ABSENT, resolver.at(&key, Dir::stat)).cannot("look at", &path)? {
            trust::verify_entry(&path, &stat, false)?;
            if stat.links > 1 {
                let hint = "delete it; the next mount starts a new log";
                return Err(trust::refusal(&path, "has a hard link outside its store", hint));
            }
        }
        let flags = OFlags::WRONLY | OFlags::APPEND | OFlags::CREATE;
        let file = resolver.at(&key, |dir, name| beneath::open(dir, name, flags));
        drop(resolver);
        self.idle().push(store);
        Ok((file.cannot("open", &path)?, path))
    }

    /// The same file, to try its lock. `None` if `lower` has never been mounted.
    pub fn find_log(lower: &Path, named: Option<&Path>) -> Result<Option<File>> {
        let named = named.map(locate::named).transpose()?;
        let Some(dir) = store_of(lower, named.as_deref())? else { return Ok(None) };
        let (layout, key) = (create::verified(Layout::new(dir, false))?, key_of(lower)?);
        let file = PathResolver::new(&layout)
            .at(&key, |dir, name| beneath::open(dir, name, OFlags::RDONLY));
        unless(ABSENT, file).cannot("open", &layout.path(&key))
    }
}

fn key_of(lower: &Path) -> Result<Key> {
    let stat = Stat::of_path(lower).cannot("look at", lower)?;
    Ok(Key::new(format!("./{MOUNTS}/{}.log", stat.ino)))
}
