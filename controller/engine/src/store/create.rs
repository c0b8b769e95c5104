//! Making a store, and checking that one may be opened.

use std::fs::{self, File, Permissions};
use std::io::{self, Read, Write};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use rustix::fs::OFlags;

use super::db::Db;
use super::layout::{self, FORMAT, FORMAT_FILE, Layout};
use super::resolver::PathResolver;
use super::staging;
use super::trust::{self, OVERRIDE_HINT};
use crate::error::{Context, Error, Problem, Result};
use crate::file::meta::SETGID;
use crate::key::Key;
use crate::sys::dir::{Access, Dir};
use crate::sys::fd::sync_filesystem;
use crate::sys::filesystem::Filesystem;
use crate::sys::{ABSENT, Errno, beneath, extent, unless, xattr};

/// Enough for the registry to record that something may be deleted.
const RESERVE_SIZE: u64 = 512 << 10;

/// `locks` is empty, or holds the number of the latest commit's attempt.
const LONGEST_LOCKS: u64 = 8;

/// How long to wait for another process that is making the same store.
const CREATION_TIMEOUT: Duration = Duration::from_secs(20);

/// Verifies the store at `dir`, and makes it, or finishes making it, if it is not complete.
pub fn ensure(dir: PathBuf, durable: bool) -> Result<Layout> {
    let layout = Layout::new(dir, durable);
    if !layout.dir.exists() {
        make(&layout)?;
    }
    let layout = verified(layout)?;
    refuse_filesystem(&layout.dir)?;
    if !is_complete(&layout)? {
        let _alone = lock(&layout.dir)?;
        if !is_complete(&layout)? {
            furnish(&layout)?;
        }
    }
    Ok(layout)
}

/// Verifies a store that exists, and binds `layout` to its directory. It changes nothing.
pub fn verified(layout: Layout) -> Result<Layout> {
    let (resolver, key) = (PathResolver::new(&layout), absolute_key(&layout));
    let stat = resolver.at(&key, Dir::stat).cannot("look at", &layout.dir)?;
    trust::refuse_stranger(&layout.dir, &stat)?;
    drop(resolver);
    let layout = layout.bound_to(stat);
    trust::verify(&layout, &layout.open_store().cannot("open", &layout.dir)?).map(|()| layout)
}

/// The key that reaches the store from `/`, and so through no symlink that has come into its path.
fn absolute_key(layout: &Layout) -> Key {
    Key::new(layout.dir.as_os_str().as_bytes())
}

fn make(layout: &Layout) -> Result<()> {
    let dir = &layout.dir;
    refuse_filesystem(dir.ancestors().find(|above| above.exists()).unwrap_or(dir))?;
    let made = fs::create_dir_all(&layout.root).and_then(|()| {
        unless(&[Errno::EXIST], PathResolver::new(layout).at(&absolute_key(layout), Dir::make_dir))
    });
    made.map(drop).cannot("make the store", dir).map_err(|error| error.hinting(OVERRIDE_HINT))
}

pub fn refuse_filesystem(path: &Path) -> Result<()> {
    let filesystem = Filesystem::at(path).cannot("look at", path)?;
    if !filesystem.is_refused() {
        return Ok(());
    }
    let predicate = format!("is on {}, where a commit can't be made safe", filesystem.name());
    Err(Error::Unsupported(Problem::about(path, predicate).with_hint(filesystem.hint())))
}

fn is_complete(layout: &Layout) -> Result<bool> {
    let (key, resolver) = (Key::new(FORMAT_FILE), PathResolver::new(layout));
    let (path, opened) =
        (resolver.path(&key), resolver.at(&key, |dir, it| dir.open_file(it, Access::Read)));
    let Some(file) = unless(ABSENT, opened).cannot("read", &path)? else { return Ok(false) };
    let mut bytes = Vec::new();
    (&*file).take(32).read_to_end(&mut bytes).cannot("read", &path)?;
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
    let flags = libc::O_DIRECTORY | libc::O_NOFOLLOW;
    let file = File::options().read(true).custom_flags(flags).open(dir).cannot("open", dir)?;
    let start = Instant::now();
    loop {
        match file.try_lock() {
            Ok(()) => return Ok(file),
            Err(fs::TryLockError::WouldBlock) if start.elapsed() < CREATION_TIMEOUT => {
                std::thread::sleep(Duration::from_millis(2));
            }
            Err(cause) => return Err(Error::io("lock", dir, cause.into())),
        }
    }
}

