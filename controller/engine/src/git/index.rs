//! Reading git's index (gitformat-index(5), versions 2 to 4).
//!
//! A 12-byte header is followed by the entries, sorted by path, then extensions, then a checksum.
//! An entry is ten 32-bit fields of `lstat` data, the object id, flags and the path.

use std::collections::{BTreeSet, btree_set};
use std::fmt::Write;
use std::iter::Peekable;
use std::path::Path;

use serde::{Deserialize, Serialize};

use super::command::fields;
use super::files;
use super::repository::Repository;
use crate::error::Result;

pub const STAT_LENGTH: usize = 40;
const ASSUME_VALID: u16 = 0x8000;
const EXTENDED: u16 = 0x4000;
const SKIP_WORKTREE: u16 = 0x4000;
const INTENT_TO_ADD: u16 = 0x2000;
/// In [`Entry::mode`], above git's 16 bits. The journal has no field for it.
const ASSUME_UNCHANGED: u32 = 1 << 16;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    File,
    Symlink,
    /// A submodule's commit.
    Gitlink,
}

/// What is staged for a path, without the `lstat` data that `git status` rewrites.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Entry {
    mode: u32,
    id: [u8; 32],
    id_length: u8,
    /// Above 0 for the sides of an unresolved merge.
    pub stage: u8,
    pub skip_worktree: bool,
    pub intent_to_add: bool,
}

impl Entry {
    /// From the octal mode and the hexadecimal id that git prints.
    pub fn parse(mode: &str, id: &str) -> Option<Self> {
        let byte = |at| u8::from_str_radix(id.get(at..at + 2)?, 16).ok();
        let id: Option<Vec<u8>> = (0..id.len()).step_by(2).map(byte).collect();
        Self::new(u32::from_str_radix(mode, 8).ok()?, &id?)
    }

    fn new(mode: u32, id: &[u8]) -> Option<Self> {
        let mut entry = Self { mode, id_length: id.len().try_into().ok()?, ..Self::default() };
        entry.id.get_mut(..id.len())?.copy_from_slice(id);
        Some(entry)
    }

    pub fn id(&self) -> String {
        let mut text = String::new();
        for byte in self.id.iter().take(self.id_length.into()) {
            write!(text, "{byte:02x}").unwrap_or_default();
        }
        text
    }

    /// One that names no object, and that no index has.
    pub fn placeholder() -> Self {
        Self { intent_to_add: true, ..Self::default() }
    }

    pub fn mode(&self) -> u32 {
        self.mode & !ASSUME_UNCHANGED
    }

    pub fn kind(&self) -> Kind {
        match self.mode() {
            0o160_000 => Kind::Gitlink,
            0o120_000 => Kind::Symlink,
            _ => Kind::File,
        }
    }

    pub fn is_assumed_unchanged(&self) -> bool {
        self.mode & ASSUME_UNCHANGED != 0
    }

    fn with_flags(self, skip_worktree: bool, assume_unchanged: bool) -> Self {
        let mode = self.mode() | if assume_unchanged { ASSUME_UNCHANGED } else { 0 };
        Self { mode, skip_worktree, ..self }
    }

    /// Each flag is `theirs` if that has changed since the `ancestor`, and otherwise `ours`.
    pub fn with_merged_flags(self, ancestor: &[Self], theirs: &[Self], ours: &[Self]) -> Self {
        let merged = |flag: fn(&Self) -> bool| {
            let [ancestor, theirs, ours] = [ancestor, theirs, ours].map(|it| it.first().map(flag));
            let changed = theirs.filter(|&theirs| theirs != ancestor.unwrap_or(false));
            self.stage == 0 && changed.or(ours).or(theirs).unwrap_or(false)
        };
        self.with_flags(merged(|entry| entry.skip_worktree), merged(Self::is_assumed_unchanged))
    }

    pub fn names_a_blob(&self) -> bool {
        self.kind() != Kind::Gitlink && !self.intent_to_add
    }

    /// Whether they differ at most in the flags that tell git not to look at the file.
    fn has_content_of(&self, other: &Self) -> bool {
        self.with_flags(false, false) == other.with_flags(false, false)
    }
}

pub fn have_same_content(one: &[Entry], other: &[Entry]) -> bool {
    one.len() == other.len() && one.iter().zip(other).all(|(one, other)| one.has_content_of(other))
}

#[derive(Debug, Default, PartialEq, Eq)]
pub struct Index {
    paths: Vec<Box<[u8]>>,
    entries: Vec<Entry>,
}

impl Index {
    pub fn load(repository: &Repository) -> Result<Self> {
        Self::load_from(repository, &repository.index())
    }

