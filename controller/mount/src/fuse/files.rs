//! Open files. Where the kernel allows, it reads and writes them below by itself.

use std::collections::HashMap;
use std::ffi::OsString;
use std::fs::File;
use std::io::{self, IoSlice};
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::SystemTime;

use fuser::{BackingId, FopenFlags};
use parking_lot::{Mutex, RwLock};
use rustix::fs::{self, Mode, OFlags};
use rustix::io::{Errno, ReadWriteFlags};

use super::lookup::Described;
use super::names::Wanted;
use super::nodes::{Id, Nameless};
use super::set_id::keeping_set_id;
use super::{Caller, Tree};
use crate::error::{is, unless};
use crate::hooks::Writing;
use crate::hooks::versions::is_shown_to;
use crate::lower::{Place, Stat};
use crate::provider::nanos_of;
use crate::sys;

/// Longer than a tick of the clock that stamps files, in nanoseconds.
const TICK: i64 = 50_000_000;
/// A smaller file that is only read is cached in the mount. Passthrough would cost it more than it saves:
/// the kernel asks for the attributes again after each read.
const LARGEST_CACHED: u64 = 128 << 10;
/// How often an open follows a file that is being renamed.
const ATTEMPTS: usize = 16;

#[derive(Default)]
pub struct Files {
    pub may_pass_through: AtomicBool,
    next: AtomicU64,
    handles: Mutex<HashMap<u64, Handle>>,
    /// With how many handles each has.
    inodes: Mutex<HashMap<Id, (Arc<Shared>, usize)>>,
    /// Shared by those who close a file.
    closing: RwLock<()>,
    /// Shared by those who open a file for writing.
    opening: RwLock<()>,
}

struct Handle {
    id: Id,
    file: Arc<File>,
    writing: Option<Writing>,
}

/// The kernel wants all opens of an inode to have one backing file, or none.
pub struct Shared {
    place: Place,
    pub backing: Option<BackingId>,
}

/// A lower file, on its way to the kernel.
pub struct Opened {
    id: Id,
    place: Place,
    file: File,
    writing: Option<Writing>,
    suits_cache: bool,
}

impl Files {
    pub fn place_of(&self, id: Id) -> Option<Place> {
        self.inodes.lock().get(&id).map(|it| it.0.place.clone())
    }

    pub fn get(&self, handle: u64) -> io::Result<Arc<File>> {
        Ok(Arc::clone(&self.handles.lock().get(&handle).ok_or(Errno::BADF)?.file))
    }

    /// The kernel does not wait for a file to be closed here, so whoever depends on that must.
    pub fn await_closing(&self) {
        drop(self.closing.write());
    }

    pub fn read(&self, handle: u64, offset: u64, size: u32) -> io::Result<Vec<u8>> {
        let (file, mut bytes, mut filled) = (self.get(handle)?, vec![0; size as usize], 0);
        while filled < bytes.len() {
            match file.read_at(&mut bytes[filled..], offset + filled as u64)? {
                0 => break,
                count => filled += count,
            }
        }
        bytes.truncate(filled);
        Ok(bytes)
    }

    pub fn is_open_to_write(&self, id: Id) -> bool {
        self.handles.lock().values().any(|handle| handle.id == id && handle.writing.is_some())
    }
}

/// A lease makes only those wait who are willing to.
fn lower_flags(asked: OFlags) -> OFlags {
    let access = asked & OFlags::ACCMODE;
    asked & OFlags::NONBLOCK | if access == OFlags::ACCMODE { OFlags::RDWR } else { access }
}

impl Tree {
    pub(super) fn open(&self, caller: Caller, id: Id, flags: OFlags) -> io::Result<Opened> {
        let (empties, lower) = (flags.contains(OFlags::TRUNC), lower_flags(flags));
        if !empties && !lower.intersects(OFlags::ACCMODE) {
            let (place, way) = self.find(id)?;
            if matches!(way, Some(Nameless::Version(_))) && !is_shown_to(&place, caller.ids.0) {
                return Err(Errno::ACCESS.into());
            }
            // What has not changed since it was last opened is no placeholder.
            let is_known = self.hooks.projection.stays_filled()
                && self.nodes.lock().get(id).is_some_and(|it| it.cached_at == place.stat.ctime());
            let is_new = !is_known && self.fill(id, &place)?;
            let suits_cache = !is_new && place.stat.size() <= LARGEST_CACHED;
            return Ok(Opened { id, file: place.open(lower)?, place, writing: None, suits_cache });
        }
        let lower = if lower.intersects(OFlags::ACCMODE) { lower } else { lower | OFlags::RDWR };
        let (place, file, writing) = self.open_to_write(id, lower, empties)?;
        match if empties { self.as_caller(caller, id, &file, || file.set_len(0)) } else { Ok(()) } {
            Ok(()) => Ok(Opened { id, place, file, writing: Some(writing), suits_cache: false }),
            Err(cause) => {
                drop(file);
                self.hooks.close(writing);
                Err(cause)
            }
        }
    }

