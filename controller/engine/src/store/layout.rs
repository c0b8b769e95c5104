//! Where everything in a store lives.
//!
//! ```text
//! format                     the format version; written last, so it also says "complete"
//! registry.db                forks, the journal, versions
//! registry.count             how many durable writes the registry has had, at least
//! config.toml                optional
//! locks                      operations lock single bytes of it
//! reserve                    space that is given up when the disk is full
//! forks/<id>-<name>/…     the forks that one call made
//! ancestors/<id>          their content at fork time, and an index that names their bases
//! layers/<id>/tree        a frozen tree, or what changed in one; `catalog` beside it says what
//! overlays/<id>-<n>/…     the upper and work directories of a lazy fork
//! versions/<0-7>/…           staging files: staged content, and after the exchange what it displaced
//! work/<id>[.…]           exists while that operation has files that the registry may lack
//! trash/                     trees that are being deleted
//! mounts/<inode>.log         the log of a lower directory's mount, which keeps it locked
//! lost/                      what a rebuild could not place
//! ```

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::{fmt, io};

use serde::{Deserialize, Serialize};

pub use crate::key::STORE_NAME;
use crate::key::{Anchor, Key, anchor_of};
use crate::sys::dir::Dir;
use crate::sys::stat::{self, Nanos, Stat};
use crate::sys::{ABSENT, unless};

pub const FORMAT: u32 = 1;

/// On a fork that lies outside its store: the store's path.
pub const STORE_XATTR: &[u8] = b"user.forkfs.store";

pub const FORMAT_FILE: &str = "./format";
pub const REGISTRY: &str = "./registry.db";
pub const LOCKS: &str = "./locks";
pub const RESERVE: &str = "./reserve";
pub const FORKS: &str = "./forks";
pub const ANCESTORS: &str = "./ancestors";
pub const LAYERS: &str = "./layers";
pub const OVERLAYS: &str = "./overlays";
pub const VERSIONS: &str = "./versions";
pub const WORK: &str = "./work";
pub const TRASH: &str = "./trash";
pub const LOST: &str = "./lost";

pub const LAYER_TREE: &str = "tree";

/// How many paths one worker takes at a time, and one row of the journal holds.
pub const BATCH_SIZE: usize = 256;

/// Names an operation and every file that it makes. It comes from the clock and not from the
/// registry, so it needs no write, and is not used again when a power cut takes rows away.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct OperationId(pub i64);

const RANDOM_BITS: u32 = 10;
const DIGITS: usize = 16;

impl OperationId {
    pub fn fresh() -> Self {
        Self(Self::first_at(stat::now()).0 | fastrand::i64(0..1 << RANDOM_BITS))
    }

    pub fn first_at(time: Nanos) -> Self {
        let micros = (time / 1000).clamp(1, (i64::MAX >> RANDOM_BITS) as Nanos - 1);
        Self((micros as i64) << RANDOM_BITS)
    }

    pub fn time(self) -> Nanos {
        Nanos::from(self.0 >> RANDOM_BITS) * 1000
    }

    /// The operation id that a name in the store starts with.
    pub fn of_name(name: &[u8]) -> Option<Self> {
        let digits = str::from_utf8(name.get(..DIGITS)?).ok()?;
        let value = i64::from_str_radix(digits, 16).ok()?;
        (1..i64::MAX).contains(&value).then_some(Self(value))
    }

    pub fn forks_dir(self, name: &str) -> Key {
        Key::new(format!("{FORKS}/{self}-{name}"))
    }

    pub fn pack(self) -> Key {
        Key::new(format!("{ANCESTORS}/{self}"))
    }

    /// The conflicts that refusals have listed, for the operation's forks or for its undo.
    pub fn refusals(self) -> Key {
        self.pack().with_suffix(".refused")
    }

    pub fn layer(self) -> Key {
        Key::new(format!("{LAYERS}/{self}"))
    }

    pub fn layer_tree(self) -> Key {
        self.layer().join(LAYER_TREE)
    }

