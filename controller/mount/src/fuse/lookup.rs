//! From the kernel's ids to lower inodes, and back.

use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::io;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use fuser::{FileAttr, FileType, Generation, INodeNo};
use parking_lot::Mutex;
use rustix::fs::{self, StatxTimestamp};
use rustix::io::Errno;

use super::nodes::{Id, Nameless, Nodes, ROOT, Unfilled, Watching};
use super::{Caller, Tree};
use crate::error::unless;
use crate::hooks::versions::Versions;
use crate::lower::{Inode, Name, Place, Stat};

const WATCHED: Duration = Duration::from_secs(24 * 3600);
const UNWATCHED: Duration = Duration::from_secs(1);
/// A version has another id than the same inode under a real name.
const VERSION_BIT: Id = 1 << 62;
const DEVICE_SHIFT: u32 = 48;

/// Ids are the lower inode numbers, so they last from mount to mount and are equal for hard links.
pub struct Numbering {
    root: Inode,
    /// Other filesystems and subvolumes in the lower directory, in the order in which they were met.
    devices: Mutex<Vec<u64>>,
    /// In an overlay, a file gets another time of birth when it is first written to.
    pub is_on_overlay: bool,
}

impl Numbering {
    pub fn new(root: &File) -> io::Result<Self> {
        let is_on_overlay = fs::fstatfs(root)?.f_type == libc::OVERLAYFS_SUPER_MAGIC;
        Ok(Self { root: Stat::of(root)?.inode(), devices: Mutex::default(), is_on_overlay })
    }

    pub fn id(&self, stat: &Stat) -> Id {
        match stat.inode() {
            inode if inode == self.root => ROOT,
            (device, ROOT) if device == self.root.0 => self.root.1,
            (device, number) if device == self.root.0 => number,
            (device, number) => {
                let mut devices = self.devices.lock();
                let index =
                    devices.iter().position(|&known| known == device).unwrap_or(devices.len());
                if index == devices.len() {
                    devices.push(device);
                }
                number ^ (index as u64 + 1) << DEVICE_SHIFT
            }
        }
    }

    fn generation(&self, stat: &Stat) -> u32 {
        let StatxTimestamp { tv_sec, tv_nsec, .. } = stat.0.stx_btime;
        let birth = if self.is_on_overlay { 0 } else { (tv_sec as u32).rotate_left(16) ^ tv_nsec };
        birth ^ stat.kind().as_raw_mode()
    }

    /// Whether `stat` is of the inode that has this id.
    pub fn is(&self, nodes: &Nodes, id: Id, stat: &Stat) -> bool {
        let is_same =
            |it: &super::nodes::Node| id == ROOT || it.generation == self.generation(stat);
        [id, id ^ VERSION_BIT].contains(&self.id(stat)) && nodes.get(id).is_some_and(is_same)
    }
}

/// What the kernel is told of an inode, and for how long it may believe that.
pub struct Described {
    pub attributes: FileAttr,
    pub generation: Generation,
    pub attributes_last: Duration,
    pub name_lasts: Duration,
}

impl Tree {
    /// `ESTALE` makes the kernel look the path up again.
    pub(super) fn place(&self, id: Id) -> io::Result<Place> {
        self.find(id).map(|found| found.0)
    }

    /// The same, also for an open file whose name was taken below.
    pub(super) fn place_or_open(&self, id: Id) -> io::Result<Place> {
        self.files.place_of(id).map_or_else(|| self.place(id), |place| place.refreshed())
    }

    /// The inode, with the way to it if it has no name.
    pub(super) fn find(&self, id: Id) -> io::Result<(Place, Option<Nameless>)> {
        if id == ROOT {
            return Ok((self.hooks.lower.find(Path::new(""))?, None));
        }
        let _naming = self.naming.read();
        let nodes = self.nodes.lock();
        let (names, nameless) =
            (nodes.names_of(id), nodes.get(id).and_then(|it| it.nameless.clone()));
        drop(nodes);
        for (dir, name) in names {
            if let Some(place) = self.if_still(id, self.hooks.lower.find(&dir.join(name)))? {
                return Ok((place, None));
            }
        }
        let place = match nameless.as_deref().ok_or(Errno::STALE)? {
            Nameless::Deleted(fd) | Nameless::Moved(fd, _) => Place::of(fd.clone(), PathBuf::new()),
            Nameless::Version(file) => Place::outside(file),
        };
        Ok((self.if_still(id, place)?.ok_or(Errno::STALE)?, nameless.map(|it| *it)))
    }

