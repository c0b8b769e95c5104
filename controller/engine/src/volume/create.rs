//! Making a volume. It is built aside and published by a rename, so an image that has its name is
//! whole, and is never formatted again.

use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::fchown;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::{fs, io};

use super::directory::{self, VolumeDirectory};
use super::entry::{self, Entry, IMAGE, PLACE, RESERVE_SIZE};
use super::place::{self, Place};
use super::{VolumeChange, VolumeOptions, Volumes, device, ready};
use crate::error::{Context, Error, Problem, Result};
use crate::file::mend::VOLUME_LABEL;
use crate::store::layout::OperationId;
use crate::store::normalize::PathNormalizer;
use crate::sys::dir::Dir;
use crate::sys::fd::sync_filesystem;
use crate::sys::loop_device::SECTOR;
use crate::sys::mount::{self, Detached};
use crate::sys::stat::Stat;
use crate::sys::{ABSENT, Errno, unless};

const MIB: u64 = 1 << 20;
/// The least that mkfs.xfs takes.
const SMALLEST: u64 = 300 * MIB;
const LARGEST_DEFAULT: u64 = 100 << 30;
/// XFS's log, which is allocated from the start, and some room to work in.
const LEAST_ON_HOST: u64 = 80 * MIB;
const DRAFT: &str = "new-";
const MKFS: &str = "mkfs.xfs";

pub fn create(
    volumes: &Volumes,
    dir: &Path,
    options: &VolumeOptions,
) -> Result<(Entry, VolumeChange)> {
    options.size.map(check_size).transpose()?;
    let path = PathNormalizer::default().literal(dir)?;
    directory::need_root("create", &path)?;
    let place = Place::reach(&path)?;
    let directory = VolumeDirectory::lock(&volumes.dir)?;
    remove_drafts(&directory)?;
    let entry = directory.entry(&path);
    if unless(ABSENT, Stat::of_path(&entry.dir)).cannot("look at", &entry.dir)?.is_some() {
        return ready::mount(&directory, &entry).map(|change| (entry, change));
    }
    refuse_nesting(&directory, &path)?;
    let top = Top::of(place.vacancy()?, options);
    let draft = Entry {
        dir: directory.dir.join(format!("{DRAFT}{}", OperationId::fresh())),
        place: path.clone(),
    };
    let published = build(&directory, &draft, options.size, &top).and_then(|mounted| {
        // Sealed first, so that no volume ever has a mount point that takes writes.
        let mount_point = place.seal()?;
        fs::rename(&draft.dir, &entry.dir).cannot("publish", &entry.dir)?;
        flush(&directory.dir)?;
        mounted.place_on(&mount_point).cannot("mount a volume at", &path)
    });
    let removed = remove_drafts(&directory);
    published.and(removed).and_then(|()| entry.restore_reserve())?;
    Ok((entry, VolumeChange::Created))
}

/// The owner and mode of a new volume's top directory.
struct Top {
    owner: (u32, u32),
    mode: u32,
}

impl Top {
    fn of(mount_point: Option<Stat>, options: &VolumeOptions) -> Self {
        let former = mount_point.filter(|it| !place::is_sealed(it));
        Self {
            owner: options.owner.or(former.map(|it| (it.uid, it.gid))).unwrap_or((0, 0)),
            mode: former.map_or(0o755, |it| it.mode),
        }
    }
}

fn check_size(size: u64) -> Result<()> {
    let flaw = match size {
        ..SMALLEST => "small",
        _ if i64::try_from(size).is_err() => "large",
        _ => return Ok(()),
    };
    let problem = Problem::new(format!("{size} bytes is too {flaw} for a volume"));
    Err(Error::Usage(problem.with_hint("give a size of 300M or more, such as 100G")))
}

/// A volume within another would depend on the order of mounting.
fn refuse_nesting(directory: &VolumeDirectory, path: &Path) -> Result<()> {
    let taken =
        entry::all(&directory.dir)?.into_iter().map(|it| it.place).chain([directory.dir.clone()]);
    let mut overlapping = taken.filter(|it| path.starts_with(it) || it.starts_with(path));
    let Some(other) = overlapping.next() else { return Ok(()) };
    let what = if other == directory.dir { "the images in" } else { "the volume at" };
    let problem = Problem::about(path, format!("overlaps {what} {}", other.display()));
    Err(Error::Exists(problem.with_hint("name a directory elsewhere")))
}

