//! Entries that are not regular files: directories, symlinks and FIFOs. None of these is opened in a
//! way that could block or follow a link.

use super::resolver::PathResolver;
use super::workers::Worker;
use crate::error::Result;
use crate::file::content::Digest;
use crate::file::meta::Meta;
use crate::file::state::{Kind, ObservedFile, StatSignature, State};
use crate::key::Key;
use crate::sys::dir::Dir;
use crate::sys::stat::Stat;
use crate::sys::{Errno, unless};

impl Worker<'_> {
    /// The state of whatever is at `key`.
    pub fn look_any(
        &self,
        key: &Key,
        earlier: Option<&ObservedFile>,
    ) -> Result<Option<ObservedFile>> {
        match self.stat(key)? {
            Some(stat) if !stat.is_file() => self.look_node(key, &stat).map(Some),
            Some(_) => self.look(key, earlier),
            None => Ok(None),
        }
    }
}

impl PathResolver<'_> {
    pub fn look_node(&self, key: &Key, stat: &Stat) -> Result<ObservedFile> {
        let kind = Kind::of(stat);
        let mut meta =
            Meta { mode: stat.mode, uid: stat.uid, gid: stat.gid, xattrs: Default::default() };
        let target = if kind == Kind::Symlink { self.read_link(key)? } else { Vec::new() };
        if kind == Kind::Directory {
            let read = self.open_dir(key).and_then(|dir| Meta::of(&dir, stat));
            meta =
                unless(&[Errno::ACCESS], read).map_err(self.cannot("read", key))?.unwrap_or(meta);
        }
        let state = State {
            kind,
            size: target.len() as u64,
            digest: Digest::of_node(kind as u8, &target),
            meta,
        };
        Ok(ObservedFile { stamp: StatSignature::of(stat), state })
    }

    pub fn read_link(&self, key: &Key) -> Result<Vec<u8>> {
        self.at(key, Dir::read_link).map_err(self.cannot("read", key))
    }

    /// Makes a node like the one at `source`, and returns its state. A directory stays open to its
    /// owner, so that it can be filled.
    pub fn make_node(&self, key: &Key, source: &Key, state: &State) -> Result<State> {
        let target = if state.kind == Kind::Symlink { self.read_link(source)? } else { Vec::new() };
        let made = self.at(key, |dir, name| {
            match state.kind {
                Kind::Directory => return dir.make_dir(name),
                Kind::Symlink => dir.make_symlink(name, &target)?,
                Kind::Fifo => dir.make_fifo(name)?,
                Kind::File | Kind::Special => return Err(Errno::OPNOTSUPP.into()),
            }
            unless(
                &[Errno::PERM, Errno::INVAL],
                dir.set_owner(name, state.meta.uid, state.meta.gid),
            )?;
            if state.kind == Kind::Fifo { dir.set_mode(name, state.meta.mode) } else { Ok(()) }
        });
        made.map_err(self.cannot("make", key))?;
        if state.kind == Kind::Directory {
            let meta = self.apply_dir_metadata(
                key,
                &Meta { mode: state.meta.mode | 0o700, ..state.meta.clone() },
            )?;
            return Ok(State {
                meta: Meta { mode: meta.mode & (state.meta.mode | !0o700), ..meta },
                ..*state
            });
        }
        let stat = self.at(key, Dir::stat).map_err(self.cannot("look at", key))?;
        Ok(self.look_node(key, &stat)?.state)
    }

    /// Gives a directory as much of `meta` as the caller may, and returns what it then has.
    pub fn apply_dir_metadata(&self, key: &Key, meta: &Meta) -> Result<Meta> {
        self.open_dir(key)
            .and_then(|dir| meta.apply(&dir))
            .map_err(self.cannot("set the mode of", key))
    }
}
