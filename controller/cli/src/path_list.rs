//! Reading `--files-from`, as editors, spreadsheets and Windows save it.

use std::collections::HashSet;
use std::ffi::OsStr;
use std::fs::File;
use std::io::{self, Read};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use forkfs::MAX_PATHS;

use crate::failure::{Failure, Kind};
use crate::launch::worker::is_worker;

const LARGEST: u64 = 256 << 20;
const MARK: &str = "\u{feff}";

pub fn read(file: &Path, null: bool) -> Result<Vec<PathBuf>, Failure> {
    let source: Box<dyn Read> =
        if file == "-" || is_worker() { Box::new(io::stdin()) } else { Box::new(open(file)?) };
    let mut bytes = Vec::new();
    source.take(LARGEST + 1).read_to_end(&mut bytes).map_err(|cause| unreadable(file, cause))?;
    parse(bytes, null).map_err(|(cause, hint)| failure(Kind::Usage, file, cause).hint(hint))
}

pub fn open(file: &Path) -> Result<File, Failure> {
    File::open(file).map_err(|cause| unreadable(file, cause))
}

fn unreadable(file: &Path, cause: io::Error) -> Failure {
    let kind = if cause.kind() == io::ErrorKind::NotFound { Kind::NotFound } else { Kind::Error };
    failure(kind, file, cause).hint("name a file with one path a line, or - for standard input")
}

fn failure(kind: Kind, file: &Path, cause: impl std::fmt::Display) -> Failure {
    Failure::new(kind, format!("cannot read the path list {}: {cause}", file.display())).at(file)
}

/// Fails with a cause and a way out.
fn parse(bytes: Vec<u8>, null: bool) -> Result<Vec<PathBuf>, (String, &'static str)> {
    const SPLIT: &str = "split the work into several calls";
    if bytes.len() as u64 > LARGEST {
        return Err(("it is larger than the limit of 256 MiB".into(), SPLIT));
    }
    let bytes = if null { bytes } else { decode(bytes)? };
    let is_separator = |byte: &u8| if null { *byte == 0 } else { b"\r\n".contains(byte) };
    let (mut paths, mut seen) = (Vec::new(), HashSet::new());
    for mut entry in bytes.split(is_separator) {
        // Lists that were joined have a mark at the start of each.
        while !null && let Some(rest) = entry.strip_prefix(MARK.as_bytes()) {
            entry = rest;
        }
        let blank = if null { entry.is_empty() } else { entry.trim_ascii().is_empty() };
        if !blank && seen.insert(entry) {
            if paths.len() == MAX_PATHS {
                return Err((format!("it has more than the limit of {MAX_PATHS} paths"), SPLIT));
            }
            paths.push(OsStr::from_bytes(entry).into());
        }
    }
    Ok(paths)
}

fn decode(bytes: Vec<u8>) -> Result<Vec<u8>, (String, &'static str)> {
    const RESAVE: &str = "save it as UTF-8; if its paths are separated by NUL, add -0";
    let unit = match bytes.as_slice() {
        [0xff, 0xfe, ..] => Some(u16::from_le_bytes as fn([u8; 2]) -> u16),
        [0xfe, 0xff, ..] => Some(u16::from_be_bytes as fn([u8; 2]) -> u16),
        _ => None,
    };
    let bytes = match (unit, bytes.as_chunks()) {
        (None, _) => bytes,
        (Some(unit), (pairs, rest)) => {
            let text: Result<String, _> =
                char::decode_utf16(pairs.iter().copied().map(unit)).collect();
            text.ok()
                .filter(|_| rest.is_empty())
                .ok_or(("it is broken UTF-16".to_owned(), RESAVE))?
                .into()
        }
    };
    if bytes.contains(&0) { Err(("it has a NUL byte in it".into(), RESAVE)) } else { Ok(bytes) }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn untidy_lists_read_as_clean_ones() {
        let utf16 = "\u{feff}a\r\nb c\r\n".encode_utf16().flat_map(u16::to_le_bytes).collect();
        for list in [b"a\nb c".to_vec(), "\u{feff}a\r\n\r\n \nb c\ra\n".into(), utf16] {
            assert_eq!(parse(list, false).unwrap(), ["a", "b c"].map(PathBuf::from));
        }
    }

    #[test]
    fn nul_separated_lists_are_taken_byte_for_byte() {
        assert_eq!(parse(b"a\r\n\0 \0".into(), true).unwrap(), ["a\r\n", " "].map(PathBuf::from));
        assert!(parse(b"a\0b\0".into(), false).is_err());
    }
}
