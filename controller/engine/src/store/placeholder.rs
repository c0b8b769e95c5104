//! Placeholders read as zeros, or as empty directories. The engine has them filled, or refuses them.

use std::io;
use std::path::Path;

use super::mounted;
use super::normalize::PathNormalizer;
use crate::error::{Context, Error, Problem, Result};
use crate::file::mark::{FileState, MARK, Mark};
use crate::sys::fd::Fd;
use crate::sys::stat::Stat;
use crate::sys::{ABSENT, Errno, unless, xattr};

/// `None` if it has no mark.
fn state_by(value: Option<Vec<u8>>, stat: &Stat) -> Option<FileState> {
    let state = |mark: Mark| mark.state(stat.is_dir(), stat.size, stat.mtime);
    value.map(|value| Mark::decode(&value).map_or(FileState::Placeholder, state))
}

/// The state of an open file or directory, if a provider made it.
pub fn state_of(
    file: &Fd,
    stat: impl FnOnce() -> io::Result<Stat>,
) -> io::Result<Option<FileState>> {
    let Some(value) = xattr::get(file, MARK.as_bytes())? else { return Ok(None) };
    Ok(state_by(Some(value), &stat()?))
}

pub fn is_at(path: &Path, stat: &Stat) -> bool {
    stat.is_file()
        && state_by(xattr::peek(path, MARK.as_bytes()), stat) == Some(FileState::Placeholder)
}

/// The states of files or directories, in a mount or in its lower directory. It fills none of them.
pub fn states<P: AsRef<Path>>(paths: &[P]) -> Result<Vec<FileState>> {
    let mut normalizer = PathNormalizer::default();
    let places = paths.iter().map(|path| normalizer.literal(path.as_ref()));
    let places = places.collect::<Result<Vec<_>>>()?;
    super::normalize::common_dir(places.iter().map(AsRef::as_ref)).map(mounted::settle);
    let state = |(place, path): (&std::path::PathBuf, &P)| {
        let path = path.as_ref();
        let Some(stat) = unless(ABSENT, Stat::of_path(place)).cannot("look at", path)? else {
            let problem = Problem::about(path, "does not exist").with_hint("check the path");
            return Err(Error::NotFound(problem));
        };
        let value = unless(&[Errno::NODATA, Errno::OPNOTSUPP], xattr::ask(place, MARK));
        Ok(state_by(value.cannot("read", path)?, &stat).unwrap_or(FileState::Full))
    };
    places.iter().zip(paths).map(state).collect()
}
