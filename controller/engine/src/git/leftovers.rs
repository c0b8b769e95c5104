//! Files that were written in a fork's git directories, and that no update carries to the base:
//! config, hooks, other tools' data, the repository of a submodule that is no longer checked out.

use std::collections::BTreeSet;
use std::ffi::OsStr;
use std::fs::Metadata;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use super::files;
use super::repository::{Repository, resolved};
use super::transfer::new_submodules;
use crate::error::Result;
use crate::sys::stat::{NANOS, Nanos};

/// What is carried in another form, or is git's own bookkeeping. So are all names in capitals.
const ROUTINE: &str = "forkfs forkfs.new fsmonitor--daemon gc.log gc.pid index lfs logs objects \
    packed-refs rebase-apply rebase-merge refs reftable rr-cache sequencer shallow worktrees";

/// Those written `since` that differ from the base's, as paths from the root. `repositories` are the
/// directories of the tree whose `.git` is not committed file by file.
pub fn leftovers(
    base: &Path,
    fork: &Path,
    repositories: &[&Path],
    since: Nanos,
) -> Result<Vec<PathBuf>> {
    let Some(root) = resolved(Some(fork.to_owned()))? else { return Ok(Vec::new()) };
    let (mut pending, mut carried) = (Vec::new(), BTreeSet::new());
    for path in repositories {
        let Some(own) = Repository::open(&root.join(path))? else {
            pending.push(root.join(path).join(".git"));
            continue;
        };
        let names = files::names(&own.dir)?.into_iter().filter(|name| !is_routine(name));
        pending.extend(names.map(|name| own.dir.join(name)));
        if let Some(base) = Repository::open(&base.join(path))? {
            carried.extend(new_submodules(&own, &base)?.into_iter().map(|(from, _)| from));
        }
        carried.extend([own.dir.join("info/refs"), own.dir]);
    }
    let mut found = Vec::new();
    while let Some(path) = pending.pop() {
        let inside = path.strip_prefix(&root).ok().filter(|_| !carried.contains(&path));
        let Some((inside, stat)) = inside.zip(files::lstat(&path)?) else { continue };
        let changed = Nanos::from(stat.ctime()) * NANOS + Nanos::from(stat.ctime_nsec());
        if stat.is_dir() {
            pending.extend(files::names(&path)?.into_iter().map(|name| path.join(name)));
        } else if changed > since && differs(&path, &stat, &base.join(inside))? {
            found.push(inside.to_owned());
        }
    }
    Ok(found)
}

fn is_routine(name: &OsStr) -> bool {
    let bytes = name.as_encoded_bytes();
    ROUTINE.split(' ').any(|known| name == known)
        || bytes.iter().all(|&byte| byte.is_ascii_uppercase() || byte == b'_')
        || bytes.starts_with(b"sharedindex.")
        || files::is_lock(name.as_ref())
}

fn differs(path: &Path, stat: &Metadata, other: &Path) -> Result<bool> {
    if !stat.is_file() {
        return Ok(stat.is_symlink());
    }
    let same_size = files::lstat(other)?.is_some_and(|other| other.len() == stat.len());
    Ok(!same_size || files::read(path)? != files::read(other)?)
}