    /// Changes the content of an open file.
    pub(super) fn alter<T>(
        &self,
        caller: Caller,
        handle: u64,
        act: impl FnOnce(&File) -> io::Result<T>,
    ) -> io::Result<T> {
        let found = self.files.handles.lock().get(&handle).map(|it| (it.id, Arc::clone(&it.file)));
        let (id, file) = found.ok_or(Errno::BADF)?;
        self.as_caller(caller, id, &file, || act(&file))
    }

    /// With no `writer`, the kernel is writing out the pages of a mapping.
    pub(super) fn write(
        &self,
        writer: Option<Caller>,
        handle: u64,
        offset: u64,
        bytes: &[u8],
        flags: OFlags,
    ) -> io::Result<usize> {
        // The kernel's idea of the end may be out of date, and an append must not land on someone's write.
        let appends = writer.is_some() && flags.contains(OFlags::APPEND);
        let how = if appends { ReadWriteFlags::APPEND } else { ReadWriteFlags::empty() };
        let write =
            |file: &File| Ok(rustix::io::pwritev2(file, &[IoSlice::new(bytes)], offset, how)?);
        match writer {
            Some(caller) => self.alter(caller, handle, write),
            None => keeping_set_id(|| write(&*self.files.get(handle)?)),
        }
    }

    pub(super) fn open_to_write(
        &self,
        id: Id,
        flags: OFlags,
        empties: bool,
    ) -> io::Result<(Place, File, Writing)> {
        for _ in 0..ATTEMPTS {
            let (place, names) = (self.place(id)?, self.names_of(id)?);
            self.spare_version(id)?;
            // It has lost its name since it was found, and would get no version.
            if names.is_empty() && !place.path.as_os_str().is_empty() {
                continue;
            }
            let opened = self.hooks.open_to_write(&place, &names, empties, || {
                let _opening = self.files.opening.read_recursive();
                place.open(flags)
            });
            if let Some((file, writing)) = unless(&[Errno::STALE], opened)? {
                return Ok((place, file, writing));
            }
        }
        Err(Errno::STALE.into())
    }

    /// With no name, the file is a temporary one.
    pub(super) fn create(
        &self,
        caller: Caller,
        (dir, name): (Id, Option<OsString>),
        wanted: Wanted,
        flags: OFlags,
    ) -> io::Result<(Described, Opened)> {
        let lower = lower_flags(flags) | OFlags::CLOEXEC;
        let (described, (file, place)) = match name {
            None => {
                let (dir, lower) =
                    (self.place(dir)?, lower | OFlags::TMPFILE | flags & OFlags::EXCL);
                let make = |mode| fs::openat(&dir.fd, ".", lower, mode).map(File::from);
                let made = wanted.make(&dir, make, |file| Place::of_file(file, PathBuf::new()))?;
                (self.introduce(&made.1.stat, Nameless::Deleted(Arc::clone(&made.1.fd))), made)
            }
            Some(name) => {
                let (name, lower) =
                    (self.name_in(dir, name)?, lower | OFlags::CREATE | OFlags::EXCL);
                let make =
                    |mode: Mode| fs::openat(&name.dir.fd, &name.name, lower, mode).map(File::from);
                let made = self.hooks.make(&name, || {
                    let made =
                        wanted.make(&name.dir, make, |file| Place::of_file(file, name.path()))?;
                    Ok((self.introduce_as(&made.1.stat, dir, &name.name), made))
                });
                match made {
                    // It has come into being below, and must be opened as any other.
                    Err(cause) if is(&cause, &[Errno::EXIST]) && !flags.contains(OFlags::EXCL) => {
                        Err(Errno::STALE)?
                    }
                    made => made?,
                }
            }
        };
        let writing = Some(self.hooks.created(&place, caller.thread));
        let id = described.attributes.ino.0;
        Ok((described, Opened { id, place, file, writing, suits_cache: false }))
    }