/// With the lock held, nobody is building one.
fn remove_drafts(directory: &VolumeDirectory) -> Result<()> {
    for item in fs::read_dir(&directory.dir).cannot("list", &directory.dir)? {
        let item = item.cannot("list", &directory.dir)?;
        if item.file_name().as_bytes().starts_with(DRAFT.as_bytes()) {
            fs::remove_dir_all(item.path()).cannot("remove", &item.path())?;
        }
    }
    Ok(())
}

/// Mounts it too, which shows that this kernel can before anything is published.
fn build(
    directory: &VolumeDirectory,
    draft: &Entry,
    size: Option<u64>,
    top: &Top,
) -> Result<Detached> {
    let (mkfs, size, path) = (find_mkfs()?, size_on(&directory.dir, size)?, draft.image());
    lay_out(directory, draft, size).cannot("make", &path).map_err(|error| {
        let hint = "the host allows no file of that size; give a smaller --size";
        if error.has_errno(&[Errno::FBIG]) { error.hinting(hint) } else { error }
    })?;
    format(&mkfs, &path)?;
    let image = directory.open_image(draft)?;
    image.sync_all().cannot("flush", &path)?;
    let mounted = device::mount(&device::of(&image, &path)?, &path)?;
    let applied = mounted.root().and_then(|root| {
        fchown(&root, Some(top.owner.0), Some(top.owner.1))?;
        root.set_mode(top.mode)?;
        sync_filesystem(&root)
    });
    applied.cannot("set the owner of the volume in", &path)?;
    flush(&draft.dir)?;
    Ok(mounted)
}

fn size_on(host: &Path, wanted: Option<u64>) -> Result<u64> {
    let free = mount::space(host).cannot("measure", host)?.free;
    if free < LEAST_ON_HOST {
        let hint = "a new volume takes 80 MiB: free some space, or name another directory for the \
            images with FORKFS_VOLUMES";
        return Err(Error::io("make an image in", host, Errno::NOSPC.into()).hinting(hint));
    }
    let size = wanted.unwrap_or((free - 2 * RESERVE_SIZE).clamp(SMALLEST, LARGEST_DEFAULT));
    Ok(size - size % MIB)
}

fn lay_out(directory: &VolumeDirectory, draft: &Entry, size: u64) -> io::Result<()> {
    let name = draft.dir.file_name().unwrap_or_default().as_bytes();
    Dir::open(&directory.dir)?.make_dir_as(name, 0o755)?;
    let dir = Dir::open(&draft.dir)?;
    dir.make_symlink(PLACE.as_bytes(), draft.place.as_os_str().as_bytes())?;
    dir.create_file(IMAGE.as_bytes())?.set_len(size)
}

/// After `su`, root may have a user's PATH.
fn find_mkfs() -> Result<PathBuf> {
    let path = std::env::var_os("PATH").unwrap_or_default();
    let dirs = std::env::split_paths(&path).chain(["/usr/sbin".into(), "/sbin".into()]);
    let mut programs = dirs.filter(|dir| dir.is_absolute()).map(|dir| dir.join(MKFS));
    programs.find(|program| program.is_file()).ok_or_else(|| {
        let problem = Problem::new(format!("a volume is made with {MKFS}, which is not installed"));
        Error::Unsupported(problem.with_hint("install the package xfsprogs"))
    })
}

fn format(mkfs: &Path, image: &Path) -> Result<()> {
    let mut command = Command::new(mkfs);
    command.args(["-q", "-m", "reflink=1", "-L", VOLUME_LABEL, "-s", &format!("size={SECTOR}")]);
    let output =
        crate::sys::child::output(command.arg(image), Stdio::null()).cannot("run", mkfs)?;
    if output.status.success() {
        return Ok(());
    }
    let said = String::from_utf8_lossy(&output.stderr);
    let why = said.lines().next().map_or_else(|| output.status.to_string(), str::to_owned);
    let problem = Problem::at(image, format!("{MKFS} failed on {}: {why}", image.display()));
    Err(Error::Io(
        problem.with_hint("check the host's free space, and that xfsprogs is 4.9 or later"),
    ))
}

fn flush(dir: &Path) -> Result<()> {
    fs::File::open(dir).and_then(|it| it.sync_all()).cannot("flush", dir)
}
