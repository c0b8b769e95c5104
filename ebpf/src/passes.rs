//! Numbers the passes over the tasks. Whatever may be missing a holder names the pass that will
//! mend it, and is settled once that pass has ended.

use crate::sys::maps::COUNTS;
use crate::sys::word::Word;

static ENDED: Word = Word::zero();
/// The highest number that anything is waiting for.
static WANTED: Word = Word::zero();
/// The pass that all watches are waiting for.
static NEEDED_BY_ALL: Word = Word::zero();

/// The first pass that has yet to begin. One that is under way may be past the missing holder.
pub fn next() -> u64 {
    COUNTS.passes.get() + 1
}

/// Asks for the next pass, and returns its number.
pub fn order() -> u64 {
    let pass = next();
    WANTED.raise(pass);
    pass
}

/// For a missing holder that could be under any watch. Says whether that is news.
pub fn unsettle_all() -> bool {
    let was_settled = has_ended(0);
    NEEDED_BY_ALL.raise(order());
    was_settled
}

pub fn has_ended(pass: u64) -> bool {
    pass.max(NEEDED_BY_ALL.get()) <= ENDED.get()
}

/// Says whether a pass is due.
pub fn begin() -> bool {
    let is_due = WANTED.get() > ENDED.get();
    if is_due {
        COUNTS.passes.add(1);
    }
    is_due
}

pub fn end() {
    ENDED.swap(COUNTS.passes.get());
}