    fn if_still(&self, id: Id, found: io::Result<Place>) -> io::Result<Option<Place>> {
        let found = unless(&[Errno::NOENT, Errno::NOTDIR, Errno::LOOP, Errno::AGAIN], found)?;
        Ok(found.filter(|place| self.numbering.is(&self.nodes.lock(), id, &place.stat)))
    }

    /// The names that a file is known by, and still has.
    pub(super) fn names_of(&self, id: Id) -> io::Result<Vec<Name>> {
        let (_naming, mut names) = (self.naming.read(), Vec::new());
        let known = self.nodes.lock().names_of(id);
        for (dir, name) in known {
            let gone = &[Errno::NOENT, Errno::NOTDIR, Errno::LOOP];
            if let Some(dir) = unless(gone, self.hooks.lower.find(&dir))?
                && self.if_still(id, dir.child(&name))?.is_some()
            {
                names.push(Name { dir, name });
            }
        }
        Ok(names)
    }

    /// Before a change. A version is read-only, and a deleted file that has become one must leave a copy.
    pub(super) fn spare_version(&self, id: Id) -> io::Result<()> {
        let way = self.nodes.lock().get_mut(id).and_then(|node| {
            node.unfilled = None;
            node.nameless.clone()
        });
        match way.as_deref() {
            Some(Nameless::Version(_)) => Err(Errno::ROFS.into()),
            Some(Nameless::Moved(_, moved)) => self.hooks.versions.separate(moved),
            _ => Ok(()),
        }
    }

    /// True if it was a placeholder.
    pub(super) fn fill(&self, id: Id, place: &Place) -> io::Result<bool> {
        let filled = self.hooks.projection.fill(place)?;
        if filled {
            if let Some(node) = self.nodes.lock().get_mut(id) {
                node.unfilled.get_or_insert_with(|| Unfilled::of(&place.stat).into());
            }
            self.expire_attributes(id);
        }
        Ok(filled)
    }

    /// A directory whose entries are about to be used.
    pub(super) fn enter(&self, id: Id) -> io::Result<Place> {
        let dir = self.place(id)?;
        if !self.is_entered(id) {
            self.fill(id, &dir)?;
            self.watch_directory(id, &dir);
        }
        Ok(dir)
    }

    pub(super) fn name_in(&self, dir: Id, name: OsString) -> io::Result<Name> {
        Ok(Name { dir: self.enter(dir)?, name })
    }

    pub(super) fn lookup(&self, caller: Caller, dir: Id, name: OsString) -> io::Result<Described> {
        let name = self.name_in(dir, name)?;
        match self.look_at(dir, &name.dir, &name.name)? {
            Some(found) => Ok(found),
            None => Ok(self.look_at_version(caller, &name)?.ok_or(Errno::NOENT)?),
        }
    }

    /// Counts as an answer to the kernel.
    pub(super) fn look_at(
        &self,
        id: Id,
        dir: &Place,
        name: &OsStr,
    ) -> io::Result<Option<Described>> {
        let _naming = self.naming.read();
        let stat = unless(&[Errno::NOENT], Stat::at(&dir.fd, name))?;
        let Some(stat) = stat.filter(|stat| !self.hooks.hides(name, stat)) else { return Ok(None) };
        // A bind mount of the root within itself has no id of its own.
        Ok((self.numbering.id(&stat) != ROOT).then(|| self.introduce_as(&stat, id, name)))
    }

    /// The same.
    pub(super) fn introduce_as(&self, stat: &Stat, dir: Id, name: &OsStr) -> Described {
        let (id, mut nodes) = (self.numbering.id(stat), self.nodes.lock());
        nodes.remember(id, self.numbering.generation(stat));
        nodes.name(id, dir, name, stat.is_dir());
        self.describe(&nodes, id, stat)
    }

