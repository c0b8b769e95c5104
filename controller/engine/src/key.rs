//! Paths as the store records them.

use serde::{Deserialize, Serialize};

/// The name of a store that nobody has named.
pub const STORE_NAME: &str = ".forkfs";

/// A path without symlinks, `.` or `..`, from one of three anchors, so that a project keeps working
/// when it is moved with its store:
///
/// | key | starts at |
/// |---|---|
/// | `./forks/…` | the store |
/// | `etc/nginx.conf` | the store's parent, its *root* |
/// | `/etc/nginx.conf` | `/`, for a base outside the root |
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Key(#[serde(with = "serde_bytes")] Vec<u8>);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Anchor {
    Store,
    Root,
    Slash,
}

impl Key {
    pub fn new(bytes: impl Into<Vec<u8>>) -> Self {
        Self(bytes.into())
    }

    pub fn as_bytes(&self) -> &[u8] {
        &self.0
    }

    pub fn is_in_store(&self) -> bool {
        anchor_of(&self.0).0 == Anchor::Store
    }

    pub fn join(&self, rest: impl AsRef<[u8]>) -> Self {
        let separator: &[u8] = if matches!(self.as_bytes(), b"" | b"/") { b"" } else { b"/" };
        Self([&self.0, separator, rest.as_ref()].concat())
    }

    pub fn with_suffix(&self, suffix: &str) -> Self {
        Self([&self.0, suffix.as_bytes()].concat())
    }

    /// The directory and the name in it.
    pub fn split(&self) -> (&[u8], &[u8]) {
        match self.0.iter().rposition(|&byte| byte == b'/') {
            Some(slash) => (&self.0[..slash.max(1)], &self.0[slash + 1..]),
            None => (b"", &self.0),
        }
    }

    pub fn parent(&self) -> Self {
        Self::new(self.split().0)
    }

    /// This key, then each directory above it up to its anchor.
    pub fn ancestors(&self) -> impl Iterator<Item = Self> + use<> {
        let up = |key: &Self| (!anchor_of(&key.0).1.is_empty()).then(|| key.parent());
        std::iter::successors(Some(self.clone()), up)
    }

    /// The path from `dir` down to this key, if it lies beneath `dir`.
    pub fn beneath(&self, dir: &[u8]) -> Option<&[u8]> {
        rest_beneath(&self.0, dir)
    }
}

/// A key's anchor, and the path from there.
pub fn anchor_of(key: &[u8]) -> (Anchor, &[u8]) {
    match key {
        b"." => (Anchor::Store, b""),
        [b'.', b'/', rest @ ..] => (Anchor::Store, rest),
        [b'/', rest @ ..] => (Anchor::Slash, rest),
        rest => (Anchor::Root, rest),
    }
}

pub fn rest_beneath<'a>(key: &'a [u8], dir: &[u8]) -> Option<&'a [u8]> {
    let ((anchor, path), (dir_anchor, dir)) = (anchor_of(key), anchor_of(dir));
    let rest = path.strip_prefix(dir).filter(|_| anchor == dir_anchor)?;
    if dir.is_empty() { Some(rest) } else { rest.strip_prefix(b"/") }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ancestors_end_at_the_anchor() {
        let chain = |key: &str| Key::new(key).ancestors().collect::<Vec<_>>();
        assert_eq!(chain("a/b"), ["a/b", "a", ""].map(Key::new));
        assert_eq!(chain("/a/b"), ["/a/b", "/a", "/"].map(Key::new));
        assert_eq!(chain("./a"), ["./a", "."].map(Key::new));
    }

    #[test]
    fn beneath_respects_names_and_anchors() {
        assert_eq!(Key::new("a/b").beneath(b"a"), Some(&b"b"[..]));
        assert_eq!(Key::new(".a/b").beneath(b""), Some(&b".a/b"[..]));
        assert_eq!(Key::new("ab/c").beneath(b"a"), None);
        assert_eq!(Key::new("./a").beneath(b""), None);
        assert_eq!(Key::new("/a/b").beneath(b"a"), None);
    }
}
