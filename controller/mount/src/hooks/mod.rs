//! What a mount does besides passing a call on: projection, then versioning. A front end calls these
//! around its operations on the lower directory, and they know nothing of it.

mod saves;
pub mod versions;

use std::collections::HashMap;
use std::ffi::OsStr;
use std::io;
use std::path::PathBuf;
use std::sync::Arc;

use forkfs::mount::{Fate, MARK, STORE_NAME, VersionRecorder};
use parking_lot::Mutex;
use rustix::io::Errno;

use self::saves::Saves;
use self::versions::{Moved, Renamer, Versions};
use crate::lower::{Inode, Lower, Name, Place, Stat};
use crate::projection::Projection;
use crate::provider::{Change, Event};

pub struct Hooks {
    pub lower: Arc<Lower>,
    pub projection: Arc<Projection>,
    pub versions: Versions,
    /// The store may have any name.
    store: Inode,
    writers: Mutex<HashMap<Inode, Writers>>,
    saves: Saves,
}

/// Those who have one file open for writing.
#[derive(Default)]
struct Writers {
    count: usize,
    /// Where a version was kept for them.
    paths: Vec<PathBuf>,
}

/// A file that is open for writing. It must be closed, and then given to [`Hooks::close`].
#[must_use]
pub struct Writing(Place);

/// Whether a file that loses its name may become a version as it is, rather than be copied.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Reach {
    /// Nobody can change it afterwards, or not without [`Versions::separate`].
    Guarded,
    /// Someone may.
    Open,
}

impl Hooks {
    pub fn new(projection: Arc<Projection>, recorder: VersionRecorder) -> io::Result<Self> {
        let (lower, store) =
            (Arc::clone(&projection.lower), Place::outside(recorder.home())?.stat.inode());
        let versions = Versions::new(Arc::clone(&lower), recorder);
        Ok(Self {
            lower,
            projection,
            versions,
            store,
            writers: Mutex::default(),
            saves: Saves::default(),
        })
    }

    pub fn hides(&self, name: &OsStr, stat: &Stat) -> bool {
        name == STORE_NAME || stat.inode() == self.store
    }

    pub fn hides_xattr(&self, name: &[u8]) -> bool {
        name == MARK.as_bytes()
    }

    /// Before a directory gains or loses an entry.
    fn prepare_entry(&self, name: &Name) -> io::Result<Option<Place>> {
        self.projection.fill_durably(&name.dir)?;
        let found = name.find()?;
        if name.name == STORE_NAME
            || found.as_ref().is_some_and(|it| self.hides(&name.name, &it.stat))
        {
            return Err(Errno::PERM.into());
        }
        Ok(found)
    }

    /// Around anything that makes a name.
    pub fn make<T>(&self, name: &Name, make: impl FnOnce() -> io::Result<T>) -> io::Result<T> {
        self.prepare_entry(name)?;
        make().inspect(|_| self.projection.notify(&Change::of(Event::Create, &name.path())))
    }

    /// For a file that the thread `pid` has just made, and has open.
    pub fn created(&self, file: &Place, pid: u32) -> Writing {
        self.saves.created(file.stat.inode(), pid);
        self.add_writer(file)
    }

    fn add_writer(&self, file: &Place) -> Writing {
        self.writers.lock().entry(file.stat.inode()).or_default().count += 1;
        Writing(file.clone())
    }

    /// Around an open for writing, or a truncation. When it returns, the file may be changed. `open` must
    /// not change it. Fails with `ESTALE` if the file has lost one of its `names`.
    pub fn open_to_write<T>(
        &self,
        file: &Place,
        names: &[Name],
        empties: bool,
        open: impl FnOnce() -> io::Result<T>,
    ) -> io::Result<(T, Writing)> {
        self.hydrate_to_keep(file, names)?;
        // An earlier controller may have listed its directory, and died before it could mark that.
        if self.projection.mark_of(file)?.is_some() {
            names.iter().try_for_each(|name| self.projection.fill_durably(&name.dir))?;
        }
        self.projection.give_up(file, empties)?;
        let writing = self.add_writer(file);
        // It is open first, so that whoever would take a version back can see that it has a writer.
        let opened = open().and_then(|opened| {
            let paths = self.versions.keep_for_writer(file, names)?;
            let mut writers = self.writers.lock();
            let known = &mut writers.entry(file.stat.inode()).or_default().paths;
            known.retain(|path| !paths.contains(path));
            known.extend(paths);
            Ok(opened)
        });
        match opened {
            Ok(opened) => Ok((opened, writing)),
            Err(cause) => {
                self.close(writing);
                Err(cause)
            }
        }
    }

