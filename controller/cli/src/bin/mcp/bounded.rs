//! Reading the command's document a list item at a time, and keeping only what fits in a result.

use std::fmt;
use std::io::Read;
use std::path::PathBuf;

use serde::Deserialize;
use serde::de::{DeserializeSeed, Deserializer, MapAccess, SeqAccess, Visitor};
use serde_json::{Map, Value};

use crate::input::Spelling;
use crate::scope::Bounds;

/// Bytes of JSON for the lists that a tool is called for, and for each of the others.
const MAIN_ROOM: usize = 48 << 10;
const SIDE_ROOM: usize = 8 << 10;

const MAIN_LISTS: [&str; 2] = ["files", "forks"];
const SIDE_LISTS: [&str; 8] =
    ["committed", "unchanged", "skipped", "discarded", "holders", "notices", "paths", "conflicts"];

#[derive(Default)]
pub struct Cut {
    /// How many items of the main list to skip.
    pub offset: usize,
    pub without_patches: bool,
    pub only_own_forks: bool,
}

pub fn read(input: impl Read, cut: &Cut, bounds: &Bounds) -> serde_json::Result<Value> {
    let mut omitted = Map::new();
    let object = Object { cut, bounds, omitted: &mut omitted };
    let mut document = object.deserialize(&mut serde_json::Deserializer::from_reader(input))?;
    if !omitted.is_empty() {
        document["omitted"] = omitted.into();
    }
    Ok(document)
}

/// The document, or its error.
struct Object<'a> {
    cut: &'a Cut,
    bounds: &'a Bounds,
    omitted: &'a mut Map<String, Value>,
}

impl<'de> DeserializeSeed<'de> for Object<'_> {
    type Value = Value;

    fn deserialize<D: Deserializer<'de>>(self, input: D) -> Result<Value, D::Error> {
        input.deserialize_map(self)
    }
}

impl<'de> Visitor<'de> for Object<'_> {
    type Value = Value;

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<A: MapAccess<'de>>(self, mut fields: A) -> Result<Value, A::Error> {
        let (Self { cut, bounds, omitted }, mut object) = (self, Map::new());
        while let Some(name) = fields.next_key::<String>()? {
            let value = if name == "error" {
                fields.next_value_seed(Object { cut, bounds, omitted })?
            } else if MAIN_LISTS.iter().chain(&SIDE_LISTS).any(|list| *list == name) {
                let (items, left) = fields.next_value_seed(List { name: &name, cut, bounds })?;
                omitted.extend((left > 0).then(|| (name.clone(), left.into())));
                items.into()
            } else {
                fields.next_value()?
            };
            object.insert(name, value);
        }
        Ok(object.into())
    }
}

struct List<'a> {
    name: &'a str,
    cut: &'a Cut,
    bounds: &'a Bounds,
}

impl List<'_> {
    /// A store that is shared tells of other directories' forks and recoveries too.
    fn shows(&self, item: &Value) -> bool {
        let path = || -> Option<PathBuf> { Spelling::deserialize(&item["path"]).ok()?.path() };
        match self.name {
            "forks" if self.cut.only_own_forks => {
                path().is_some_and(|path| self.bounds.forks.contains(&path))
            }
            "notices" => path().is_none_or(|path| {
                self.bounds.contain(&path) || path.starts_with(&self.bounds.store)
            }),
            _ => true,
        }
    }
}

impl<'de> DeserializeSeed<'de> for List<'_> {
    /// The items that fit, and how many did not.
    type Value = (Vec<Value>, usize);

    fn deserialize<D: Deserializer<'de>>(self, input: D) -> Result<Self::Value, D::Error> {
        input.deserialize_seq(self)
    }
}

impl<'de> Visitor<'de> for List<'_> {
    type Value = (Vec<Value>, usize);

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("a list")
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<Self::Value, A::Error> {
        let is_main = MAIN_LISTS.contains(&self.name);
        let (mut room, mut skip) =
            if is_main { (MAIN_ROOM, self.cut.offset) } else { (SIDE_ROOM, 0) };
        let (mut kept, mut left) = (Vec::new(), 0);
        while let Some(mut item) = items.next_element::<Value>()? {
            if !self.shows(&item) {
                continue;
            } else if skip > 0 {
                skip -= 1;
                continue;
            }
            trim_patch(&mut item, self.cut);
            let size = item.to_string().len() + 1;
            // The first always goes in, so that reading on by offset gets somewhere.
            if left == 0 && (size <= room || kept.is_empty()) {
                room = room.saturating_sub(size);
                kept.push(item);
            } else {
                left += 1;
            }
        }
        Ok((kept, left))
    }
}

/// A patch that is too long for a result of its own keeps its first lines.
fn trim_patch(item: &mut Value, cut: &Cut) {
    let Some(file) = item.as_object_mut() else { return };
    let Some(patch) = file.shift_remove("patch").filter(|_| !cut.without_patches) else { return };
    let text = patch.as_str().or(patch["lossy"].as_str()).unwrap_or_default();
    if text.len() <= MAIN_ROOM && patch.to_string().len() <= MAIN_ROOM {
        file.insert("patch".into(), patch);
        return;
    }
    let mut start = &text[..text.floor_char_boundary(MAIN_ROOM)];
    // Escapes take up to six bytes each.
    while Value::from(start).to_string().len() > MAIN_ROOM {
        start = &start[..start.floor_char_boundary(start.len() * 7 / 8)];
    }
    let lines = start.rfind('\n').map_or(start, |end| &start[..=end]);
    file.insert("patch".into(), lines.into());
    file.insert("truncated".into(), true.into());
}
