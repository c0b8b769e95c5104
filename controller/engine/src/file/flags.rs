//! Inode flags, as `chattr` sets them.
//!
//! A [`Meta`](super::meta::Meta) has each flag as an attribute with an empty value, named `inode.`
//! and the flag's letter. No real attribute can have such a name. So flags are recorded, compared and
//! merged one by one, as attributes are.

use std::io;

use crate::sys::fd::Fd;
use crate::sys::xattr::Xattrs;

const PREFIX: &[u8] = b"inode.";

const NO_COPY_ON_WRITE: u32 = 0x0080_0000;
const CASEFOLD: u32 = 0x4000_0000;

struct Flag {
    letter: u8,
    bit: u32,
}

const fn flag(letter: u8, bit: u32) -> Flag {
    Flag { letter, bit }
}

/// Those that a copy is given. Flags that a filesystem sets by itself are in neither list.
const CARRIED: &[Flag] = &[
    flag(b's', 0x1),
    flag(b'u', 0x2),
    flag(b'c', 0x4),
    flag(b'S', 0x8),
    flag(b'd', 0x40),
    flag(b'A', 0x80),
    flag(b'j', 0x4000),
    flag(b't', 0x8000),
    flag(b'D', 0x1_0000),
    flag(b'T', 0x2_0000),
    flag(b'C', NO_COPY_ON_WRITE),
    flag(b'x', 0x0200_0000),
    flag(b'F', CASEFOLD),
];

/// Those whose loss is only reported. A copy with one of them could not be edited or moved.
const REPORTED: &[Flag] =
    &[flag(b'i', 0x10), flag(b'a', 0x20), flag(b'V', 0x10_0000), flag(b'P', 0x2000_0000)];

impl Flag {
    fn name(&self) -> Vec<u8> {
        [PREFIX, &[self.letter]].concat()
    }
}

/// The letter of the flag that an attribute stands for.
pub fn letter(name: &[u8]) -> Option<char> {
    name.strip_prefix(PREFIX)?.first().map(|&letter| letter.into())
}

/// Adds the flags of `file` to `attributes`.
pub fn read(file: &Fd, attributes: &mut Xattrs) -> io::Result<()> {
    let bits = file.flags()?;
    let set = CARRIED.iter().chain(REPORTED).filter(|flag| bits & flag.bit != 0);
    attributes.extend(set.map(|flag| (flag.name(), Vec::new())));
    Ok(())
}

/// Gives `file` the flags among `attributes` and no others, as far as it can have them.
pub fn apply(attributes: &Xattrs, file: &Fd) -> io::Result<()> {
    change(file, bits_of(attributes), CARRIED.iter().fold(0, |all, flag| all | flag.bit))
}

/// The same for the flags that only an empty file or directory can gain or lose.
pub fn prepare(attributes: &Xattrs, empty: &Fd) -> io::Result<()> {
    change(empty, bits_of(attributes), NO_COPY_ON_WRITE | CASEFOLD)
}

/// [`prepare`] for a copy of `source`.
pub fn prepare_copy(source: &Fd, empty: &Fd) -> io::Result<()> {
    change(empty, source.flags()?, NO_COPY_ON_WRITE | CASEFOLD)
}

pub fn folds_case(dir: &Fd) -> io::Result<bool> {
    Ok(dir.flags()? & CASEFOLD != 0)
}

fn bits_of(attributes: &Xattrs) -> u32 {
    let letters = attributes.keys().filter_map(|name| letter(name));
    let flags = letters.filter_map(|it| CARRIED.iter().find(|flag| char::from(flag.letter) == it));
    flags.fold(0, |bits, flag| bits | flag.bit)
}

/// One at a time, so that a refusal of one costs no other. Clearing comes first, since some exclude
/// each other.
fn change(file: &Fd, wanted: u32, among: u32) -> io::Result<()> {
    let mut now = file.flags()?;
    for differing in [now & !wanted & among, wanted & !now & among] {
        for flag in CARRIED.iter().filter(|flag| differing & flag.bit != 0) {
            if file.set_flags(now ^ flag.bit)? {
                now ^= flag.bit;
            }
        }
    }
    Ok(())
}
