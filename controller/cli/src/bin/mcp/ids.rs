//! The ids of requests in a line that can't be parsed, or is too long to keep.

use serde_json::{Map, Value};

const LONGEST_MEMBER: usize = 1024;
const MOST_IDS: usize = 1000;

/// Cuts the outermost object, or each object of a batch, into its members and parses each alone. So
/// damage in one member does not hide the `id` in another.
#[derive(Default)]
pub struct Ids {
    pub found: Vec<Value>,
    pub is_batch: bool,
    depth: usize,
    is_in_string: bool,
    is_escaped: bool,
    member: Vec<u8>,
}

impl Ids {
    pub fn feed(&mut self, bytes: &[u8]) {
        bytes.iter().for_each(|&byte| self.step(byte));
    }

    fn step(&mut self, byte: u8) {
        if self.is_in_string {
            self.is_in_string = self.is_escaped || byte != b'"';
            self.is_escaped = !self.is_escaped && byte == b'\\';
            return self.keep(byte);
        }
        self.is_batch |= self.depth == 0 && byte == b'[';
        let request = 1 + usize::from(self.is_batch);
        let ends_member = self.depth == request && matches!(byte, b',' | b'}');
        if ends_member {
            self.end_member();
        } else if self.depth >= request {
            self.keep(byte);
        }
        match byte {
            b'"' => self.is_in_string = true,
            b'{' | b'[' => self.depth += 1,
            b'}' | b']' => self.depth = self.depth.saturating_sub(1),
            _ => {}
        }
    }

    fn keep(&mut self, byte: u8) {
        if self.member.len() < LONGEST_MEMBER {
            self.member.push(byte);
        }
    }

    fn end_member(&mut self) {
        let object = [b"{", &std::mem::take(&mut self.member)[..], b"}"].concat();
        let members: Option<Map<_, _>> = serde_json::from_slice(&object).ok();
        if self.found.len() < MOST_IDS {
            self.found.extend(members.and_then(|mut members| members.remove("id")));
        }
    }
}
