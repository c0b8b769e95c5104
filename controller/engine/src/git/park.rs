//! Names under `refs/forkfs/<name>/`, where a fork's work waits when it moves no ref of the base.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

/// Leaves room, within a file name's 255 bytes, for a number and `.lock`.
const LONGEST_COMPONENT: usize = 200;

/// An object that needs a ref in the base.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Parked {
    /// The ref that held it in the fork.
    pub source: Vec<u8>,
    pub id: String,
}

impl Parked {
    fn short_name(&self) -> &[u8] {
        let name = self.source.strip_prefix(b"refs/").unwrap_or(&self.source);
        name.strip_prefix(b"heads/").unwrap_or(name)
    }

    /// What its name starts with when the short one is taken. It has no slashes, since the
    /// obstacle may be a ref that is named like one of its directories.
    fn numbered_stem(&self) -> Vec<u8> {
        let flat = self.short_name().iter().map(|&byte| if byte == b'/' { b'-' } else { byte });
        flat.take(LONGEST_COMPONENT).chain(*b"-").collect()
    }
}

/// The refs of a base under one fork name.
pub struct Lot {
    prefix: Vec<u8>,
    /// Object ids, by what follows the prefix.
    taken: BTreeMap<Vec<u8>, String>,
}

impl Lot {
    pub fn new(fork_name: &str, refs: &BTreeMap<Vec<u8>, String>) -> Self {
        let prefix = format!("refs/forkfs/{}/", component(fork_name)).into_bytes();
        let within = |(name, id): (&Vec<u8>, &String)| {
            Some((name.strip_prefix(&prefix[..])?.to_vec(), id.clone()))
        };
        Self { taken: refs.iter().filter_map(within).collect(), prefix }
    }

    pub fn prefix(&self) -> String {
        String::from_utf8_lossy(&self.prefix).into_owned()
    }

    /// The ref under which it is parked already.
    pub fn find(&self, parked: &Parked) -> Option<Vec<u8>> {
        let stem = parked.numbered_stem();
        let is_numbered = |name: &[u8]| {
            name.strip_prefix(&stem[..]).is_some_and(|rest| rest.iter().all(u8::is_ascii_digit))
        };
        let plain = self.taken.get_key_value(parked.short_name());
        let numbered = self.starting_with(&stem).filter(|(name, _)| is_numbered(name));
        let (name, _) = plain.into_iter().chain(numbered).find(|(_, id)| **id == parked.id)?;
        Some([&self.prefix[..], name].concat())
    }

    /// Chooses a ref for it that is in the way of no other.
    pub fn reserve(&mut self, parked: &Parked) -> Vec<u8> {
        let (mut name, mut number) = (parked.short_name().to_vec(), 1_u64);
        while !self.is_free(&name) {
            number += 1;
            name = [parked.numbered_stem(), number.to_string().into_bytes()].concat();
        }
        let full = [&self.prefix[..], &name].concat();
        self.taken.insert(name, parked.id.clone());
        full
    }

    fn is_free(&self, name: &[u8]) -> bool {
        let mut ends = (0..=name.len()).filter(|&end| matches!(name.get(end), None | Some(b'/')));
        !ends.any(|end| self.taken.contains_key(&name[..end]))
            && self.starting_with(&[name, b"/"].concat()).next().is_none()
    }

    fn starting_with(&self, start: &[u8]) -> impl Iterator<Item = (&Vec<u8>, &String)> {
        self.taken.range(start.to_vec()..).take_while(move |(name, _)| name.starts_with(start))
    }
}

/// A fork's name as one component of a ref's, with what git forbids written as `%XX`.
fn component(name: &str) -> String {
    let mut text = String::new();
    for (at, character) in name.char_indices() {
        let plain = match character {
            '.' => at > 0 && !text.ends_with('.') && !matches!(&name[at..], "." | ".lock"),
            other => !other.is_ascii() || other.is_ascii_alphanumeric() || "-_+=,".contains(other),
        };
        if text.len() >= LONGEST_COMPONENT {
            break;
        } else if plain {
            text.push(character);
        } else {
            text.push_str(&format!("%{:02X}", u32::from(character)));
        }
    }
    text
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_git_forbids_in_a_name_is_escaped() {
        assert_eq!(component("v1.2-é"), "v1.2-é");
        assert_eq!(component(".a..b c@{.lock"), "%2Ea.%2Eb%20c%40%7B%2Elock");
        assert!(component(&"~".repeat(255)).len() < 210);
    }

    #[test]
    fn a_name_that_is_taken_or_obstructed_gets_a_number() {
        let mut lot = Lot::new("try", &BTreeMap::new());
        for (id, (branch, expected)) in
            [("a", "a"), ("a", "a-2"), ("a/b", "a-b-2"), ("c/d", "c/d"), ("c", "c-2")]
                .iter()
                .enumerate()
        {
            let parked =
                Parked { source: format!("refs/heads/{branch}").into(), id: id.to_string() };
            let expected = format!("refs/forkfs/try/{expected}").into_bytes();
            assert_eq!(lot.find(&parked), None);
            assert_eq!(lot.reserve(&parked), expected);
            assert_eq!(lot.find(&parked), Some(expected));
        }
    }
}
