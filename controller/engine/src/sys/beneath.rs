//! Ways to the entries of an open directory, for what outlasts a thread or takes only a path.

use std::ffi::CStr;
use std::fs::File;
use std::io::{self, Read, Write};
use std::os::fd::{AsFd, AsRawFd};
use std::path::PathBuf;
use std::sync::LazyLock;

use rusqlite::ffi;
use rustix::fs::{Mode, OFlags, openat};

use super::dir::Dir;

/// Opens an entry of `dir`. It follows no symlink, and does not wait for a FIFO's other end.
pub fn open(dir: &Dir, name: &[u8], flags: OFlags) -> io::Result<File> {
    let flags = flags | OFlags::NOFOLLOW | OFlags::NONBLOCK | OFlags::NOCTTY | OFlags::CLOEXEC;
    Ok(openat(dir, name, flags, Mode::RUSR | Mode::WUSR)?.into())
}

/// The content of a file in `dir`.
pub fn read(dir: &Dir, name: &[u8]) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    open(dir, name, OFlags::RDONLY)?.read_to_end(&mut bytes).map(|_| bytes)
}

/// Gives a file in `dir` this content, and makes it if need be.
pub fn write(dir: &Dir, name: &[u8], bytes: &[u8]) -> io::Result<()> {
    open(dir, name, OFlags::WRONLY | OFlags::CREATE | OFlags::TRUNC)?.write_all(bytes)
}

/// A path that leads to `dir` for as long as that is open, whatever is renamed meanwhile.
pub fn path_to(dir: &impl AsFd) -> PathBuf {
    format!("/proc/thread-self/fd/{}/.", dir.as_fd().as_raw_fd()).into()
}

/// The name of a VFS that is SQLite's own, but takes paths as they are. SQLite's resolves symlinks,
/// and so would turn a [`path_to`] back into a path that others may be able to change.
pub fn sqlite_vfs() -> Option<&'static CStr> {
    const NAME: &CStr = c"forkfs-literal";
    static IS_REGISTERED: LazyLock<bool> = LazyLock::new(|| {
        // SAFETY: SQLite returns null or its static `unix` VFS, of which `ffi` has the layout. The
        // copy is leaked and its name is static, so both last for as long as it is registered.
        unsafe {
            ffi::sqlite3_vfs_find(c"unix".as_ptr()).as_ref().is_some_and(|unix| {
                let vfs = ffi::sqlite3_vfs {
                    zName: NAME.as_ptr(),
                    xFullPathname: Some(copy_path),
                    ..*unix
                };
                ffi::sqlite3_vfs_register(Box::leak(Box::new(vfs)), 0) == ffi::SQLITE_OK
            })
        }
    });
    IS_REGISTERED.then_some(NAME)
}

unsafe extern "C" fn copy_path(
    _vfs: *mut ffi::sqlite3_vfs,
    path: *const libc::c_char,
    room: libc::c_int,
    copy: *mut libc::c_char,
) -> libc::c_int {
    // SAFETY: SQLite passes a string that ends with a NUL.
    let length = unsafe { CStr::from_ptr(path) }.count_bytes() + 1;
    if usize::try_from(room).is_ok_and(|room| length <= room) {
        // SAFETY: `copy` is another buffer, of `room` bytes.
        unsafe { copy.copy_from_nonoverlapping(path, length) };
        ffi::SQLITE_OK
    } else {
        ffi::SQLITE_CANTOPEN
    }
}
