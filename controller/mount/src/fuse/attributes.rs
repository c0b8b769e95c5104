//! Modes, owners, times, sizes and extended attributes; the engine's questions, and the two ioctls.

use std::ffi::OsStr;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::time::UNIX_EPOCH;

use forkfs::mount::{ASK_FILL, ASK_LOWER, ASK_SETTLE};
use fuser::TimeOrNow;
use rustix::fs::{self, Access, AtFlags, Gid, Mode, OFlags, Timespec, Timestamps, Uid, XattrFlags};
use rustix::io::Errno;

use super::lookup::Described;
use super::nodes::{Id, Nameless};
use super::set_id::keeping_set_id;
use super::{Caller, Tree};
use crate::error::unless;
use crate::lower::{Place, Stat};
use crate::{FIGETMAXVERSIONS, FISETMAXVERSIONS, sys};

const OTHERS_WRITE: u32 = 0o022;
const ACL_PREFIX: &[u8] = b"system.posix_acl_";

pub struct Changes {
    pub mode: Option<u32>,
    pub user: Option<u32>,
    pub group: Option<u32>,
    pub size: Option<u64>,
    pub times: [Option<TimeOrNow>; 2],
    pub handle: Option<u64>,
}

fn timespec(time: Option<TimeOrNow>) -> Timespec {
    let special = |tv_nsec| Timespec { tv_sec: 0, tv_nsec };
    let Some(TimeOrNow::SpecificTime(time)) = time else {
        return special(if time.is_some() { fs::UTIME_NOW } else { fs::UTIME_OMIT });
    };
    let nanos = time.duration_since(UNIX_EPOCH).map_or_else(
        |before| -(before.duration().as_nanos() as i128),
        |after| after.as_nanos() as i128,
    );
    Timespec {
        tv_sec: nanos.div_euclid(1_000_000_000) as _,
        tv_nsec: nanos.rem_euclid(1_000_000_000) as _,
    }
}

impl Tree {
    fn described(&self, id: Id, stat: &Stat) -> Described {
        self.describe(&self.nodes.lock(), id, stat)
    }

    pub(super) fn attributes(&self, id: Id, handle: Option<u64>) -> io::Result<Described> {
        self.notice_unmapping(id);
        let open = handle.and_then(|handle| self.files.get(handle).ok());
        let stat = open.map_or_else(|| self.place_or_open(id).map(|it| it.stat), Stat::of)?;
        Ok(self.described(id, &stat))
    }

    pub(super) fn change(&self, caller: Caller, id: Id, changes: Changes) -> io::Result<Described> {
        let Changes { mode, user, group, size, times, handle } = changes;
        self.spare_version(id)?;
        let place = self.place_or_open(id)?;
        if user.is_some() || mode.is_some_and(|mode| mode & OTHERS_WRITE != 0) {
            self.hooks.share(&place)?;
        }
        if let Some(size) = size {
            self.truncate(caller, id, handle, size)?;
        }
        if user.is_some() || group.is_some() {
            let (user, group) = (user.map(Uid::from_raw), group.map(Gid::from_raw));
            let chown = || Ok(fs::chownat(&place.fd, "", user, group, AtFlags::EMPTY_PATH)?);
            self.as_caller(caller, id, &place.fd, chown)?;
        }
        if (mode, user, group, size) == (None, None, None, None)
            && times.iter().all(Option::is_none)
        {
            self.clear_set_id(caller, id, &place)?;
        }
        if let Some(mode) = mode {
            let _modes = self.hooks.lower.hold_modes();
            keeping_set_id(|| Ok(fs::chmod(place.link(), Mode::from_raw_mode(mode))?))?;
        }
        if times.iter().any(Option::is_some) {
            let [last_access, last_modification] = times.map(timespec);
            fs::utimensat(
                fs::CWD,
                place.link(),
                &Timestamps { last_access, last_modification },
                AtFlags::empty(),
            )?;
        }
        Ok(self.described(id, &Stat::of(&place.fd)?))
    }

    /// Whoever has the file open for writing got a version then.
    fn truncate(&self, caller: Caller, id: Id, handle: Option<u64>, size: u64) -> io::Result<()> {
        if let Some(handle) = handle {
            return self.alter(caller, handle, |file| file.set_len(size));
        }
        let (_, file, writing) = self.open_to_write(id, OFlags::WRONLY, size == 0)?;
        let outcome = self.as_caller(caller, id, &file, || file.set_len(size));
        drop(file);
        self.hooks.close(writing);
        outcome
    }

