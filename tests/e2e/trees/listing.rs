//! All that a commit has to carry of a tree, as a value that can be compared.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};

/// Each path below a tree's root, but for its store and its repository.
pub type Listing = BTreeMap<PathBuf, Node>;

#[derive(Clone, Debug, PartialEq)]
pub enum Node {
    File { mode: u32, content: String },
    Directory { mode: u32 },
    Symlink(PathBuf),
    Fifo { mode: u32 },
    Special,
}

impl Node {
    fn at(path: &Path) -> Self {
        let stat = fs::symlink_metadata(path).unwrap();
        let (kind, mode) = (stat.file_type(), stat.mode() & 0o7777);
        if kind.is_file() {
            Self::File { mode, content: fs::read(path).unwrap().escape_ascii().to_string() }
        } else if kind.is_dir() {
            Self::Directory { mode }
        } else if kind.is_symlink() {
            Self::Symlink(fs::read_link(path).unwrap())
        } else if kind.is_fifo() {
            Self::Fifo { mode }
        } else {
            Self::Special
        }
    }

    pub fn is_directory(&self) -> bool {
        matches!(self, Self::Directory { .. })
    }
}

pub fn listing(root: &Path) -> Listing {
    let mut nodes = Listing::new();
    let mut pending = vec![PathBuf::new()];
    while let Some(directory) = pending.pop() {
        for entry in fs::read_dir(root.join(&directory)).unwrap().map(Result::unwrap) {
            let path = directory.join(entry.file_name());
            if path != Path::new(".forkfs") && path != Path::new(".git") {
                let node = Node::at(&entry.path());
                pending.extend(node.is_directory().then(|| path.clone()));
                nodes.insert(path, node);
            }
        }
    }
    nodes
}

pub fn differing<'a>(one: &'a Listing, other: &'a Listing) -> BTreeSet<&'a PathBuf> {
    one.keys().chain(other.keys()).filter(|path| one.get(*path) != other.get(*path)).collect()
}

/// Shows only the paths that differ.
#[track_caller]
pub fn assert_same(found: &Listing, expected: &Listing) {
    let line = |path| {
        format!("\n  {path:?}: found {:?}, expected {:?}", found.get(path), expected.get(path))
    };
    let lines: String = differing(found, expected).into_iter().map(line).collect();
    assert!(lines.is_empty(), "the trees differ:{lines}");
}
