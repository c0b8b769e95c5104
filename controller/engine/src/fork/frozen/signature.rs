//! Telling from a walk alone that a tree is as it was.
//!
//! Git directories have a signature and a layer of their own. They change with every `git add`, and
//! must be made over whole when they do.

use std::collections::HashSet;
use std::sync::LazyLock;

use memchr::memmem::Finder;

use crate::error::Result;
use crate::file::content::Digest;
use crate::fork::tree::TreePath;
use crate::fork::tree::survey::Survey;
use crate::git;
use crate::key::Key;
use crate::store::layout::Layout;
use crate::sys::stat::Stat;

/// The places of the two signatures.
pub const WORK_TREE: usize = 0;
pub const GIT: usize = 1;

pub fn is_in_git(path: &TreePath) -> bool {
    static GIT_NAME: LazyLock<Finder> = LazyLock::new(|| Finder::new(".git"));
    let bytes = path.as_bytes();
    GIT_NAME.find(bytes).is_some() && bytes.split(|&byte| byte == b'/').any(|name| name == b".git")
}

/// A directory of the root's repository in which a file, once there, never changes. Its own stamp
/// says enough, so it is not walked.
pub fn holds_objects(path: &TreePath) -> bool {
    let (dir, name) = path.split();
    let is_bucket = name == b"pack" || name.len() == 2 && name.iter().all(u8::is_ascii_hexdigit);
    is_bucket
        && dir.starts_with(b".git/")
        && dir.ends_with(b"/objects")
        && !dir.split(|&byte| byte == b'/').any(|name| name == b"refs")
}

/// The directories that lead to a `.git`. The git layer has them too, and its metadata wins.
pub fn ways_to_git(survey: &Survey) -> HashSet<TreePath> {
    survey.repositories.iter().flat_map(Key::ancestors).collect()
}

/// The root's own metadata is in neither: each fork takes it afresh.
pub fn of(layout: &Layout, source: &Key, survey: &Survey) -> Result<[Option<Digest>; 2]> {
    let (ways, mut listings) = (ways_to_git(survey), [Some(Vec::new()), Some(Vec::new())]);
    for (path, stat) in &survey.entries {
        let in_git = is_in_git(path);
        // Each lock file that comes and goes stamps its directory.
        let timed = !in_git || !stat.is_dir() || holds_objects(path);
        if !in_git {
            note(&mut listings[WORK_TREE], path, stat, timed);
        }
        if in_git || stat.is_dir() && ways.contains(path) {
            note(&mut listings[GIT], path, stat, timed);
        }
    }
    for repository in &survey.repositories {
        if !git::is_contained(&layout.path(&source.down(repository)), &layout.path(source))? {
            listings[GIT] = None;
        }
    }
    Ok(listings.map(|listing| listing.map(|bytes| Digest::of_bytes(&bytes))))
}

fn note(listing: &mut Option<Vec<u8>>, path: &TreePath, stat: &Stat, timed: bool) {
    const MOST_BYTES: usize = 64 << 10;
    listing.take_if(|_| timed && !stat.settled);
    let Some(bytes) = listing else { return };
    bytes.extend(path.as_bytes());
    bytes.push(0);
    bytes.extend(stat.ino.to_le_bytes());
    bytes.extend(stat.mode.to_le_bytes());
    let rest = if timed { [stat.size.into(), stat.mtime, stat.ctime] } else { [0; 3] };
    rest.iter().for_each(|field| bytes.extend(field.to_le_bytes()));
    if bytes.len() > MOST_BYTES {
        let hash = blake3::hash(bytes);
        bytes.clear();
        bytes.extend(hash.as_bytes());
    }
}
