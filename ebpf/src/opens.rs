//! Enters an open file in the table if it is under a watch.

use core::ops::ControlFlow::Continue;

use aya_log_ebpf::warn;
use forkfs_proto::maps::{Field, Holder};

use crate::sys::maps::COUNTS;
use crate::sys::objects::{Dentry, FMODE_NOACCOUNT, FMODE_READ, FMODE_WRITE, File, Task};
use crate::sys::repeat::unknown_zero;
use crate::sys::typed::{Offset, Typed};
use crate::watches::{self, Nearest};
use crate::{filter, passes, table};

/// How many ancestors the quick look takes in. A deeper file gets the careful one.
const QUICK_DEPTH: usize = 24;

#[inline(always)]
pub fn notice(file: Typed, opener: impl FnOnce() -> Task) {
    if may_be_watched(file) {
        enter(File(file.address()), opener());
    }
}

/// Every open on the machine pays for this, so it calls no helper and searches no map.
#[inline(always)]
fn may_be_watched(file: Typed) -> bool {
    let mode: u32 = file.read(Field::FileMode.into());
    // A file opened with O_PATH holds nothing.
    if mode & (FMODE_READ | FMODE_WRITE) == 0 {
        return false;
    }
    if mode & FMODE_NOACCOUNT != 0 {
        return true;
    }
    let mut dentry = file.follow(Field::FileDentry.into());
    if !filter::may_contain(dentry.follow(Field::DentrySuperblock.into()).address()) {
        return false;
    }
    let (to_inode, to_parent) =
        (Offset::from(Field::DentryInode), Offset::from(Field::DentryParent));
    for _ in 0..QUICK_DEPTH {
        if filter::may_contain(dentry.follow(to_inode).address()) {
            return true;
        }
        let parent = dentry.follow(to_parent);
        if parent == dentry {
            return false;
        }
        dentry = parent;
    }
    true
}

#[inline(never)]
fn enter(file: File, opener: Task) {
    let dentry = file.user_dentry();
    if !filter::may_contain(dentry.superblock().0) {
        return;
    }
    match watches::nearest(dentry, |_| true) {
        Nearest::Watched(lowest) => {
            let is_entered = table::insert(file, |holder| describe(holder, file, dentry, opener));
            tell_watches(lowest, table::block_of(file), is_entered);
        }
        Nearest::Unwatched => {}
        Nearest::TooDeep => give_up_on_depth(),
    }
}

#[inline(always)]
fn describe(holder: &mut Holder, file: File, dentry: Dentry, opener: Task) {
    let process = opener.leader();
    holder.dentry = dentry.0;
    holder.pid = process.pid();
    holder.uid = opener.uid();
    holder.started = process.started();
    holder.flags = u64::from(file.mode()) & (Holder::READ | Holder::WRITE);
    if file.inode() != dentry.inode() {
        holder.flags |= Holder::BACKING;
    }
    if file.is_executed() {
        // The process still has its old name, and is about to take this one.
        holder.flags |= Holder::EXECUTE;
        dentry.copy_name(&mut holder.command);
    } else {
        holder.command = process.command();
    }
}

/// Tells each watch from `lowest` upwards where its new holder is, or that it has lost one.
#[inline(always)]
fn tell_watches(lowest: Dentry, block: u32, is_entered: bool) {
    let mut newly_unsettled = unknown_zero();
    let is_complete = watches::climb(lowest, |dentry| {
        match watches::at(dentry.inode()) {
            Some(watch) if is_entered => watch.hint(block),
            Some(watch) => {
                newly_unsettled |= u64::from(watch.is_settled());
                watch.unsettle();
            }
            None => {}
        }
        Continue(())
    });
    if !is_entered {
        COUNTS.dropped.add(1);
    }
    if newly_unsettled != 0 {
        warn_of_full_table();
    }
    if !is_complete {
        give_up_on_depth();
    }
}

#[inline(never)]
fn warn_of_full_table() {
    warn!((), "the table of holders is full; some watches answer \"unknown\" until it has room");
}

/// There is no telling which watches are above such a file.
#[inline(never)]
pub fn give_up_on_depth() {
    COUNTS.too_deep.add(1);
    if passes::unsettle_all() {
        warn!((), "a file lies too deep to place; watches answer \"unknown\" until it is closed");
    }
}
