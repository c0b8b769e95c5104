//! Mode, owner, extended attributes and inode flags.

use std::io;
use std::os::unix::fs::fchown;

use serde::{Deserialize, Serialize};

use super::flags;
use crate::sys::fd::Fd;
use crate::sys::stat::Stat;
use crate::sys::xattr::{self, Xattrs};
use crate::sys::{Errno, unless};

const SETUID: u32 = 0o4000;
pub const SETGID: u32 = 0o2000;
pub const SET_ID: u32 = SETUID | SETGID;
pub const WRITE: u32 = 0o222;

/// On a shared file: the write bits that it had.
const FROZEN_BITS: &[u8] = b"user.forkfs.frozen";

/// How the kernel says "you may not" or "not here". `EINVAL` is an id that the user namespace lacks.
const REFUSALS: &[Errno] = &[Errno::PERM, Errno::ACCESS, Errno::OPNOTSUPP, Errno::INVAL];

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Meta {
    pub mode: u32,
    pub uid: u32,
    pub gid: u32,
    /// With the inode's [`flags`].
    pub xattrs: Xattrs,
}

impl Meta {
    pub fn of(file: &Fd, stat: &Stat) -> io::Result<Self> {
        let mut xattrs = xattr::read(file)?;
        flags::read(file, &mut xattrs)?;
        let mode = match xattrs.remove(FROZEN_BITS).as_deref() {
            Some(&[bits]) if stat.mode & WRITE == 0 => stat.mode | u32::from(bits) & WRITE,
            _ => stat.mode,
        };
        Ok(Self { mode, uid: stat.uid, gid: stat.gid, xattrs })
    }

    /// For what was read in an overlay's upper directory, and not through the overlay.
    pub fn drop_overlay_marks(&mut self) {
        self.xattrs.retain(|name, _| xattr::overlay_mark(name).is_none());
    }

    /// Adds the flags that `other` has.
    pub fn add_flags_of(&mut self, other: &Self) {
        self.xattrs.extend(other.flags().map(|name| (name.clone(), Vec::new())));
    }

    fn flags(&self) -> impl Iterator<Item = &Vec<u8>> {
        self.xattrs.keys().filter(|name| flags::letter(name).is_some())
    }

    /// Makes `file` read-only, without that counting as a change of its mode.
    pub fn freeze(file: &Fd, stat: &Stat) -> io::Result<()> {
        if stat.mode & WRITE != 0 {
            unless(REFUSALS, xattr::set(file, FROZEN_BITS, &[(stat.mode & WRITE) as u8]))?;
        }
        file.set_mode(stat.mode & !WRITE)
    }

    /// Gives `file` as much of this as the caller may, and returns what the file then has. Call it
    /// after the last write, which would clear set-id bits and capabilities.
    pub fn apply(&self, file: &Fd) -> io::Result<Self> {
        let mut now = Self::of(file, &file.stat()?)?;
        let chowned = self.apply_owner(file, &mut now)?;
        if chowned || self.xattrs != now.xattrs {
            self.apply_xattrs(file)?;
            now = Self::of(file, &file.stat()?)?;
        }
        // A set-id bit under another owner would lend out rights that nobody meant to lend.
        let lost = |bit, kept| if kept { 0 } else { bit };
        let mode =
            self.mode & !lost(SETUID, now.uid == self.uid) & !lost(SETGID, now.gid == self.gid);
        if mode != now.mode && unless(REFUSALS, file.set_mode(mode))?.is_some() {
            now.mode = mode;
            // The kernel may drop the set-group bit silently, and rewrites an ACL's mask.
            if mode & SETGID != 0 || !now.xattrs.is_empty() {
                now = Self::of(file, &file.stat()?)?;
            }
        }
        Ok(now)
    }

    fn apply_owner(&self, file: &Fd, now: &mut Self) -> io::Result<bool> {
        let before = (now.uid, now.gid);
        if now.gid != self.gid && unless(REFUSALS, fchown(file, None, Some(self.gid)))?.is_some() {
            now.gid = self.gid;
        }
        if now.uid != self.uid && unless(REFUSALS, fchown(file, Some(self.uid), None))?.is_some() {
            now.uid = self.uid;
        }
        Ok(before != (now.uid, now.gid))
    }

    fn apply_xattrs(&self, file: &Fd) -> io::Result<()> {
        // Flags first: on btrfs, a change of them resets the attribute that names the compression.
        flags::apply(&self.xattrs, file)?;
        let present = xattr::read(file)?;
        for name in present.keys().filter(|name| !self.xattrs.contains_key(*name)) {
            unless(REFUSALS, xattr::remove(file, name))?;
        }
        // Backwards, `user.` comes before the ACL, which may take away the right to set it.
        for (name, value) in self.xattrs.iter().rev() {
            if present.get(name) != Some(value) && flags::letter(name).is_none() {
                unless(REFUSALS, xattr::set(file, name, value))?;
            }
        }
        Ok(())
    }

    /// In words, what `achieved` lacks of this.
    pub fn losses(&self, achieved: &Self) -> Option<String> {
        let mut lost = Vec::new();
        if self.uid != achieved.uid {
            lost.push(format!("owner {}", self.uid));
        }
        if self.gid != achieved.gid {
            lost.push(format!("group {}", self.gid));
        }
        if self.mode != achieved.mode {
            lost.push(format!("mode {:04o}", self.mode));
        }
        // An ACL that is there may differ rightly: its mask follows the mode.
        let missing = self.xattrs.iter().filter(|&(name, value)| match achieved.xattrs.get(name) {
            Some(kept) => kept != value && name != xattr::ACCESS_ACL,
            None => true,
        });
        let missing = missing.filter(|(name, _)| flags::letter(name).is_none());
        lost.extend(missing.map(|(name, _)| format!("attribute {}", name.escape_ascii())));
        lost.extend(self.lost_flags(achieved));
        (!lost.is_empty()).then(|| lost.join(", "))
    }

    /// The same for flags alone.
    pub fn lost_flags(&self, achieved: &Self) -> Option<String> {
        let lost = self.flags().filter(|name| !achieved.xattrs.contains_key(*name));
        let letters: String = lost.filter_map(|name| flags::letter(name)).collect();
        (!letters.is_empty()).then(|| format!("inode flag +{letters}"))
    }
}