/// Every step can be done twice, so a process that dies here leaves nothing to clean up.
fn furnish(layout: &Layout) -> Result<()> {
    if trust::may_be_renamed(&layout.dir) {
        let predicate =
            "holds other files than a store's, and another user could have given it that name";
        return Err(trust::refusal(&layout.dir, predicate, OVERRIDE_HINT));
    }
    let (resolver, dir) =
        (PathResolver::new(layout), layout.open_store().cannot("open", &layout.dir)?);
    make_private(&dir).cannot("set the mode of", &layout.dir)?;
    // Until this moment, others may have been able to put something in it.
    trust::verify(layout, &dir)?;
    open_locks(layout)?;
    // Anchored, so that tools which read ignore files above a fork do not skip the whole fork.
    write(&resolver, "./.gitignore", "/*\n")?;
    make_dirs(&resolver)?;
    Db::create(layout)?;
    refill_reserve(&resolver)?;
    write(&resolver, "./format.new", &format!("{FORMAT}\n"))?;
    for dir in [layout::VERSIONS, ".", ""] {
        flush_dir(&resolver, &Key::new(dir))?;
    }
    resolver.rename(&Key::new("./format.new"), &Key::new(FORMAT_FILE))?;
    flush_dir(&resolver, &Key::new("."))
}

/// An inherited default ACL would put its entries on every file that passes through the store. The
/// set-group bit stays: it lets a file keep a group that its user is not in.
fn make_private(dir: &Dir) -> io::Result<()> {
    let (stat, dir) = (dir.stat(b"")?, dir.reopen()?);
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
pub fn make_dirs(resolver: &PathResolver) -> Result<()> {
    let dirs = [layout::FORKS, layout::ANCESTORS, layout::WORK, layout::TRASH].map(Key::new);
    dirs.into_iter().chain(staging::shards()).try_for_each(|dir| resolver.make_dirs(&dir))
}

pub fn open_locks(layout: &Layout) -> Result<File> {
    open_locks_with(layout, OFlags::RDWR | OFlags::CREATE)
}

/// `locks`, only for reading if the filesystem is read-only: such a store can still be looked at.
pub fn open_sync_fd(layout: &Layout) -> Result<File> {
    let sync_fd = match open_locks(layout) {
        Err(error) if error.has_errno(&[Errno::ROFS]) => open_locks_with(layout, OFlags::RDONLY),
        opened => opened,
    }?;
    let path = layout.path(&Key::new(layout::LOCKS));
    // Commits write to it. Markers are links to it, so only its size can tell it from another file.
    if sync_fd.metadata().cannot("look at", &path)?.len() > LONGEST_LOCKS {
        let hint = "delete it while no forkfs is running; the next command makes a new one";
        return Err(trust::refusal(&path, "is not the file that forkfs made", hint));
    }
    Ok(sync_fd)
}

fn open_locks_with(layout: &Layout, flags: OFlags) -> Result<File> {
    let (resolver, key) = (PathResolver::new(layout), Key::new(layout::LOCKS));
    resolver
        .at(&key, |dir, name| beneath::open(dir, name, flags))
        .map_err(resolver.cannot("open", &key))
}

/// Makes a new file, since one that is there may have another link.
fn write(resolver: &PathResolver, key: &str, text: &str) -> Result<()> {
    let key = Key::new(key);
    resolver.remove(&key)?;
    let file = resolver.create(&key)?;
    (&*file).write_all(text.as_bytes()).map_err(resolver.cannot("write", &key))?;
    if resolver.layout.durable {
        file.sync_all().map_err(resolver.cannot("flush", &key))
    } else {
        Ok(())
    }
}

fn flush_dir(resolver: &PathResolver, dir: &Key) -> Result<()> {
    if !resolver.layout.durable {
        return Ok(());
    }
    let open = |dir: &[u8]| resolver.dir(dir)?.reopen();
    let opened = unless(&[Errno::ACCESS], open(dir.as_bytes()));
    let flushed = match opened.map_err(resolver.cannot("open", dir))? {
        Some(file) => file.sync_all(),
        None => open(b".").and_then(|store| sync_filesystem(&store)),
    };
    flushed.map_err(resolver.cannot("flush", dir))
}

/// Sets the reserve aside if it is missing and there is room.
pub fn refill_reserve(resolver: &PathResolver) -> Result<()> {
    let key = Key::new(layout::RESERVE);
    let no_room = &[Errno::NOSPC, Errno::DQUOT, Errno::EXIST];
    let created = unless(no_room, resolver.at(&key, Dir::create_file));
    let Some(file) = created.map_err(resolver.cannot("create", &key))? else { return Ok(()) };
    let allocated = unless(no_room, extent::allocate(&file, RESERVE_SIZE));
    if allocated.map_err(resolver.cannot("write", &key))?.is_none() {
        resolver.remove(&key)?;
    }
    Ok(())
}
