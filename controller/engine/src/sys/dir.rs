//! Directory descriptors. No call here follows a symlink, except [`Dir::open`].

use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::path::Path;

use rustix::fs::{self, AtFlags, Mode, OFlags, RenameFlags};

use super::Errno;
use super::fd::{Fd, timespec};
use super::stat::{Nanos, Stat};

const HANDLE: OFlags = OFlags::PATH.union(OFlags::DIRECTORY).union(OFlags::CLOEXEC);

/// How a filesystem refuses a flag of `renameat2`.
pub const NO_RENAME_FLAGS: &[Errno] = &[Errno::INVAL, Errno::NOSYS, Errno::OPNOTSUPP];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    /// Only to identify the file: it needs no permission, and breaks no lease.
    Path,
    Read,
    ReadWrite,
}

#[derive(Debug)]
pub struct Dir(Fd);

impl Dir {
    pub fn open(path: &Path) -> io::Result<Self> {
        Ok(Self(Fd::new(fs::open(path, HANDLE, Mode::empty())?)))
    }

    pub fn child(&self, name: &[u8]) -> io::Result<Self> {
        self.open_at(name, HANDLE).map(Self)
    }

    pub fn stat(&self, name: &[u8]) -> io::Result<Stat> {
        Stat::at(self.0.as_fd(), name)
    }

    /// Never blocks: a file that someone has leased gives `EAGAIN`.
    pub fn open_file(&self, name: &[u8], access: Access) -> io::Result<Fd> {
        let access = match access {
            Access::Path => OFlags::PATH,
            Access::Read => OFlags::RDONLY,
            Access::ReadWrite => OFlags::RDWR,
        };
        self.open_at(name, access | OFlags::NONBLOCK | OFlags::NOCTTY)
    }

    pub fn create_file(&self, name: &[u8]) -> io::Result<Fd> {
        self.open_at(name, OFlags::RDWR | OFlags::CREATE | OFlags::EXCL)
    }

    /// Another descriptor that only names it.
    pub fn handle(&self) -> io::Result<Fd> {
        self.open_at(b".", HANDLE)
    }

    /// A descriptor that can be listed and flushed, which takes read permission.
    pub fn reopen(&self) -> io::Result<Fd> {
        self.open_at(b".", OFlags::RDONLY | OFlags::DIRECTORY)
    }

    fn open_at(&self, name: &[u8], flags: OFlags) -> io::Result<Fd> {
        let flags = flags | OFlags::NOFOLLOW | OFlags::CLOEXEC;
        Ok(Fd::new(fs::openat(&self.0, name, flags, Mode::RUSR | Mode::WUSR)?))
    }

    pub fn names(&self) -> io::Result<Vec<Vec<u8>>> {
        Self::names_in(&self.reopen()?)
    }

    /// `listing` has just come from [`reopen`](Self::reopen).
    pub fn names_in(listing: &Fd) -> io::Result<Vec<Vec<u8>>> {
        let mut buffer = Vec::with_capacity(16 << 10);
        let mut entries = fs::RawDir::new(listing, buffer.spare_capacity_mut());
        let mut names = Vec::new();
        while let Some(entry) = entries.next() {
            match entry?.file_name().to_bytes() {
                b"." | b".." => {}
                name => names.push(name.to_vec()),
            }
        }
        Ok(names)
    }

    pub fn make_dir(&self, name: &[u8]) -> io::Result<()> {
        Ok(fs::mkdirat(&self.0, name, Mode::RWXU)?)
    }

    /// As `mkdir` makes one: the umask decides.
    pub fn make_usual_dir(&self, name: &[u8]) -> io::Result<()> {
        Ok(fs::mkdirat(&self.0, name, Mode::from_raw_mode(0o777))?)
    }

    /// The mode is exact, whatever the umask.
    pub fn make_dir_as(&self, name: &[u8], mode: u32) -> io::Result<()> {
        self.make_dir(name).and_then(|()| self.set_mode(name, mode))
    }

    pub fn make_symlink(&self, name: &[u8], target: &[u8]) -> io::Result<()> {
        Ok(fs::symlinkat(target, &self.0, name)?)
    }

    pub fn make_fifo(&self, name: &[u8]) -> io::Result<()> {
        Ok(fs::mknodat(&self.0, name, fs::FileType::Fifo, Mode::RUSR | Mode::WUSR, 0)?)
    }

