//! A tree as a flat list of its files and symlinks, sorted by path.

use std::cmp::Ordering;
use std::ffi::OsStr;
use std::fmt;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use gix_hash::ObjectId;
use serde::{Deserialize, Serialize};

/// The SHA-1 of an object.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Id(pub [u8; 20]);

impl Id {
    /// What the protocol writes for a ref that does not exist.
    pub const NONE: Self = Self([0; 20]);

    pub fn parse(hex: &[u8]) -> Option<Self> {
        ObjectId::from_hex(hex).ok()?.as_slice().try_into().ok().map(Self)
    }
}

impl fmt::Display for Id {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        ObjectId::Sha1(self.0).fmt(f)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Mode {
    File,
    Executable,
    Symlink,
}

impl Mode {
    pub fn octal(self) -> &'static str {
        match self {
            Self::File => "100644",
            Self::Executable => "100755",
            Self::Symlink => "120000",
        }
    }

    pub fn parse(octal: &[u8]) -> Option<Self> {
        [Self::File, Self::Executable, Self::Symlink]
            .into_iter()
            .find(|mode| mode.octal().as_bytes() == octal)
    }
}

/// A file's inode number, size, mtime and ctime. While they stay, it is not read again.
pub type Stamp = [u64; 4];

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Entry {
    #[serde(with = "serde_bytes")]
    pub path: Vec<u8>,
    pub mode: Mode,
    pub id: Id,
    pub stamp: Option<Stamp>,
}

pub fn find<'l>(listing: &'l [Entry], path: &[u8]) -> Option<&'l Entry> {
    listing.binary_search_by(|entry| entry.path[..].cmp(path)).ok().map(|index| &listing[index])
}

/// A path at which two listings differ.
pub struct Difference<'l> {
    pub path: &'l [u8],
    pub old: Option<&'l Entry>,
    pub new: Option<&'l Entry>,
}

pub fn differences<'l>(old: &'l [Entry], new: &'l [Entry]) -> Vec<Difference<'l>> {
    let (mut olds, mut news) = (old.iter().peekable(), new.iter().peekable());
    let mut found = Vec::new();
    loop {
        let order = olds.peek().zip(news.peek()).map(|(old, new)| old.path.cmp(&new.path));
        let old = olds.next_if(|_| order != Some(Ordering::Greater));
        let new = news.next_if(|_| order != Some(Ordering::Less));
        let Some(Entry { path, .. }) = old.or(new) else { return found };
        if old.map(|it| (it.mode, it.id)) != new.map(|it| (it.mode, it.id)) {
            found.push(Difference { path, old, new });
        }
    }
}

pub fn as_path(bytes: &[u8]) -> &Path {
    OsStr::from_bytes(bytes).as_ref()
}

pub fn bytes(path: &Path) -> Vec<u8> {
    path.as_os_str().as_bytes().to_vec()
}

pub fn join(dir: &[u8], name: &[u8]) -> Vec<u8> {
    if dir.is_empty() { name.to_vec() } else { [dir, b"/", name].concat() }
}

/// The directory and the name in it.
pub fn split(path: &[u8]) -> (&[u8], &[u8]) {
    match path.iter().rposition(|&byte| byte == b'/') {
        Some(slash) => (&path[..slash], &path[slash + 1..]),
        None => (b"", path),
    }
}

/// The directories above `path`, from the top.
pub fn above(path: &[u8]) -> impl Iterator<Item = &[u8]> {
    path.iter().enumerate().filter(|(_, byte)| **byte == b'/').map(|(end, _)| &path[..end])
}
