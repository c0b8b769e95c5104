//! A directory tree as a value, with all that the checker compares.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::fmt;
use std::fs::{self, File, Permissions};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{MetadataExt, PermissionsExt, lchown, symlink};
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use anyhow::{Context, Result, bail};
use rustix::fs::XattrFlags;

/// The time of the files that a workload begins with.
const LONG_AGO: Duration = Duration::from_secs(1_000_000_000);

pub type Tree = BTreeMap<PathBuf, Node>;

#[derive(Clone, PartialEq, Eq)]
pub enum Content {
    File(Vec<u8>),
    Directory,
    Symlink(PathBuf),
}

#[derive(Clone, PartialEq, Eq)]
pub struct Node {
    pub content: Content,
    pub mode: u32,
    pub owner: (u32, u32),
    pub attributes: BTreeMap<String, Vec<u8>>,
    /// Whether it is a file that still has its first time.
    pub aged: bool,
}

impl Node {
    pub fn new(content: Content, mode: u32) -> Self {
        Self { content, mode, owner: (0, 0), attributes: BTreeMap::new(), aged: false }
    }

    pub fn read(path: &Path) -> Result<Self> {
        let read = || {
            let metadata = fs::symlink_metadata(path)?;
            let content = match metadata.file_type() {
                kind if kind.is_file() => Content::File(fs::read(path)?),
                kind if kind.is_dir() => Content::Directory,
                kind if kind.is_symlink() => Content::Symlink(fs::read_link(path)?),
                kind => bail!("it is {kind:?}"),
            };
            Ok(Self {
                content,
                mode: metadata.mode() & 0o7777,
                owner: (metadata.uid(), metadata.gid()),
                attributes: attributes(path)?,
                aged: metadata.is_file() && metadata.modified()? == long_ago(),
            })
        };
        read().with_context(|| format!("cannot read {}", path.display()))
    }

    /// A file or directory that is there keeps its inode.
    pub fn write(&self, path: &Path) -> Result<()> {
        match &self.content {
            Content::File(bytes) => fs::write(path, bytes)?,
            Content::Directory => fs::create_dir_all(path)?,
            Content::Symlink(target) => return Ok(symlink(target, path)?),
        }
        lchown(path, Some(self.owner.0), Some(self.owner.1))?;
        fs::set_permissions(path, Permissions::from_mode(self.mode))?;
        for (name, value) in &self.attributes {
            rustix::fs::setxattr(path, name, value, XattrFlags::empty())?;
        }
        if self.aged {
            File::open(path)?.set_modified(long_ago())?;
        }
        Ok(())
    }
}

fn long_ago() -> SystemTime {
    UNIX_EPOCH + LONG_AGO
}

fn attributes(path: &Path) -> Result<BTreeMap<String, Vec<u8>>> {
    let (mut names, mut value) = ([0; 1024], [0; 1024]);
    let length = rustix::fs::llistxattr(path, &mut names)?;
    let mut attributes = BTreeMap::new();
    for name in names[..length].split(|&byte| byte == 0).filter(|name| name.starts_with(b"user.")) {
        let length = rustix::fs::lgetxattr(path, OsStr::from_bytes(name), &mut value)?;
        attributes.insert(String::from_utf8_lossy(name).into_owned(), value[..length].to_vec());
    }
    Ok(attributes)
}

/// Adds a file, or what is under a directory, as if it were at `name`. Leaves out the store and git.
pub fn read_into(tree: &mut Tree, name: &Path, path: &Path) -> Result<()> {
    let node = Node::read(path)?;
    if node.content == Content::Directory {
        for entry in fs::read_dir(path)? {
            let entry = entry?.file_name();
            if entry != ".forkfs" && entry != ".git" {
                read_into(tree, &name.join(&entry), &path.join(&entry))?;
            }
        }
    }
    if !name.as_os_str().is_empty() {
        tree.insert(name.to_owned(), node);
    }
    Ok(())
}

/// The paths at which two trees differ.
pub fn changed<'t>(one: &'t Tree, other: &'t Tree) -> impl Iterator<Item = &'t PathBuf> {
    let only_in_other = other.keys().filter(|path| !one.contains_key(*path));
    one.keys().filter(|path| one.get(*path) != other.get(*path)).chain(only_in_other)
}

impl fmt::Debug for Node {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        match &self.content {
            Content::File(bytes) => {
                let start = bytes[..bytes.len().min(16)].escape_ascii();
                let digest = blake3::hash(bytes).to_hex();
                write!(formatter, "{} bytes \"{start}\" #{}", bytes.len(), &digest[..6])
            }
            Content::Directory => write!(formatter, "directory"),
            Content::Symlink(target) => write!(formatter, "symlink to {}", target.display()),
        }?;
        let Self { mode, owner: (user, group), aged, .. } = self;
        write!(formatter, " {mode:o} {user}:{group}{}", if *aged { " aged" } else { "" })?;
        let mut attributes = self.attributes.iter();
        attributes
            .try_for_each(|(name, value)| write!(formatter, " {name}={}", value.escape_ascii()))
    }
}