    /// The same.
    pub(super) fn look_at_version(
        &self,
        caller: Caller,
        name: &Name,
    ) -> io::Result<Option<Described>> {
        if !Versions::is_numbered(&name.name) {
            return Ok(None);
        }
        self.files.await_closing();
        let found = self.hooks.versions.find(name, caller.ids.0)?;
        Ok(found.map(|it| self.introduce(&it.place.stat, Nameless::Version(it.file))))
    }

    /// The same, for an inode that has no name.
    pub(super) fn introduce(&self, stat: &Stat, way: Nameless) -> Described {
        let is_version = matches!(way, Nameless::Version(_));
        let id = self.numbering.id(stat) ^ if is_version { VERSION_BIT } else { 0 };
        let mut nodes = self.nodes.lock();
        nodes.remember(id, self.numbering.generation(stat)).nameless = Some(way.into());
        self.describe(&nodes, id, stat)
    }

    pub(super) fn forget(&self, id: Id, count: u64) {
        let gone = self.nodes.lock().forget(id, count);
        gone.inspect(|node| self.watch.remove(node.watching));
    }

    pub(super) fn describe(&self, nodes: &Nodes, id: Id, stat: &Stat) -> Described {
        let (node, mut shown) = (nodes.get(id), *stat);
        node.and_then(|node| node.unfilled.as_ref()).inspect(|it| it.apply(&mut shown));
        let mut attributes = attributes(id, &shown);
        let (name_lasts, links) = match node.and_then(|node| node.nameless.as_deref()) {
            Some(Nameless::Version(_)) => (Duration::ZERO, 1),
            Some(Nameless::Moved(..)) => (Duration::ZERO, 0),
            _ if nodes.is_watched(id) => (WATCHED, attributes.nlink),
            _ => (UNWATCHED, attributes.nlink),
        };
        attributes.nlink = links;
        // Only a directory's own watch tells of its entries, and another link may be where nothing is watched.
        let is_doubtful = match stat.is_dir() {
            true => node.is_some_and(|node| node.watching == Watching::NotEntered),
            false => links > 1,
        };
        let attributes_last = match node {
            Some(node) if node.may_be_mapped => Duration::ZERO,
            _ if is_doubtful => name_lasts.min(UNWATCHED),
            _ => name_lasts,
        };
        let generation = Generation(self.numbering.generation(stat).into());
        Described { attributes, generation, attributes_last, name_lasts }
    }
}

fn time(StatxTimestamp { tv_sec, tv_nsec, .. }: StatxTimestamp) -> SystemTime {
    let whole = Duration::from_secs(tv_sec.unsigned_abs());
    let second =
        if tv_sec < 0 { UNIX_EPOCH.checked_sub(whole) } else { UNIX_EPOCH.checked_add(whole) };
    second.and_then(|it| it.checked_add(Duration::from_nanos(tv_nsec.into()))).unwrap_or(UNIX_EPOCH)
}

pub fn attributes(id: Id, stat: &Stat) -> FileAttr {
    let raw = &stat.0;
    FileAttr {
        ino: INodeNo(id),
        size: raw.stx_size,
        blocks: raw.stx_blocks,
        atime: time(raw.stx_atime),
        mtime: time(raw.stx_mtime),
        ctime: time(raw.stx_ctime),
        crtime: time(raw.stx_btime),
        kind: match stat.kind() {
            fs::FileType::Directory => FileType::Directory,
            fs::FileType::Symlink => FileType::Symlink,
            fs::FileType::Fifo => FileType::NamedPipe,
            fs::FileType::Socket => FileType::Socket,
            fs::FileType::CharacterDevice => FileType::CharDevice,
            fs::FileType::BlockDevice => FileType::BlockDevice,
            _ => FileType::RegularFile,
        },
        perm: stat.mode() as u16,
        nlink: raw.stx_nlink,
        uid: raw.stx_uid,
        gid: raw.stx_gid,
        rdev: fs::makedev(raw.stx_rdev_major, raw.stx_rdev_minor) as u32,
        blksize: raw.stx_blksize,
        flags: 0,
    }
}
