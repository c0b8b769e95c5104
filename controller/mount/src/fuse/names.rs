//! Making, removing and renaming names.

use std::ffi::OsString;
use std::io;
use std::path::Path;
use std::sync::Arc;

use rustix::fs::{self, AtFlags, FileType, Mode, RenameFlags};
use rustix::io::Errno;

use super::lookup::Described;
use super::nodes::{Id, Nameless};
use super::{Caller, Tree};
use crate::hooks::Reach;
use crate::hooks::versions::{Moved, Renamer, Versions};
use crate::lower::{Name, Place};
use crate::sys;

const DEFAULT_ACL: &str = "system.posix_acl_default";

/// What a caller asks a new inode to be.
#[derive(Clone, Copy)]
pub struct Wanted {
    pub owner: (u32, u32),
    /// With the type.
    pub mode: u32,
    pub umask: u32,
}

impl Wanted {
    /// Calls `make` with the mode to give, and `find` for what it made. A default ACL stands in for the
    /// caller's umask. The mount's own umask has no say, so what that took is given back.
    pub fn make<T>(
        self,
        dir: &Place,
        make: impl FnOnce(Mode) -> rustix::io::Result<T>,
        find: impl FnOnce(&T) -> io::Result<Place>,
    ) -> io::Result<(T, Place)> {
        let has_acl = dir.xattr(DEFAULT_ACL).is_ok();
        let mode = self.mode & 0o7777 & !if has_acl { 0 } else { self.umask };
        sys::on_behalf_of(self.owner, || {
            let made = make(Mode::from_raw_mode(mode))?;
            let place = find(&made)?;
            let lacking = mode & 0o777 & !place.stat.mode();
            // Someone else may have put their own inode at the name.
            if has_acl || lacking == 0 || place.stat.0.stx_uid != self.owner.0 {
                return Ok((made, place));
            }
            fs::chmod(place.link(), Mode::from_raw_mode(place.stat.mode() | lacking))?;
            Ok((made, place.refreshed()?))
        })
    }
}

fn way_to(loser: &Place, moved: Option<Arc<Moved>>) -> Nameless {
    let fd = Arc::clone(&loser.fd);
    match moved {
        Some(moved) => Nameless::Moved(fd, moved),
        None => Nameless::Deleted(fd),
    }
}

impl Tree {
    fn make(
        &self,
        dir: Id,
        name: OsString,
        make: impl FnOnce(&Name) -> io::Result<()>,
    ) -> io::Result<Described> {
        let name = self.name_in(dir, name)?;
        self.hooks.make(&name, || {
            make(&name)?;
            Ok(self.look_at(dir, &name.dir, &name.name)?.ok_or(Errno::NOENT)?)
        })
    }

    pub(super) fn make_node(
        &self,
        dir: Id,
        name: OsString,
        wanted: Wanted,
        device: u32,
    ) -> io::Result<Described> {
        self.make(dir, name, |Name { dir, name }| {
            let make = |mode| match FileType::from_raw_mode(wanted.mode) {
                FileType::Directory => fs::mkdirat(&dir.fd, name, mode),
                kind => fs::mknodat(&dir.fd, name, kind, mode, device.into()),
            };
            wanted.make(dir, make, |()| dir.child(name)).map(drop)
        })
    }

    pub(super) fn symlink(
        &self,
        dir: Id,
        name: OsString,
        target: &Path,
        owner: (u32, u32),
    ) -> io::Result<Described> {
        self.make(dir, name, |Name { dir, name }| {
            sys::on_behalf_of(owner, || Ok(fs::symlinkat(target, &dir.fd, name)?))
        })
    }

    pub(super) fn link(&self, id: Id, dir: Id, name: OsString) -> io::Result<Described> {
        self.spare_version(id)?;
        let file = self.place(id)?;
        self.make(dir, name, |Name { dir, name }| {
            Ok(fs::linkat(fs::CWD, file.link(), &dir.fd, name, AtFlags::SYMLINK_FOLLOW)?)
        })
    }

    pub(super) fn remove(
        &self,
        caller: Caller,
        dir: Id,
        name: OsString,
        flags: AtFlags,
    ) -> io::Result<()> {
        let name = self.name_in(dir, name)?;
        if Versions::is_numbered(&name.name) && name.find()?.is_none() {
            return self.hooks.versions.delete(&name, caller.ids.0);
        }
        self.hooks.remove(&name, Reach::Guarded, |loser, moved| {
            let way = way_to(loser, moved);
            let orphan = || {
                let _naming = self.naming.write();
                self.nodes.lock().orphan(dir, &name.name, way.clone())
            };
            // Before, so that it can be found at all times; and after, if a lookup has named it again.
            let id = orphan();
            fs::unlinkat(&name.dir.fd, &name.name, flags).map(|()| _ = orphan()).map_err(|cause| {
                id.inspect(|&id| self.nodes.lock().name(id, dir, &name.name, false));
                cause.into()
            })
        })
    }

    pub(super) fn rename(
        &self,
        caller: Caller,
        [(from_dir, from), (to_dir, to)]: [(Id, OsString); 2],
        flags: RenameFlags,
    ) -> io::Result<()> {
        let (from, to) = (self.name_in(from_dir, from)?, self.name_in(to_dir, to)?);
        let exchanges = flags.contains(RenameFlags::EXCHANGE);
        for name in [&from, &to].into_iter().take(1 + usize::from(exchanges)) {
            if Versions::is_numbered(&name.name) && name.find()?.is_none() {
                return Err(Errno::ROFS.into());
            }
        }
        self.hooks.rename(
            [&from, &to],
            Renamer { user: caller.ids.0, thread: caller.thread, exchanges },
            Reach::Guarded,
            |source, target, kept| {
                // What has come to the new name since it was looked at has no version.
                let guard =
                    if target.is_none() { RenameFlags::NOREPLACE } else { RenameFlags::empty() };
                let rename = |flags| {
                    fs::renameat_with(&from.dir.fd, &from.name, &to.dir.fd, &to.name, flags)
                };
                let _naming = self.naming.write();
                match rename(flags | guard) {
                    Err(Errno::EXIST) if !flags.contains(guard) => Err(Errno::STALE),
                    Err(Errno::INVAL) if !flags.contains(guard) => rename(flags),
                    outcome => outcome,
                }?;
                let mut nodes = self.nodes.lock();
                let moved = nodes.unname(from_dir, &from.name).map(|it| it.0);
                let lost = target.and_then(|it| nodes.orphan(to_dir, &to.name, way_to(it, kept)));
                moved.inspect(|&id| nodes.name(id, to_dir, &to.name, source.stat.is_dir()));
                lost.filter(|_| exchanges)
                    .inspect(|&id| nodes.name(id, from_dir, &from.name, false));
                Ok(())
            },
        )
    }
}