    pub(super) fn xattr(&self, id: Id, name: &OsStr) -> io::Result<Vec<u8>> {
        match name.to_str() {
            Some(ASK_LOWER) => self.lower_path(id),
            Some(ASK_FILL) => self.hooks.projection.fill(&self.place(id)?).map(|_| Vec::new()),
            Some(ASK_SETTLE) => self.settle().map(|()| std::process::id().to_le_bytes().into()),
            _ if self.hooks.hides_xattr(name.as_bytes()) => Err(Errno::NODATA.into()),
            _ => self.place_or_open(id)?.xattr(name),
        }
    }

    /// A file with several names would not know which was meant, so its directory is asked.
    fn lower_path(&self, id: Id) -> io::Result<Vec<u8>> {
        let (path, stat) = match self.find(id)? {
            (dir, None) if dir.stat.is_dir() => (self.hooks.lower.absolute(&dir), dir.stat),
            (place, Some(Nameless::Version(file))) => (file, place.stat),
            _ => return Err(Errno::NODATA.into()),
        };
        Ok([&stat.inode().1.to_le_bytes(), path.as_os_str().as_bytes()].concat())
    }

    pub(super) fn settle(&self) -> io::Result<()> {
        self.files.await_closing();
        let flushed = self.hooks.projection.flush();
        self.catch_up();
        flushed
    }

    pub(super) fn xattr_names(&self, caller: Caller, id: Id) -> io::Result<Vec<u8>> {
        let all = self.place_or_open(id)?.xattr_names()?;
        let is_shown = |name: &&[u8]| {
            !self.hooks.hides_xattr(&name[..name.len() - 1])
                && (caller.ids.0 == 0 || !name.starts_with(b"trusted."))
        };
        Ok(all.split_inclusive(|&byte| byte == 0).filter(is_shown).flatten().copied().collect())
    }

    /// With no value, it is removed.
    pub(super) fn set_xattr(
        &self,
        caller: Caller,
        id: Id,
        name: &OsStr,
        value: Option<(&[u8], XattrFlags)>,
    ) -> io::Result<()> {
        self.spare_version(id)?;
        let place = self.place_or_open(id)?;
        if self.hooks.hides_xattr(name.as_bytes()) {
            return Err(if value.is_some() { Errno::PERM } else { Errno::NODATA }.into());
        } else if name.as_bytes().starts_with(ACL_PREFIX) {
            self.hooks.share(&place)?;
        }
        let _modes = self.hooks.lower.hold_modes();
        self.as_caller(caller, id, &place.fd, || {
            Ok(match value {
                Some((value, flags)) => fs::setxattr(place.link(), name, value, flags),
                None => fs::removexattr(place.link(), name),
            }?)
        })
    }

    /// A version has those of the store.
    pub(super) fn space(&self, id: Id) -> io::Result<fs::StatVfs> {
        let place = unless(&[Errno::STALE], self.place_or_open(id))?;
        Ok(place
            .map_or_else(|| fs::fstatvfs(self.hooks.lower.root()), |it| fs::fstatvfs(&it.fd))?)
    }

    pub(super) fn ioctl(
        &self,
        caller: Caller,
        id: Id,
        request: u32,
        input: &[u8],
    ) -> io::Result<Vec<u8>> {
        let directory = || -> io::Result<Place> {
            Ok(Some(self.place_or_open(id)?).filter(|it| it.stat.is_dir()).ok_or(Errno::NOTDIR)?)
        };
        match request {
            FIGETMAXVERSIONS => Ok(self.hooks.versions.limit(&directory()?)?.to_ne_bytes().into()),
            FISETMAXVERSIONS => {
                let (dir, most) = (directory()?, input.try_into().map(i32::from_ne_bytes));
                let may_write =
                    || Ok(fs::accessat(&dir.fd, ".", Access::WRITE_OK, AtFlags::EACCESS)?);
                sys::with_rights_of(caller.ids, caller.thread, may_write)?;
                let most = most.ok().and_then(|most| most.try_into().ok()).ok_or(Errno::INVAL)?;
                self.hooks.versions.set_limit(&dir, most, caller.ids.0).map(|()| Vec::new())
            }
            _ => Err(Errno::NOTTY.into()),
        }
    }
}
