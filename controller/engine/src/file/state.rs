//! Telling whether a file has changed.
//!
//! A [`State`] is the truth, and costs a read of the file. A [`StatSignature`] is a shortcut that
//! can only ever say "unchanged".

use std::io;

use serde::{Deserialize, Serialize};

use super::content::Digest;
use super::meta::Meta;
use crate::sys::fd::Fd;
use crate::sys::stat::{Nanos, Stat};

/// Files up to this size are read even if their stamp vouches for them. It costs little, and it
/// sees writes through a mapping, which need not move any time.
pub const ALWAYS_READ: u64 = 1 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Kind {
    File,
    Directory,
    Symlink,
    Fifo,
    /// A socket or a device.
    Special,
}

impl Kind {
    pub fn of(stat: &Stat) -> Self {
        match stat {
            _ if stat.is_file() => Self::File,
            _ if stat.is_dir() => Self::Directory,
            _ if stat.is_symlink() => Self::Symlink,
            _ if stat.is_fifo() => Self::Fifo,
            _ => Self::Special,
        }
    }
}

/// States of different kinds never have the same digest.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct State {
    pub kind: Kind,
    pub size: u64,
    pub digest: Digest,
    pub meta: Meta,
}

impl State {
    pub fn of(file: &Fd, stat: &Stat) -> io::Result<Self> {
        let digest = Digest::of_range(file, 0..stat.size)?;
        Ok(Self { kind: Kind::File, size: stat.size, digest, meta: Meta::of(file, stat)? })
    }

    /// The same content and mode: what is left of a state after any careful copy.
    pub fn looks_like(&self, other: &Self) -> bool {
        (self.digest, self.meta.mode) == (other.digest, other.meta.mode)
    }
}

/// The default stamp vouches for nothing.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct StatSignature {
    pub ino: u64,
    size: u64,
    pub mtime: Nanos,
    pub ctime: Nanos,
    settled: bool,
}

impl StatSignature {
    pub fn of(stat: &Stat) -> Self {
        let Stat { ino, size, mtime, ctime, settled, .. } = *stat;
        Self { ino, size, mtime, ctime, settled }
    }

    /// Nothing visible differs. A change within the stamp's own clock tick could still hide.
    pub fn matches(&self, now: &Stat) -> bool {
        (self.ino, self.size, self.mtime, self.ctime) == (now.ino, now.size, now.mtime, now.ctime)
    }

    /// The same, but for the ctime, which moves whenever the file gains or loses a link.
    pub fn matches_link(&self, now: &Stat) -> bool {
        (self.ino, self.size, self.mtime) == (now.ino, now.size, now.mtime)
    }

    pub fn if_settled(self) -> Self {
        if self.settled { self } else { Self::default() }
    }

    /// No system call has changed the file since this was taken.
    pub fn proves_unchanged(&self, now: &Stat) -> bool {
        self.settled && self.matches(now)
    }
}

/// A state, with the stamp that was taken just before it was read.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ObservedFile {
    pub stamp: StatSignature,
    pub state: State,
}

impl ObservedFile {
    /// Reads `file`, unless it is large and an `earlier` look still holds.
    pub fn of(file: &Fd, stat: &Stat, earlier: Option<&Self>) -> io::Result<Self> {
        match earlier {
            Some(seen) if stat.size > ALWAYS_READ && seen.stamp.proves_unchanged(stat) => {
                Ok(seen.clone())
            }
            _ => Ok(Self { stamp: StatSignature::of(stat), state: State::of(file, stat)? }),
        }
    }

    /// Whether `file` is still in this state.
    pub fn still_holds(&self, file: &Fd, stat: &Stat) -> io::Result<bool> {
        Ok(self.stamp.proves_unchanged(stat)
            || stat.size == self.state.size && State::of(file, stat)? == self.state)
    }
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::FileExt;

    use super::*;
    use crate::sys::dir::Dir;

    #[test]
    fn change_in_the_same_tick_with_the_same_size_and_mtime_is_seen() {
        let folder = tempfile::tempdir().unwrap();
        let file = Dir::open(folder.path()).unwrap().create_file(b"a").unwrap();
        file.write_all_at(b"old", 0).unwrap();
        let stat = Stat { settled: false, ..file.stat().unwrap() };
        let seen = ObservedFile::of(&file, &stat, None).unwrap();
        assert!(seen.still_holds(&file, &stat).unwrap());
        file.write_all_at(b"new", 0).unwrap();
        assert!(!seen.still_holds(&file, &stat).unwrap());
    }
}
