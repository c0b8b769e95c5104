//! A bitmap that rules out nearly every address before any map is searched.

use forkfs_proto::maps::{FILTER_ORDER, filter_bit};

use crate::sys::word::Word;

const WORDS: usize = (1 << FILTER_ORDER) / 64;

static BITS: [Word; WORDS] = [const { Word::zero() }; WORDS];

/// False if the address is certainly not a watched inode or superblock, or a gated dentry.
#[inline(always)]
pub fn may_contain(address: u64) -> bool {
    let bit = filter_bit(address) as usize;
    BITS[bit / 64 % WORDS].get() >> (bit % 64) & 1 != 0
}

pub fn set(bit: u64, value: bool) {
    let (word, mask) = (&BITS[bit as usize / 64 % WORDS], 1 << (bit % 64));
    if value {
        word.or(mask);
    } else {
        word.and(!mask);
    }
}
