//! The holders: one slot for each open file under any watch, in the block that its address picks.
//!
//! A slot's first word is 0 when it is free, the file's address plus `FILLING` while its holder is
//! being written, and then the file's address. Each change is one atomic step, so there is no lock.

use core::ops::ControlFlow::Continue;

use forkfs_proto::maps::{BLOCK_SLOTS, Holder, MOST_BLOCKS_ORDER, scatter};

use crate::sys::maps::{BLOCK_COUNT, BLOCKS, COUNTS, Claimed, MOST_HOLDERS, wake_service};
use crate::sys::objects::File;
use crate::sys::repeat::{repeat, unknown_zero};
use crate::sys::word::Word;

pub const MOST_BLOCKS: usize = 1 << MOST_BLOCKS_ORDER;
const SLOTS: usize = BLOCK_SLOTS as usize;
const FILLING: u64 = 1;

#[repr(C)]
pub struct Block {
    files: [Word; SLOTS],
    holders: [Claimed<Holder>; SLOTS],
}

/// How many slots of each block are taken. This is all that most closes look at.
static TAKEN: [Word; MOST_BLOCKS] = [const { Word::zero() }; MOST_BLOCKS];
/// Not 0 if the service wants to hear of the next close.
static IS_AWAITED: Word = Word::zero();

#[inline(always)]
pub fn block_of(file: File) -> u32 {
    scatter(file.0, MOST_BLOCKS_ORDER) & (BLOCK_COUNT.load() - 1)
}

#[inline(always)]
fn taken(block: u32) -> &'static Word {
    &TAKEN[block as usize % MOST_BLOCKS]
}

/// The block, unless it is empty.
#[inline(always)]
pub fn occupied(block: u32) -> Option<&'static Block> {
    if taken(block).get() == 0 { None } else { BLOCKS.get(block) }
}

impl Block {
    /// The slot's file, if its holder is complete.
    #[inline(always)]
    pub fn file(&self, slot: u32) -> Option<File> {
        let file = self.files[slot as usize % SLOTS].get();
        (file != 0 && file & FILLING == 0).then_some(File(file))
    }

    /// It belongs to a file only if [`Block::file`] gave that file both before and after.
    #[inline(always)]
    pub fn holder(&self, slot: u32) -> &Claimed<Holder> {
        &self.holders[slot as usize % SLOTS]
    }

    /// The first slot whose word passes `test`, or `BLOCK_SLOTS`.
    #[inline(always)]
    fn find(&self, test: impl Fn(&Word) -> bool) -> u32 {
        let slot = self.files.iter().position(test).unwrap_or(SLOTS);
        // Spares the verifier from following the caller once for each slot.
        (slot as u64 + unknown_zero()) as u32
    }
}

/// Enters the file unless it is there, with the holder that `describe` writes. False if it is full.
#[inline(always)]
pub fn insert(file: File, describe: impl FnOnce(&mut Holder)) -> bool {
    let index = block_of(file);
    let Some(block) = BLOCKS.get(index) else { return false };
    if taken(index).get() != 0 && block.find(|word| word.get() == file.0) < BLOCK_SLOTS {
        return true;
    }
    let slot = if COUNTS.held.add(1) < MOST_HOLDERS.load().into() {
        block.find(|word| word.get() == 0 && word.replace(0, file.0 | FILLING))
    } else {
        BLOCK_SLOTS
    };
    if slot >= BLOCK_SLOTS {
        COUNTS.held.decrement();
        return false;
    }
    taken(index).add(1);
    COUNTS.entered.add(1);
    block.holder(slot).with(describe);
    block.files[slot as usize % SLOTS].swap(file.0);
    true
}

#[inline(always)]
pub fn remove(file: File) {
    let index = block_of(file);
    if taken(index).get() != 0 {
        remove_from(index, file);
    }
}

/// Looks at every slot: a pass and a receiver can enter one file at the same moment.
#[inline(never)]
fn remove_from(index: u32, file: File) {
    let Some(block) = BLOCKS.get(index) else { return };
    for word in &block.files {
        if word.get() == file.0 {
            release(index, word, file);
        }
    }
}

#[inline(never)]
fn release(index: u32, word: &Word, file: File) {
    if word.replace(file.0, 0) {
        taken(index).decrement();
        COUNTS.held.decrement();
        if IS_AWAITED.get() != 0 && IS_AWAITED.swap(0) != 0 {
            wake_service();
        }
    }
}

/// Has the next close reported. A busy tree that nobody waits for so never wakes the service.
pub fn await_close() {
    IS_AWAITED.swap(1);
}

pub fn clear() {
    repeat(BLOCK_COUNT.load() * BLOCK_SLOTS, |position| {
        let (index, slot) = (position / BLOCK_SLOTS, position % BLOCK_SLOTS);
        if let Some(block) = occupied(index)
            && let Some(file) = block.file(slot)
        {
            release(index, &block.files[slot as usize], file);
        }
        Continue(())
    });
}
