//! One thread's way to the files that keys name.
//!
//! Keys are resolved a name at a time from their anchor, and never through a symlink or `..`. So a
//! directory that someone swaps for a link, or a damaged journal, can't lead a write elsewhere.

use std::cell::RefCell;
use std::io;
use std::path::PathBuf;
use std::rc::Rc;

use super::layout::{Layout, OperationId, TRASH};
use crate::error::{Error, Result};
use crate::key::{Key, anchor_of, rest_beneath};
use crate::sys::dir::{Access, Dir};
use crate::sys::fd::Fd;
use crate::sys::identity::Identity;
use crate::sys::stat::Stat;
use crate::sys::{ABSENT, Errno, unless};

/// How many directories stay open.
const CACHED: usize = 6;

pub struct PathResolver<'a> {
    pub layout: &'a Layout,
    recent: RefCell<Vec<(Vec<u8>, Rc<Dir>)>>,
}

impl<'a> PathResolver<'a> {
    pub fn new(layout: &'a Layout) -> Self {
        Self { layout, recent: RefCell::default() }
    }

    pub fn path(&self, key: &Key) -> PathBuf {
        self.layout.path(key)
    }

    /// For `map_err`: says what could not be done to `key`.
    pub fn cannot<'k>(&'k self, verb: &'k str, key: &'k Key) -> impl Fn(io::Error) -> Error + 'k {
        move |cause| Error::io(verb, &self.path(key), cause)
    }

    pub fn dir(&self, key: &[u8]) -> io::Result<Rc<Dir>> {
        let mut recent = self.recent.borrow_mut();
        let dir = match recent.iter().position(|(known, _)| known == key) {
            Some(place) => recent.remove(place),
            None => (key.to_vec(), self.walk(&recent, key)?),
        };
        recent.truncate(CACHED - 1);
        recent.insert(0, dir);
        Ok(Rc::clone(&recent[0].1))
    }

    fn walk(&self, recent: &[(Vec<u8>, Rc<Dir>)], key: &[u8]) -> io::Result<Rc<Dir>> {
        let above = recent.iter().filter_map(|(known, dir)| Some((dir, rest_beneath(key, known)?)));
        let (mut dir, rest) = match above.min_by_key(|(_, rest)| rest.len()) {
            Some((dir, rest)) => (Rc::clone(dir), rest),
            None => {
                let (anchor, rest) = anchor_of(key);
                (Rc::new(self.layout.open(anchor)?), rest)
            }
        };
        for name in rest.split(|&byte| byte == b'/').filter(|_| !rest.is_empty()) {
            dir = Rc::new(dir.child(plain(name)?)?);
        }
        Ok(dir)
    }

    /// Drops the open directories, after one of them has been renamed or removed.
    pub fn forget(&self) {
        self.recent.borrow_mut().clear();
    }

    /// Calls `act` with the directory that holds `key`, and the name in it.
    pub fn at<T>(
        &self,
        key: &Key,
        act: impl FnOnce(&Dir, &[u8]) -> io::Result<T>,
    ) -> io::Result<T> {
        let (dir, name) = key.split();
        act(&*self.dir(dir)?, plain(name)?)
    }

    /// The same for a call that takes two places.
    pub fn between(
        &self,
        from: &Key,
        to: &Key,
        act: fn(&Dir, &[u8], &Dir, &[u8]) -> io::Result<()>,
    ) -> io::Result<()> {
        self.at(from, |dir, name| self.at(to, |to_dir, to_name| act(dir, name, to_dir, to_name)))
    }

    pub fn stat(&self, key: &Key) -> Result<Option<Stat>> {
        if anchor_of(key.as_bytes()).1.is_empty() {
            return self.stat_dir(key);
        }
        let absent = &[Errno::NOENT, Errno::NOTDIR, Errno::NAMETOOLONG];
        unless(absent, self.at(key, Dir::stat)).map_err(self.cannot("look at", key))
    }

    pub fn exists(&self, key: &Key) -> Result<bool> {
        Ok(self.stat(key)?.is_some())
    }

    pub fn identity(&self, key: &Key) -> Result<Option<Identity>> {
        let identity = self.at(key, |dir, name| {
            let file = dir.open_file(name, Access::Path)?;
            Identity::of(&file, &file.stat()?)
        });
        unless(ABSENT, identity).map_err(self.cannot("look at", key))
    }

    pub fn stat_dir(&self, key: &Key) -> Result<Option<Stat>> {
        let stat = self.dir(key.as_bytes()).and_then(|dir| dir.stat(b""));
        unless(ABSENT, stat).map_err(self.cannot("look at", key))
    }

    /// The entries of a directory; none if it is missing.
    pub fn list(&self, key: &Key) -> Result<Vec<Key>> {
        let names = unless(ABSENT, self.dir(key.as_bytes()).and_then(|dir| dir.names()));
        let names = names.map_err(self.cannot("list", key))?.unwrap_or_default();
        Ok(names.iter().map(|name| key.join(name)).collect())
    }

    /// Makes a directory in the store, and those above it. It goes up once and down once, so it ends
    /// with an error if the store is moved or deleted meanwhile.
    pub fn make_dirs(&self, key: &Key) -> Result<()> {
        let make = |dir: &Key| unless(&[Errno::EXIST], self.at(dir, Dir::make_dir)).map(drop);
        let (mut dir, mut missing) = (key.clone(), Vec::new());
        while let Err(error) = make(&dir) {
            let parent = dir.parent();
            let is_anchor = anchor_of(parent.as_bytes()).1.is_empty();
            if error.kind() != io::ErrorKind::NotFound || is_anchor {
                return Err(self.cannot("make", &dir)(error));
            }
            missing.push(std::mem::replace(&mut dir, parent));
        }
        missing.iter().rev().try_for_each(|dir| make(dir).map_err(self.cannot("make", dir)))
    }

    /// Makes a file in the store.
    pub fn create(&self, key: &Key) -> Result<Fd> {
        self.at(key, Dir::create_file).map_err(self.cannot("create", key))
    }

    /// Renames within the store, over whatever has the new name.
    pub fn rename(&self, from: &Key, to: &Key) -> Result<()> {
        self.between(from, to, Dir::rename).map_err(self.cannot("move", from))
    }

    /// Removes a file, or a directory with all in it, but nothing on another mount.
    pub fn remove(&self, key: &Key) -> Result<()> {
        let mut pending = vec![(key.clone(), false)];
        while let Some((key, emptied)) = pending.pop() {
            let removal = self.at(&key, if emptied { Dir::remove_dir } else { Dir::remove_file });
            match unless(ABSENT, removal) {
                Ok(_) if emptied => self.forget(),
                Ok(_) => {}
                Err(error) if error.kind() == io::ErrorKind::IsADirectory => {
                    if self.is_mount_point(&key)? {
                        return Err(self.cannot("remove", &key)(Errno::BUSY.into()));
                    }
                    self.make_writable(&key)?;
                    let entries = self.list(&key)?;
                    pending.push((key, true));
                    pending.extend(entries.into_iter().map(|entry| (entry, false)));
                }
                Err(error) => return Err(self.cannot("remove", &key)(error)),
            }
        }
        Ok(())
    }

    /// Removes a file, or moves a directory to the trash, from where it is deleted at leisure.
    pub fn throw_away(&self, key: &Key) -> Result<()> {
        if !self.stat(key)?.is_some_and(|stat| stat.is_dir()) {
            return self.remove(key);
        }
        let trash = Key::new(TRASH);
        let moved = self
            .make_writable(key)
            .and_then(|()| self.make_dirs(&trash))
            .and_then(|()| self.rename(key, &trash.join(OperationId::fresh().to_string())));
        self.forget();
        // A full disk may have no room for the new name.
        moved.or_else(|_| self.remove(key))
    }

    /// Every entry beneath `dir`, each directory before its entries.
    pub fn entries_beneath(&self, dir: &Key) -> Result<Vec<(Key, Stat)>> {
        let (mut pending, mut found) = (self.list(dir)?, Vec::new());
        while let Some(key) = pending.pop() {
            let Some(stat) = self.stat(&key)? else { continue };
            if stat.is_dir() && !self.is_mount_point(&key)? {
                pending.extend(self.list(&key)?);
            }
            found.push((key, stat));
        }
        Ok(found)
    }

    /// Gives a directory's owner every right on it.
    pub fn make_writable(&self, dir: &Key) -> Result<()> {
        match self.stat(dir)? {
            Some(stat) if stat.is_dir() && stat.mode & 0o700 != 0o700 => self
                .at(dir, |parent, name| parent.set_mode(name, stat.mode | 0o700))
                .map_err(self.cannot("set the mode of", dir)),
            _ => Ok(()),
        }
    }

    pub fn is_mount_point(&self, dir: &Key) -> Result<bool> {
        let pair = self.stat_dir(dir)?.zip(self.stat_dir(&dir.parent())?);
        Ok(pair.is_some_and(|(dir, parent)| dir.is_mounted_in(&parent)))
    }
}

fn plain(name: &[u8]) -> io::Result<&[u8]> {
    if matches!(name, b"" | b"." | b"..") { Err(Errno::INVAL.into()) } else { Ok(name) }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn keys_resolve_only_beneath_their_anchor() {
        let folder = tempfile::tempdir().unwrap();
        std::fs::create_dir_all(folder.path().join("project/real")).unwrap();
        std::fs::write(folder.path().join("project/real/file"), "").unwrap();
        std::os::unix::fs::symlink("real", folder.path().join("project/link")).unwrap();
        let layout = Layout::new(folder.path().join("project/.forkfs"), false);
        let resolver = PathResolver::new(&layout);
        assert!(resolver.exists(&Key::new("real/file")).unwrap());
        assert!(!resolver.exists(&Key::new("link/file")).unwrap());
        assert!(resolver.exists(&Key::new("../project/real/file")).is_err());
    }
}
