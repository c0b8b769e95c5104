//! Keeps the watches true when a rename brings open files under them.
//!
//! A rename out of a watch, or within one, needs nothing: a listing follows the dentries as they
//! are then.

use core::ops::ControlFlow::{Break, Continue};

use crate::sys::maps::COUNTS;
use crate::sys::objects::{Dentry, Inode};
use crate::sys::word::Word;
use crate::watches::{self, Nearest};
use crate::{filter, opens};

/// One word is enough: the kernel moves dentries under a single lock.
static FORMER_PARENT: Word = Word::zero();

pub fn before(dentry: Dentry) {
    FORMER_PARENT.set(dentry.parent().0);
}

/// The work is done after the move, so that an open either sees the new place or is seen here.
pub fn after(dentry: Dentry, target: Dentry, is_exchange: bool) {
    let (from, to) = (Dentry(FORMER_PARENT.get()), dentry.parent());
    if from == to || !filter::may_contain(dentry.superblock().0) {
        return;
    }
    // Also the barrier between the move and the reading of the open counts.
    COUNTS.moves.add(1);
    arrive(dentry, from);
    if is_exchange {
        arrive(target, to);
    }
}

#[inline(never)]
fn arrive(dentry: Dentry, former_parent: Dentry) {
    if dentry.inode().is_idle() {
        return;
    }
    let source = former_watch(dentry, former_parent);
    let inherited = watches::at(source).map(|watch| watch.needs.get());
    let is_complete = watches::climb(dentry.parent(), |above| {
        let inode = above.inode();
        if inode == source {
            return Break(());
        }
        match (watches::at(inode), inherited) {
            // The holders are in the table as surely as they were for the source.
            (Some(watch), Some(needs)) => {
                watch.needs.raise(needs);
                watch.hint_everywhere();
            }
            (Some(watch), None) => watch.unsettle(),
            (None, _) => {}
        }
        Continue(())
    });
    if !is_complete {
        opens::give_up_on_depth();
    }
}

/// The inode of the lowest watch that the dentry was under, or 0.
#[inline(always)]
fn former_watch(dentry: Dentry, former_parent: Dentry) -> Inode {
    let lowest = if watches::at(dentry.inode()).is_some() { dentry } else { former_parent };
    match watches::nearest(lowest, |_| true) {
        Nearest::Watched(watched) => watched.inode(),
        Nearest::Unwatched | Nearest::TooDeep => Inode(0),
    }
}