    /// Returns the handle, and how the kernel is to use it. `register` makes a backing file of one.
    pub(super) fn hand_over(
        &self,
        Opened { id, place, file, writing, suits_cache }: Opened,
        register: impl FnOnce(&File) -> io::Result<BackingId>,
    ) -> (u64, Arc<Shared>, FopenFlags) {
        // The kernel writes to a backing file with the rights that it was registered with.
        let register = |file: &File| keeping_set_id(|| register(file));
        let mut inodes = self.files.inodes.lock();
        let (shared, count) = inodes.entry(id).or_insert_with(|| {
            let passes = !suits_cache && self.files.may_pass_through.load(Ordering::Relaxed);
            let backing = passes.then(|| match writing {
                None => register(&file),
                // The kernel holds it until the last reader has gone, and would count as a writer.
                Some(_) => {
                    place.open(OFlags::RDONLY | OFlags::NONBLOCK).and_then(|it| register(&it))
                }
            });
            if backing
                .as_ref()
                .is_some_and(|it| it.as_ref().is_err_and(|it| is(it, &[Errno::PERM])))
            {
                self.files.may_pass_through.store(false, Ordering::Relaxed);
            }
            (Shared { place, backing: backing.and_then(Result::ok) }.into(), 0)
        });
        *count += 1;
        let shared = Arc::clone(shared);
        drop(inodes);
        let can_map = || fs::fcntl_getfl(&file).is_ok_and(|flags| flags.contains(OFlags::RDWR));
        if shared.backing.is_some() && writing.is_some() && can_map() {
            self.set_may_be_mapped(id, true);
            self.expire_attributes(id);
        }
        let mut flags = FopenFlags::FOPEN_NOFLUSH;
        flags.set(
            FopenFlags::FOPEN_KEEP_CACHE,
            shared.backing.is_none() && self.is_cached(id, &file),
        );
        let handle = self.files.next.fetch_add(1, Ordering::Relaxed) + 1;
        self.files.handles.lock().insert(handle, Handle { id, file: file.into(), writing });
        (handle, shared, flags)
    }

    fn set_may_be_mapped(&self, id: Id, may: bool) {
        if let Some(node) = self.nodes.lock().get_mut(id) {
            node.may_be_mapped = may;
        }
    }

    /// With passthrough, a mapping outlives its handle and moves the times below unseen. So attributes
    /// are not cached until a lease shows that no writer is left.
    pub(super) fn notice_unmapping(&self, id: Id) {
        let may_be_mapped = self.nodes.lock().get(id).is_some_and(|node| node.may_be_mapped);
        if !may_be_mapped || self.files.place_of(id).is_some() {
            return;
        }
        let Ok(place) = self.place(id) else { return };
        // The lease would turn away an open that does not wait.
        if let Some(_alone) = self.files.opening.try_write()
            && let Ok(file) = place.open(OFlags::RDONLY | OFlags::NONBLOCK)
            && sys::lease(&file, false)
        {
            self.set_may_be_mapped(id, false);
        }
    }

    /// Whether what the kernel has cached of it is still its content.
    fn is_cached(&self, id: Id, file: &File) -> bool {
        let settled = nanos_of(SystemTime::now()) - TICK;
        let ctime = Stat::of(file).map(|stat| stat.ctime()).ok().filter(|&ctime| ctime < settled);
        let mut nodes = self.nodes.lock();
        let earlier = nodes
            .get_mut(id)
            .map(|node| std::mem::replace(&mut node.cached_at, ctime.unwrap_or(0)));
        ctime.is_some() && ctime == earlier
    }

    pub(super) fn release(&self, id: Id, handle: u64) {
        let _closing = self.files.closing.read_recursive();
        let Some(Handle { file, writing, .. }) = self.files.handles.lock().remove(&handle) else {
            return;
        };
        let mut inodes = self.files.inodes.lock();
        let is_last = inodes.get_mut(&id).is_some_and(|(_, count)| {
            *count -= 1;
            *count == 0
        });
        let shared = is_last.then(|| inodes.remove(&id));
        drop((inodes, shared, file));
        if let Some(writing) = writing {
            self.hooks.close(writing);
        }
    }
}
