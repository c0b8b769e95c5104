//! Making a store, and checking that one may be opened.

use std::fs::{self, DirBuilder, File, Permissions};
use std::io::{self, Read, Write};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt, PermissionsExt};
use std::path::Path;
use std::time::{Duration, Instant};

use super::db::Db;
use super::key::Key;
use super::layout::{self, FORMAT, FORMAT_FILE, Layout};
use super::locate::OVERRIDE_HINT;
use super::site::Site;
use super::slot;
use crate::error::{Context, Error, Problem, Result};
use crate::file::meta::SETGID;
use crate::sys::dir::Dir;
use crate::sys::fd::sync_filesystem;
use crate::sys::filesystem::Filesystem;
use crate::sys::stat::Stat;
use crate::sys::{ABSENT, Errno, extent, process, unless, xattr};

/// Enough for the registry to record that something may be deleted.
const RESERVE_SIZE: u64 = 512 << 10;

/// How long to wait for another process that is making the same store.
const PATIENCE: Duration = Duration::from_secs(20);

/// Checks the store, and makes it, or finishes making it, if it is not complete.
pub fn ensure(layout: &Layout) -> Result<()> {
    let dir = &layout.dir;
    if !dir.exists() {
        refuse_filesystem(dir.ancestors().find(|above| above.exists()).unwrap_or(dir))?;
        let made = fs::create_dir_all(&layout.root)
            .and_then(|()| unless(&[Errno::EXIST], DirBuilder::new().mode(0o700).create(dir)));
        made.cannot("make the store", dir).map_err(|error| error.hinting(OVERRIDE_HINT))?;
    }
    let stat = Stat::of_path(dir).cannot("look at", dir)?;
    refuse_stranger(dir, &stat)?;
    refuse_filesystem(dir)?;
    if !is_complete(layout)? {
        let _alone = lock(dir)?;
        if !is_complete(layout)? {
            furnish(layout, &stat)?;
        }
    }
    Ok(())
}

pub fn refuse_filesystem(path: &Path) -> Result<()> {
    let filesystem = Filesystem::at(path).cannot("look at", path)?;
    if !filesystem.is_refused() {
        return Ok(());
    }
    let predicate = format!("is on {}, where a commit can't be made safe", filesystem.name());
    let hint = "work on a local filesystem such as ext4, XFS or btrfs";
    Err(Error::Unsupported(Problem::about(path, predicate).with_hint(hint)))
}

fn refuse_stranger(dir: &Path, stat: &Stat) -> Result<()> {
    let predicate = if !stat.is_dir() {
        format!("is {}, where a store should be", stat.kind_name())
    } else if stat.uid != process::user_id() {
        let owner = process::user_name(stat.uid).unwrap_or_else(|| format!("user {}", stat.uid));
        format!("belongs to {owner}, and a store is private to its owner")
    } else {
        return Ok(());
    };
    Err(Error::Store(Problem::about(dir, predicate).with_hint(OVERRIDE_HINT)))
}

fn is_complete(layout: &Layout) -> Result<bool> {
    let path = layout.path(&Key::new(FORMAT_FILE));
    let opened = File::options().read(true).custom_flags(libc::O_NONBLOCK).open(&path);
    let Some(file) = unless(ABSENT, opened).cannot("read", &path)? else { return Ok(false) };
    let mut bytes = Vec::new();
    file.take(32).read_to_end(&mut bytes).cannot("read", &path)?;
    match String::from_utf8_lossy(&bytes).trim().parse::<u32>() {
        Ok(FORMAT) => Ok(true),
        Ok(format) if format > FORMAT => Err(too_new(&layout.dir, format)),
        _ => {
            let hint = "delete that file; forkfs then takes the version from the registry";
            Err(Error::Store(Problem::about(&path, "is damaged").with_hint(hint)))
        }
    }
}

pub fn too_new(store: &Path, format: u32) -> Error {
    let predicate = format!("has format {format}, newer than the format {FORMAT} of this forkfs");
    Error::Store(Problem::about(store, predicate).with_hint("upgrade forkfs; nothing was changed"))
}