    pub fn catalog(self) -> Key {
        self.layer().join("catalog")
    }

    /// For the fork at `index` among those of the operation.
    pub fn overlay(self, index: usize) -> Key {
        Key::new(format!("{OVERLAYS}/{self}-{index}"))
    }

    /// Where the operation tries whether it can mount.
    pub fn trial(self) -> Key {
        self.marker().with_suffix(".trial")
    }

    pub fn marker(self) -> Key {
        Key::new(format!("{WORK}/{self}"))
    }

    pub fn draft_pack(self) -> Key {
        self.marker().with_suffix(".ancestors")
    }

    pub fn draft_resets(self) -> Key {
        self.marker().with_suffix(".resets")
    }

    pub fn draft_forks(self) -> Key {
        self.marker().with_suffix(".forks")
    }
}

impl fmt::Display for OperationId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:0DIGITS$x}", self.0)
    }
}

/// The directory in `forks/` that holds a fork's file.
pub fn forks_dir_of(file: &Key) -> Option<Key> {
    let name = file.beneath(FORKS.as_bytes())?.split(|&byte| byte == b'/').next()?;
    Some(Key::new(FORKS).join(name))
}

/// Where a store is now, and how it is written. Both paths are absolute and free of symlinks.
#[derive(Clone, Debug)]
pub struct Layout {
    pub dir: PathBuf,
    pub root: PathBuf,
    /// False if nothing is to be flushed.
    pub durable: bool,
    /// The directory that was verified. Whoever can rename it can put another at its path.
    verified: Option<Stat>,
}

impl Layout {
    pub fn new(dir: PathBuf, durable: bool) -> Self {
        Self { root: dir.parent().unwrap_or(&dir).to_owned(), dir, durable, verified: None }
    }

    /// From here on, only the directory of `stat` is taken for the store.
    pub fn bound_to(self, stat: Stat) -> Self {
        Self { verified: Some(stat), ..self }
    }

    /// The store's directory. Everything in the store is opened beneath it.
    pub fn open_store(&self) -> io::Result<Dir> {
        self.open(Anchor::Store)
    }

    /// The root is known by the store in it, which nobody else can move to another directory.
    pub fn open(&self, anchor: Anchor) -> io::Result<Dir> {
        let opened = Dir::open(self.anchor(anchor));
        let Some(verified) = self.verified.filter(|_| anchor != Anchor::Slash) else {
            return opened;
        };
        let name = if anchor == Anchor::Root { self.dir.file_name() } else { None };
        let found =
            opened.and_then(|dir| Ok((dir.stat(name.unwrap_or_default().as_bytes())?, dir)));
        match unless(ABSENT, found)? {
            Some((store, dir)) if store.same_inode(&verified) && store.uid == verified.uid => {
                Ok(dir)
            }
            // Never "not found": a rollback would take every staging file and base for missing, and
            // record that.
            _ => Err(io::Error::other(
                "its store was moved, replaced or unmounted while it was open",
            )),
        }
    }

    pub fn anchor(&self, anchor: Anchor) -> &Path {
        match anchor {
            Anchor::Store => &self.dir,
            Anchor::Root => &self.root,
            Anchor::Slash => Path::new("/"),
        }
    }

    pub fn path(&self, key: &Key) -> PathBuf {
        match anchor_of(key.as_bytes()) {
            (anchor, b"") => self.anchor(anchor).to_owned(),
            (anchor, rest) => self.anchor(anchor).join(OsStr::from_bytes(rest)),
        }
    }

    /// `path` must be absolute and free of symlinks.
    pub fn key(&self, path: &Path) -> Key {
        let path = Key::new(path.as_os_str().as_bytes());
        for (dir, anchor) in [(&self.dir, Key::new(".")), (&self.root, Key::new(""))] {
            let dir = dir.as_os_str().as_bytes();
            if path.as_bytes() == dir {
                return anchor;
            } else if let Some(rest) = path.beneath(dir) {
                return anchor.join(rest);
            }
        }
        path
    }
}
