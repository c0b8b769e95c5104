//! Watches, and the climb from a dentry to those above it.
//!
//! A watch is kept under its inode's address, which the service pins. Inode numbers would not do:
//! btrfs repeats them in each subvolume, and overlayfs borrows them from its layers.

use core::ops::ControlFlow::{self, Break, Continue};

use forkfs_proto::maps::DEEPEST;

use crate::sys::maps::{Claimed, WATCHES, look_up};
use crate::sys::objects::{Dentry, Inode};
use crate::sys::repeat::{repeat, unknown_zero};
use crate::sys::word::Word;
use crate::table::MOST_BLOCKS;
use crate::{filter, passes};

const HINT_WORDS: usize = MOST_BLOCKS / 64;

#[repr(C)]
pub struct Watch {
    /// The pass after which every holder under the watch is in the table.
    pub needs: Word,
    superblock: u64,
    /// A bit for each block that may have a holder under the watch. Opens set them, and a listing
    /// clears those that it finds stale, so a close need not know which watches it is under.
    hints: [Word; HINT_WORDS],
}

impl Watch {
    pub fn is_settled(&self) -> bool {
        passes::has_ended(self.needs.get())
    }

    pub fn unsettle(&self) {
        self.needs.raise(passes::order());
    }

    #[inline(always)]
    fn hint_word(&self, block: u32) -> &Word {
        &self.hints[block as usize / 64 % HINT_WORDS]
    }

    /// The hints from `block` to the end of its word, the first in the lowest bit.
    pub fn hints_from(&self, block: u32) -> u64 {
        self.hint_word(block).get() >> (block % 64)
    }

    pub fn hint(&self, block: u32) {
        if self.hints_from(block) & 1 == 0 {
            self.hint_word(block).or(1 << (block % 64));
        }
    }

    pub fn forget_hint(&self, block: u32) {
        self.hint_word(block).and(!(1 << (block % 64)));
    }

    pub fn hint_everywhere(&self) {
        self.hints.iter().for_each(|word| word.set(u64::MAX));
    }
}

#[inline(always)]
pub fn at(inode: Inode) -> Option<&'static Watch> {
    if !filter::may_contain(inode.0) {
        return None;
    }
    // Until the service hears of a deletion, the address may be a new inode's. On the same
    // filesystem that is harmless, since it has been watched from birth.
    look_up(&WATCHES, inode.0).filter(|watch| watch.superblock == inode.superblock().0)
}

/// Visits `start` and its ancestors, until `visit` breaks. False if there were too many.
#[inline(always)]
pub fn climb(start: Dentry, mut visit: impl FnMut(Dentry) -> ControlFlow<()>) -> bool {
    let mut next = start;
    repeat(DEEPEST, |_| {
        let dentry = core::mem::replace(&mut next, Dentry(0));
        visit(dentry)?;
        let parent = dentry.parent();
        if parent == dentry || parent.0 == 0 {
            return Break(());
        }
        next = parent;
        Continue(())
    });
    next.0 == 0
}

pub enum Nearest {
    Watched(Dentry),
    Unwatched,
    TooDeep,
}

/// The first dentry, from `start` upwards, that has a watch which passes `test`.
#[inline(always)]
pub fn nearest(start: Dentry, test: impl Fn(&Watch) -> bool) -> Nearest {
    let mut found = Dentry(unknown_zero());
    let is_complete = climb(start, |dentry| {
        if at(dentry.inode()).is_some_and(&test) {
            found = dentry;
            return Break(());
        }
        Continue(())
    });
    match found {
        _ if !is_complete => Nearest::TooDeep,
        Dentry(0) => Nearest::Unwatched,
        _ => Nearest::Watched(found),
    }
}

/// Starts a watch. It needs no pass if a settled one is above it, or if it is on an idle file.
pub fn start(dentry: Dentry) -> bool {
    /// Too big for the stack. Requests come one at a time.
    static NEW: Claimed<Watch> = Claimed::zeroed();

    let inode = dentry.inode();
    let is_covered = matches!(nearest(dentry, Watch::is_settled), Nearest::Watched(_));
    let inserted = NEW.with(|new| {
        new.needs.set(if is_covered { 0 } else { passes::next() });
        new.superblock = inode.superblock().0;
        new.hint_everywhere();
        WATCHES.insert(inode.0, &*new, 0)
    });
    let (Ok(()), Some(watch)) = (inserted, at(inode)) else { return false };
    // The counts are read only now, when any later open is sure to see the watch.
    if inode.is_idle() {
        watch.needs.set(0);
    } else if !is_covered {
        watch.unsettle();
    }
    true
}
