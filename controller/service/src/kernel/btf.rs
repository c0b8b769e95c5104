//! Finds the offsets of structures' members in the kernel's BTF, which aya reads but keeps private.
//!
//! BTF is a header, a run of types numbered from 1, and a run of strings. A type is three words
//! (name, kind and count, size or other type), followed by data that depends on its kind.

use std::collections::HashMap;

use forkfs_proto::maps::{Field, Offsets};

const MAGIC: u16 = 0xeb9f;
const STRUCT: u32 = 4;
const UNION: u32 = 5;
/// Deeper nesting than this can only be a cycle.
const MOST_NESTING: u32 = 32;

/// The offsets, or the name of what could not be read.
pub fn offsets(btf: &[u8]) -> Result<Offsets, &'static str> {
    let types = Types::parse(btf).ok_or("its table of types")?;
    let mut offsets = [0; Field::ALL.len()];
    for &(field, path) in Field::ALL {
        let absent = field.is_optional().then_some(0);
        offsets[field as usize] = types.offset(path).or(absent).ok_or(path)?;
    }
    Ok(offsets)
}

fn word(bytes: &[u8], index: usize) -> Option<u32> {
    bytes.get(4 * index..)?.first_chunk().copied().map(u32::from_ne_bytes)
}

#[derive(Clone, Copy)]
struct Type<'a>(&'a [u8]);

impl<'a> Type<'a> {
    /// Splits off the first type.
    fn split(bytes: &'a [u8]) -> Option<(Type<'a>, &'a [u8])> {
        let count = (word(bytes, 1)? & 0xffff) as usize;
        let extra_words = match Type(bytes).kind() {
            2 | 7..=12 | 16 | 18 => 0,
            1 | 14 | 17 => 1,
            3 => 3,
            6 | 13 => 2 * count,
            STRUCT | UNION | 15 | 19 => 3 * count,
            _ => return None,
        };
        let (own, rest) = bytes.split_at_checked(4 * (3 + extra_words))?;
        Some((Type(own), rest))
    }

    fn kind(self) -> u32 {
        word(self.0, 1).map_or(0, |info| info >> 24 & 0x1f)
    }

    /// Whether it is a typedef, a qualifier or a tag: another type in all but name.
    fn is_alias(self) -> bool {
        matches!(self.kind(), 8..=11 | 18)
    }

    /// The name, type and offset in bytes of each member.
    fn members(self) -> impl Iterator<Item = (u32, u32, u32)> + 'a {
        let members = if matches!(self.kind(), STRUCT | UNION) { &self.0[12..] } else { &[] };
        // The top byte of the offset may hold a bit field's width.
        let parse = |it| Some((word(it, 0)?, word(it, 1)?, (word(it, 2)? & 0xff_ffff) / 8));
        members.chunks_exact(12).filter_map(parse)
    }
}

struct Types<'a> {
    numbered: Vec<Type<'a>>,
    structures: HashMap<&'a [u8], Type<'a>>,
    strings: &'a [u8],
}

impl<'a> Types<'a> {
    fn parse(btf: &'a [u8]) -> Option<Self> {
        let body = btf.get(word(btf, 1)? as usize..).filter(|_| btf[..2] == MAGIC.to_ne_bytes())?;
        let section = |at| body.get(word(btf, at)? as usize..)?.get(..word(btf, at + 1)? as usize);
        let (mut rest, strings) = (section(2)?, section(4)?);
        let mut types = Types { numbered: Vec::new(), structures: HashMap::new(), strings };
        while !rest.is_empty() {
            let next;
            (next, rest) = Type::split(rest)?;
            if next.kind() == STRUCT {
                types.structures.entry(types.string(word(next.0, 0)?)?).or_insert(next);
            }
            types.numbered.push(next);
        }
        Some(types)
    }

    fn string(&self, offset: u32) -> Option<&'a [u8]> {
        self.strings.get(offset as usize..)?.split(|&byte| byte == 0).next()
    }

    fn resolve(&self, mut number: u32) -> Option<Type<'a>> {
        for _ in 0..MOST_NESTING {
            let found = *self.numbered.get(number.checked_sub(1)? as usize)?;
            if !found.is_alias() {
                return Some(found);
            }
            number = word(found.0, 2)?;
        }
        None
    }

    /// `path` is a structure's name and then members' names, with dots between.
    fn offset(&self, path: &str) -> Option<u32> {
        let mut names = path.split('.').map(str::as_bytes);
        let outermost = *self.structures.get(names.next()?)?;
        let step = |(outer, base): (Type<'a>, u32), name| {
            let (inner, offset) = self.member(outer, name, MOST_NESTING)?;
            Some((inner, base + offset))
        };
        names.try_fold((outermost, 0), step).map(|(_, offset)| offset)
    }

    /// Looks inside nameless members too, as C does.
    fn member(&self, outer: Type<'a>, wanted: &[u8], depth: u32) -> Option<(Type<'a>, u32)> {
        outer.members().find_map(|(name, number, offset)| match self.string(name)? {
            name if name == wanted => Some((self.resolve(number)?, offset)),
            [] => {
                let within = self.member(self.resolve(number)?, wanted, depth.checked_sub(1)?)?;
                Some((within.0, offset + within.1))
            }
            _ => None,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// `struct outer { int first; union { const struct inner pair; }; }`, where `struct inner` is
    /// `{ int first, second; }`.
    fn sample() -> Vec<u8> {
        let strings = b"\0outer\0inner\0first\0second\0pair\0";
        let (outer, inner, first, second, pair) = (1, 7, 13, 19, 26);
        let types = [
            &[0, 1 << 24, 4, 32][..],
            &[inner, STRUCT << 24 | 2, 8, first, 1, 0, second, 1, 32],
            &[0, 10 << 24, 2],
            &[0, UNION << 24 | 1, 8, pair, 3, 0],
            &[outer, STRUCT << 24 | 2, 16, first, 1, 0, 0, 4, 64],
        ]
        .concat();
        let length = 4 * types.len() as u32;
        let header = [24, 0, length, length, strings.len() as u32];
        let words = header.iter().chain(&types).flat_map(|word| word.to_ne_bytes());
        MAGIC.to_ne_bytes().into_iter().chain([1, 0]).chain(words).chain(*strings).collect()
    }

    #[test]
    fn members_are_found_through_nameless_unions_and_qualifiers() {
        let btf = sample();
        let types = Types::parse(&btf).unwrap();
        assert_eq!(types.offset("outer.first"), Some(0));
        assert_eq!(types.offset("outer.pair.second"), Some(12));
        assert_eq!(types.offset("outer.second"), None);
    }

    #[test]
    fn a_missing_member_is_named() {
        assert_eq!(offsets(&sample()), Err("cred.euid"));
    }

    #[test]
    fn damaged_btf_causes_no_panic() {
        let btf = sample();
        for at in 0..btf.len() {
            assert!(Types::parse(&btf[..at]).is_none());
            for byte in [0, 3, 4, 0xff] {
                let mut damaged = btf.clone();
                damaged[at] = byte;
                assert_eq!(Types::parse(&damaged).and_then(|it| it.offset("outer.absent")), None);
            }
        }
    }
}
