//! Reading and copying the files of a git directory, any of which git may remove meanwhile.

use std::ffi::{OsStr, OsString};
use std::fs::{self, File, Metadata};
use std::io::{self, ErrorKind, Read, Write};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt, PermissionsExt, fchown};
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use crate::error::{Context, Result};
use crate::sys::Errno;

/// Turns "it is not there" into `None`.
pub fn if_present<T>(result: io::Result<T>) -> io::Result<Option<T>> {
    match result {
        Err(error) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory) => {
            Ok(None)
        }
        other => other.map(Some),
    }
}

/// Follows symlinks.
pub fn stat(path: &Path) -> Result<Option<Metadata>> {
    if_present(fs::metadata(path)).cannot("examine", path)
}

pub fn lstat(path: &Path) -> Result<Option<Metadata>> {
    if_present(fs::symlink_metadata(path)).cannot("examine", path)
}

pub fn is_dir(path: &Path) -> Result<bool> {
    Ok(stat(path)?.is_some_and(|stat| stat.is_dir()))
}

pub fn read(path: &Path) -> Result<Option<Vec<u8>>> {
    Ok(read_dated(path)?.map(|(bytes, _)| bytes))
}

/// A regular file's content and modification time. Opening anything else might block.
pub fn read_dated(path: &Path) -> Result<Option<(Vec<u8>, SystemTime)>> {
    if !stat(path)?.is_some_and(|stat| stat.is_file()) {
        return Ok(None);
    }
    let read = |mut file: File| {
        let mut bytes = Vec::new();
        file.read_to_end(&mut bytes)?;
        Ok((bytes, file.metadata()?.modified()?))
    };
    if_present(File::open(path).and_then(read)).cannot("read", path)
}

/// The names in a directory, sorted; none if there is no such directory.
pub fn names(dir: &Path) -> Result<Vec<OsString>> {
    let entries = if_present(fs::read_dir(dir)).cannot("list", dir)?.into_iter().flatten();
    let names: io::Result<Vec<_>> = entries.map(|entry| Ok(entry?.file_name())).collect();
    let mut names = if_present(names).cannot("list", dir)?.unwrap_or_default();
    names.sort();
    Ok(names)
}

pub fn make_dir(dir: &Path) -> Result<()> {
    fs::create_dir_all(dir).cannot("create", dir)
}

/// With the mode of `model`, since it may hold keys.
pub fn make_dir_like(dir: &Path, model: &Path) -> Result<()> {
    make_dir(dir)?;
    let Some(stat) = stat(model)? else { return Ok(()) };
    let mode = PermissionsExt::from_mode(stat.mode() | 0o700);
    fs::set_permissions(dir, mode).cannot("set the mode of", dir)
}

/// As [`write`], with the mode of `model`, since a config can hold passwords. Root keeps its owner too.
pub fn write_like(path: &Path, bytes: &[u8], model: &Path) -> Result<File> {
    let Some(stat) = stat(model)? else { return write(path, bytes) };
    remove(path)?;
    let write = |mut file: File| {
        if crate::sys::process::user_id() == 0 {
            let owned = fchown(&file, Some(stat.uid()), Some(stat.gid()));
            crate::sys::unless(&[Errno::PERM, Errno::INVAL], owned)?;
        }
        file.set_permissions(stat.permissions())?;
        file.write_all(bytes).map(|()| file)
    };
    let file = File::options().write(true).create_new(true).mode(0o600).open(path);
    file.and_then(write).cannot("write", path)
}

/// Makes a new file: an old one may be a link to the base's.
pub fn write(path: &Path, bytes: &[u8]) -> Result<File> {
    remove(path)?;
    path.parent().map_or(Ok(()), make_dir)?;
    let mut file = File::create_new(path).cannot("create", path)?;
    file.write_all(bytes).cannot("write", path)?;
    Ok(file)
}

/// For an index: git distrusts the entries that are no older than the file.
pub fn write_dated(path: &Path, bytes: &[u8], time: SystemTime) -> Result<()> {
    write(path, bytes)?.set_modified(time).cannot("set the time of", path)
}

/// Removes whatever is there, without following symlinks.
pub fn remove(path: &Path) -> Result<()> {
    let removal = match lstat(path)? {
        Some(stat) if stat.is_dir() => fs::remove_dir_all(path),
        Some(_) => fs::remove_file(path),
        None => Ok(()),
    };
    if_present(removal).map(drop).cannot("remove", path)
}

