//! From paths as users spell them to absolute ones without symlinks, and not in a forkfs mount.

use std::collections::HashMap;
use std::ffi::OsString;
use std::fs;
use std::io;
use std::path::{Component, Path, PathBuf};

use super::mounted::lower_path;
use crate::error::{Context, Error, Problem, Result};
use crate::sys::{ABSENT, Errno, unless};

/// The kernel's own bound.
const MOST_LINKS: usize = 40;

/// Remembers directories, so that a batch resolves each once. Paths need not exist.
#[derive(Default)]
pub struct PathNormalizer {
    dirs: HashMap<OsString, PathBuf>,
}

impl PathNormalizer {
    /// The file that opening `path` would reach.
    pub fn followed(&mut self, path: &Path) -> Result<PathBuf> {
        let mut place = self.spelled(path)?;
        for _ in 0..MOST_LINKS {
            let not_a_link = &[Errno::INVAL, Errno::NOENT, Errno::NOTDIR];
            match unless(not_a_link, fs::read_link(&place)).cannot("resolve", path)? {
                Some(target) => {
                    place = self.spelled(&place.parent().unwrap_or(&place).join(target))?
                }
                None => return lower_path(place),
            }
        }
        Err(Error::io("resolve", path, Errno::LOOP.into()))
    }

    /// The entry that `path` names, even if that is a symlink.
    pub fn literal(&mut self, path: &Path) -> Result<PathBuf> {
        lower_path(self.spelled(path)?)
    }

    fn spelled(&mut self, path: &Path) -> Result<PathBuf> {
        if path.as_os_str().is_empty() || path.as_os_str().as_encoded_bytes().contains(&0) {
            return Err(Error::Usage(Problem::at(
                path,
                "a path is empty, or has a NUL byte in it",
            )));
        }
        let resolved = match path.parent().zip(path.file_name()) {
            Some((dir, name)) => self.dir(dir).map(|dir| dir.join(name)),
            None => self.dir(path).map(Path::to_owned),
        };
        resolved.cannot("resolve", path)
    }

    fn dir(&mut self, dir: &Path) -> io::Result<&Path> {
        if !self.dirs.contains_key(dir.as_os_str()) {
            self.dirs.insert(dir.into(), as_far_as_it_exists(dir)?);
        }
        Ok(&self.dirs[dir.as_os_str()])
    }

    /// What `path` meant before one of its directories became a symlink.
    pub fn lexical(&mut self, path: &Path) -> Result<PathBuf> {
        Ok(append(PathBuf::new(), &std::path::absolute(path).cannot("resolve", path)?))
    }
}

fn as_far_as_it_exists(dir: &Path) -> io::Result<PathBuf> {
    let dir = Path::new(".").join(dir);
    for existing in dir.ancestors() {
        if let Some(real) = unless(ABSENT, fs::canonicalize(existing))? {
            return Ok(append(real, dir.strip_prefix(existing).unwrap_or(Path::new(""))));
        }
    }
    Err(Errno::NOENT.into())
}

fn append(mut path: PathBuf, rest: &Path) -> PathBuf {
    for part in rest.components() {
        match part {
            Component::ParentDir => drop(path.pop()),
            Component::CurDir => {}
            name => path.push(name),
        }
    }
    path
}

/// The deepest directory that holds all of `dirs`.
pub fn common_dir<'a>(dirs: impl IntoIterator<Item = &'a Path>) -> Option<&'a Path> {
    dirs.into_iter().reduce(|common, dir| {
        common.ancestors().find(|above| dir.starts_with(above)).unwrap_or(common)
    })
}

/// The hint for a path that leads nowhere for a reason that does not show when it is printed.
pub fn invisible_flaw(path: &Path) -> Option<&'static str> {
    match path.to_str() {
        None => Some("its name is not UTF-8: check the encoding of whatever it came from"),
        Some(text) => text
            .ends_with(char::is_whitespace)
            .then_some("its name ends with a space: check whatever it came from"),
    }
}
