//! Filling a directory with placeholders.
//!
//! Until the directory is marked full, nobody can have changed its entries through the mount. So an
//! empty one without a mark is what a crash left, and is finished; anything else was put there below.

use std::ffi::OsStr;
use std::fs::File;
use std::io;
use std::os::unix::ffi::OsStrExt;

use forkfs::mount::{MARK, Mark, STORE_NAME};
use rustix::fs::{self, AtFlags, Mode, OFlags, XattrFlags};
use rustix::io::Errno;

use super::{Projection, is_markable};
use crate::error::unless;
use crate::lower::{Place, only_mtime};
use crate::provider::{Entry, EntryKind, Item, Provider};

/// With the rest of the mark, it fits in the one block that ext4 has for attributes.
const LONGEST_ID: usize = 2048;
/// Whoever may write to a placeholder below may change its mark.
const ALLOWED_MODE: u32 = 0o755;

impl Projection {
    /// Returns its mtime.
    pub(super) fn fill_directory(
        &self,
        dir: &Place,
        mark: &Mark,
        provider: &dyn Provider,
        item: Item,
    ) -> io::Result<i64> {
        let mut entries = provider.list(item)?;
        entries.retain(|entry| {
            let flaw = flaw_of(entry);
            flaw.inspect(
                |flaw| tracing::warn!(dir = ?dir.path, name = ?entry.name, "left out: {flaw}"),
            );
            flaw.is_none()
        });
        let make = |entry: &Entry| {
            let made = self.lower.with_rights(dir, || make(dir, entry, mark.mtime));
            if unless(&[Errno::FBIG, Errno::INVAL, Errno::ILSEQ], made)?.is_none() {
                tracing::warn!(dir = ?dir.path, name = ?entry.name, "left out: the filesystem refuses it");
                unless(&[Errno::NOENT], fs::unlinkat(&dir.fd, &entry.name, AtFlags::empty()))?;
            }
            io::Result::Ok(())
        };
        entries.iter().try_for_each(make)?;
        let times = only_mtime(dir.stat.mtime());
        unless(&[Errno::PERM], fs::utimensat(fs::CWD, dir.link(), &times, AtFlags::empty()))?;
        self.pending.sync_entries(dir).map(|()| mark.mtime)
    }
}

fn flaw_of(Entry { name, kind, id, .. }: &Entry) -> Option<&'static str> {
    let is_bad = |text: &OsStr, longest| {
        !(1..=longest).contains(&text.len()) || text.as_bytes().contains(&0)
    };
    match kind {
        _ if is_bad(name, 255) || name.as_bytes().contains(&b'/') => Some("that can't be a name"),
        _ if [".", "..", STORE_NAME].iter().any(|it| name == it) => Some("that name is reserved"),
        _ if id.len() > LONGEST_ID => Some("its id is longer than 2048 bytes"),
        EntryKind::Symlink(target) if is_bad(target.as_os_str(), 4095) => {
            Some("that can't be a target")
        }
        _ => None,
    }
}

/// Entries that state no time have their directory's, which is `mtime`.
fn make(dir: &Place, entry: &Entry, mtime: i64) -> io::Result<()> {
    let (name, mtime) = (&entry.name, entry.mtime.unwrap_or(mtime));
    let (size, rights) = match &entry.kind {
        EntryKind::File(size) => (*size, 0o600),
        EntryKind::Directory => (0, 0o700),
        EntryKind::Symlink(target) => {
            if unless(&[Errno::EXIST], fs::symlinkat(target, &dir.fd, name))?.is_some() {
                fs::utimensat(&dir.fd, name, &only_mtime(mtime), AtFlags::SYMLINK_NOFOLLOW)?;
            }
            return Ok(());
        }
    };
    let (is_dir, mode) = (entry.kind == EntryKind::Directory, entry.mode & ALLOWED_MODE);
    let mark = Mark { filled: !is_dir && size == 0, size, mtime, id: entry.id.clone() };
    let Some(file) = create(dir, name, is_dir, Mode::from_raw_mode(mode | rights), &mark)? else {
        return Ok(());
    };
    // The mark comes first: with a size and no mark it would be a file of zeros.
    fs::fsetxattr(&file, MARK, &mark.encode(), XattrFlags::empty())?;
    if size > 0 {
        fs::ftruncate(&file, size)?;
    }
    if mode & rights != rights {
        let now = fs::fstat(&file)?.st_mode;
        fs::fchmod(&file, Mode::from_raw_mode(now & !(rights & !mode)))?;
    }
    Ok(fs::futimens(&file, &only_mtime(mtime))?)
}

/// A new entry, or one that was left unfinished.
fn create(
    dir: &Place,
    name: &OsStr,
    is_dir: bool,
    mode: Mode,
    mark: &Mark,
) -> io::Result<Option<File>> {
    let flags = OFlags::NOFOLLOW
        | OFlags::CLOEXEC
        | if is_dir { OFlags::DIRECTORY } else { OFlags::WRONLY };
    let made = match is_dir {
        true => {
            fs::mkdirat(&dir.fd, name, mode).and_then(|()| fs::openat(&dir.fd, name, flags, mode))
        }
        false => fs::openat(&dir.fd, name, flags | OFlags::CREATE | OFlags::EXCL, mode),
    };
    if let Some(fd) = unless(&[Errno::EXIST], made)? {
        return Ok(Some(fd.into()));
    }
    let found = dir.child(name)?;
    let is_empty = match is_dir {
        true => found.stat.is_dir() && found.names().is_ok_and(|names| names.is_empty()),
        false => found.stat.is_file() && found.stat.size() == 0,
    };
    let is_ours = match found.xattr(MARK) {
        Ok(value) => Mark::decode(&value).is_some_and(|it| !it.filled && it.id == mark.id),
        Err(cause) => crate::error::is(&cause, &[Errno::NODATA]),
    };
    if !is_empty || !is_ours || is_markable(&found) {
        return Ok(None);
    }
    fs::chmod(found.link(), Mode::from_raw_mode(found.stat.mode() | 0o600))?;
    found.open(flags - OFlags::NOFOLLOW).map(Some)
}
