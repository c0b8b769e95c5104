//! What `.gitignore` files leave out, less what a repository in the tree tracks all the same.

use std::io::{self, Read};
use std::os::fd::OwnedFd;
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};

use gix_hash::Kind;
use gix_ignore::glob::Pattern;
use gix_ignore::glob::pattern::Case;
use gix_ignore::glob::wildmatch::Mode;

use super::read::open_file;
use crate::error::if_present;
use crate::listing::as_path;

const NAME: &[u8] = b".gitignore";
/// Git reads no more of one either.
const LARGEST_FILE: u64 = 100 << 20;

/// The rules in one directory.
#[derive(Clone, Default)]
pub struct Ignores {
    /// From the top, each with the length of its directory's path and the slash.
    files: Vec<(usize, Arc<[Pattern]>)>,
    repository: Option<Arc<Repository>>,
    /// The directory is itself ignored, so no pattern can bring back what is in it.
    closed: bool,
}

struct Repository {
    prefix: usize,
    work_tree: PathBuf,
    /// Read when the first ignored path turns up.
    index: OnceLock<Option<gix_index::File>>,
}

impl Ignores {
    /// Adds what the directory at `path` brings. `has` says whether it has an entry.
    pub fn enter(
        self: &Arc<Self>,
        root: &Path,
        path: &[u8],
        dir: &OwnedFd,
        has: impl Fn(&[u8]) -> bool,
    ) -> io::Result<Arc<Self>> {
        let (mut inner, prefix) = (Arc::clone(self), path.len() + usize::from(!path.is_empty()));
        if has(b".git") {
            let (work_tree, index) = (root.join(as_path(path)), OnceLock::new());
            Arc::make_mut(&mut inner).repository =
                Some(Arc::new(Repository { prefix, work_tree, index }));
        }
        if has(NAME)
            && let Some(file) = if_present(open_file(dir, NAME))?.flatten()
        {
            let mut text = Vec::new();
            file.take(LARGEST_FILE).read_to_end(&mut text)?;
            let patterns = gix_ignore::parse(&text, false).map(|(pattern, ..)| pattern).collect();
            Arc::make_mut(&mut inner).files.push((prefix, patterns));
        }
        Ok(inner)
    }

    /// The rules that the subdirectory at `path` starts from.
    pub fn for_dir(self: &Arc<Self>, path: &[u8]) -> Arc<Self> {
        let mut inner = Arc::clone(self);
        if !self.closed && self.matches(path, true) {
            Arc::make_mut(&mut inner).closed = true;
        }
        inner
    }

    pub fn spares(&self, file: &[u8]) -> bool {
        !self.closed && !self.matches(file, false)
            || self.tracks(file, |tracked, file| tracked == file)
    }

    /// For the rules of `dir` itself.
    pub fn spares_any_under(&self, dir: &[u8]) -> bool {
        !self.closed || self.tracks(&[dir, b"/"].concat(), <[u8]>::starts_with)
    }

    fn matches(&self, path: &[u8], is_dir: bool) -> bool {
        let verdict = |(prefix, patterns): &(usize, Arc<[Pattern]>)| {
            let rest = &path[*prefix..];
            let name = rest.iter().rposition(|&byte| byte == b'/').map(|slash| slash + 1);
            let (case, mode) = (Case::Sensitive, Mode::NO_MATCH_SLASH_LITERAL);
            let fits = |it: &&Pattern| {
                it.matches_repo_relative_path(rest.into(), name, Some(is_dir), case, mode)
            };
            patterns.iter().rev().find(fits).map(|pattern| !pattern.is_negative())
        };
        self.files.iter().rev().find_map(verdict).unwrap_or(false)
    }

    /// Asks `fits` about the first tracked path that does not sort before `path`.
    fn tracks(&self, path: &[u8], fits: fn(&[u8], &[u8]) -> bool) -> bool {
        let Some(repository) = &self.repository else { return false };
        let Some(index) = repository.index.get_or_init(|| repository.read_index()) else {
            return false;
        };
        let (rest, entries) = (&path[repository.prefix..], index.entries());
        let next = entries.get(entries.partition_point(|entry| &**entry.path(index) < rest));
        next.is_some_and(|entry| fits(entry.path(index), rest))
    }
}

impl Repository {
    /// A repository that is broken tracks nothing, and then less is exported rather than more.
    fn read_index(&self) -> Option<gix_index::File> {
        let path = Some(git_dir(&self.work_tree)?.join("index")).filter(|path| path.is_file())?;
        let read = |kind| gix_index::File::at(&path, kind, false, Default::default()).ok();
        [Kind::Sha1, Kind::Sha256].into_iter().find_map(read)
    }
}

/// Where the `.git` of a work tree leads: it may be a symlink, or a file that names another place.
pub fn git_dir(work_tree: &Path) -> Option<PathBuf> {
    let mut dir = work_tree.join(".git");
    if dir.metadata().is_ok_and(|link| link.is_file() && link.len() < 8192) {
        let link = std::fs::read(&dir).ok()?;
        dir = work_tree.join(as_path(link.strip_prefix(b"gitdir: ")?.trim_ascii_end()));
    }
    dir.canonicalize().ok()
}