pub fn flush(path: &Path) -> Result<()> {
    if_present(File::open(path).and_then(|file| file.sync_all())).map(drop).cannot("flush", path)
}

pub fn flush_tree(path: &Path) -> Result<()> {
    names(path)?.iter().try_for_each(|name| flush_tree(&path.join(name)))?;
    flush(path)
}

pub fn is_lock(path: &Path) -> bool {
    path.extension().is_some_and(|extension| extension == "lock")
}

/// Copies a file or a directory, following symlinks, so that the copy leads nowhere else.
pub fn copy_tree(from: &Path, to: &Path) -> Result<()> {
    match stat(from)? {
        Some(stat) if stat.is_dir() => {
            make_dir(to)?;
            names(from)?.iter().try_for_each(|name| copy_tree(&from.join(name), &to.join(name)))
        }
        Some(stat) if stat.is_file() && !is_lock(from) => {
            to.parent().map_or(Ok(()), make_dir)?;
            remove(to)?;
            if_present(copy_file(from, to)).map(drop).cannot("copy", from)
        }
        _ => Ok(()),
    }
}

fn copy_file(from: &Path, to: &Path) -> io::Result<()> {
    let mut source = File::open(from)?;
    let (stat, mut copy) = (source.metadata()?, File::create(to)?);
    io::copy(&mut source, &mut copy)?;
    copy.set_permissions(stat.permissions())?;
    copy.set_modified(stat.modified()?)
}

/// Gives `to` the objects of `from` that it lacks. They never change, so they are linked where
/// possible, as `git clone` does. Returns false if one vanished first.
pub fn link_missing(from: &Path, to: &Path) -> Result<bool> {
    let (present, mut complete) = (names(to)?, true);
    for name in names(from)? {
        if is_finished(&name) && present.binary_search(&name).is_err() {
            make_dir(to)?;
            complete &= link(&from.join(&name), &to.join(&name))?;
        }
    }
    Ok(complete)
}

/// Gives the new directory `to` all objects of `from`. One that `former` has is taken from there,
/// since no link leads out of a mount or a subvolume.
pub fn link_all(from: &Path, former: Option<&Path>, to: &Path) -> Result<()> {
    make_dir(to)?;
    for name in names(from)?.iter().filter(|name| is_finished(name)) {
        let (from, former, to) = (from.join(name), former.map(|dir| dir.join(name)), to.join(name));
        if former.as_ref().is_some_and(|former| fs::hard_link(former, &to).is_ok()) {
            continue;
        }
        if is_dir(&from)? {
            link_all(&from, former.as_deref(), &to)?;
        } else {
            link(&from, &to)?;
        }
    }
    Ok(())
}

fn is_finished(name: &OsStr) -> bool {
    let bytes = name.as_encoded_bytes();
    !bytes.starts_with(b"tmp_") && !bytes.starts_with(b".tmp") && !is_lock(name.as_ref())
}

/// False if the object has vanished.
pub fn link(from: &Path, to: &Path) -> Result<bool> {
    let Some(stat) = lstat(from)? else { return Ok(false) };
    if stat.is_dir() || (stat.is_file() && fs::hard_link(from, to).is_ok()) {
        return Ok(true);
    }
    // A copy that was cut short must not pass for the object.
    let aside = to.with_file_name(format!("tmp_forkfs_{:x}", fastrand::u64(..)));
    let copied = copy_file(from, &aside).and_then(|()| fs::rename(&aside, to));
    Ok(if_present(copied).cannot("copy", from)?.is_some())
}

/// The real path, if it leads anywhere.
pub fn resolved(path: Option<PathBuf>) -> Result<Option<PathBuf>> {
    let Some(path) = path else { return Ok(None) };
    match fs::canonicalize(&path) {
        Err(error) if error.raw_os_error().is_none_or(leads_nowhere) => Ok(None),
        other => other.map(Some).cannot("resolve", &path),
    }
}

fn leads_nowhere(errno: i32) -> bool {
    [libc::ENOENT, libc::ENOTDIR, libc::ELOOP, libc::ENAMETOOLONG].contains(&errno)
}
