//! The mark of a file or directory that a provider has put in a mount's lower directory.
//!
//! ```text
//! filled (1 byte) | size (8) | mtime in nanoseconds (8) | the provider's id of the content
//! ```

use crate::sys::stat::Nanos;
pub use crate::sys::xattr::MARK;

/// How much of a path's content is on the disk.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum FileState {
    /// Its provider has yet to give its content, or its entries.
    Placeholder,
    /// It is a file that holds what its provider gave.
    Hydrated,
    /// It owes nothing to a provider.
    Full,
}

impl FileState {
    /// Its name in JSON.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Placeholder => "placeholder",
            Self::Hydrated => "hydrated",
            Self::Full => "full",
        }
    }
}

/// The value of the attribute [`MARK`].
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Mark {
    /// What the provider gave is there, and durable.
    pub filled: bool,
    /// The size that the provider stated.
    pub size: u64,
    /// The time that it was given.
    pub mtime: i64,
    /// What the provider calls its content.
    pub id: Vec<u8>,
}

impl Mark {
    /// A value that can't be read vouches for nothing: it is a placeholder that nobody can fill.
    pub fn decode(value: &[u8]) -> Option<Self> {
        let (&filled, rest) = value.split_first().filter(|(filled, _)| **filled <= 1)?;
        let (size, rest) = rest.split_first_chunk()?;
        let (mtime, id) = rest.split_first_chunk()?;
        let (size, mtime) = (u64::from_le_bytes(*size), i64::from_le_bytes(*mtime));
        Some(Self { filled: filled == 1, size, mtime, id: id.to_vec() })
    }

    /// The reverse of [`decode`](Self::decode).
    pub fn encode(&self) -> Vec<u8> {
        let (size, mtime) = (self.size.to_le_bytes(), self.mtime.to_le_bytes());
        [&[self.filled.into()][..], &size, &mtime, &self.id].concat()
    }

    /// The state of what has this mark. Only a write in the lower directory gives a placeholder
    /// another size, and then the file is its writer's.
    pub fn state(&self, is_dir: bool, size: u64, mtime: Nanos) -> FileState {
        match self.filled {
            false if is_dir || size == self.size => FileState::Placeholder,
            true if !is_dir && (size, mtime) == (self.size, self.mtime.into()) => {
                FileState::Hydrated
            }
            _ => FileState::Full,
        }
    }
}