    pub fn load_from(repository: &Repository, file: &Path) -> Result<Self> {
        match Self::read(repository, file)? {
            Some(index) => Ok(index),
            None => {
                let listing =
                    repository.git("ls-files --stage -v -z").on_index(file).expanding().run()?;
                let mut index = Self::from_listing(&listing);
                index.mark_intended(repository, file).map(|()| index)
            }
        }
    }

    /// `None` if it takes git to read it.
    pub fn read(repository: &Repository, file: &Path) -> Result<Option<Self>> {
        let mut index = Self::default();
        let Some(bytes) = files::read(file)? else { return Ok(Some(index)) };
        let form =
            scan(&bytes, repository.format()?.length(), |_, path, entry| index.push(path, entry));
        Ok((form == Some(Form::Whole)).then_some(index))
    }

    fn from_listing(listing: &[u8]) -> Self {
        let mut index = Self::default();
        fields(listing, 0).filter_map(listed).for_each(|(path, entry)| index.push(path, entry));
        index
    }

    /// No listing shows the intent to add. Such an entry names the empty blob, and a diff leaves it out.
    fn mark_intended(&mut self, repository: &Repository, file: &Path) -> Result<()> {
        let format = repository.format()?;
        let empty = format.id_of("blob", b"");
        let is_candidate = |entry: &Entry| entry.stage == 0 && entry.id() == empty;
        if !self.entries.iter().any(is_candidate) {
            return Ok(());
        }
        let git = repository.git("diff-index --cached --name-only -z --ita-invisible-in-index");
        let listing =
            git.arg(format.id_of("tree", b"")).arg("--").on_index(file).expanding().run()?;
        let added = BTreeSet::from_iter(fields(&listing, 0));
        for (path, entry) in self.paths.iter().zip(&mut self.entries) {
            entry.intent_to_add = !added.contains(&**path) && is_candidate(entry);
        }
        Ok(())
    }

    fn push(&mut self, path: &[u8], entry: Entry) {
        self.paths.push(path.into());
        self.entries.push(entry);
    }

    pub fn paths(&self) -> impl Iterator<Item = &[u8]> {
        self.paths.iter().map(|path| &**path)
    }

    pub fn paths_in(&self, dir: &[u8]) -> impl Iterator<Item = &[u8]> {
        let start = [dir, b"/"].concat();
        let later = self.paths[self.position(&start)..].iter().map(|path| &**path);
        later.take_while(move |path| path.starts_with(&start))
    }

    /// The entries that only record the intent to add a file.
    pub fn intended(&self) -> impl Iterator<Item = (&[u8], &Entry)> {
        self.paths().zip(&self.entries).filter(|(_, entry)| entry.intent_to_add)
    }

    /// The entries of a path: none, one, or the sides of a merge.
    pub fn at(&self, path: &[u8]) -> &[Entry] {
        let start = self.position(path);
        let count = self.paths[start..].iter().take_while(|other| ***other == *path).count();
        &self.entries[start..start + count]
    }

    /// Those of `paths` that the index has, or has files in. It keeps no entry in memory.
    pub fn tracked<'p>(repository: &Repository, paths: &[&'p [u8]]) -> Result<BTreeSet<&'p [u8]>> {
        let both = |&path: &&'p [u8]| [(path.to_vec(), path), ([path, b"/"].concat(), path)];
        let keys: BTreeSet<_> = paths.iter().flat_map(both).collect();
        let (bytes, id_length) =
            (files::read(&repository.index())?.unwrap_or_default(), repository.format()?.length());
        let (mut search, mut found) = (keys.iter().peekable(), BTreeSet::new());
        let mut meet = |search: &mut Peekable<btree_set::Iter<(Vec<u8>, &'p [u8])>>,
                        entry: &[u8]| {
            while let Some((key, path)) = search.next_if(|(key, _)| key.as_slice() <= entry) {
                let is_hit = key == entry || key.ends_with(b"/") && entry.starts_with(key);
                found.extend(is_hit.then_some(*path));
            }
        };
        if scan(&bytes, id_length, |_, entry, _| meet(&mut search, entry)) != Some(Form::Whole) {
            search = keys.iter().peekable();
            Self::load(repository)?.paths().for_each(|entry| meet(&mut search, entry));
        }
        Ok(found)
    }

    fn position(&self, path: &[u8]) -> usize {
        self.paths.partition_point(|other| **other < *path)
    }
}

