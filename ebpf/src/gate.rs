//! The gate: an open that has ended on a displaced file is sent to resolve its path again.
//!
//! The kernel does that for ESTALE, but only once in an open. So a refusal marks the thread, and a
//! marked thread is let through.

use forkfs_proto::maps::{Field, Gate, Mark};

use crate::filter;
use crate::sys::maps::{COUNTS, GATES, MARKS, look_up, note_admission};
use crate::sys::objects::{Dentry, FMODE_CREATED, File, Task};
use crate::sys::typed::Typed;
use crate::sys::word::Word;
use crate::sys::{current_thread, now};

/// At least the number of marks. While it is 0, no open has to look for its own.
static MARKED: Word = Word::zero();

#[inline(always)]
pub fn refuses(file: Typed) -> bool {
    let is_second_try = MARKED.get() != 0 && unmark(current_thread());
    filter::may_contain(file.follow(Field::FileDentry.into()).address())
        && refuses_if_gated(File(file.address()), is_second_try)
}

#[inline(never)]
fn refuses_if_gated(file: File, is_second_try: bool) -> bool {
    let dentry = file.dentry();
    // A new file may have all the addresses of a gated one that is gone, and O_EXCL can't try again.
    let is_new = file.mode() & FMODE_CREATED != 0;
    let Some(gate) = displaced(dentry).filter(|_| !is_new) else { return false };
    // A bind mount of the file would lead here again, and the NFS server would not try again.
    let can_retry = file.mount_root() != dentry && !Task::current().is_kernel_thread();
    if !is_second_try && can_retry && mark(gate.parent) {
        COUNTS.redirects.add(1);
        return true;
    }
    note_admission(dentry.0);
    false
}

/// The dentry's gate, if that is in force and the dentry is in the slot's directory.
#[inline(always)]
fn displaced(dentry: Dentry) -> Option<&'static Gate> {
    // Nothing pins the dentry, so its address may be another file's by now.
    look_up(&GATES, dentry.0).filter(|gate| {
        gate.inode == dentry.inode().0
            && gate.slot_directory == dentry.parent().inode().0
            && now() < gate.expires
    })
}

/// Whether the displaced file is open, though its committer has gone and nobody was let through.
pub fn is_expecting(dentry: Dentry) -> bool {
    let inode = dentry.inode();
    displaced(dentry).is_some_and(|gate| gate.admitted == 0)
        && inode.is_open()
        && !inode.is_leased()
}

fn mark(parent: u64) -> bool {
    MARKED.add(1);
    let is_marked = MARKS.insert(current_thread(), Mark { parent, made: now() }, 0).is_ok();
    if !is_marked {
        MARKED.decrement();
    }
    is_marked
}

/// Says whether the thread had a mark.
#[inline(never)]
pub fn unmark(thread: u32) -> bool {
    // Looking takes no lock, unlike removing.
    let was_marked = look_up(&MARKS, thread).is_some();
    if was_marked && MARKS.remove(thread).is_ok() {
        MARKED.decrement();
    }
    was_marked
}
