//! Atomic words. BPF has the instructions, but `core` does not offer them for this target.

use core::arch::asm;
use core::cell::UnsafeCell;

/// A word that all processors share. Whatever reads and writes it in one step is a full barrier.
#[repr(transparent)]
pub struct Word(UnsafeCell<u64>);

// SAFETY: every access is one aligned instruction.
unsafe impl Sync for Word {}

macro_rules! fetch_and_modify {
    ($name:ident, $instruction:literal) => {
        pub fn $name(&self, mut value: u64) -> u64 {
            // SAFETY: the instruction touches only this word.
            unsafe { asm!($instruction, in(reg) self.0.get(), inout(reg) value) };
            value
        }
    };
}

impl Word {
    pub const fn zero() -> Self {
        Word(UnsafeCell::new(0))
    }

    pub fn get(&self) -> u64 {
        // SAFETY: the pointer is to this word.
        unsafe { self.0.get().read_volatile() }
    }

    pub fn set(&self, value: u64) {
        // SAFETY: the pointer is to this word.
        unsafe { self.0.get().write_volatile(value) }
    }

    fetch_and_modify!(add, "{1} = atomic_fetch_add((u64 *)({0} + 0), {1})");
    fetch_and_modify!(and, "{1} = atomic_fetch_and((u64 *)({0} + 0), {1})");
    fetch_and_modify!(or, "{1} = atomic_fetch_or((u64 *)({0} + 0), {1})");
    fetch_and_modify!(swap, "{1} = xchg_64({0} + 0, {1})");

    pub fn decrement(&self) {
        self.add(u64::MAX);
    }

    /// Stores `new` if the word is `old`, and says whether it was.
    pub fn replace(&self, old: u64, new: u64) -> bool {
        let mut seen = old;
        // SAFETY: the instruction touches only this word.
        unsafe {
            asm!(
                "r0 = cmpxchg_64(r1 + 0, r0, r2)",
                inout("r0") seen,
                in("r1") self.0.get(),
                in("r2") new,
            );
        }
        seen == old
    }

    /// Makes the word at least `least`. It is for values that go up far more slowly than this runs.
    pub fn raise(&self, least: u64) {
        for _ in 0..3 {
            let old = self.get();
            if old >= least || self.replace(old, least) {
                return;
            }
        }
    }
}
