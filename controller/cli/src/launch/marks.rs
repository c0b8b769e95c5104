//! Telling from the mount table what `run` hides from this process. `git-remote-forkfs` shares it.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};
use std::{fs, io};

pub const MARK: &str = "forkfs-run";
pub const MOUNT_TABLE: &str = "/proc/self/mountinfo";

pub const HIDDEN: &str = "is inside `forkfs run`, where a fork hides its base";
pub const WAY_OUT: &str =
    "use forkfs outside the run: from another shell, or when the command has ended";

/// The first of `paths` that is under a mark, resolved.
pub fn first_hidden<'p>(paths: impl IntoIterator<Item = &'p Path>) -> io::Result<Option<PathBuf>> {
    let covered = covered()?;
    let mut places = paths.into_iter().take_while(|_| !covered.is_empty()).filter_map(resolved);
    Ok(places.find(|place| covered.iter().any(|dir| place.starts_with(dir))))
}

/// The deepest part of `path` that exists.
fn resolved(path: &Path) -> Option<PathBuf> {
    std::path::absolute(path).ok()?.ancestors().find_map(|above| above.canonicalize().ok())
}

/// The marked directories. A hidden `.forkfs` stands for all that it serves.
fn covered() -> io::Result<Vec<PathBuf>> {
    let table = match fs::read(MOUNT_TABLE) {
        Ok(table) => table,
        // A run needs /proc.
        Err(cause)
            if matches!(
                cause.kind(),
                io::ErrorKind::NotFound | io::ErrorKind::PermissionDenied
            ) =>
        {
            Vec::new()
        }
        Err(cause) => return Err(cause),
    };
    let served = |mut dir: PathBuf| {
        if dir.ends_with(".forkfs") {
            dir.pop();
        }
        dir
    };
    Ok(table.split(|&byte| byte == b'\n').filter_map(marked).map(served).collect())
}

/// The mount point in a line of the mount table, if the mount is a mark.
fn marked(line: &[u8]) -> Option<PathBuf> {
    let mut fields = line.split(|&byte| byte == b' ');
    let point = fields.nth(4)?;
    let source = fields.skip_while(|field| *field != b"-").nth(2)?;
    (source == MARK.as_bytes()).then(|| OsString::from_vec(unescaped(point)).into())
}

/// The table writes white space and backslashes in octal.
fn unescaped(mut field: &[u8]) -> Vec<u8> {
    let octal = |digits: &[u8]| u8::from_str_radix(str::from_utf8(digits).ok()?, 8).ok();
    let mut bytes = Vec::new();
    while let Some((&byte, rest)) = field.split_first() {
        let escape = rest.get(..3).filter(|_| byte == b'\\').and_then(octal);
        bytes.push(escape.unwrap_or(byte));
        field = if escape.is_some() { &rest[3..] } else { rest };
    }
    bytes
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn marks_are_found_whatever_the_path_holds() {
        let mark = br"90 29 0:40 / /a\040b\134 ro master:1 - tmpfs forkfs-run ro,mode=555";
        assert_eq!(marked(mark), Some(r"/a b\".into()));
        assert_eq!(marked(b"91 29 0:41 / /forkfs-run rw - tmpfs tmpfs rw"), None);
    }
}
