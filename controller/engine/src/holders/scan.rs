//! Naming the processes that hold a file, by a scan of `/proc`. It costs as much as there are
//! descriptors on the host, so no commit makes one.

use std::collections::{BTreeSet, HashMap};
use std::ffi::OsStr;
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use crate::error::{Context, Error, Problem, Result};
use crate::holder::{Holder, HolderAccess};
use crate::store::mounted;
use crate::store::normalize::PathNormalizer;
use crate::sys::stat::Stat;
use crate::sys::{ABSENT, process, unless};

pub fn holders<P: AsRef<Path>>(paths: &[P]) -> Result<Vec<Holder>> {
    let mut normalizer = PathNormalizer::default();
    let places = paths.iter().map(|path| normalizer.followed(path.as_ref()));
    scan(&Wanted::of(places.collect::<Result<_>>()?)?)
}

/// Those who hold `paths` through forkfs mounts. The files have their lower paths.
pub fn holders_in_mounts<P: AsRef<Path>>(paths: &[P]) -> Result<Vec<Holder>> {
    let (mut normalizer, mut places) = (PathNormalizer::default(), Vec::new());
    for path in paths {
        places.extend(mounted::shown(&normalizer.followed(path.as_ref())?));
    }
    places.retain(|place| place.exists());
    if places.is_empty() {
        return Ok(Vec::new());
    }
    let lower = |it: Holder| Ok(Holder { path: mounted::lower_path(it.path)?, ..it });
    scan(&Wanted::of(places)?)?.into_iter().map(lower).collect()
}

fn scan(wanted: &Wanted) -> Result<Vec<Holder>> {
    let proc = Path::new("/proc");
    let mut holders = Vec::new();
    for entry in fs::read_dir(proc).cannot("list", proc)? {
        let dir = entry.cannot("list", proc)?.path();
        let Some(pid) = dir.file_name().and_then(|name| name.to_str()?.parse().ok()) else {
            continue;
        };
        // A process may end, or be someone else's, at any point. Then it is simply not named.
        for (path, access) in wanted.held_by(&dir) {
            let Some(uid) =
                process::field(&dir.join("status"), "Uid:").and_then(|uid| uid.parse().ok())
            else {
                break;
            };
            let command = String::from_utf8_lossy(&fs::read(dir.join("comm")).unwrap_or_default())
                .trim_end()
                .to_owned();
            let (user, exited, foreign) = (process::user_name(uid), false, false);
            holders.push(Holder { pid, exited, foreign, command, uid, user, access, path });
        }
    }
    Ok(holders)
}

#[derive(Default)]
struct Wanted {
    files: HashMap<u64, Vec<(PathBuf, Stat)>>,
    dirs: Vec<PathBuf>,
}

impl Wanted {
    fn of(paths: Vec<PathBuf>) -> Result<Self> {
        let mut wanted = Self::default();
        for path in paths {
            match unless(ABSENT, Stat::of_path(&path)).cannot("look at", &path)? {
                Some(stat) if stat.is_dir() => {
                    // Finding nobody in a place that is closed to the caller would mean nothing.
                    fs::read_dir(&path).cannot("list", &path)?;
                    wanted.dirs.push(path);
                }
                Some(stat) => wanted.files.entry(stat.ino).or_default().push((path, stat)),
                None => {
                    return Err(Error::NotFound(
                        Problem::about(&path, "does not exist").with_hint("check the path"),
                    ));
                }
            }
        }
        Ok(wanted)
    }

    fn held_by(&self, process: &Path) -> BTreeSet<(PathBuf, HolderAccess)> {
        let mut held = BTreeSet::new();
        for entry in fs::read_dir(process.join("fd")).into_iter().flatten().flatten() {
            let access = || open_access(&process.join("fdinfo").join(entry.file_name()));
            held.extend(self.behind(&entry.path()).and_then(|path| Some((path, access()?))));
        }
        let running = self.behind(&process.join("exe"));
        let maps = fs::read(process.join("maps")).unwrap_or_default();
        let mapped = maps.split(|&byte| byte == b'\n').filter_map(|line| self.in_mapping(line));
        held.extend(
            mapped
                .filter(|path| Some(path) != running.as_ref())
                .map(|path| (path, HolderAccess::Map)),
        );
        held.extend(running.map(|path| (path, HolderAccess::Execute)));
        held
    }

    /// The wanted file that a link in `/proc` leads to.
    fn behind(&self, link: &Path) -> Option<PathBuf> {
        let stat = process::linked_file(link).ok()?;
        let same = self
            .files
            .get(&stat.ino)
            .and_then(|all| all.iter().find(|(_, it)| it.same_inode(&stat)));
        match same {
            Some((path, _)) => Some(path.clone()),
            None if self.dirs.is_empty() || !stat.is_file() => None,
            None => fs::read_link(link).ok().filter(|path| self.is_under_a_dir(path)),
        }
    }

    fn is_under_a_dir(&self, path: &Path) -> bool {
        self.dirs.iter().any(|dir| path.starts_with(dir))
    }

    /// A line of `maps` is: addresses, permissions, offset, device, inode, path. Its device is not
    /// always the one that `stat` gives (btrfs, overlayfs), so the path serves as well.
    fn in_mapping(&self, line: &[u8]) -> Option<PathBuf> {
        let mut fields = line.splitn(6, |&byte| byte == b' ').skip(3);
        let (device, ino) = (fields.next()?, str::from_utf8(fields.next()?).ok()?.parse().ok()?);
        let shown = Path::new(OsStr::from_bytes(fields.next()?.trim_ascii_start()));
        let is_it = |(path, stat): &&(PathBuf, Stat)| {
            path == shown
                || format!("{:02x}:{:02x}", stat.device.0, stat.device.1).as_bytes() == device
        };
        let same = self.files.get(&ino).and_then(|all| all.iter().find(is_it));
        same.map(|(path, _)| path.clone())
            .or_else(|| self.is_under_a_dir(shown).then(|| shown.to_owned()))
    }
}

/// `None` for a descriptor that only names the file.
fn open_access(fdinfo: &Path) -> Option<HolderAccess> {
    let flags = i32::from_str_radix(&process::field(fdinfo, "flags:")?, 8).ok()?;
    match flags & (libc::O_ACCMODE | libc::O_PATH) {
        libc::O_RDONLY => Some(HolderAccess::Read),
        libc::O_WRONLY => Some(HolderAccess::Write),
        libc::O_RDWR => Some(HolderAccess::ReadWrite),
        _ => None,
    }
}
