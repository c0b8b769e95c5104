//! Patches and their summaries.

use std::io;
use std::os::unix::ffi::OsStrExt;

use forkfs::{DiffStatus, FileDiff};

use super::screen::{Colour, Screen, escaped};
use super::words::counted;
use crate::patches::Patches;
use crate::report::DiffStyle;

const LONGEST_BAR: usize = 40;

pub fn write(screen: &mut Screen, diffs: &Patches, style: DiffStyle) -> io::Result<()> {
    match style {
        DiffStyle::Patch => diffs.each(|_, bytes| patch(screen, bytes)),
        DiffStyle::NameStatus => diffs.files.iter().try_for_each(|diff| {
            screen.raw(match diff.status {
                DiffStatus::Added => b"A\t",
                DiffStatus::Deleted => b"D\t",
                _ => b"M\t",
            })?;
            screen.line(one_line(diff.name.as_os_str().as_bytes()))
        }),
        DiffStyle::Stat => stat(screen, &diffs.files),
    }
}

/// Quoted as in C if it would break the line or its columns, or could pass for a quoted name.
fn one_line(name: &[u8]) -> Vec<u8> {
    if !name.starts_with(b"\"") && !name.iter().any(u8::is_ascii_control) {
        return name.into();
    }
    let escape = |&byte: &u8| match byte {
        b'"' | b'\\' => vec![b'\\', byte],
        _ if byte.is_ascii_control() => format!("\\{byte:03o}").into(),
        _ => vec![byte],
    };
    [b"\"", &name.iter().flat_map(escape).collect::<Vec<_>>()[..], b"\""].concat()
}

fn patch(screen: &mut Screen, patch: &[u8]) -> io::Result<()> {
    if !screen.is_terminal() {
        return screen.raw(patch);
    }
    let mut in_hunks = false;
    for line in patch.split_inclusive(|&byte| byte == b'\n') {
        if line == b"GIT binary patch\n" {
            return screen.line("Binary files differ");
        }
        in_hunks |= line.starts_with(b"@@");
        let colour = match line.first() {
            _ if !in_hunks => Some(Colour::Bold),
            Some(b'@') => Some(Colour::Cyan),
            Some(b'+') => Some(Colour::Green),
            Some(b'-') => Some(Colour::Red),
            _ => None,
        };
        screen.paint(colour, escaped(line.strip_suffix(b"\n").unwrap_or(line), true).as_bytes())?;
        screen.raw(b"\n")?;
    }
    Ok(())
}

fn stat(screen: &mut Screen, diffs: &[FileDiff]) -> io::Result<()> {
    let name_width = |diff: &FileDiff| diff.name.to_string_lossy().chars().count();
    let Some(widest) = diffs.iter().map(name_width).max() else { return Ok(()) };
    let most = diffs.iter().map(|diff| diff.insertions + diff.deletions).max().unwrap_or(0);
    let scaled = |lines: usize| (lines * LONGEST_BAR).div_ceil(most.max(LONGEST_BAR));
    let digits = most.to_string().len().max(3);
    for diff in diffs {
        let count =
            if diff.binary { "Bin".into() } else { (diff.insertions + diff.deletions).to_string() };
        screen.part(None, [b" ", diff.name.as_os_str().as_bytes()].concat())?;
        screen
            .part(None, format!("{} | {count:>digits$} ", " ".repeat(widest - name_width(diff))))?;
        screen.part(Some(Colour::Green), "+".repeat(scaled(diff.insertions)))?;
        screen.part(Some(Colour::Red), "-".repeat(scaled(diff.deletions)))?;
        screen.raw(b"\n")?;
    }
    let insertions = counted(diffs.iter().map(|diff| diff.insertions).sum(), "insertion");
    let deletions = counted(diffs.iter().map(|diff| diff.deletions).sum(), "deletion");
    screen
        .line(format!(" {} changed, {insertions}(+), {deletions}(-)", counted(diffs.len(), "file")))
}
