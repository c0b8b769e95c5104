//! A volume's mount point.
//!
//! It may lie in a directory of a user, who could put a symlink to /etc in its way. So root reaches
//! it without following any, and from then on uses only the descriptor.

use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::fchown;
use std::path::{Component, Path, PathBuf};
use std::{fs, io};

use crate::error::{Context, Error, Problem, Result};
use crate::sys::dir::Dir;
use crate::sys::stat::Stat;
use crate::sys::{self, ABSENT, Errno, mount, unless};

const SEALED_MODE: u32 = 0o555;

/// An absolute path without symlinks, as far as they can be read: what lies in a volume that is not
/// mounted can't be. `None` for a loop of links, or with no current directory.
pub fn resolved(path: &Path) -> Option<PathBuf> {
    follow(PathBuf::new(), &std::path::absolute(path).ok()?, &mut 40)
}

fn follow(mut done: PathBuf, rest: &Path, links_left: &mut u8) -> Option<PathBuf> {
    for part in rest.components() {
        match part {
            Component::CurDir => {}
            Component::ParentDir => drop(done.pop()),
            _ => match fs::read_link(done.join(part)) {
                Ok(target) => {
                    *links_left = links_left.checked_sub(1)?;
                    done = follow(done, &target, links_left)?;
                }
                Err(_) => done.push(part),
            },
        }
    }
    Some(done)
}

pub fn is_sealed(stat: &Stat) -> bool {
    stat.is_dir() && stat.uid == 0 && stat.mode & 0o777 == SEALED_MODE
}

pub struct Place<'p> {
    path: &'p Path,
    parent: Dir,
    name: &'p [u8],
}

impl<'p> Place<'p> {
    pub fn reach(path: &'p Path) -> Result<Self> {
        let Some((above, name)) = path.parent().zip(path.file_name()) else {
            return Err(unfit(path, "is not empty"));
        };
        let parent = Dir::open(Path::new("/")).and_then(|root| {
            above.iter().skip(1).try_fold(root, |dir, name| dir.child(name.as_bytes()))
        });
        let parent = parent.map_err(|cause| match sys::is(&cause, ABSENT) {
            true => Error::NotFound(
                Problem::about(above, "is missing, or is not a directory without symlinks")
                    .with_hint("check the path, and make the directory"),
            ),
            false => Error::io("open", above, cause),
        })?;
        Ok(Self { path, parent, name: name.as_bytes() })
    }

    /// The empty directory that is there, or `None` if nothing is. A mount would hide anything else.
    pub fn vacancy(&self) -> Result<Option<Stat>> {
        let stat = unless(ABSENT, self.parent.stat(self.name)).cannot("look at", self.path)?;
        match stat {
            Some(stat) if !stat.is_dir() => {
                Err(unfit(self.path, &format!("is {}", stat.kind_name())))
            }
            Some(_) => self.check_vacant(&self.open()?).map(Some),
            None => Ok(None),
        }
    }

    fn check_vacant(&self, dir: &Dir) -> Result<Stat> {
        let look = |dir: &Dir| dir.stat(b"").cannot("look at", self.path);
        let stat = look(dir)?;
        if !dir.names().cannot("list", self.path)?.is_empty() {
            return Err(unfit(self.path, "is not empty"));
        }
        if stat.mount != look(&self.parent)?.mount {
            return Err(unfit(self.path, "has another filesystem mounted on it"));
        }
        Ok(stat)
    }

    pub fn open(&self) -> Result<Dir> {
        self.parent.child(self.name).cannot("open", self.path)
    }

    /// Makes it an empty directory that takes no writes, for the times when nothing is mounted on it.
    pub fn seal(&self) -> Result<Dir> {
        if self.vacancy()?.is_none() {
            self.parent.make_dir(self.name).cannot("make", self.path)?;
        }
        let dir = self.open()?;
        let before = self.check_vacant(&dir)?;
        let sealed = apply_metadata(&dir, (0, 0), SEALED_MODE, true)
            .and_then(|()| self.parent.reopen()?.sync_all())
            .cannot("protect", self.path);
        // Something may have been put in it just before.
        match sealed.and_then(|()| self.check_vacant(&dir)) {
            Ok(_) => Ok(dir),
            Err(error) => {
                let restored = apply_metadata(&dir, (before.uid, before.gid), before.mode, false);
                restored.cannot("restore the owner and mode of", self.path).and(Err(error))
            }
        }
    }

    pub fn unmount(&self) -> Result<()> {
        mount::unmount(&self.parent, self.name).cannot("unmount", self.path).map_err(|error| {
            let hint = "it has stopped and is still in use: end the programs that have files open \
                in it, take every shell out of it, then try again";
            if error.has_errno(&[Errno::BUSY]) { error.hinting(hint) } else { error }
        })
    }
}

fn apply_metadata(dir: &Dir, (uid, gid): (u32, u32), mode: u32, immutable: bool) -> io::Result<()> {
    let file = dir.reopen()?;
    let stat = file.stat()?;
    if (stat.uid, stat.gid, stat.mode) != (uid, gid, mode) {
        mount::set_immutable(&file, false)?;
        fchown(&file, Some(uid), Some(gid))?;
        file.set_mode(mode)?;
    }
    mount::set_immutable(&file, immutable)?;
    file.sync_all()
}

fn unfit(path: &Path, predicate: &str) -> Error {
    let hint = "a volume needs a new or empty directory: move what is there, or name another";
    Error::Exists(Problem::about(path, predicate).with_hint(hint))
}
