//! The names of staging files: `versions/<shard>/<id>-<index>-<path>`.
//!
//! The path is there for people, and for a rebuild of the registry, which thus needs no other record
//! of versions. It is left out if the name would be too long.
//!
//! No rename leads from the store into a snapshot or a lazy fork. The staging files of a commit
//! into one are on its *staging directory*, `.forkfs/shelf` in its root, under the same names.

use super::layout::{BATCH_SIZE, OperationId, STORE_NAME, VERSIONS};
use super::record::Entry;
use crate::key::Key;

pub const STAGING_DIR: &str = "shelf";

/// Creating a file locks its directory, so neighbouring batches use different ones.
const SHARDS: usize = 8;

const NAME_MAX: usize = 255;

pub fn shards() -> impl Iterator<Item = Key> {
    (0..SHARDS).map(|shard| Key::new(format!("{VERSIONS}/{shard}")))
}

impl OperationId {
    pub fn shard(self, index: usize) -> Key {
        Key::new(format!(
            "{VERSIONS}/{}",
            (self.0 as usize).wrapping_add(index / BATCH_SIZE) % SHARDS
        ))
    }

    /// The staging file of the entry at `index`, whose target is `path`.
    pub fn staging_file(self, index: usize, path: &Key) -> Key {
        let mut name = format!("{self}-{index}-").into_bytes();
        let bare = name.len();
        for &byte in path.as_bytes() {
            match byte {
                b'/' => name.extend(b"%2F"),
                b'%' => name.extend(b"%25"),
                _ => name.push(byte),
            }
        }
        self.shard(index).join(if name.len() <= NAME_MAX { &name } else { &name[..bare] })
    }
}

impl Entry {
    /// Its staging file, if it has `index` in the commit of `operation_id`.
    pub fn staging_file(&self, operation_id: OperationId, index: usize) -> Key {
        in_fork(operation_id.staging_file(index, &self.target), self.staging_dir.as_ref())
    }
}

pub fn in_fork(staging_file: Key, staging_dir: Option<&Key>) -> Key {
    staging_dir.map(|staging_dir| staging_dir.join(staging_file.split().1)).unwrap_or(staging_file)
}

pub fn staging_dir_of(root: &Key) -> Key {
    root.join(STORE_NAME).join(STAGING_DIR)
}

pub fn is_staging_dir(dir: &Key) -> bool {
    dir.split().1 == STAGING_DIR.as_bytes() && dir.parent().split().1 == STORE_NAME.as_bytes()
}

/// The operation id and index, and the escaped path.
fn halves(staging_file: &Key) -> Option<(&[u8], &[u8])> {
    let name = staging_file.split().1;
    let (dash, _) = name.iter().enumerate().filter(|(_, byte)| **byte == b'-').nth(1)?;
    Some((&name[..dash], &name[dash + 1..]))
}

pub fn path_of(staging_file: &Key) -> Option<Key> {
    let (mut rest, mut path) = (halves(staging_file)?.1, Vec::new());
    while let Some((&byte, after)) = rest.split_first() {
        let escape = [(b'/', b"%2F"), (b'%', b"%25")].into_iter().find(|it| rest.starts_with(it.1));
        path.push(escape.map_or(byte, |it| it.0));
        rest = if escape.is_some() { &rest[3..] } else { after };
    }
    (!path.is_empty()).then(|| Key::new(path))
}

fn beside(staging_file: &Key, suffix: &str) -> Key {
    staging_file
        .parent()
        .join(halves(staging_file).map_or(staging_file.split().1, |it| it.0))
        .with_suffix(suffix)
}

/// How far the rewrite of a target has got.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Rewritten {
    Not,
    Partly,
    Wholly,
}

impl Rewritten {
    pub const ALL: [Self; 3] = [Self::Not, Self::Partly, Self::Wholly];
}

/// Where a rewrite's new content is.
pub fn new_content(staging_file: &Key, progress: Rewritten) -> Key {
    let suffix = match progress {
        Rewritten::Not => ".new",
        Rewritten::Partly => ".writing",
        Rewritten::Wholly => ".written",
    };
    beside(staging_file, suffix)
}

/// Where a committed fork waits for late writes.
pub fn retired_fork(staging_file: &Key) -> Key {
    beside(staging_file, ".fork")
}

/// Where a file waits during the renames that stand in for an exchange.
pub fn aside(staging_file: &Key) -> Key {
    beside(staging_file, ".aside")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_staging_file_names_its_path_unless_that_is_too_long() {
        for path in ["a", "/etc/a-b.fork", "x%2F/%"].map(Key::new) {
            let staging_file = OperationId(1).staging_file(7, &path);
            assert_eq!(path_of(&staging_file), Some(path));
            assert_eq!(path_of(&retired_fork(&staging_file)), None);
        }
        assert_eq!(path_of(&OperationId(1).staging_file(7, &Key::new([b'x'; 250]))), None);
    }
}