/// Reads `TAG MODE ID STAGE\tPATH`. The tag of an entry that is assumed unchanged is a small letter.
fn listed(record: &[u8]) -> Option<(&[u8], Entry)> {
    let tab = record.iter().position(|&byte| byte == b'\t')?;
    let mut words = str::from_utf8(&record[..tab]).ok()?.split(' ');
    let tag = words.next()?.chars().next()?;
    let entry = Entry::parse(words.next()?, words.next()?)?;
    let stage = words.next()?.parse().ok()?;
    Some((
        &record[tab + 1..],
        Entry { stage, ..entry }.with_flags(matches!(tag, 'S' | 's'), tag.is_ascii_lowercase()),
    ))
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Form {
    Whole,
    /// Some entries stand for whole directories.
    Sparse,
    /// Most entries are in another file.
    Split,
}

/// What follows the entries of an index.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Extensions {
    pub form: Form,
    /// Git leaves it to a file monitor to say which files have changed.
    pub monitored: bool,
}

/// Calls `visit` with each entry's offset, path and content. `None` if it is damaged or too new.
pub fn scan(
    bytes: &[u8],
    id_length: usize,
    visit: impl FnMut(usize, &[u8], Entry),
) -> Option<Form> {
    scan_all(bytes, id_length, visit).map(|extensions| extensions.form)
}

pub fn scan_all(
    bytes: &[u8],
    id_length: usize,
    mut visit: impl FnMut(usize, &[u8], Entry),
) -> Option<Extensions> {
    let mut reader = Reader { bytes: bytes.get(..bytes.len().checked_sub(id_length)?)?, at: 0 };
    let (signature, version, count) = (reader.take(4)?, reader.u32()?, reader.u32()?);
    if signature != b"DIRC" || !(2..=4).contains(&version) {
        return None;
    }
    let mut path = Vec::new();
    for _ in 0..count {
        let start = reader.at;
        let entry = reader.entry(id_length)?;
        if version == 4 {
            path.truncate(path.len().checked_sub(reader.varint()?)?);
            path.extend(reader.string()?);
        } else {
            path.clear();
            path.extend(reader.string()?);
            reader.at = start + (reader.at - start).next_multiple_of(8);
        }
        visit(start, &path, entry);
    }
    reader.extensions()
}

struct Reader<'a> {
    bytes: &'a [u8],
    at: usize,
}

impl<'a> Reader<'a> {
    fn entry(&mut self, id_length: usize) -> Option<Entry> {
        let mode = Reader { bytes: self.take(STAT_LENGTH)?, at: 24 }.u32()?;
        let entry = Entry::new(mode, self.take(id_length)?)?;
        let flags = self.u16()?;
        let more = if flags & EXTENDED == 0 { 0 } else { self.u16()? };
        Some(Entry {
            stage: (flags >> 12 & 3) as u8,
            intent_to_add: more & INTENT_TO_ADD != 0,
            ..entry.with_flags(more & SKIP_WORKTREE != 0, flags & ASSUME_VALID != 0)
        })
    }

    /// An extension whose name starts with a capital is a cache, and can be passed over.
    fn extensions(&mut self) -> Option<Extensions> {
        let mut found = Extensions { form: Form::Whole, monitored: false };
        while self.at != self.bytes.len() {
            let (name, length) = (self.take(4)?, self.u32()?);
            self.take(length as usize)?;
            match name {
                b"link" => found.form = Form::Split,
                b"sdir" => found.form = Form::Sparse,
                b"FSMN" => found.monitored = true,
                [b'A'..=b'Z', ..] => {}
                _ => return None,
            }
        }
        Some(found)
    }

    fn take(&mut self, length: usize) -> Option<&'a [u8]> {
        let taken = self.bytes.get(self.at..)?.get(..length)?;
        self.at += length;
        Some(taken)
    }

    fn u16(&mut self) -> Option<u16> {
        Some(u16::from_be_bytes(self.take(2)?.try_into().ok()?))
    }

    fn u32(&mut self) -> Option<u32> {
        Some(u32::from_be_bytes(self.take(4)?.try_into().ok()?))
    }

    fn string(&mut self) -> Option<&'a [u8]> {
        let string = std::ffi::CStr::from_bytes_until_nul(self.bytes.get(self.at..)?).ok()?;
        self.at += string.count_bytes() + 1;
        Some(string.to_bytes())
    }

    fn varint(&mut self) -> Option<usize> {
        let mut value = 0_usize;
        loop {
            let byte = *self.take(1)?.first()?;
            value |= usize::from(byte & 0x7f);
            if byte < 0x80 {
                return Some(value);
            }
            value = value.checked_add(1)?.checked_mul(0x80)?;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_index_that_is_cut_short_is_not_read() {
        let bytes = [b"DIRC\0\0\0\x02\0\0\0\x01", &[0; 60][..], b"\0\x01a\0", &[0; 20]].concat();
        let mut paths = Vec::new();
        assert_eq!(scan(&bytes, 20, |_, path, _| paths.push(path.to_vec())), Some(Form::Whole));
        assert_eq!(paths, [b"a"]);
        for length in 0..bytes.len() {
            assert_eq!(scan(&bytes[..length], 20, |_, _, _| ()), None, "{length}");
        }
    }
}
