//! The names of slots: `versions/<shard>/<token>-<index>-<path>`.
//!
//! The path is there for people, and for a rebuild of the registry, which thus needs no other record
//! of versions. It is left out if the name would be too long.
//!
//! No rename leads from the store into a snapshot or a lazy fork. The slots of a commit into one are
//! on its *shelf*, `.forkfs/shelf` in its root, under the same names.

use super::layout::{STORE_NAME, Token, VERSIONS, WAVE};
use super::record::Entry;
use crate::key::Key;

pub const SHELF: &str = "shelf";

/// Creating a file locks its directory, so neighbouring waves use different ones.
const SHARDS: usize = 8;

const NAME_MAX: usize = 255;

pub fn shards() -> impl Iterator<Item = Key> {
    (0..SHARDS).map(|shard| Key::new(format!("{VERSIONS}/{shard}")))
}

impl Token {
    pub fn shard(self, index: usize) -> Key {
        Key::new(format!("{VERSIONS}/{}", (self.0 as usize).wrapping_add(index / WAVE) % SHARDS))
    }

    /// The slot of the entry at `index`, whose target is `path`.
    pub fn slot(self, index: usize, path: &Key) -> Key {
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
    /// Its slot, if it has `index` in the commit of `token`.
    pub fn slot(&self, token: Token, index: usize) -> Key {
        shelved(token.slot(index, &self.target), self.shelf.as_ref())
    }
}

pub fn shelved(slot: Key, shelf: Option<&Key>) -> Key {
    shelf.map(|shelf| shelf.join(slot.split().1)).unwrap_or(slot)
}

pub fn shelf_of(root: &Key) -> Key {
    root.join(STORE_NAME).join(SHELF)
}

pub fn is_shelf(dir: &Key) -> bool {
    dir.split().1 == SHELF.as_bytes() && dir.parent().split().1 == STORE_NAME.as_bytes()
}

/// The token and index, and the escaped path.
fn halves(slot: &Key) -> Option<(&[u8], &[u8])> {
    let name = slot.split().1;
    let (dash, _) = name.iter().enumerate().filter(|(_, byte)| **byte == b'-').nth(1)?;
    Some((&name[..dash], &name[dash + 1..]))
}

pub fn path_of(slot: &Key) -> Option<Key> {
    let (mut rest, mut path) = (halves(slot)?.1, Vec::new());
    while let Some((&byte, after)) = rest.split_first() {
        let escape = [(b'/', b"%2F"), (b'%', b"%25")].into_iter().find(|it| rest.starts_with(it.1));
        path.push(escape.map_or(byte, |it| it.0));
        rest = if escape.is_some() { &rest[3..] } else { after };
    }
    (!path.is_empty()).then(|| Key::new(path))
}

fn beside(slot: &Key, suffix: &str) -> Key {
    slot.parent().join(halves(slot).map_or(slot.split().1, |it| it.0)).with_suffix(suffix)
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
pub fn new_content(slot: &Key, progress: Rewritten) -> Key {
    let suffix = match progress {
        Rewritten::Not => ".new",
        Rewritten::Partly => ".writing",
        Rewritten::Wholly => ".written",
    };
    beside(slot, suffix)
}

/// Where a committed fork waits for late writes.
pub fn retired_fork(slot: &Key) -> Key {
    beside(slot, ".fork")
}

/// Where a file waits during the renames that stand in for an exchange.
pub fn aside(slot: &Key) -> Key {
    beside(slot, ".aside")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_slot_names_its_path_unless_that_is_too_long() {
        for path in ["a", "/etc/a-b.fork", "x%2F/%"].map(Key::new) {
            let slot = Token(1).slot(7, &path);
            assert_eq!(path_of(&slot), Some(path));
            assert_eq!(path_of(&retired_fork(&slot)), None);
        }
        assert_eq!(path_of(&Token(1).slot(7, &Key::new([b'x'; 250]))), None);
    }
}
