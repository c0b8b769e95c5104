//! The maps and globals that the service sets or reads by name.

use core::cell::UnsafeCell;

use aya_ebpf::Global;
use aya_ebpf::bindings::{BPF_F_NO_PREALLOC, BPF_RB_NO_WAKEUP};
use aya_ebpf::macros::map;
use aya_ebpf::maps::{Array, HashMap, RingBuf};
use forkfs_proto::maps::{Counts, Field, Gate, Mark, Offsets};

use super::word::Word;
use crate::table::Block;
use crate::watches::Watch;

#[unsafe(no_mangle)]
pub static OFFSETS: Offsets = [0; Field::ALL.len()];

#[unsafe(no_mangle)]
pub static MOST_HOLDERS: Global<u32> = Global::new(0);

/// A power of two.
#[unsafe(no_mangle)]
pub static BLOCK_COUNT: Global<u32> = Global::new(0);

/// In a section, and so a map, of its own, which the service can read cheaply.
#[unsafe(link_section = ".data.counts")]
pub static COUNTS: Counts<Word> = Counts {
    held: Word::zero(),
    entered: Word::zero(),
    dropped: Word::zero(),
    too_deep: Word::zero(),
    moves: Word::zero(),
    redirects: Word::zero(),
    passes: Word::zero(),
};

/// The loader sets the length to `BLOCK_COUNT`.
#[map]
pub static BLOCKS: Array<Block> = Array::with_max_entries(1, 0);

#[map]
pub static WATCHES: HashMap<u64, Watch> = HashMap::with_max_entries(1 << 16, BPF_F_NO_PREALLOC);

#[map]
pub static GATES: HashMap<u64, Gate> = HashMap::with_max_entries(1 << 16, BPF_F_NO_PREALLOC);

#[map]
pub static MARKS: HashMap<u32, Mark> = HashMap::with_max_entries(1 << 12, 0);

#[map]
static REPLIES: RingBuf = RingBuf::with_byte_size(REPLY_ROOM as u32, 0);
pub const REPLY_ROOM: usize = 1 << 18;

/// The loader rounds the size up to a page.
#[map]
static CLOSES: RingBuf = RingBuf::with_byte_size(4096, 0);

#[inline(always)]
pub fn look_up<K, V>(map: &'static HashMap<K, V>, key: K) -> Option<&'static V> {
    // SAFETY: a removed value's memory stays a value of this map until the program has ended.
    unsafe { map.get(key) }
}

/// Notes in the gate of `dentry` that it has let an open through.
pub fn note_admission(dentry: u64) {
    if let Some(gate) = GATES.get_ptr_mut(dentry) {
        // SAFETY: as in `look_up`. Every writer stores the same value.
        unsafe { (&raw mut (*gate).admitted).write_volatile(1) };
    }
}

/// Sends the first `length` bytes of `value` to the service, which is waiting for the request.
#[inline(always)]
pub fn reply<T>(value: &T, length: usize) -> bool {
    let length = length.min(size_of::<T>());
    // SAFETY: the bytes lie within `value`, and no reply has padding.
    let bytes = unsafe { core::slice::from_raw_parts(core::ptr::from_ref(value).cast(), length) };
    REPLIES.output::<[u8]>(bytes, BPF_RB_NO_WAKEUP.into()).is_ok()
}

pub fn wake_service() {
    // Only a full ring refuses, and that is readable already.
    let _ = CLOSES.output::<u64>(0, 0);
}

/// Memory that one program at a time has claimed by some other means.
#[repr(transparent)]
pub struct Claimed<T>(UnsafeCell<T>);

// SAFETY: see `with`.
unsafe impl<T> Sync for Claimed<T> {}

impl<T> Claimed<T> {
    /// `T` must be made of integers.
    pub const fn zeroed() -> Self {
        // SAFETY: zero is a value of every integer.
        Claimed(UnsafeCell::new(unsafe { core::mem::zeroed() }))
    }

    #[inline(always)]
    pub fn with<R>(&self, use_it: impl FnOnce(&mut T) -> R) -> R {
        // SAFETY: the verifier keeps accesses within bounds, and all values are integers, so the
        // worst that a caller without the claim gets is a mixture of old and new.
        use_it(unsafe { &mut *self.0.get() })
    }
}