    /// What hides a name of an overlay's lower layers. It takes no privilege since Linux 5.8.
    pub fn make_whiteout(&self, name: &[u8]) -> io::Result<()> {
        Ok(fs::mknodat(&self.0, name, fs::FileType::CharacterDevice, Mode::empty(), 0)?)
    }

    pub fn read_link(&self, name: &[u8]) -> io::Result<Vec<u8>> {
        Ok(fs::readlinkat(&self.0, name, Vec::new())?.into_bytes())
    }

    pub fn set_owner(&self, name: &[u8], uid: u32, gid: u32) -> io::Result<()> {
        let (uid, gid) = (Some(fs::Uid::from_raw(uid)), Some(fs::Gid::from_raw(gid)));
        Ok(fs::chownat(&self.0, name, uid, gid, AtFlags::SYMLINK_NOFOLLOW)?)
    }

    pub fn set_times(&self, name: &[u8], mtime: Nanos, atime: Nanos) -> io::Result<()> {
        let times =
            fs::Timestamps { last_access: timespec(atime), last_modification: timespec(mtime) };
        Ok(fs::utimensat(&self.0, name, &times, AtFlags::SYMLINK_NOFOLLOW)?)
    }

    /// Goes through a descriptor, since `fchmodat` would follow a symlink.
    pub fn set_mode(&self, name: &[u8], mode: u32) -> io::Result<()> {
        let entry = self.open_at(name, OFlags::PATH)?;
        let by_descriptor = format!("/proc/thread-self/fd/{}", entry.as_raw_fd());
        Ok(fs::chmod(by_descriptor, Mode::from_raw_mode(mode))?)
    }

    pub fn remove_file(&self, name: &[u8]) -> io::Result<()> {
        Ok(fs::unlinkat(&self.0, name, AtFlags::empty())?)
    }

    pub fn remove_dir(&self, name: &[u8]) -> io::Result<()> {
        Ok(fs::unlinkat(&self.0, name, AtFlags::REMOVEDIR)?)
    }

    pub fn link(&self, name: &[u8], to: &Self, to_name: &[u8]) -> io::Result<()> {
        Ok(fs::linkat(&self.0, name, &to.0, to_name, AtFlags::empty())?)
    }

    /// Replaces whatever has the new name, so that name must be private to the caller.
    pub fn rename(&self, name: &[u8], to: &Self, to_name: &[u8]) -> io::Result<()> {
        Ok(fs::renameat(&self.0, name, &to.0, to_name)?)
    }

    /// Gives a file a name that must be free. The old name must be private to the caller.
    pub fn rename_new(&self, name: &[u8], to: &Self, to_name: &[u8]) -> io::Result<()> {
        let renamed = fs::renameat_with(&self.0, name, &to.0, to_name, RenameFlags::NOREPLACE);
        if super::unless(NO_RENAME_FLAGS, renamed.map_err(Into::into))?.is_none() {
            self.link(name, to, to_name)?;
            self.remove_file(name)?;
        }
        Ok(())
    }

    /// The same for a directory. Without the flag, a rename replaces nothing but an empty directory.
    pub fn rename_new_dir(&self, name: &[u8], to: &Self, to_name: &[u8]) -> io::Result<()> {
        let renamed = fs::renameat_with(&self.0, name, &to.0, to_name, RenameFlags::NOREPLACE);
        match super::unless(NO_RENAME_FLAGS, renamed.map_err(Into::into))? {
            Some(()) => Ok(()),
            None => self.take_away(name, to, to_name),
        }
    }

    /// Takes a file that others can reach to a private name, which must be free.
    pub fn take_away(&self, name: &[u8], to: &Self, to_name: &[u8]) -> io::Result<()> {
        match super::unless(super::ABSENT, to.stat(to_name))? {
            Some(_) => Err(Errno::EXIST.into()),
            None => self.rename(name, to, to_name),
        }
    }

    pub fn exchange(&self, name: &[u8], with: &Self, with_name: &[u8]) -> io::Result<()> {
        Ok(fs::renameat_with(&self.0, name, &with.0, with_name, RenameFlags::EXCHANGE)?)
    }
}

impl AsFd for Dir {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

/// Whether the caller may make entries in the directory at `path`.
pub fn is_writable(path: &Path) -> bool {
    fs::access(path, fs::Access::WRITE_OK | fs::Access::EXEC_OK).is_ok()
}

pub fn is_mounted_read_only(path: &Path) -> bool {
    fs::statvfs(path).is_ok_and(|it| it.f_flag.contains(fs::StatVfsMountFlags::RDONLY))
}