    pub fn close(&self, Writing(file): Writing) {
        let (inode, mut writers) = (file.stat.inode(), self.writers.lock());
        let is_last = writers.get_mut(&inode).is_some_and(|it| {
            it.count -= 1;
            it.count == 0
        });
        let paths = is_last.then(|| writers.remove(&inode)).flatten().map(|it| it.paths);
        drop(writers);
        for path in paths.into_iter().flatten() {
            self.versions.end_writing(inode, path, || !self.is_idle(&file));
        }
        let changed =
            |now: Stat| (now.mtime(), now.size()) != (file.stat.mtime(), file.stat.size());
        if !file.path.as_os_str().is_empty() && Stat::of(&file.fd).is_ok_and(changed) {
            self.projection.notify(&Change::of(Event::Modify, &file.path));
        }
    }

    fn is_idle(&self, file: &Place) -> bool {
        !self.writers.lock().contains_key(&file.stat.inode())
    }

    /// A version is never a placeholder.
    fn hydrate_to_keep<'n>(
        &self,
        file: &Place,
        names: impl IntoIterator<Item = &'n Name>,
    ) -> io::Result<()> {
        if file.stat.is_file() && self.projection.mark_of(file)?.is_some() {
            for name in names {
                if self.versions.limit(&name.dir)? > 0 {
                    return self.projection.fill_durably(file);
                }
            }
        }
        Ok(())
    }

    /// Before a name's inode loses it. A directory must show that it is not empty.
    fn prepare_loss(&self, name: &Name, loser: &Place) -> io::Result<()> {
        match loser.stat.is_dir() {
            true => self.projection.fill(loser).map(drop),
            false => self.hydrate_to_keep(loser, [name]),
        }
    }

    /// Around an unlink or an rmdir. `remove` is told what goes, and whether that has become a version.
    pub fn remove(
        &self,
        name: &Name,
        reach: Reach,
        remove: impl FnOnce(&Place, Option<Arc<Moved>>) -> io::Result<()>,
    ) -> io::Result<()> {
        let (found, path) = (self.prepare_entry(name)?.ok_or(Errno::NOENT)?, name.path());
        let change = Change::of(Event::Delete, &path);
        self.projection.permit(&change)?;
        self.prepare_loss(name, &found)?;
        let fate = || Fate::Deleted { idle: reach == Reach::Guarded && self.is_idle(&found) };
        self.versions.keep_around(&[(name, &found, &fate)], |moved| remove(&found, moved))?;
        if found.stat.is_dir() {
            self.versions.end_directory(name, &found);
        }
        self.projection.notify(&change);
        Ok(())
    }

    /// Around a rename. `rename` is told what moves, what has the new name, and
    /// whether that has become a version.
    pub fn rename(
        &self,
        [from, to]: [&Name; 2],
        renamer: Renamer,
        reach: Reach,
        rename: impl FnOnce(&Place, Option<&Place>, Option<Arc<Moved>>) -> io::Result<()>,
    ) -> io::Result<()> {
        let Renamer { thread, exchanges, .. } = renamer;
        let (source, target) =
            (self.prepare_entry(from)?.ok_or(Errno::NOENT)?, self.prepare_entry(to)?);
        let paths = [from.path(), to.path()];
        let changes = [(&paths[0], &paths[1]), (&paths[1], &paths[0])].map(|(path, to)| Change {
            event: Event::Rename,
            path,
            to: Some(to),
        });
        let changes = &changes[..1 + usize::from(exchanges)];
        let replaced =
            target.as_ref().filter(|_| !exchanges).map(|_| Change::of(Event::Delete, &paths[1]));
        changes.iter().chain(&replaced).try_for_each(|change| self.projection.permit(change))?;
        let is_draft =
            !exchanges && target.is_some() && self.saves.is_draft(source.stat.inode(), thread);
        let leaves = || if exchanges { Fate::Changed } else { Fate::RenamedAway };
        let idle = || {
            reach == Reach::Guarded && target.as_ref().is_some_and(|target| self.is_idle(target))
        };
        let is_replaced =
            || if exchanges { Fate::Changed } else { Fate::Replaced { idle: idle() } };
        let mut losses: Vec<versions::Loss> = Vec::new();
        if !is_draft {
            self.hydrate_to_keep(&source, [from])?;
            losses.push((from, &source, &leaves));
        }
        if let Some(target) = &target {
            self.prepare_loss(to, target)?;
            losses.push((to, target, &is_replaced));
        }
        let moves_dir = source.stat.is_dir() || target.as_ref().is_some_and(|it| it.stat.is_dir());
        let rename = |moved| rename(&source, target.as_ref(), moved);
        match moves_dir {
            true => self.versions.move_directory([from, to], renamer, &losses, rename)?,
            false => self.versions.keep_around(&losses, rename)?,
        }
        changes.iter().for_each(|change| self.projection.notify(change));
        Ok(())
    }

    /// Before others get the right to write to an inode, or its ownership. They must not get a mark that
    /// is still heeded.
    pub fn share(&self, place: &Place) -> io::Result<()> {
        self.projection.fill_durably(place)
    }
}