/// Keeps out others who would make or rebuild the store.
pub fn lock(dir: &Path) -> Result<File> {
    let file = File::open(dir).cannot("open", dir)?;
    let start = Instant::now();
    loop {
        match file.try_lock() {
            Ok(()) => return Ok(file),
            Err(fs::TryLockError::WouldBlock) if start.elapsed() < PATIENCE => {
                std::thread::sleep(Duration::from_millis(2));
            }
            Err(cause) => return Err(Error::io("lock", dir, cause.into())),
        }
    }
}

/// Every step can be done twice, so a process that dies here leaves nothing to clean up.
fn furnish(layout: &Layout, stat: &Stat) -> Result<()> {
    let site = Site::new(layout);
    open_locks(layout)?;
    make_private(&layout.dir, stat).cannot("set the mode of", &layout.dir)?;
    // Anchored, so that tools which read ignore files above a fork do not skip the whole fork.
    write(layout, "./.gitignore", "/*\n")?;
    make_dirs(&site)?;
    Db::create(layout)?;
    refill_reserve(&site)?;
    write(layout, "./format.new", &format!("{FORMAT}\n"))?;
    for dir in [&layout.path(&Key::new(layout::VERSIONS)), &layout.dir, &layout.root] {
        flush_dir(layout, dir)?;
    }
    site.rename(&Key::new("./format.new"), &Key::new(FORMAT_FILE))?;
    flush_dir(layout, &layout.dir)
}

/// An inherited default ACL would put its entries on every file that passes through the store. The
/// set-group bit stays: it lets a file keep a group that its user is not in.
fn make_private(dir: &Path, stat: &Stat) -> io::Result<()> {
    let dir = Dir::open(dir)?.reopen()?;
    for name in xattr::read(&dir)?.keys() {
        if [xattr::DEFAULT_ACL, xattr::ACCESS_ACL].contains(&name.as_slice()) {
            xattr::remove(&dir, name)?;
        }
    }
    if stat.mode & 0o777 != 0o700 {
        dir.set_permissions(Permissions::from_mode(0o700 | stat.mode & SETGID))?;
    }
    Ok(())
}

/// Tools that copy a project do not all keep empty directories.
pub fn make_dirs(site: &Site) -> Result<()> {
    let dirs = [layout::FORKS, layout::ANCESTORS, layout::WORK, layout::TRASH].map(Key::new);
    dirs.into_iter().chain(slot::shards()).try_for_each(|dir| site.make_dirs(&dir))
}

pub fn open_locks(layout: &Layout) -> Result<File> {
    let path = layout.path(&Key::new(layout::LOCKS));
    let opened = File::options().read(true).write(true).create(true).truncate(false).open(&path);
    opened.cannot("open", &path)
}

/// `locks`, only for reading if the filesystem is read-only: such a store can still be looked at.
pub fn open_witness(layout: &Layout) -> Result<File> {
    match open_locks(layout) {
        Err(error) if error.has_errno(&[Errno::ROFS]) => {
            let path = layout.path(&Key::new(layout::LOCKS));
            File::open(&path).cannot("open", &path)
        }
        opened => opened,
    }
}

fn write(layout: &Layout, key: &str, text: &str) -> Result<()> {
    let path = layout.path(&Key::new(key));
    let mut file = File::create(&path).cannot("write", &path)?;
    file.write_all(text.as_bytes()).cannot("write", &path)?;
    if layout.durable { file.sync_all().cannot("flush", &path) } else { Ok(()) }
}

fn flush_dir(layout: &Layout, dir: &Path) -> Result<()> {
    if !layout.durable {
        return Ok(());
    }
    let flushed = match unless(&[Errno::ACCESS], File::open(dir)).cannot("open", dir)? {
        Some(file) => file.sync_all(),
        None => File::open(&layout.dir).and_then(|store| sync_filesystem(&store)),
    };
    flushed.cannot("flush", dir)
}

/// Sets the reserve aside if it is missing and there is room.
pub fn refill_reserve(site: &Site) -> Result<()> {
    let key = Key::new(layout::RESERVE);
    let no_room = &[Errno::NOSPC, Errno::DQUOT, Errno::EXIST];
    let created = unless(no_room, site.at(&key, Dir::create_file));
    let Some(file) = created.map_err(site.cannot("create", &key))? else { return Ok(()) };
    let allocated = unless(no_room, extent::allocate(&file, RESERVE_SIZE));
    if allocated.map_err(site.cannot("write", &key))?.is_none() {
        site.remove(&key)?;
    }
    Ok(())
}
