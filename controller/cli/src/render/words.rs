//! The phrases that reports for people are made of.

use std::io;
use std::path::PathBuf;
use std::time::SystemTime;

use super::screen::{Colour, Screen};

pub fn counted(count: usize, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

/// The one path, or how many there are.
pub fn subject<'p>(
    screen: &Screen,
    mut paths: impl ExactSizeIterator<Item = &'p PathBuf>,
) -> Vec<u8> {
    match (paths.len(), paths.next()) {
        (1, Some(only)) => screen.short(only).to_vec(),
        (count, _) => counted(count, "file").into(),
    }
}

pub fn paths(screen: &mut Screen, prefix: &str, paths: &[PathBuf]) -> io::Result<()> {
    paths.iter().try_for_each(|path| screen.line([prefix.as_bytes(), screen.short(path)].concat()))
}

pub fn age(time: SystemTime) -> String {
    let seconds = time.elapsed().unwrap_or_default().as_secs();
    let unit =
        [(86_400, 'd'), (3600, 'h'), (60, 'm')].into_iter().find(|(size, _)| seconds >= *size);
    let (size, unit) = unit.unwrap_or((1, 's'));
    format!("{}{unit}", seconds / size)
}

pub fn timestamp(time: SystemTime) -> String {
    humantime::format_rfc3339_seconds(time).to_string()
}

pub fn field(screen: &mut Screen, label: &str, value: impl AsRef<[u8]>) -> io::Result<()> {
    screen.part(Some(Colour::Bold), format!("{label:<11} "))?;
    screen.line(value)
}
